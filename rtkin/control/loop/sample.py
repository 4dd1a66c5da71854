"""What one tick publishes. Python reads it as a `State`."""

import functools
from typing import Any

import numpy as np

from rtkin.estimation.loads import LinkLoads, Readout
from rtkin.mechanisms.algebra import Mat3
from rtkin.mechanisms.contract import Output, PerDrive
from rtkin.mechanisms.vectors import Vec6


class Sample(Readout):
    """The fields are those of `State`, always six wide, and a few that only the controller reads."""

    time: float
    motion_time: float
    phase: int
    fault: int
    activity: int
    limiting: int
    powered: int
    missed: int
    lateness: float
    computation: float
    margin: float
    q: PerDrive
    qd: PerDrive
    torque: PerDrive
    temperature: PerDrive
    output: Output
    q_ref: Vec6
    qd_ref: Vec6
    qdd_ref: Vec6
    output_ref: Output
    feedforward: Vec6
    error: PerDrive
    q_sampled: PerDrive
    age: PerDrive
    base_attitude: Mat3

    request: int
    """The serials of the request in force, of the last that finished, and of the last that was blocked."""
    finished: int
    blocked: int
    order: int
    attitude_age: float
    """This and `miss` are a `Sightline`'s."""
    miss: float

    link_loads: LinkLoads
    """This stays last, so that the ring can leave out the links that the mechanism lacks."""


assert (Sample.dtype.names or ())[-1] == "link_loads"


@functools.cache
def stored_dtype(links: int) -> np.dtype[Any]:
    """Of a sample in the ring."""
    fields = [(name, Sample.dtype[name]) for name in Sample.dtype.names or ()]
    return np.dtype([*fields[:-1], ("link_loads", Sample.dtype["link_loads"].base, (links,))])

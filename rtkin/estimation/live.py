"""The memory that estimation needs inside the loop."""

from typing import Annotated

from rtkin.compiling import Struct
from rtkin.mechanisms.contract import MAX_DRIVES, Solution
from rtkin.rig import Rig
from rtkin.rig.drive_train import Winding, winding

from .equations import Equations, Rows, new_equations
from .loads import Observers
from .parameters import PerDrive, Vector, new_problem
from .recursive import Estimator, new_estimator
from .windows import new_windows


class Monitor(Struct):
    observers: Observers
    solution: Solution
    """At the observed motion."""
    ambient: float
    windings: Annotated[list[Winding], MAX_DRIVES]
    time_on: PerDrive
    effort_squares: PerDrive

    equations: Equations
    estimator: Estimator

    correction_share: float
    """Of each drive's limit, which the estimate may add to the feed-forward."""
    applied: Vector
    reference_rows: Rows
    correction: PerDrive


def new_monitor(rig: Rig) -> Monitor:
    """Everything but the encoders' resolutions."""
    settings, period = rig.estimation, rig.control.period
    problem, windows = new_problem(rig, period), new_windows(rig, period, [drive.max_speed for drive in rig.drives])
    monitor = Monitor(
        ambient=settings.ambient,
        equations=new_equations(problem, windows),
        estimator=new_estimator(problem, windows.hop, settings.memory),
        correction_share=settings.max_feedforward if settings.feedforward else 0.0,
    )
    for i, (drive, motor) in enumerate(zip(rig.drives, rig.motors, strict=True)):
        monitor.windings[i] = winding(drive, motor)
    return monitor

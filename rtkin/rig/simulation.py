"""The [simulation] section: how the simulated machine differs from the model that controls it."""

from typing import Annotated

from pydantic import Field

from rtkin.files.documents import Section
from rtkin.units import Time


class Simulation(Section):
    mass_scale: Annotated[float, Field(gt=0)] = 1.0
    latency: Annotated[Time, Field(ge=0, le=0.1)] = 100e-6

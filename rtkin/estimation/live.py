"""The state of the estimation inside the control loop."""

from typing import Annotated

from rtkin.compiling import Struct
from rtkin.mechanisms.contract import MAX_DRIVES, PerDrive, Solution
from rtkin.rig import Rig
from rtkin.rig.thermal import Rise, ThermalModel, thermal_model

from .equations import Equations, Rows, new_equations
from .loads import Observers
from .parameters import Vector, new_problem
from .recursive import Estimator, new_estimator
from .windows import new_windows


class Monitor(Struct):
    observers: Observers
    solution: Solution
    """The kinematics at the observers' motion."""
    thermal_models: Annotated[list[ThermalModel], MAX_DRIVES]
    rises: Annotated[list[Rise], MAX_DRIVES]
    time_on: PerDrive
    effort_squares: PerDrive

    equations: Equations
    estimator: Estimator

    correction_share: float
    """The most that the estimate may add to the feed-forward, as a fraction of each drive's limit."""
    applied: Vector
    reference_rows: Rows


def new_monitor(rig: Rig) -> Monitor:
    """The initial state. The caller must still set the encoders' resolutions."""
    settings, period = rig.estimation, rig.control.period
    problem, windows = new_problem(rig, period), new_windows(rig, period, [drive.max_speed for drive in rig.drives])
    monitor = Monitor(
        equations=new_equations(problem, windows),
        estimator=new_estimator(problem, windows.hop, settings.memory),
        correction_share=settings.max_feedforward if settings.feedforward else 0.0,
    )
    for i, (drive, motor) in enumerate(zip(rig.drives, rig.motors, strict=True)):
        monitor.thermal_models[i] = thermal_model(motor, settings.ambient, drive.reduction)
    return monitor

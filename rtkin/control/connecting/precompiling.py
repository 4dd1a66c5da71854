"""Compiling everything that a run needs before its drives are enabled, on two cores."""

from typing import Any

from rtkin.compiling.background import help_worker, start_worker, stop_worker
from rtkin.compiling.cache import without_collection
from rtkin.control.ending import fall_warning
from rtkin.control.loop.aiming import AIM_AND_STABILISE
from rtkin.control.loop.compensation.stages import COMPENSATE
from rtkin.control.loop.tick import control_loop, take_over
from rtkin.motion.timing import affordable_pace
from rtkin.rig import Rig
from rtkin.rig.per_drive import home

from .aimer import compile_aiming
from .gains import servo_gains
from .preparation import new_loop


def _entry_points(rig: Rig) -> list[Any]:
    """The large ones, which are the same for every mechanism."""
    return [control_loop, take_over, *[AIM_AND_STABILISE] * rig.aims, *[COMPENSATE] * rig.compensates]


def start_compiling(rig: Rig) -> None:
    """Let another process start on what `compile_loop` will need, unless that is in the cache. Returns at once."""
    start_worker(*_entry_points(rig))


@without_collection()
def compile_loop(rig: Rig) -> None:
    """Compile, or load from the cache, all that a run of this rig calls. No compiler is at work after this."""
    try:
        start_compiling(rig)
        # The worker ends the tick with seconds of optimising that cannot be shared. All else is done meanwhile.
        help_worker(control_loop)
        loop, mechanism = new_loop(rig), rig.mechanism
        if rig.aims:
            compile_aiming(rig)
        if rig.compensates:
            _ = COMPENSATE.address
        mechanism.inverse(mechanism.forward(mechanism.home, errors="nan"), errors="nan")
        mechanism.inverse_motion(mechanism.forward(mechanism.home, errors="nan"), 0, errors="nan")
        mechanism.forward([mechanism.home], errors="nan")  # a list or tuple takes another path than an array
        mechanism.margin(mechanism.home)
        servo_gains(rig)
        affordable_pace(rig, home(rig), home(rig), 1.0)
        fall_warning(rig)
        take_over(loop, False)
        control_loop(loop, 0)
    finally:
        stop_worker()

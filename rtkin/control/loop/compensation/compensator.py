"""The function that the tick calls through a pointer at each `Stage`, and its memory."""

from typing import Annotated

import numpy as np

from rtkin.compiling import Struct, at, callback
from rtkin.control.connecting.gains import tuning_inertias
from rtkin.control.connecting.wiring import Wiring
from rtkin.control.loop.layout import Loop, Stage
from rtkin.errors import FileError
from rtkin.mechanisms.contract import MAX_DRIVES
from rtkin.mechanisms.vectors import with_item
from rtkin.rig.efforts import static_loads

from .corrections import Corrections, assume_offset, correct_command, correct_reading, prepare_corrections
from .learning import prepare_learner
from .shaping import Shaper, prepare_shaper, restore_plan, shape


class CompensationMemory(Struct):
    shaper: Shaper
    corrected: Annotated[list[int], MAX_DRIVES]
    drives: Annotated[list[Corrections], MAX_DRIVES]


def compensate(loop: Loop, stage: int, dt: float) -> None:
    memory = at(CompensationMemory, loop.compensation_memory)
    if stage == Stage.BEFORE_PLANNING:
        restore_plan(memory.shaper, loop, dt)
    elif stage == Stage.AFTER_PLANNING:
        shape(memory.shaper, loop, dt)
    else:
        for i in range(loop.model.drives):
            if memory.corrected[i] and stage == Stage.BEFORE_MEASURING:
                correct_reading(memory.drives[i], loop, i)
            elif memory.corrected[i]:
                effort = correct_command(memory.drives[i], loop, i, dt)
                loop.sample.feedforward = with_item(loop.sample.feedforward, i, effort)


COMPENSATE = callback(compensate)


def _check_devices(wiring: Wiring) -> None:
    rig, torques = wiring.rig, wiring.read()["torque"]
    for i, (own, link) in enumerate(zip(rig.compensated_drives, wiring.motor_links(), strict=True)):
        motor, sensor = wiring.motor_channel(i), wiring.sensor_channel(i)
        mapped = [channel for channel, terms in ((motor, own.cogging), (sensor, own.encoder_error)) if terms]
        problems = {
            "this drive takes no torque feed-forward; remove cogging, learning and the friction keys": (
                own.adds_effort and not link.capabilities.torque_feedforward
            ),
            "this drive does not report its torque; remove learning": own.learning and np.isnan(torques[motor]),
            "an incremental encoder counts from a new angle at each start, so no map fits it; remove the maps": any(
                wiring.axes[channel].encoder == "incremental" for channel in mapped
            ),
        }
        for problem in filter(problems.get, problems):
            raise FileError(f"{rig.source}: compensation.drives.{rig.mechanism.inputs[i].name}: {problem}")


class Compensator:
    """Creating one attaches it to a loop that has not started. It must live for as long as the loop.

    Raises `FileError` if the rig asks for what its devices cannot do.
    """

    def __init__(self, loop: Loop, wiring: Wiring) -> None:
        _check_devices(wiring)
        rig, self.memory = wiring.rig, CompensationMemory()
        self._rows = prepare_shaper(self.memory.shaper, rig.shaping, loop.period * 1e-9)
        inertias = tuning_inertias(rig)
        for i, (wanted, drive) in enumerate(zip(rig.compensated_drives, rig.drives, strict=True)):
            own, self.memory.corrected[i] = self.memory.drives[i], wanted.adds_effort or wanted.adds_offset
            prepare_corrections(own, wanted, drive, inertias[i] * drive.reduction**2)
            if wanted.learning:
                prepare_learner(own.learner, wanted.learning, own.inertia, rig.control.rate)
        loop.compensation_memory, loop.compensation_function = self.memory.address, COMPENSATE.address

    def take_over(self, loop: Loop, wiring: Wiring) -> None:
        """Drives that were left holding have lifted their links already. Lifting them again would add up."""
        drives, enabled = loop.drives[: len(wiring.rig.drives)], wiring.read()["enabled"]
        loads = np.nan_to_num(static_loads(wiring.rig, np.array([drive.q for drive in drives])))
        for own, drive, load in zip(self.memory.drives, drives, loads, strict=False):
            if enabled[drive.motor.channel]:
                assume_offset(own, load, drive.thresholds.torque)

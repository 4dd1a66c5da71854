"""Python's side of compensation: it checks the devices, and prepares the memory of the tick's compensation code."""

import numpy as np

from rtkin.control.loop.compensation.corrections import assume_offset, prepare_corrections
from rtkin.control.loop.compensation.learning import prepare_learner
from rtkin.control.loop.compensation.shaping import prepare_shaper
from rtkin.control.loop.compensation.stages import COMPENSATE, CompensationMemory
from rtkin.control.loop.layout import Loop
from rtkin.errors import FileError
from rtkin.rig.efforts import static_loads

from .gains import tuning_inertias
from .wiring import Wiring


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

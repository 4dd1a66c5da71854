"""What a whole tick costs while it aims: the mean and the worst, beside MuJoCo's inverse dynamics of the gimbal.

Lockstep repeats a run exactly. So the least time of each tick over several runs is free of the computer's noise.
"""

import math
import sys
import timeit
from collections.abc import Callable

import mujoco
import numpy as np

import rtkin
from hil.events import Sway
from rtkin import Pointer, starters
from tests.support.aiming import GIMBAL, IMU, camera_gimbal

from .gimbal import mujoco_state
from .tick import TimedSimulator
from .timing import compare

RUNS, TICKS = 10, 1500
WRIST, STEWART = (rtkin.Rig.load(starters.files(name)[0]) for name in ("spherical_wrist", "stewart"))
Command = Callable[[Pointer], object]
CASES: dict[str, tuple[rtkin.Rig, float, Command]] = {
    "stabilised": (GIMBAL, 10, lambda p: p.stabilise()),
    "following yaw": (GIMBAL, 10, lambda p: p.stabilise(follow="yaw", lag=0.5)),
    "turning at a rate": (GIMBAL, 10, lambda p: p.rate(azimuth=0.1, elevation=-0.2, duration=2)),
    "slewing, then tracking": (GIMBAL, 10, lambda p: p.track([0.5, 0, 1], velocity=[0, 0.1, 0], timeout=2)),
    "at the workspace's edge": (GIMBAL, 10, lambda p: p.look([1, 0, 0], nearest=True)),
    "camera gimbal": (camera_gimbal(), 3, lambda p: p.stabilise()),
    "wrist": (WRIST, 3, lambda p: p.stabilise()),
    "wrist at the edge": (WRIST, 3, lambda p: p.look([1, 0, -0.2], nearest=True)),
    "Stewart platform": (STEWART, 3, lambda p: p.stabilise()),
    "Stewart platform at the edge": (STEWART, 3, lambda p: p.look([1, 0, 0.5], nearest=True)),
    "not aiming": (GIMBAL, 10, lambda p: None),
}
"""The rig, the degrees by which its base sways at 1 Hz about each axis, and the command."""


def tick_times(rig: rtkin.Rig, sway: float, command: Command) -> np.ndarray:
    """From the tick that takes the command."""
    simulator = TimedSimulator(rig)
    with rtkin.Controller(rig, simulator) as machine:
        pointer = Pointer(machine)
        machine.sleep(0.1)
        simulator.inject(Sway(np.radians([sway] * 3), frequency=1.0, phase=(0, 1, 2)))
        command(pointer)
        times = simulator.tick_times(machine, TICKS)
        assert machine.fault is None
    return times


def mj_inverse_time() -> float:
    model, data = mujoco_state()
    return min(timeit.repeat(lambda: mujoco.mj_inverse(model, data), number=20, repeat=300)) / 20


def main(names: list[str] | None = None) -> None:
    theirs = math.inf
    for name in names or CASES:
        rig, sway, command = CASES[name]
        moving = rig.edited(IMU)
        runs = [(tick_times(moving, sway, command), mj_inverse_time()) for _ in range(RUNS)]
        ours, theirs = np.min([run[0] for run in runs], axis=0), min(theirs, *(run[1] for run in runs))
        if name == "stabilised":
            compare("a whole stabilised tick", ours.mean(), "MuJoCo mj_inverse", theirs, 1 / 3)
        print(
            f"  {name}: mean {1e6 * ours.mean():.1f} µs ({ours.mean() / theirs:.1f} mj_inverse), "
            f"worst {1e6 * ours[1:].max():.1f} µs, and {1e6 * ours[0]:.1f} µs for the first after Python has run"
        )


if __name__ == "__main__":
    main(sys.argv[1:])

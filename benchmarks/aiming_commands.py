"""Random sequences of a pointer's commands on a swaying base, judged by the simulator's truth.

    python -m benchmarks.aiming_commands [SEQUENCES]

No sequence may end in a fault or pass a limit. After it, a stop must leave the line of sight still, and a slow rate
must then move it no faster than commanded. Two places are beyond any controller: at the workspace's edge the aim
moves with the base, and near the pan axis no pan is fast enough. There it must only stay within five times the sway.
"""

import contextlib
import sys

import numpy as np
from scipy.spatial.transform import Rotation

import rtkin
from hil.events import Sway
from rtkin import starters
from tests.support.aiming import (
    FORWARD,
    GIMBAL,
    IMU,
    TWO_DRIVES,
    aiming,
    between,
    camera_gimbal,
    degrees_between,
    pan_tilt,
    recent,
)

RIGS = {
    "triple Cardan": GIMBAL.edited(FORWARD),
    "double Cardan": GIMBAL.edited(TWO_DRIVES),
    "pan-tilt": pan_tilt(pan=between(-200, 200), tilt=between(-20, 95)),
    "camera gimbal": camera_gimbal(x=between(-100, 30)),
    "wrist": rtkin.Rig.load(starters.files("spherical_wrist")[0]),
}
SWAY_DEGREES = 3
STILL_DEGREES = 0.3
KEYHOLE_COSINE = np.cos(np.radians(3 * SWAY_DEGREES))
SLOW_RATE = np.radians(3)


def random_command(pointer: rtkin.Pointer, random: np.random.Generator) -> None:
    machine, state, follow = pointer.machine, pointer.state, bool(random.integers(2))
    turn, rates = Rotation.from_rotvec(random.normal(0, 0.6, 3)), random.normal(0, 10 ** random.uniform(-1, 1), 3)
    orientation, direction = turn.as_matrix() @ state.orientation, turn.apply(state.direction.copy())
    commands = [
        lambda: pointer.look(direction, nearest=True),
        lambda: pointer.track(direction, velocity=0.3 * rates.clip(-1, 1), timeout=1, nearest=True),
        lambda: pointer.orient(orientation, follow_yaw=follow, nearest=True),
        lambda: pointer.orient(orientation, rates.clip(-1, 1), follow_yaw=follow, nearest=True),
        lambda: pointer.stabilise(follow=["roll", "pitch", "yaw"][random.integers(4) :], lag=0.5 * follow),
        lambda: pointer.rate(azimuth=rates[0], elevation=rates[1], duration=2),
        lambda: pointer.rate(rates, twist=rates[0], duration=2, follow_yaw=follow),
        lambda: machine.rate(rates, 2),
        pointer.stop,
        machine.stop,
    ]
    with contextlib.suppress(rtkin.LimitError):
        commands[random.integers(len(commands))]()


def failure(rig: rtkin.Rig, seed: int) -> str | None:
    random = np.random.default_rng(seed)
    with aiming(IMU, rig=rig) as (pointer, machine, simulator):
        simulator.inject(Sway(np.radians([SWAY_DEGREES] * 3), frequency=0.5, phase=(0, 1, 2)))
        machine.sleep(0.1)
        try:
            for _ in range(6):
                random_command(pointer, random)
                machine.sleep(random.choice([0.0, 0.02, 0.3, 1.0]))
            pointer.rate(follow_yaw=False)
            pointer.stop()
            machine.sleep(0.5)
            in_keyhole = rig is RIGS["pan-tilt"] and abs(pointer.state.direction[2]) > KEYHOLE_COSINE
            if not in_keyhole:
                machine.wait(10)
            pointer.stabilise()
            for rate in (0.0, SLOW_RATE * random.choice([-1, 1])):
                pointer.rate(elevation=rate, duration=1)
                machine.sleep(0.5)
                at_edge = (machine.history(0.5)["limiting"] == rtkin.Limiting.WORKSPACE).any()
                sights = recent(simulator, 0.5)[2]
                allowed = STILL_DEGREES + 0.5 * np.degrees(abs(rate)) + 5 * SWAY_DEGREES * (at_edge or in_keyhole)
                if (moved := degrees_between(sights, sights[0]).max()) > allowed:
                    return f"moved {moved:.2f}° at a rate of {np.degrees(rate):.0f}°/s"
        except (rtkin.Fault, TimeoutError) as error:
            return f"{error} ({machine.fault and machine.fault.code.name})"
        q = simulator.history.q
    limits = np.array([(drive.min_position, drive.max_position) for drive in rig.drives])
    beyond = np.degrees(np.maximum(limits[:, 0] - q, q - limits[:, 1]).max())
    return f"{beyond:.2f}° past a limit" if beyond > 0 else None


def main() -> None:
    count, failures = int(sys.argv[1]) if sys.argv[1:] else 20, 0
    for name, rig in RIGS.items():
        found = {seed: problem for seed in range(count) if (problem := failure(rig, seed))}
        print(f"{name}: {len(found)} of {count} sequences failed", *(f"  {k}: {v}" for k, v in found.items()), sep="\n")
        failures += len(found)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()

"""How well the gimbal is stabilised and calibrated, by the simulator's true line of sight."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import hil
import rtkin
from hil.events import Sway
from rtkin.pointing import Instrument, Sightings, calibrate

from .timing import EXAMPLES

GIMBAL = rtkin.Rig.load(EXAMPLES / "gimbal.toml")
IMU = {"delay": "2 ms", "noise": "0.02 deg", "rate_noise": "0.1 deg/s", "rate_bias": ["0.3 deg/s"] * 3}
TWO_DRIVES = {"mechanism.type": "double_cardan", **dict.fromkeys(["drives.z", "bodies.proximal_z", "bodies.distal_z"])}
SWAY = Sway(np.radians([10, 10, 10]), frequency=1.0, phase=(0, 1, 2))
ASKEW = {
    "mechanism.gravity": None,
    "base.mounting": ["1 deg", "-1 deg", "1 deg"],
    "instrument.boresight": [0.0123, -0.0123, 1],
    **{f"drives.{name}.zero": "1 deg" for name in "xyz"},
}


def rms_degrees(sights: np.ndarray, wanted: Any) -> float:
    return float(np.degrees(np.sqrt(np.mean(np.sum((sights - wanted) ** 2, axis=-1)))))


def true_sights(simulator: hil.Simulator) -> np.ndarray:
    return (simulator.history.base @ simulator.history.output)[..., 2]


def swaying(changes: dict[str, Any], stabilise: bool = True) -> float:
    """The RMS error with an IMU."""
    rig = GIMBAL.edited({"base.attitude.source": "imu", "simulation.imu": IMU, **changes})
    simulator = hil.Simulator(rig, history=10)
    with rtkin.Controller(rig, simulator) as machine:
        machine.sleep(1)
        if stabilise:
            rtkin.Pointer(machine).stabilise()
        simulator.inject(SWAY)
        machine.sleep(11)
        return rms_degrees(true_sights(simulator), [0, 0, 1])


def fed(hertz: int) -> float:
    """The RMS error with exact attitudes from the program, without rates."""
    rig = GIMBAL.edited({"base.attitude.source": "program"})
    simulator = hil.Simulator(rig, history=4)
    with rtkin.Controller(rig, simulator) as machine:
        pointer = rtkin.Pointer(machine)
        pointer.feed_attitude(np.eye(3))
        pointer.stabilise()
        simulator.inject(SWAY)
        for _ in range(5 * hertz):
            machine.sleep(1 / hertz)
            pointer.feed_attitude(simulator.truth.base, time=simulator.truth.time)
        return rms_degrees(true_sights(simulator), [0, 0, 1])


def heading_reset() -> float:
    """The largest turn of a drive in degrees, when the heading steps by 5° while yaw is followed."""
    rig = GIMBAL.edited({"base.attitude.source": "program"})
    simulator = hil.Simulator(rig, history=2)
    with rtkin.Controller(rig, simulator) as machine:
        pointer = rtkin.Pointer(machine)
        for step in range(150):
            pointer.feed_attitude(Rotation.from_euler("z", 5 * (step > 75), degrees=True), rate=[0, 0, 0])
            if step == 0:
                pointer.stabilise(follow="yaw", lag=0.5)
            machine.sleep(0.02)
        return float(np.degrees(np.ptp(simulator.history.q, axis=0).max()))


def calibrated(seed: int) -> tuple[float, float]:
    """The RMS pointing error before and after, at other positions than the sightings'."""
    random, true = np.random.default_rng(seed), Instrument(GIMBAL.edited(ASKEW))
    q, others = np.split(np.radians(random.uniform(-45, 45, (520, 3))), [20])
    seen = true.line_of_sight(q) + random.normal(0, np.radians(0.01), (20, 3))
    fitted = calibrate(GIMBAL, Sightings(q + np.radians(1), seen)).rig
    before, after = (
        Instrument(rig).line_of_sight(others + np.radians(1) - [drive.zero for drive in rig.drives])
        for rig in (GIMBAL, fitted)
    )
    return rms_degrees(before, true.line_of_sight(others)), rms_degrees(after, true.line_of_sight(others))


def main() -> None:
    loose, undated = swaying({}, stabilise=False), {"simulation.imu.timestamps": False}
    for name, error in {
        "not stabilised": loose,
        "three drives": swaying({}),
        "two drives": swaying(TWO_DRIVES),
        "delay not in the timestamps, but in the rig": swaying(undated | {"base.attitude.delay": "2 ms"}),
        "delay in neither": swaying(undated),
        "fed at 50 Hz without rates": fed(50),
        "fed at 20 Hz without rates": fed(20),
    }.items():
        print(f"{name}: {error:.3f} deg RMS, {20 * np.log10(loose / error):.0f} dB")
    print(f"a heading reset of 5 deg moves a drive by {heading_reset():.3f} deg")
    before, after = np.transpose([calibrated(seed) for seed in range(50)])
    print(f"calibration: {before.mean():.2f} deg RMS, then {np.median(after):.4f} (median), {after.max():.4f} (worst)")


if __name__ == "__main__":
    main()

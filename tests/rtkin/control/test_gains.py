import contextlib
import math

import numpy as np
import pytest

import hil
from firmware_bridge import COMMAND, Mode
from rtkin.control.connecting.gains import servo_gains
from rtkin.control.connecting.preparation import shaft_settings
from rtkin.control.connecting.wiring import Wiring
from tests.support.machines import crank
from tests.support.rigs import example

FINE = {"simulation.drives.all": {"encoder_counts": 2**22}, "mechanism.gravity": ["0 m/s^2"] * 3}


def response(rig, frequency):
    """The true amplitude of the first joint over that of a sine in its position setpoint, with no feed-forward."""
    simulator, amplitude, drive = hil.Simulator(rig, history=0.5), 2e-4, rig.drives[0]
    with contextlib.closing(Wiring(rig, simulator)) as wiring:
        wiring.configure([shaft_settings(rig, i, gains) for i, gains in enumerate(servo_gains(rig))])
        commands, link = np.zeros(len(rig.drives), COMMAND), wiring.links["main"]
        commands["mode"] = Mode.POSITION
        for tick in range(1200):
            commands["valid_at"] = simulator.clock.now()
            wave = math.sin(math.tau * frequency * max(tick - 20, 0) * 1e-3)
            commands["position"][0] = amplitude * drive.reduction * wave
            link.send(commands)
            simulator.clock.sleep(1e-3)
            link.receive()
    truth = simulator.history
    phase, q = math.tau * frequency * truth.time, truth.q.reshape(len(truth.time), -1)[:, 0]
    fit = np.linalg.lstsq(np.column_stack([np.sin(phase), np.cos(phase), np.ones(len(q))]), q)[0]
    return math.hypot(*fit[:2]) / amplitude


@pytest.mark.parametrize("bandwidth", [5, 20, 40])
@pytest.mark.parametrize("machine", ["gimbal", "geared crank"])
def test_the_response_is_3_db_down_within_a_tenth_of_the_bandwidth(machine, bandwidth):
    narrow = {"drives.all.min_position": "-10 deg", "drives.all.max_position": "10 deg"}
    rig = example(changes={"simulation.mass_scale": 1}) if machine == "gimbal" else crank(ratio=6)
    rig = rig.edited(FINE | narrow | {"drives.all.bandwidth": f"{bandwidth} Hz"})
    assert response(rig, 0.9 * bandwidth) > math.sqrt(0.5) > response(rig, 1.1 * bandwidth)
    assert response(rig, 0.35 * bandwidth) < 1.25


def test_stated_gains_are_kept_and_the_rest_follow_from_them():
    derived, stiffer = servo_gains(crank())[0], servo_gains(crank(bandwidth="40 Hz"))[0]
    assert servo_gains(crank(kp=f"{4 * derived.kp} N*m/rad"))[0] == pytest.approx(stiffer)
    assert servo_gains(crank(ki="0 N*m/rad/s", kd="1 N*m*s/rad"))[0] == (derived.kp, 0, 1)

import numpy as np
import pytest

import hil
import rtkin
from tests.support.aiming import FORWARD, GIMBAL


def test_gravity_follows_from_the_mounting_and_the_simulator_agrees():
    rig = GIMBAL.edited(FORWARD)
    assert rig.mounting @ [0, 0, 1] == pytest.approx([0, 1, 0])
    assert rig.mechanism.gravity == pytest.approx((0, -9.80665, 0))
    assert hil.Simulator(rig).truth.base == pytest.approx(rig.mounting)


@pytest.mark.parametrize("gravity", [(0, 0, 9.8), (3, -4, 1), (-1.6, 0, 0)])
def test_a_mounting_that_is_left_out_puts_gravity_down(gravity):
    rig = GIMBAL.edited({"mechanism.gravity": [f"{g} m/s^2" for g in gravity]})
    assert rig.mounting @ gravity == pytest.approx([0, 0, -np.linalg.norm(gravity)])


def test_a_weightless_rig_can_have_any_mounting():
    assert GIMBAL.edited(FORWARD | {"mechanism.gravity": ["0 m/s^2"] * 3}).mechanism.gravity == (0, 0, 0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"base.mounting": ["5 deg", "0 deg", "0 deg"]}, "5° away from mechanism.gravity; remove"),
        ({"instrument.boresight": [0, 0, 0]}, "boresight has no length"),
        ({"instrument.up": [0, 0, 2]}, "up lies along the boresight"),
        ({"base.attitude.delay": "0.2 s"}, "every sample would be stale"),
        ({"base.attitude.bus": "mian"}, "did you mean 'main'"),
    ],
)
def test_contradictions_are_refused(changes, message):
    with pytest.raises(rtkin.FileError, match=message):
        GIMBAL.edited(changes)

import numpy as np
import pytest

from rtkin import InputError, LimitError, Trajectory
from rtkin.estimation import excitation
from rtkin.estimation.multisine import save_motion
from tests.support.rigs import example, gimbal


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"drives__x__min_position": "10 deg", "drives__y__max_position": "5 deg", "drives__z__max_speed": "60 deg/s"},
        {"drives__all__min_position": None, "drives__all__max_position": None},
        {"drives__all__max_torque": "0.1 N*m"},
    ],
    ids=["as it is", "narrow and slow", "without limits", "weak"],
)
def test_the_saved_excitation_keeps_its_share_of_every_limit(changes, tmp_path):
    rig = gimbal(**changes)
    save_motion(rig, excitation(rig, 4, intensity=0.4), tmp_path / "shake.csv", False)
    motion = Trajectory.load(rig, tmp_path / "shake.csv")
    motion.check(rig)
    q, qd, qdd = motion.sample(np.linspace(motion.start, motion.end, 4000))
    assert motion.duration == pytest.approx(4, abs=0.02)
    assert np.ptp(q, axis=0).min() > 0.05
    assert (np.abs(qd) <= [0.404 * drive.max_speed for drive in rig.drives]).all()
    assert (np.abs(qdd) <= [0.404 * drive.max_acceleration for drive in rig.drives]).all()
    assert rig.mechanism.margin(q).min() > rig.control.min_margin + 0.1
    torque = rig.mechanism.loads(q, qd, qdd).drive + rig.motors[0].rotor_inertia * qdd
    holding = np.abs(torque[0])
    assert (np.abs(torque) <= holding + 0.404 * (rig.torque_limits - holding)).all()


def test_there_is_no_excitation_for_a_machine_that_cannot_hold_itself():
    with pytest.raises(LimitError, match="over 90% of its torque to hold"):
        excitation(gimbal(drives__all__max_torque="10 mN*m"))


@pytest.mark.parametrize("arguments", [{"duration": 1e9}, {"duration": np.nan}, {"intensity": 1}, {"travel": 0}])
def test_arguments_out_of_range_are_refused(arguments):
    with pytest.raises(InputError, match="it must be"):
        excitation(gimbal(), **arguments)


def test_a_slow_drive_with_a_wide_range_is_still_moved_briskly():
    rig = example("antenna")
    speeds = excitation(rig).sample(np.linspace(0, 10, 500)).velocity
    assert speeds.std(axis=0).min() > 0.1 * rig.drives[0].max_speed

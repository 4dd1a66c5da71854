import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtkin import InputError, Rig
from rtkin.sizing import WorstCase, size
from tests.support.duties import flywheel
from tests.support.paths import EXAMPLES

GIMBAL = Rig.load(EXAMPLES / "gimbal.toml")
DOUBLE = GIMBAL.edited(
    {"mechanism.type": "double_cardan", "drives.z": None, "bodies.proximal_z": None, "bodies.distal_z": None}
)
BRISK = WorstCase(tilt=0.6, twist=0.4, speed=8, acceleration=30)


def searched(torques, dimensions):
    """Each drive's largest torque by the cross-entropy method, over rows of numbers from -1 to 1."""
    rng, found = np.random.default_rng(0), []
    for drive in range(torques(np.full((1, dimensions), 0.5)).shape[1]):
        rows = rng.uniform(-1, 1, (20_000, dimensions))
        for spread in np.geomspace(0.3, 0.01, 10):
            best = rows[np.argsort(np.abs(torques(rows)[:, drive]))[-40:]]
            rows = np.vstack([best, (best.repeat(50, axis=0) + rng.normal(0, spread, (2000, dimensions))).clip(-1, 1)])
        found.append(np.abs(torques(rows)[:, drive]).max())
    return np.array(found)


def within_ball(rows):
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1)


def test_the_worst_case_matches_a_random_search():
    def torques(rows):
        tilt = Rotation.from_rotvec(BRISK.tilt * within_ball(rows[:, :3] * [1, 1, 0]))
        pose = tilt * Rotation.from_rotvec(BRISK.twist * rows[:, :3] * [0, 0, 1])
        rates = BRISK.speed * within_ball(rows[:, 3:6]), BRISK.acceleration * within_ball(rows[:, 6:])
        motion = GIMBAL.mechanism.inverse_motion(pose, *rates)
        return GIMBAL.mechanism.drive_loads(*motion) + 9e-5 * motion.acceleration

    assert [drive.peak_torque for drive in size(GIMBAL, BRISK).drives.values()] == pytest.approx(
        searched(torques, 9), rel=0.01
    )


def test_a_level_double_gimbal_needs_its_inertia_times_the_acceleration():
    rig = DOUBLE.edited({"bodies": {"platform": {"mass": "1 kg", "inertia": [f"{k} g*m^2" for k in (2, 3, 4)]}}})
    drives = size(rig, WorstCase(tilt=0, speed=0, acceleration=100)).drives.values()
    assert [drive.peak_torque for drive in drives] == pytest.approx([0.209, 0.309])


def test_a_double_gimbal_holds_a_top_heavy_payload_at_the_rim():
    rig = DOUBLE.edited({"bodies": {"platform": {"mass": "2 kg", "com": ["0 mm", "0 mm", "20 mm"]}}})
    drive = size(rig, WorstCase(tilt=0.5, speed=0, acceleration=0)).drives["x"]
    assert drive.peak_torque == pytest.approx(2 * 9.80665 * 0.02 * math.sin(0.5))
    assert np.abs(drive.peak_position) == pytest.approx([0.5, 0], abs=1e-9)


def test_the_duty_blends_the_peak_with_the_holding_torque():
    holding = size(GIMBAL, WorstCase(0.3, 0, 0)).drives["y"].peak_torque
    drive = size(GIMBAL, WorstCase(0.3, 3, 50, duty=0.25)).drives["y"]
    assert drive.rms_torque == pytest.approx(math.sqrt(0.25 * drive.peak_torque**2 + 0.75 * holding**2))


def test_the_best_ratio_keeps_its_margin_when_it_is_fitted():
    best = size(GIMBAL, BRISK).drives["x"].best
    assert size(GIMBAL.edited({"drives.x.ratio": best.ratio}), BRISK).drives["x"].margin == pytest.approx(
        best.margin, abs=0.01
    )


@pytest.mark.parametrize(
    ("rig", "values", "message"),
    [
        (GIMBAL, (1.5, 1, 1), "reduce its tilt"),
        (GIMBAL, (0.1, -1, 1), "speed"),
        (GIMBAL, (30, 1, 1), "below 90°"),
        (DOUBLE, (0.1, 1, 1, 0.2), "cannot twist"),
        (flywheel(), (0.1, 1, 1), "for gimbals"),
    ],
)
def test_an_impossible_workspace_is_refused(rig, values, message):
    with pytest.raises(InputError, match=message):
        size(rig, WorstCase(*values))

import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rtkin
from rtkin.pointing import Instrument, Sightings, azimuth_elevation, calibrate
from tests.support.aiming import GIMBAL, TWO_DRIVES, aiming, degrees_between, recent, rms
from tests.support.commands import rtkin as run
from tests.support.paths import EXAMPLES

ASKEW = {
    "mechanism.gravity": None,
    "base.mounting": ["1 deg", "-1 deg", "1 deg"],
    "instrument.boresight": [0.0123, -0.0123, 1],
    "drives.x.zero": "1 deg",
    "drives.y.zero": "-1 deg",
}


def sightings(rig, true_rig, random, count=20):
    """What a rig reads on a machine that is really `true_rig`, with 0.01° of noise along each axis."""
    q = random.uniform(-1, 1, (count, len(rig.drives))) * np.radians(45)
    seen = Instrument(true_rig).line_of_sight(q) + random.normal(0, np.radians(0.01), (count, 3))
    return Sightings(reading(rig, true_rig, q), seen)


def reading(rig, true_rig, q):
    pairs = zip(rig.drives, true_rig.drives, strict=True)
    return q + [(true.zero - believed.zero) / (true.direction * true.ratio) for believed, true in pairs]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("changes", [{"drives.z.direction": -1, "drives.x.ratio": 1.0}, TWO_DRIVES], ids=["3", "2"])
def test_twenty_sightings_take_errors_of_a_degree_below_three_hundredths(changes, seed):
    rig, random = GIMBAL.edited(changes), np.random.default_rng(seed)
    true_rig = rig.edited(ASKEW | ({"drives.z.zero": "1 deg"} if len(rig.drives) == 3 else {}))
    found = calibrate(rig, sightings(rig, true_rig, random))
    q = random.uniform(-1, 1, (500, len(rig.drives))) * np.radians(45)
    true = Instrument(true_rig).line_of_sight(q)
    before, after = (
        degrees_between(Instrument(each).line_of_sight(reading(each, true_rig, q)), true) for each in (rig, found.rig)
    )
    assert rms(before) > 1
    assert after.max() < 0.03
    assert 0.008 < np.degrees(found.rms) < 0.018
    assert 0.3 < np.degrees(found.expected_error) / rms(after) < 5
    assert not found.outliers.any()


@pytest.mark.parametrize("sensor", [False, True], ids=["fixed", "with an IMU"])
def test_a_calibrated_rig_aims_the_simulated_machine(sensor):
    imu = {"base.attitude.source": "imu", "simulation.imu": {}} if sensor else {}
    plant = GIMBAL.edited(ASKEW | imu | ({"base.attitude.alignment": ["1 deg", "1 deg", "-1 deg"]} if sensor else {}))
    random, rows = np.random.default_rng(0), []
    with aiming(imu, plant) as (pointer, machine, simulator):
        for q in random.uniform(-0.7, 0.7, (20, 3)):
            machine.move(q, drives=True, pace=0.5)
            machine.wait()
            seen = recent(simulator, 0.001)[2][0] + random.normal(0, np.radians(0.01), 3)
            rows.append((machine.state.q, seen, pointer.state.base))
    q, seen, base = map(np.array, zip(*rows, strict=True))
    rig = calibrate(machine.rig, Sightings(q, seen, base if sensor else None)).rig
    with aiming(plant=plant, rig=rig) as (pointer, machine, simulator):
        for wanted in Rotation.from_rotvec(random.uniform(-0.5, 0.5, (5, 3))).apply([0, 0, 1]):
            pointer.look(wanted)
            machine.wait()
            machine.sleep(0.3)
            assert rms(degrees_between(recent(simulator, 0.1)[2], wanted)) < 0.03


def test_a_wrong_sighting_is_named_and_left_out():
    taken = sightings(GIMBAL, GIMBAL.edited(ASKEW), np.random.default_rng(0))
    taken.directions[7] += 0.05
    found = calibrate(GIMBAL, taken)
    assert np.flatnonzero(found.outliers).tolist() == [7]
    assert np.degrees(found.rms) < 0.02


def test_sightings_in_one_spot_are_not_trusted_elsewhere():
    random = np.random.default_rng(0)
    q = random.normal(0, 0.01, (20, 3))
    found = calibrate(GIMBAL, Sightings(q, Instrument(GIMBAL).line_of_sight(q) + random.normal(0, 2e-4, (20, 3))))
    assert found.expected_error > 10 * found.rms


def test_too_few_sightings_are_refused():
    with pytest.raises(rtkin.InputError, match="there are 3 sightings"):
        calibrate(GIMBAL, sightings(GIMBAL, GIMBAL, np.random.default_rng(0), count=3))


def write(path, taken, sense=1):
    azimuth, elevation = azimuth_elevation(taken.directions)
    rows = np.degrees(np.column_stack([taken.q, sense * azimuth, elevation]))
    np.savetxt(path, rows, "%.4f", ",", header="x_deg,y_deg,z_deg,azimuth_deg,elevation_deg", comments="")
    return path


def test_the_command_writes_a_corrected_copy_with_its_comments(tmp_path):
    taken = write(tmp_path / "seen.csv", sightings(GIMBAL, GIMBAL.edited(ASKEW), np.random.default_rng(0)))
    result = run("calibrate", EXAMPLES / "gimbal.toml", taken, "-o", tmp_path / "new.toml", "--json")
    report = json.loads(result.stdout)
    assert report["rms_deg"] < 0.02 < 1 < report["rms_before_deg"]
    assert [each["row"] for each in report["sightings"]] == list(range(2, 22))
    new = rtkin.Rig.load(tmp_path / "new.toml")
    assert np.degrees(new.drives[1].zero) == pytest.approx(-1, abs=0.1)
    assert "# Illustrative figures" in new.text


def test_the_command_writes_nothing_if_the_azimuth_runs_the_wrong_way(tmp_path):
    taken = write(tmp_path / "seen.csv", sightings(GIMBAL, GIMBAL, np.random.default_rng(0)), sense=-1)
    result = run("calibrate", EXAMPLES / "gimbal.toml", taken, "-o", tmp_path / "new.toml")
    assert "sign of the azimuth" in result.stderr
    assert not (tmp_path / "new.toml").exists()


def test_a_spreadsheets_error_in_the_first_column_is_not_taken_for_a_comment(tmp_path):
    (tmp_path / "seen.csv").write_text("x_deg,y_deg,z_deg,azimuth_deg,elevation_deg\n# a note\n#N/A,0,0,0,90\n")
    with pytest.raises(rtkin.FileError, match="row 3: x_deg: '#N/A'"):
        Sightings.load(GIMBAL, tmp_path / "seen.csv")

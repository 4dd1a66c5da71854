import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import rtkin
from rtkin.pointing import Cone, Instrument, Raster, Spiral, azimuth_elevation, direction, map_workspace
from tests.support.aiming import FORWARD, GIMBAL, TWO_DRIVES, degrees_between
from tests.support.commands import rtkin as run
from tests.support.paths import EXAMPLES

OBLIQUE = {
    "instrument.boresight": [1, 0.3, 2],
    "mechanism.gravity": None,
    "base.mounting": ["20 deg", "-9 deg", "70 deg"],
}
RIGS = {
    "triple": GIMBAL,
    "oblique": GIMBAL.edited(OBLIQUE),
    "double": GIMBAL.edited(TWO_DRIVES),
    "oblique double": GIMBAL.edited(TWO_DRIVES | OBLIQUE),
}
INSTRUMENTS = {name: Instrument(rig) for name, rig in RIGS.items()}
angles = st.floats(-0.7, 0.7)


def test_azimuth_runs_clockwise_from_north():
    assert direction(np.radians([0, 90, 0]), np.radians([0, 0, 90])) == pytest.approx(np.eye(3)[[1, 0, 2]])
    assert np.degrees(azimuth_elevation([-1, 0, 1])) == pytest.approx([270, 45])


@pytest.mark.parametrize("name", RIGS)
@given(q=st.tuples(angles, angles, angles))
def test_the_drives_look_along_any_direction_in_reach(name, q):
    instrument = INSTRUMENTS[name]
    wanted = instrument.line_of_sight(q[: len(RIGS[name].drives)])
    assert degrees_between(instrument.line_of_sight(instrument.drive_positions(wanted)), wanted) < 1e-5


@given(azimuth=angles, elevation=angles)
def test_a_level_twist_keeps_the_picture_upright(azimuth, elevation):
    rig = GIMBAL.edited(FORWARD)
    platform = rig.mounting @ rig.mechanism.forward(
        Instrument(rig).drive_positions(direction(azimuth, elevation), twist="level")
    )
    assert abs(platform[2, 0]) < 1e-6
    assert platform[2, 1] > 0


@given(x=angles, y=angles, twist=st.floats(-0.5, 0.5))
def test_a_given_twist_is_the_torsion_after_the_shortest_tilt(x, y, twist):
    wanted = (Rotation.from_rotvec([x, y, 0]) * Rotation.from_rotvec([0, 0, twist])).as_matrix()
    q = INSTRUMENTS["triple"].drive_positions(wanted[:, 2], twist=twist)
    assert GIMBAL.mechanism.forward(q) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("azimuth", [10, 50, 80, 140, 250])
def test_a_free_twist_keeps_nearly_the_most_room_of_any(azimuth):
    def room(q):
        return np.minimum(np.radians(75) - np.abs(q).max(axis=-1), GIMBAL.mechanism.margin(q) - 0.2)

    q = INSTRUMENTS["triple"].drive_positions(direction(np.radians(azimuth), np.radians(30)))
    twists = Rotation.from_rotvec(np.outer(np.linspace(-3, 3, 601), [0, 0, 1])).as_matrix()
    assert room(q) > np.nanmax(room(GIMBAL.mechanism.inverse(GIMBAL.mechanism.forward(q) @ twists))) - 0.05


@pytest.mark.parametrize("name", RIGS)
def test_the_nearest_is_as_near_as_a_search_by_brute_force_finds(name):
    rig, instrument, random = RIGS[name], INSTRUMENTS[name], np.random.default_rng(0)
    cloud = random.uniform(-1, 1, (100_000, len(rig.drives))) * np.radians(75)
    sights = instrument.line_of_sight(cloud[rig.mechanism.margin(cloud) > 0.22])
    wanted = Rotation.random(60, rng=random).apply([0, 0, 1])
    least = np.degrees(np.arccos((sights @ wanted.T).max(axis=0)))
    q = instrument.drive_positions(wanted, nearest=True)
    outside = (least > 2) & (least < 50)
    assert outside.sum() > 10
    assert (degrees_between(instrument.line_of_sight(q), wanted) - least)[outside].max() < 0.5
    assert np.abs(q).max() < np.radians(75)
    assert rig.mechanism.margin(q).min() > 0.2


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("triple", {"direction": [0, 1, 0]}, r"azimuth 0.0°, elevation 0.0° lies 15.\d° outside.*nearest=True"),
        ("triple", {"direction": [0, 0, 1], "twist": 2.0}, "in reach, but its twist is"),
        ("triple", {"direction": [0, 0, 0]}, "not zero"),
        ("triple", {"direction": [0, np.nan, 1]}, "finite"),
        ("triple", {"direction": [0, 0, 1], "twist": "flat"}, '"level"'),
        ("triple", {"direction": [0, 0, 1], "base": 2 * np.eye(3)}, "not a rotation"),
        ("double", {"direction": [0, 0, 1], "twist": "level"}, "no choice of twist"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(name, arguments, message):
    with pytest.raises(rtkin.InputError, match=message):
        INSTRUMENTS[name].drive_positions(**arguments)


def scanned(name, pattern, **options):
    """Times, and degrees east and north of a centre that is the northern horizon."""
    rig = RIGS[name].edited(FORWARD)
    instrument = Instrument(rig)
    plan = instrument.plan(pattern, [0, 1, 0], **options)
    times = np.linspace(0, plan.duration, 20_000)
    sights = instrument.line_of_sight(plan.sample(times).position)
    across = sights[:, [0, 2]]
    return times, across / np.linalg.norm(across, axis=1)[:, None].clip(1e-12) * degrees_between(sights, [0, 1, 0])[
        :, None
    ]


@pytest.mark.parametrize("name", ["triple", "double"])
def test_a_raster_crosses_its_field_in_level_lines_at_its_speed(name):
    times, path = scanned(name, Raster(*np.radians([10, 6, 2, 15])))
    inside = np.abs(path[:, 0]) < 4.99
    assert np.unique(path[inside, 1].round(2)).tolist() == [-3, -1, 1, 3]
    assert np.abs(np.gradient(path[:, 0], times)[inside]) == pytest.approx(15, rel=0.01)


def test_a_spiral_grows_by_its_spacing_at_its_speed():
    times, path = scanned("triple", Spiral(*np.radians([8, 2, 15])), twist="level")
    radius, turns = np.hypot(*path.T), np.unwrap(np.arctan2(path[2000:, 1], path[2000:, 0])) / (2 * np.pi)
    assert radius[-1] == pytest.approx(8, abs=1e-3)
    assert np.polyfit(turns, radius[2000:], 1)[0] == pytest.approx(2, abs=1e-3)
    assert np.median(np.hypot(*np.gradient(path, times, axis=0).T)) == pytest.approx(15, rel=0.01)


def test_a_cone_that_is_too_fast_is_slowed_and_keeps_its_shape():
    times, path = scanned("triple", Cone(np.radians(20), speed=50, turns=2))
    assert np.hypot(*path.T) == pytest.approx(20, abs=1e-3)
    assert 200 < np.hypot(*np.gradient(path, times, axis=0).T).max() < 720


def test_a_wide_scan_with_a_free_twist_is_not_slowed_by_it():
    pattern = Cone(np.radians(65), speed=0.3)
    assert INSTRUMENTS["triple"].plan(pattern, [0, 0, 1]).duration == pytest.approx(pattern._path()[0][-1])


def test_scans_that_cannot_be_run_are_refused():
    with pytest.raises(rtkin.LimitError, match=r"the scan at azimuth .* outside the workspace"):
        INSTRUMENTS["triple"].plan(Cone(np.radians(80), 1), [0, 0, 1])
    with pytest.raises(rtkin.InputError, match="over the limit"):
        INSTRUMENTS["triple"].plan(Raster(1, 1, 1e-6, 1), [0, 0, 1])
    with pytest.raises(rtkin.InputError, match="width is 20"):
        Raster(20, 10, 1, 5)


def test_the_map_of_two_drives_agrees_with_their_closed_form():
    rig = RIGS["double"].edited({"drives.all.min_position": "-40 deg", "drives.all.max_position": "40 deg"})
    found = map_workspace(rig, cells=61, counts=3600)
    x, y, z = np.moveaxis(found.directions, -1, 0)
    q1 = np.arctan2(-y, z)
    farthest = np.degrees(np.maximum(np.abs(q1), np.abs(np.arctan(np.tan(np.arcsin(x)) * np.cos(q1)))))
    clear = np.abs(farthest - 40) > 0.3
    assert (found.reachable == (farthest < 40))[clear].all()
    assert np.degrees(found.cone) == pytest.approx(40, abs=2)
    assert found.condition[30, 30] == pytest.approx(1)
    assert np.degrees(found.resolution[30, 30]) == pytest.approx(0.1 * np.sqrt(2))
    samples = np.radians(np.linspace(-40, 40, 400))
    exact = np.trapezoid(2 * np.sin(np.arctan(np.tan(samples[-1]) / np.cos(samples))), samples)
    assert found.solid_angle == pytest.approx(exact, rel=0.04)


def test_the_mapped_resolution_is_the_largest_step_that_one_count_of_each_encoder_makes():
    instrument, found = INSTRUMENTS["oblique"], map_workspace(RIGS["oblique"], cells=15)
    q, corners = found.q[found.reachable], np.array(np.meshgrid(*[[-1, 1]] * 3)).reshape(3, -1).T
    stepped = instrument.line_of_sight(q[:, None] + corners * 2 * np.pi / 16384)
    largest = degrees_between(stepped, found.directions[found.reachable][:, None]).max(axis=1)
    assert np.degrees(found.resolution[found.reachable]) == pytest.approx(largest, rel=0.01)


def test_the_command_draws_the_map_and_keeps_a_picture_that_exists(tmp_path):
    arguments = ("workspace", EXAMPLES / "gimbal.toml", "-o", tmp_path / "map.png", "--counts", 4096, "--json")
    report = json.loads(run(*arguments).stdout)
    assert report["cone_deg"] == pytest.approx(75, abs=2)
    assert report["resolution_deg"]["min"] == pytest.approx(360 / 4096, rel=0.1)
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "the file exists" in run(*arguments).stderr

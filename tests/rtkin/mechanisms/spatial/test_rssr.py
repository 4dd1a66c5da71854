import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from rtkin import RSSR, Body, FourBar, InputError, Rig, SingularityError, UnreachableError
from tests.support.mechanics import assert_power_balances, assert_rates_match_differences, random_bodies
from tests.support.spatial import PUSH_ROD
from tests.support.spatial_mujoco import drive_efforts, rssr_model

BODIES = random_bodies(("crank", "coupler", "rocker"), size=0.3)


def pin(pivot, axis, start, angle):
    turn = Rotation.from_rotvec(np.multiply.outer(angle, axis / np.linalg.norm(axis)))
    return pivot + turn.apply(start - pivot)


@settings(max_examples=40, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([1e-4, 1, 1e4]))
def test_the_rod_keeps_its_length_over_a_range_that_ends_at_a_limit(seed, aligned, scale):
    points = np.random.default_rng(seed).uniform(-1.5, 1.5, (6, 3))
    points = points.round() if aligned else points
    try:
        unit = RSSR(*points, bodies=BODIES)
    except InputError:
        assume(False)
    mechanism = RSSR(*scale * points)
    q = np.linspace(*np.clip(mechanism.input_range, -7, 7), 1001)
    output = mechanism.forward(q)
    rods = np.linalg.norm(pin(*points[3:], output) - pin(*points[:3], q), axis=1)
    np.testing.assert_allclose(rods, np.linalg.norm(points[5] - points[2]), atol=1e-10)
    assert mechanism.forward(0) == pytest.approx(0, abs=1e-10)
    assert np.abs(np.diff(output)).max() < 2
    assert mechanism.full_turn or mechanism.margin(q[[0, -1]]).max() < 1e-5
    clear = (mechanism.margin(q) > 0.01) & (np.abs(mechanism.jacobian(q)) > 0.01)
    np.testing.assert_allclose(mechanism.inverse(output[clear], near=q[clear]), q[clear], atol=1e-8)
    best = q[np.argmax(mechanism.margin(q))]
    assert_rates_match_differences(unit, best, 1.3, -2.0, step=2e-5)
    assert_power_balances(unit, best, 1.3, -2.0, step=2e-5)


@pytest.mark.parametrize("q", [0.4, 2.0, -2.5])
def test_a_rod_without_axial_inertia_needs_the_efforts_of_one_that_spins_freely_in_mujoco(q):
    real, ideal = (Body(0.4, (0.5, 0, 0), (axial, 0.06, 0.06)) for axial in (0.02, 0))
    expected = drive_efforts(*rssr_model(PUSH_ROD, {**BODIES, "coupler": real}), ["crank"], q, 3.0, -5.0)
    assert RSSR(*PUSH_ROD, bodies={**BODIES, "coupler": ideal}).loads(q, 3, -5).drive == pytest.approx(expected, 1e-8)


def test_parallel_axes_give_the_planar_four_bar_with_its_loads():
    planar = FourBar(1, 0.4, 1.2, 0.8, bodies=BODIES, gravity=(0, -9.8, 0))
    start, q = planar.forward(0), np.linspace(0, 7, 30)
    pin_c = (1 + 0.8 * np.cos(start), 0.8 * np.sin(start), 0)
    spatial = RSSR((0, 0, 0), (0, 0, 1), (0.4, 0, 0), (1, 0, 0), (0, 0, 1), pin_c, bodies=BODIES, gravity=(0, -9.8, 0))
    np.testing.assert_allclose(spatial.forward(q) + start, planar.forward(q), atol=1e-12)
    np.testing.assert_allclose(spatial.loads(q, 5, 2).drive, planar.loads(q, 5, 2).drive, atol=1e-9)
    np.testing.assert_allclose(spatial.reversals, planar.reversals, atol=1e-9)


def test_a_parallelogram_stops_at_its_change_points():
    mechanism = RSSR((0, 0, 0), (0, 0, 1), (0, 1, 0), (4, 0, 0), (0, 0, 1), (4, 1, 0))
    np.testing.assert_allclose(mechanism.input_range, [-np.pi / 2, np.pi / 2], atol=1e-5)
    with pytest.raises(UnreachableError, match="between -89.99"):
        mechanism.forward(2)


def test_a_rod_along_the_cranks_axis_still_has_a_frame():
    mechanism = RSSR((0, 0, 0), (0, 0, 1), (0.2, 0, 0), (0.2, 1, 2), (1, 0, 0), (0.2, 0, 2))
    assert abs(mechanism.upright[2]) < 0.5
    assert_rates_match_differences(mechanism, 0.0, 1.0, 1.0)


def test_both_assemblies_are_listed_with_this_one_first():
    mechanism, points = RSSR(*PUSH_ROD), np.array(PUSH_ROD)
    angles = np.array([pose["rocker"] for pose in mechanism.assemblies(1.0)])
    assert angles[0] == pytest.approx(mechanism.forward(1.0))
    assert abs(angles[1] - angles[0]) > 1
    rods = np.linalg.norm(pin(*points[3:], angles) - pin(*points[:3], 1.0), axis=1)
    np.testing.assert_allclose(rods, np.linalg.norm(points[5] - points[2]), atol=1e-12)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"crank_axis": (0, 0, 0)}, InputError, "crank_axis is zero"),
        ({"crank_pin": (0, 0, 5)}, InputError, "crank_pin lies on the crank's axis"),
        ({"rocker_pin": (0, 0.3, 0.1)}, InputError, "coincide"),
        ({"rocker_pivot": (1, 2)}, InputError, "rocker_pivot has the shape"),
        ({"rocker_pin": (0.6, 0.25, -0.25)}, SingularityError, "does not select an assembly"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(changes, error, message):
    with pytest.raises(error, match=message):
        RSSR(*PUSH_ROD).replace(**changes)


def test_it_survives_a_rig_file():
    drives = {"crank": {"max_speed": "1 rad/s", "max_acceleration": "1 rad/s^2"}}
    rig = Rig.from_mechanism(RSSR(*PUSH_ROD), motors={"m": {"peak_torque": "1 N*m"}}, drives=drives)
    assert rig.mechanism.forward(1.0) == pytest.approx(RSSR(*PUSH_ROD).forward(1.0), abs=1e-12)

import numpy as np
import pytest

from rtkin import RCRS
from tests.support.mechanics import assert_power_balances, assert_rates_match_differences, random_bodies
from tests.support.spatial import BETA, NORMALS

CRANK = np.radians([-17.11104, 17.03604, 38.21607, 60.58720, 83.23185])


@pytest.fixture(scope="module")
def linkage():
    dimensions = 0.4, 0.5, BETA, np.radians(45), -1.106863, (-1.007434, 0.394530, -0.471648), 1.342955
    bodies = random_bodies(("crank", "coupler", "rocker"), size=0.3)
    return RCRS(*dimensions, assembly={"crank": CRANK[0], "phi34": np.radians(157)}, bodies=bodies)


def test_the_reference_linkage_takes_the_five_normals(linkage):
    np.testing.assert_allclose(linkage.normal(CRANK), NORMALS, atol=5e-6)


def test_the_rocker_is_square_to_its_hinge_and_ends_at_the_fixed_ball(linkage):
    theta = np.linspace(0, 7, 40)
    s, c, zero = np.sin(theta), np.cos(theta), 0 * theta
    u, n = np.column_stack([np.sin(BETA) * s, np.cos(BETA) + zero, np.sin(BETA) * c]), linkage.normal(theta)
    foot = 0.4 * np.column_stack([c, zero, -s]) + linkage.variables(theta)["b34"].position[:, None] * u
    v = (u + n) / np.sqrt(2)
    rocker = foot + 0.5 * np.cross(u, n) + linkage.length * v - linkage.centre
    np.testing.assert_allclose([np.vecdot(u, n), np.vecdot(rocker, v)], 0, atol=1e-12)
    frames = linkage.frames(theta)
    np.testing.assert_allclose(frames["rocker"].rotation[..., 0] * linkage.radius, rocker, atol=1e-12)
    np.testing.assert_allclose(frames["rocker"].origin - linkage.centre, 0, atol=1e-12)
    np.testing.assert_allclose(frames["coupler"].origin, foot, atol=1e-12)


@pytest.mark.parametrize("q", CRANK)
def test_rates_and_power_hold(linkage, q):
    assert_rates_match_differences(linkage, q, 2.0, -3.0)
    assert_power_balances(linkage, q, 2.0, -3.0)


def test_the_inverse_finds_the_crank_angle(linkage):
    sliding = linkage.replace(output="b34")
    np.testing.assert_allclose(sliding.inverse(sliding.forward(CRANK), near=CRANK + 0.01), CRANK, atol=1e-9)


def test_any_listed_assembly_can_be_chosen(linkage):
    for pose in linkage.assemblies(0.3):
        chosen = linkage.replace(assembly=pose)
        assert (chosen.home, chosen.forward(0.3)) == pytest.approx((0.3, pose["phi34"]))

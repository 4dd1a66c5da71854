import itertools
import pickle

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from rtkin import FourBar, InputError, SingularityError, UnreachableError
from tests.support import planar
from tests.support.mechanics import derivative, random_bodies

lengths = st.floats(0.2, 5)
sides = st.sampled_from([1, -1])
# Small whole numbers give every special case: parallelograms, both kites, the rhombus, and single change points.
WHOLE = [links for links in itertools.product(range(1, 5), repeat=4) if 2 * max(links) < sum(links)]


@pytest.mark.parametrize(("branch", "coupler", "rocker"), [(1, 20.298, 57.325), (-1, -60.978, -98.005)])
def test_positions_match_nortons_example(branch, coupler, rocker):
    linkage = FourBar(100, 40, 120, 80, branch)
    axis = linkage.frames(np.radians(40))["coupler"].rotation[:, 0]
    assert np.degrees(linkage.forward(np.radians(40))) == pytest.approx(rocker, abs=1e-3)
    assert np.degrees(np.arctan2(axis[1], axis[0])) == pytest.approx(coupler, abs=1e-3)


def test_rates_match_nortons_example():
    frames = FourBar(100, 40, 120, 80).frames(np.radians(40), 25, 15)
    rates = [(frames[link].angular_velocity[2], frames[link].angular_acceleration[2]) for link in ("coupler", "rocker")]
    np.testing.assert_allclose(rates, [(-4.1209, 296.089), (6.9980, 470.134)], atol=1e-3)


@given(lengths, lengths, lengths, lengths, sides)
def test_any_four_bar_agrees_with_intersecting_circles(ground, crank, coupler, rocker, branch):
    links = (ground, crank, coupler, rocker)
    assume(2.02 * max(links) < sum(links))
    linkage = FourBar(*links, branch)
    assume(planar.clear_of_change_points(*links))
    q = np.linspace(-7, 7, 400)
    found, expected = linkage.forward(q, errors="nan"), planar.rocker_angle(*links, branch, q)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmax(np.abs(planar.wrapped(found - expected)), initial=0) < 1e-9
    planar.assert_inverse_returns(linkage)
    if linkage.margin(linkage.home + 0.01) > 0.3:
        planar.assert_dynamics_hold(linkage, linkage.home + 0.01, 1e-5)


@pytest.mark.parametrize("branch", [1, -1])
def test_every_special_case_is_smooth_closed_and_invertible(branch):
    for links in WHOLE:
        linkage = FourBar(*links, branch)
        planar.assert_output_is_continuous(linkage)
        planar.assert_joints_hold(linkage, planar.sweep(linkage, 49, inset=0 if linkage.full_turn else 0.01))
        planar.assert_inverse_returns(linkage)
        ends = linkage.forward(planar.sweep(linkage, 2001))
        assert np.abs(np.diff(ends)).max() < 0.2
        assert linkage.output_range[0] - 1e-9 <= ends.min() <= ends.max() <= linkage.output_range[1] + 1e-9
        assert linkage.margin(linkage.home) > 0.1


def test_rates_and_loads_are_right_on_every_change_point():
    checked = 0
    for links, branch in itertools.product(WHOLE, (1, -1)):
        linkage = FourBar(*links, branch)
        for q in linkage.change_points:
            planar.assert_dynamics_hold(linkage, q)
            assert linkage.margin(q) < 1e-12
            checked += 1
    assert checked > 100


def test_a_large_step_does_not_land_on_the_mirror_assembly():
    linkage = FourBar(1, 0.5, 1.2, 0.8)
    q = np.radians(np.arange(721.0))
    fine = linkage.forward(q)
    np.testing.assert_allclose(fine, planar.rocker_angle(1, 0.5, 1.2, 0.8, 1, q), atol=1e-12)
    np.testing.assert_allclose(linkage.forward(q[::170]), fine[::170], atol=1e-14)
    for index in np.random.default_rng(0).permutation(len(q))[:50]:
        assert linkage.forward(q[index]) == pytest.approx(fine[index], abs=1e-14)


@pytest.mark.parametrize("scale", [1, 0.1, 1e-4 / 3, 1e4 / 7])
def test_a_parallelogram_stays_one_and_flags_its_change_points(scale):
    linkage = FourBar(*(scale * np.array([4, 1, 4, 1])))
    q = np.append(np.radians(np.arange(-360, 721, 15)), np.pi + np.array([1e-15, 1e-12, 1e-8, -1e-5]))
    position, velocity, acceleration = linkage.forward_motion(q, 2, 3)
    np.testing.assert_allclose([position - q, velocity - 2, acceleration - 3], 0, atol=1e-13)
    np.testing.assert_allclose(linkage.inverse(q), q, atol=1e-13)
    assert (linkage.grashof, linkage.change_points) == ("change-point", (0, np.pi))
    assert linkage.worst_transmission_angle([3, 3.3]) == 0


def test_a_kite_passes_the_point_where_its_crank_pin_meets_the_rockers_pivot():
    kite = FourBar(1, 1, 3, 3)
    q = np.array([0, 1e-13, -1e-7, 0.5, 2 * np.pi, 7])
    reach = np.cos(q / 2) + np.sqrt(9 - np.sin(q / 2) ** 2)  # C lies on the bisector of the crank's angle
    np.testing.assert_allclose(kite.joint_positions(q)[:, 2] @ [1, 1j], reach * np.exp(0.5j * q), atol=1e-14)
    assert kite.period == 4 * np.pi
    assert kite.forward(4 * np.pi) - kite.forward(0) == pytest.approx(2 * np.pi)


def test_a_rocker_that_stands_still_leaves_the_crank_where_it_is():
    folded = FourBar(3, 1, 1, 3, branch=-1)
    assert folded.reversals == ()
    assert folded.inverse(np.pi, near=1.234) == 1.234


@pytest.mark.parametrize("links", [(1, 3, 3.5, 2.5), (4, 1, 4, 1), (1, 1, 3, 3), (4, 1, 3, 2), (100, 40, 120, 80)])
def test_a_million_turns_change_nothing_but_the_count(links):
    linkage, q, far = FourBar(*links), np.linspace(0, 13, 200), 2e6 * np.pi
    gain = (linkage.forward(4 * np.pi) - linkage.forward(0)) * 5e5
    np.testing.assert_allclose(linkage.forward(q + far) - gain, linkage.forward(q), atol=2e-8)
    np.testing.assert_allclose(linkage.jacobian(q + far), linkage.jacobian(q), atol=1e-7)
    np.testing.assert_allclose(linkage.inverse(linkage.forward(q + far), near=q + far), q + far, rtol=0, atol=1e-5)


def test_a_crank_that_cannot_turn_gives_its_range():
    linkage = FourBar(4, 3, 2, 2.5)
    limit = np.arccos((16 + 9 - 4.5**2) / 24)
    assert linkage.input_range == pytest.approx((-limit, limit))
    assert linkage.dead_points == pytest.approx((-limit, limit))
    with pytest.raises(UnreachableError, match=r"crank = 120° \(index 1\).*between -78.58\d+° and 78.58") as error:
        linkage.forward(np.radians([0, 120]))
    assert error.value.index == (1,)
    assert np.isnan(linkage.forward(np.radians([0, 120]), errors="nan")).tolist() == [False, True]
    with pytest.raises(UnreachableError, match="the rocker moves between"):
        linkage.inverse(0.0)


def test_the_inverse_does_not_cross_the_cranks_gap():
    linkage = FourBar(4, 3, 4, 2.95)
    high = linkage.input_range[1]
    assert high > 2.8
    assert -high <= linkage.inverse(linkage.forward(-2.8), near=2.8) <= high
    two_ranges = FourBar(4, 3, 1, 3.5)
    there, elsewhere = two_ranges.forward([1.0, -1.0])
    with pytest.raises(UnreachableError, match="cannot be reached from the path's start"):
        two_ranges.inverse_path([there, elsewhere])


@pytest.mark.parametrize("scale", [1e-4, 0.01, 1, 37, 1e4])
def test_collinear_and_aligned_joints_give_the_same_answers_at_any_scale(scale):
    stretched = FourBar(*(scale * np.array([4, 3, 2, 3])))  # at 90°, B, C and D are in line
    expected = [(0, 0), (0, 3), (1.6, 1.8), (4, 0)]
    np.testing.assert_allclose(stretched.joint_positions(np.pi / 2) / scale, expected, atol=1e-14)
    assert stretched.inverse(stretched.forward(np.pi / 2), near=1.5) == pytest.approx(np.pi / 2)
    with pytest.raises(SingularityError):
        stretched.jacobian(np.pi / 2)
    upright = FourBar(*(scale * np.array([5, 1, 5, 3])))  # at 0, the crank is level and the rocker upright
    assert upright.forward(0) == pytest.approx(np.pi / 2, abs=1e-14)
    q, unit = np.radians(np.arange(0, 361, 45)), FourBar(5, 1, 5, 3)
    np.testing.assert_allclose(upright.forward_motion(q, 1, 1), unit.forward_motion(q, 1, 1), atol=1e-13)
    np.testing.assert_allclose(upright.margin(q), unit.margin(q), atol=1e-13)


@pytest.mark.parametrize(
    ("links", "name"),
    [
        ((4, 1, 3.5, 3), "crank-rocker"),
        ((1, 4, 3.5, 3), "double-crank"),
        ((4, 3.5, 1, 3), "double-rocker"),
        ((4, 3, 3.5, 1), "rocker-crank"),
        ((4, 1, 3, 2), "change-point"),
        ((4, 3, 2, 2.5), "triple-rocker"),
    ],
)
def test_grashof_classes(links, name):
    assert FourBar(*links).grashof == name


def test_the_rocker_reverses_where_crank_and_coupler_line_up():
    linkage = FourBar(100, 40, 120, 80)
    stretched, folded = (planar.meet(0, reach, 100, 80, 1) for reach in (160, 80))
    assert linkage.reversals == pytest.approx([np.angle(stretched), np.angle(folded) + np.pi], abs=1e-12)
    assert linkage.output_range == pytest.approx(np.angle([stretched - 100, folded - 100]), abs=1e-12)
    q = np.linspace(0, 20, 999)
    np.testing.assert_allclose(linkage.inverse_path(linkage.forward(q), near=0), q, atol=1e-8)


@pytest.mark.parametrize(
    ("links", "worst"), [((11.551, 53.391, 33.64), 45.81), ((5, 52.903336, 27.622036), 58.28)], ids=["printed", "exact"]
)
def test_worst_transmission_angles_of_the_papers_linkages(links, worst):
    linkage = FourBar(50, *links)
    assert np.degrees(linkage.worst_transmission_angle()) == pytest.approx(worst, abs=0.006)
    q = np.linspace(0, 6, 50)
    np.testing.assert_allclose(np.sin(linkage.transmission_angle(q)), linkage.margin(q), atol=1e-14)


def test_joint_and_coupler_point_batches_agree_with_the_frames():
    linkage = FourBar(100, 40, 120, 80, point=(50, 30))
    q, out = np.linspace(0, 7, 60).reshape(3, 20), np.empty((3, 3, 20, 4, 2))
    motion = linkage.joint_motion(q, 25, 15, out=out)
    assert np.shares_memory(motion.acceleration, out)
    coupler = linkage.frames(q, 25, 15)["coupler"]
    expected = np.stack([coupler.origin, coupler.velocity, coupler.acceleration])[..., :2]
    np.testing.assert_allclose(out[..., 1, :], expected, atol=1e-9)
    np.testing.assert_allclose(linkage.joint_positions(q), motion.position, atol=1e-12)
    point = coupler.origin + coupler.rotation @ (50, 30, 0)
    np.testing.assert_allclose(linkage.coupler_point(q), point[..., :2], atol=1e-12)
    velocity = derivative(lambda t: linkage.coupler_point(1 + 2 * t))
    np.testing.assert_allclose(linkage.coupler_motion(1, 2).velocity, velocity, atol=1e-8)
    acceleration = derivative(lambda t: linkage.coupler_motion(1 + 2 * t, 2).velocity)
    np.testing.assert_allclose(linkage.coupler_motion(1, 2).acceleration, acceleration, atol=1e-8)
    assert linkage.coupler_point(q[..., None], [(0, 0), (120, 0), (1, 2)]).shape == (3, 20, 3, 2)
    assert linkage.joint_motion([], 1).velocity.shape == (0, 4, 2)


def test_batch_loads_agree_with_single_ones_and_survive_pickling():
    linkage = FourBar(0.1, 0.04, 0.12, 0.08, bodies=random_bodies(["crank", "coupler", "rocker"]), gravity=(0, -9, 0))
    q = np.linspace(0, 7, 40)
    copy = pickle.loads(pickle.dumps(linkage))
    np.testing.assert_allclose(copy.drive_loads(q, 3, 4), linkage.loads(q, 3, 4).drive, atol=1e-13)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: FourBar(10, 1, 2, 3), "cannot move"),
        (lambda: FourBar(6, 1, 2, 3), "cannot move"),
        (lambda: FourBar(4, -1, 4, 2), "crank is -1"),
        (lambda: FourBar(4, 1, np.nan, 2), "coupler is nan"),
        (lambda: FourBar(4, 1, 4, "2 mm"), "rocker must be numbers"),
        (lambda: FourBar(4, 1, 4, 2, branch=0), "branch is 0"),
        (lambda: FourBar(4, 3, 2, 2.5, home=3), "out of reach"),
        (lambda: FourBar(4, 1, 4, 2).coupler_point(0), "no coupler point"),
        (lambda: FourBar(4, 1, 4, 2).joint_positions([0, np.inf]), "must be finite"),
        (lambda: FourBar(4, 1, 4, 2).joint_motion(0, np.nan), "must be finite"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_targets_and_waypoints_keep_to_one_stroke_of_a_quick_return():
    linkage = FourBar(4, 2, 3.2, 4.5)
    assert np.diff(linkage.reversals)[0] != pytest.approx(np.pi, abs=0.2)
    planar.assert_inverse_never_overshoots(linkage)
    low, high = np.add(linkage.output_range, (0.05, -0.05))
    q = linkage.inverse_path([low, high, low, high])
    np.testing.assert_allclose(q[2:], q[:2], atol=1e-9)

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rtkin import Body, DwellSixBar, FileError, FourBar, InputError, Rig, SliderCrank, UnreachableError
from tests.support import planar

DWELL = tuple(np.radians([150, 210]))
BASES = [SliderCrank(1, 3), SliderCrank(1, 2.5, 0.6, -1), FourBar(3, 1, 3, 2.5), FourBar(1, 3, 3.5, 2.5)]
BASES += [FourBar(4, 3, 2, 2.5), FourBar(4, 1, 3, 2), SliderCrank(2, 1)]


def rocking(rho=3.0, **more):
    """The paper's slider-crank with its coupler point beyond the crank pin."""
    return DwellSixBar(SliderCrank(1, 3, point=(-1.5, 0)), 1.892524, rho, (-0.607476, rho), **more)


def turning(rho=0.7):
    direction = np.radians(38)
    pivot = (0.523004 + rho * np.cos(direction), rho * np.sin(direction))
    base = SliderCrank(1, 3, point=(1, 0))
    return DwellSixBar(base, 0.523004, rho, pivot, branch=-1, dwell=DWELL)


def by_circles(linkage, q, side):
    point, pivot = linkage.base.coupler_point(q, errors="nan") @ [1, 1j], complex(*linkage.pivot)
    return np.angle(planar.meet(point, linkage.connector, pivot, linkage.output, side) - pivot)


@settings(max_examples=80)
@given(st.sampled_from(BASES), st.integers(0, 10**6), st.sampled_from([1, -1]))
def test_any_six_bar_agrees_with_intersecting_circles(base, seed, branch):
    rng = np.random.default_rng(seed)
    base, pivot = base.replace(point=rng.uniform(-2, 2, 2)), rng.uniform(-2, 2, 2)
    connector, output = rng.uniform(0.5, 4, 2)
    span = np.linalg.norm(base.coupler_point(planar.sweep(base)) - pivot, axis=-1)
    assume(((abs(connector - output) + 0.05 < span) & (span < connector + output - 0.05)).any())
    linkage = DwellSixBar(base, connector, output, pivot, branch)
    q = np.linspace(-9, 9, 700)
    found, expected = linkage.forward(q, errors="nan"), by_circles(linkage, q, branch)
    np.testing.assert_array_equal(np.isnan(found), np.isnan(expected))
    assert np.nanmax(np.abs(planar.wrapped(found - expected)), initial=0) < 1e-9
    assert np.abs(np.diff(linkage.forward(planar.sweep(linkage, 20001)))).max() < 1
    planar.assert_joints_hold(linkage, planar.sweep(linkage, 30, inset=0.01))
    planar.assert_inverse_returns(linkage)
    if linkage.margin(linkage.home) > 0.3:
        planar.assert_dynamics_hold(linkage, linkage.home, 1e-5)


def test_the_output_rests_during_the_dwell():
    for linkage in (rocking(branch=-1, dwell=DWELL), turning()):
        ripple = np.ptp(linkage.forward(np.linspace(*DWELL, 601)))
        assert ripple < np.radians(3)
        start, end = linkage.dwell_interval(ripple * 1.001)
        assert end - start >= DWELL[1] - DWELL[0] - 4e-4  # the measure's resolution
        assert np.ptp(linkage.forward(np.linspace(start, end, 601))) <= ripple * 1.001
        assert np.ptp(linkage.forward(np.linspace(start - 0.01, end + 0.01, 601))) > ripple * 1.001
    assert np.mean(rocking(branch=-1).dwell_interval(0.002)) == pytest.approx(np.pi, abs=0.05)


def test_a_turning_output_counts_its_turns():
    linkage, q = turning(), np.linspace(0, 7, 100)
    planar.assert_output_is_continuous(linkage)
    assert linkage.output_range == (-np.inf, np.inf)
    far = linkage.forward(q + 2e6 * np.pi)
    np.testing.assert_allclose(far - 2e6 * np.pi, linkage.forward(q), atol=1e-7)
    np.testing.assert_allclose(linkage.forward(linkage.inverse(far)), far, rtol=0, atol=1e-7)


@pytest.mark.parametrize("base", [SliderCrank(1, 3, point=(-1.5, 0)), FourBar(3, 1, 3, 2.5, point=(1, 1))])
@pytest.mark.parametrize("touches", [1, 2])
def test_the_dyad_passes_smoothly_through_its_change_points(base, touches):
    from scipy.optimize import minimize_scalar

    pivot, q = np.array([0.3, 4.0]), np.linspace(-1, 5.3, 500)

    def extreme(sign):
        def signed_span(angle):
            return sign * np.linalg.norm(base.coupler_point(angle) - pivot, axis=-1)

        start = q[signed_span(q).argmin()]
        return sign * minimize_scalar(signed_span, bracket=(start - 0.1, start, start + 0.1)).fun

    total, difference = extreme(-1), extreme(1) * (1 if touches == 2 else 0.5)
    linkage = DwellSixBar(base, (total + difference) / 2, (total - difference) / 2, pivot)
    assert linkage.full_turn
    assert (len(linkage.change_points), linkage.period) == (2, 4 * np.pi / touches)
    planar.assert_output_is_continuous(linkage)
    planar.assert_inverse_returns(linkage)
    for change in linkage.change_points:
        planar.assert_joints_hold(linkage, change + np.linspace(-0.02, 0.02, 41))
        assert linkage.margin(change) < 1e-6
        for past in (0, 1e-7, -0.003, 0.01, 0.02):
            planar.assert_dynamics_hold(linkage, change + past, 1e-5)


def test_an_output_that_is_already_reached_leaves_the_crank_at_rest():
    linkage = rocking(branch=-1, dwell=DWELL)
    q = np.linspace(*DWELL, 41)
    np.testing.assert_allclose(linkage.inverse(linkage.forward(q), near=q), q, atol=1e-12)


@pytest.mark.parametrize("linkage", [lambda: rocking(branch=-1, dwell=DWELL), turning], ids=["rocking", "turning"])
@pytest.mark.parametrize("sense", [1, -1])
def test_a_path_of_outputs_crosses_the_dwell_without_a_jump(linkage, sense):
    linkage, q = linkage(), np.linspace(0.5, 15, 1500)[::sense]
    outputs = linkage.forward(q)
    np.testing.assert_allclose(linkage.inverse_path(outputs, near=q[0]), q, atol=1e-4)

    resting = np.abs(planar.wrapped(q - np.pi)) < np.radians(29)
    held = np.where(resting, linkage.forward(q - planar.wrapped(q - np.pi)), outputs)  # as a user would write it
    path = linkage.inverse_path(held, near=q[0])
    np.testing.assert_allclose(path, q, atol=0.02)
    ripple = np.ptp(linkage.forward(np.linspace(*DWELL, 601)))
    assert np.abs(linkage.forward(path) - held).max() <= ripple * 1.001
    exact = linkage.replace(dwell=None).inverse_path(held, near=q[0])
    assert np.abs(np.diff(exact)).max() > 1.5 * np.abs(np.diff(path)).max()


def test_a_pivot_outside_the_region_limits_the_crank():
    linkage = rocking(1.2)
    assert not linkage.full_turn
    assert linkage.transmission_angle(linkage.dead_points) == pytest.approx(0, abs=1e-6)
    with pytest.raises(UnreachableError, match="the crank must stay between"):
        linkage.forward(np.linspace(0, 6, 50))


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_results_do_not_depend_on_the_scale(scale):
    base = SliderCrank(scale, 3 * scale, point=(-1.5 * scale, 0))
    scaled, q = DwellSixBar(base, 1.892524 * scale, 3 * scale, (-0.607476 * scale, 3 * scale)), np.linspace(0, 7, 50)
    np.testing.assert_allclose(scaled.forward_motion(q, 1), rocking().forward_motion(q, 1), atol=1e-12)


def test_a_rig_file_keeps_the_base_as_a_table():
    drive = {"max_speed": "1 rad/s", "max_acceleration": "1 rad/s^2"}
    rig = Rig.from_mechanism(turning(), motors={"m": {"peak_torque": "1 N*m"}}, drives={"crank": drive})
    assert "[mechanism.base]" in rig.text
    assert rig.mechanism.forward(1) == pytest.approx(turning().forward(1), abs=1e-12)
    with pytest.raises(FileError, match=r"mechanism\.base\.rod: 3 has no unit"):
        rig.edited({"mechanism.base.rod": 3})


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: DwellSixBar(SliderCrank(1, 3), 1, 1, (0, 1)), "with a coupler point"),
        (lambda: DwellSixBar(BASES[0].replace(point=(1, 0)), 1, 1, (0, 9)), "cannot reach the coupler curve"),
        (lambda: rocking(dwell=(2, 1)), "two increasing crank angles"),
        (lambda: rocking().dwell_interval(0), "positive"),
    ],
)
def test_bad_input_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_a_target_keeps_to_the_present_stroke():
    planar.assert_inverse_never_overshoots(rocking())
    planar.assert_inverse_never_overshoots(DwellSixBar(FourBar(3, 1, 3, 2.5, point=(1, 1)), 3, 2, (0.3, 4)))


def test_a_base_brings_its_gravity_along_with_its_bodies():
    base = SliderCrank(1, 3, point=(-1.5, 0), bodies={"crank": Body(2.0, (0.5, 0, 0))}, gravity=(0, -10, 0))
    linkage = DwellSixBar(base, 1.892524, 3.0, (-0.607476, 3.0))
    assert linkage.loads(0.0).drive == pytest.approx(2.0 * 10 * 0.5)
    assert linkage.replace(gravity=(0, 0, -10)).loads(0.0).drive == 0

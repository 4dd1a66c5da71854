import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from rtkin import FourBar, InputError, SliderCrank
from rtkin.synthesis import four_bar_function, slider_crank_function
from tests.support.planar import clear_of_change_points, rocker_angle, wrapped

PAPER = np.radians([(60, 90), (120, 100)])


def lengths(design):
    return design.mechanism.crank, design.mechanism.coupler, design.mechanism.rocker


def kinds(design):
    return [defect.kind for defect in design.defects]


def pairs_of(linkage, degrees):
    return np.column_stack([np.radians(degrees), linkage.forward(np.radians(degrees))])


def test_the_papers_example_gets_an_exact_crank_rocker():
    designs = four_bar_function(PAPER, ground=50)
    best = designs[0]
    assert (designs.failure, best.defects, best.mechanism.grashof) == (None, (), "crank-rocker")
    np.testing.assert_allclose(rocker_angle(50, *lengths(best), 1, PAPER[:, 0]), PAPER[:, 1], atol=1e-12)
    crank, coupler, rocker = lengths(best)
    cosines = (coupler**2 + rocker**2 - np.square([50 - crank, 50 + crank])) / (2 * coupler * rocker)
    assert best.transmission_angle == pytest.approx(np.arccos(np.abs(cosines).max()))
    assert np.degrees(best.transmission_angle) > 56.6
    assert 9.999 < max(50, coupler, rocker) / crank <= 10
    angles = [design.transmission_angle for design in designs]
    assert len(angles) > 1
    assert angles == sorted(angles, reverse=True)


def test_the_papers_printed_answer_misses_its_targets():
    reached = np.degrees(FourBar(50, 11.551, 53.391, 33.64).forward(PAPER[:, 0]))
    np.testing.assert_allclose(reached, [83.5954, 102.8709], atol=1e-4)


@pytest.mark.parametrize(
    ("fixed", "expected", "worst"),
    [
        ("crank", (5, 52.903336, 27.622036), 58.28),
        ("coupler", (8, 58.544221, 43.141817), 45.75),
        ("rocker", (11.551, 67.186372, 60.582132), 34.54),
    ],
)
def test_a_fixed_length_picks_its_member_of_the_family(fixed, expected, worst):
    length = expected[("crank", "coupler", "rocker").index(fixed)]
    best = four_bar_function(PAPER, ground=50, max_link_ratio=11, **{fixed: length})[0]
    assert not best.defects
    assert lengths(best) == pytest.approx(expected, abs=1e-5)
    assert np.degrees(best.transmission_angle) == pytest.approx(worst, abs=0.006)


@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_designs_do_not_depend_on_the_scale(scale):
    unit, scaled = (four_bar_function(PAPER, ground=ground)[0] for ground in (1, scale))
    assert np.divide(lengths(scaled), scale) == pytest.approx(lengths(unit), rel=1e-9)
    pairs = pairs_of(SliderCrank(scale, 3.5 * scale, 0.5 * scale), [10, 50, 90, 160])
    assert slider_crank_function(pairs)[0].mechanism.rod == pytest.approx(3.5 * scale, rel=1e-9)


def test_a_requirement_that_cannot_be_met_is_named_with_the_best_figure():
    designs = four_bar_function(PAPER, ground=50, min_transmission=np.radians(70))
    assert "the worst transmission angle is 56.69°, and 70° is required" in designs.failure
    assert "the link ratio is 10.58, and 10 is allowed" in four_bar_function(PAPER, ground=50, crank=5).failure


@settings(max_examples=40)
@given(*[st.floats(0.3, 3)] * 3, st.sampled_from([1, -1]))
def test_three_positions_give_back_the_linkage_that_made_them(crank, coupler, rocker, branch):
    assume(2.1 * max(1, crank, coupler, rocker) < 1 + crank + coupler + rocker)
    planted = FourBar(1, crank, coupler, rocker, branch)
    assume(clear_of_change_points(1, crank, coupler, rocker))
    low, high = np.clip(planted.input_range, -2, 5)
    pairs = pairs_of(planted, np.degrees(low + (high - low) * np.array([0.15, 0.4, 0.8])))
    [design] = four_bar_function(pairs, min_transmission=0, max_link_ratio=11)
    assert (design.defects, design.mechanism.branch) == ((), branch)
    assert lengths(design) == pytest.approx((crank, coupler, rocker), rel=1e-6)


def test_positions_on_different_circuits_are_a_defect():
    designs = four_bar_function(np.radians([(40, 80.376), (100, 239.523), (160, 115.458)]), ground=50)
    assert [kinds(design) for design in designs] == [["circuit"]]
    assert "position 2" in designs.failure


def test_positions_beyond_a_dead_point_or_a_gap_are_defects():
    one_circuit = FourBar(4, 3, 2, 2.5)
    pairs = np.vstack([pairs_of(one_circuit, [-30, 20]), pairs_of(one_circuit.replace(branch=-1), [50])])
    assert kinds(four_bar_function(pairs, ground=4)[0]) == ["branch"]
    two_ranges = pairs_of(FourBar(4, 3, 1, 3.5), [50, 70, -60])
    assert "circuit" in kinds(four_bar_function(two_ranges, ground=4)[0])


def test_a_full_turn_is_checked_when_it_is_asked_for():
    pairs = pairs_of(FourBar(4, 3, 2, 2.5), [25, 40, 60])
    assert not four_bar_function(pairs, ground=4)[0].defects
    assert "rotation: the crank turns only from -78.58" in four_bar_function(pairs, ground=4, full_turn=True).failure


def test_a_link_that_must_point_backwards_is_a_defect_unless_offsets_are_free():
    pairs = pairs_of(FourBar(100, 40, 120, 80), [10, 70, 150]) + (np.pi, 0)
    assert "crank turned by 180°" in four_bar_function(pairs, ground=100).failure
    best = four_bar_function(pairs, ground=100, free_offsets=True)[0]
    assert not best.defects
    reached = best.mechanism.forward(pairs[:, 0] + best.crank_offset) - best.output_offset
    np.testing.assert_allclose(wrapped(reached - pairs[:, 1]), 0, atol=1e-9)


def test_positions_that_leave_the_equations_singular_are_still_solved():
    best = four_bar_function(np.radians([(40, 40), (70, 70), (100, 100)]), ground=50)[0]
    assert not best.defects
    assert (best.mechanism.coupler, best.mechanism.crank) == pytest.approx((50, best.mechanism.rocker))


@pytest.mark.parametrize(("criterion", "order"), [("least_squares", 2), ("minimax", np.inf)])
def test_a_fit_minimises_the_true_error(criterion, order):
    pairs = pairs_of(FourBar(100, 40, 120, 80), np.linspace(20, 200, 12))
    pairs[:, 1] += np.radians(0.5) * np.random.default_rng(3).normal(size=12)

    def error(links):
        return np.linalg.norm(rocker_angle(100, *links, 1, pairs[:, 0]) - pairs[:, 1], order)

    best = four_bar_function(pairs, ground=100, criterion=criterion)[0]
    reference = minimize(error, (40, 120, 80), method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14})
    assert error(lengths(best)) <= reference.fun * (1 + 1e-6)
    assert (best.error if order > 2 else best.rms_error * 12**0.5) == pytest.approx(error(lengths(best)))


def test_a_minimax_fit_to_a_function_has_equal_ripples():
    def logarithm(q):
        return np.radians(60) * np.log2(1 + q / np.radians(90))

    best = four_bar_function(logarithm, interval=(0, np.pi / 2), free_offsets=True, criterion="minimax")[0]
    q = np.linspace(0, np.pi / 2, 5001)
    errors = wrapped(best.mechanism.forward(q + best.crank_offset) - best.output_offset - logarithm(q))
    assert np.abs(errors).max() == pytest.approx(best.error, rel=1e-3)
    assert np.degrees(best.error) < 0.02
    peaks = np.sign(errors[np.abs(errors) > 0.99 * best.error])
    assert np.count_nonzero(np.diff(peaks)) >= 4


def test_a_fit_that_is_too_coarse_says_how_near_it_came():
    designs = four_bar_function(np.radians([(0, 60), (40, 90), (80, 60), (120, 90), (160, 60)]))
    assert "error: the largest error is" in designs.failure


@pytest.mark.parametrize("degrees", [[10, 50, 130], [10, 50, 90, 130, 200, 260]])
def test_slider_cranks_are_recovered_too(degrees):
    best = slider_crank_function(pairs_of(SliderCrank(20, 70, 10), degrees))[0]
    assert not best.defects
    assert (best.mechanism.crank, best.mechanism.rod, best.mechanism.offset) == pytest.approx((20, 70, 10))


@pytest.mark.parametrize("fixed", [{}, {"offset": 0}, {"offset": -4}, {"rod": 70}, {"crank": 20}])
def test_two_positions_of_a_slider(fixed):
    pairs = pairs_of(SliderCrank(20, 70, 10), [10, 130])
    best = slider_crank_function(pairs, **fixed)[0]
    assert best.full_turn
    assert not best.defects
    np.testing.assert_allclose(best.mechanism.forward(pairs[:, 0]), pairs[:, 1])
    assert {name: getattr(best.mechanism, name) for name in fixed} == pytest.approx(fixed)


@pytest.mark.parametrize(
    ("pairs", "more", "message"),
    [
        ([(1, 2)], {}, "give 2 to 2001 rows"),
        ([(60, 90), (120, 100)], {}, "angles are in radians"),
        ([(1, 2), (1, 3)], {}, "same crank angle"),
        ([(1, 2), (2, np.nan)], {}, r"pairs\[1\] is not finite"),
        (np.sin, {}, "together with an interval"),
        (PAPER, {"ground": 0}, "ground is 0"),
        (PAPER, {"criterion": "best"}, "criterion is 'best'"),
        (PAPER, {"max_link_ratio": 1}, "above 1"),
        (PAPER, {"min_transmission": 50}, "under 90°"),
    ],
)
def test_bad_input_is_refused(pairs, more, message):
    with pytest.raises(InputError, match=message):
        four_bar_function(pairs, **more)

import functools

import numpy as np
import pytest

from rtkin import FourBar, InputError, SliderCrank
from rtkin.synthesis import PivotRegions, dwell_circle, dwell_six_bar
from tests.support.planar import meet

DWELL = np.radians([150, 210])
BASES = {"slider-crank": SliderCrank(1, 3), "four-bar": FourBar(3, 1, 3, 2.5)}
TURN = np.linspace(0, 2 * np.pi, 1441)


def regions_of(along, rod=3, dwell=DWELL, least=0):
    base = SliderCrank(1, rod, point=(along, 0))
    return PivotRegions(base, dwell_circle(base, dwell), np.radians(least))


def test_circles_and_intervals_match_the_reference_values():
    turning, rocking = regions_of(1), regions_of(-1.5)
    assert (*turning.circle.centre, turning.circle.radius) == pytest.approx((0.523004, 0, 0.523004), abs=1e-6)
    assert (*rocking.circle.centre, rocking.circle.radius) == pytest.approx((-0.607476, 0, 1.892524), abs=1e-6)
    expected = [(0.47700, 0.49208, 0.54293, np.nan), (0.99469, 0.87973, 0.77634, np.nan)]
    np.testing.assert_allclose(turning.interval(np.radians([0, 15, 30, 90])), expected, atol=1e-5)
    assert rocking.interval(np.pi / 2) == pytest.approx((1.50995, np.inf), abs=1e-5)
    assert regions_of(-1.5, least=20).interval(np.pi / 2) == pytest.approx((1.87821, np.inf), abs=1e-5)


@pytest.mark.parametrize(
    ("base", "least"),
    [
        (SliderCrank(1, 3, point=(1, 0)), 0),
        (SliderCrank(1, 3, point=(-1.5, 0)), 0),
        (SliderCrank(1, 3, point=(-1.5, 0)), 20),
        (FourBar(3, 1, 3, 2.5, point=(0.5, 0.6)), 0),
        (FourBar(3, 1, 3, 2.5, point=(2, 1.5)), 15),
    ],
)
def test_regions_agree_with_assembling_the_dyad_at_every_pivot_of_a_grid(base, least):
    regions = PivotRegions(base, dwell_circle(base, DWELL), np.radians(least))
    curve, centre = base.coupler_point(TURN) @ [1, 1j], complex(*regions.circle.centre)
    axis = np.linspace(-1, 1, 28) * 2.5 * regions.circle.radius
    pivots = (centre + axis + 1j * axis[:, None]).reshape(-1, 1)
    hinge = meet(curve, regions.circle.radius, pivots, np.abs(pivots - centre), 1)
    with np.errstate(invalid="ignore"):
        sine = np.abs(np.sin(np.angle((hinge - curve) / (hinge - pivots)))).min(axis=1)
        turns = np.abs(np.diff(np.unwrap(np.angle(hinge - pivots))).sum(axis=1)) > np.pi
    expected = np.where(sine >= np.sin(np.radians(least)), np.where(turns, "turning", "rocking"), "")
    assert 8 < (expected != "").sum() < len(expected)
    np.testing.assert_array_equal(regions.kind(pivots.view(float)), expected)


def reach_by_kind(regions):
    """The farthest pivot of each kind of region."""
    directions = np.radians(np.arange(1, 360, 3))
    low, high = regions.interval(directions)
    inside = np.minimum((low + high) / 2, 2 * low + 1) * np.exp(1j * directions) + complex(*regions.circle.centre)
    kinds = regions.kind(inside[np.isfinite(low), None].view(float))
    return {kind: high[np.isfinite(low)][kinds == kind].max() for kind in set(kinds.tolist())}


def test_the_papers_conclusions_hold():
    for along in (0.5, 1, 1.5):
        reach = reach_by_kind(regions_of(along))
        assert np.isfinite(reach["turning"])
        assert "rocking" not in reach
    for along in (-0.5, -1.5, -3):
        assert reach_by_kind(regions_of(along))["rocking"] == np.inf
    exception = regions_of(1.8, rod=2, dwell=np.radians([-45, 45]))
    assert reach_by_kind(exception)["rocking"] == np.inf


def test_on_a_regions_boundary_the_dyad_passes_a_change_point():
    regions = regions_of(-1.5)
    least, _ = regions.interval(np.pi / 2)
    on, outside = regions.six_bar(np.pi / 2, least), regions.six_bar(np.pi / 2, 0.999 * least)
    assert on.full_turn
    assert on.change_points
    assert not outside.full_turn


@functools.cache
def designed(base, output):
    more = {"swing": np.radians(40)} if output == "rocking" else {}
    return dwell_six_bar(BASES[base], np.radians(60), np.radians(0.2 if more else 1), output, **more)


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("output", ["rocking", "turning"])
def test_every_design_dwells_when_it_is_run(base, output):
    designs = designed(base, output)
    assert len(designs) > 1
    for design in designs:
        linkage, q = design.mechanism, design.circle.dwell[0] + TURN
        assert not design.defects
        hinge = meet(
            linkage.base.coupler_point(q) @ [1, 1j],
            linkage.connector,
            complex(*linkage.pivot),
            linkage.output,
            linkage.branch,
        )
        angle = np.unwrap(np.angle(hinge - complex(*linkage.pivot)))
        assert np.ptp(angle[:241]) <= design.tolerance
        assert design.dwell >= np.radians(60)
        assert design.regions.kind(linkage.pivot) == output
        if output == "rocking":
            assert np.degrees(np.ptp(angle)) == pytest.approx(40, rel=0.01)
        else:
            onward = angle * np.sign(angle[-1] - angle[0])
            assert onward[-1] - onward[0] == pytest.approx(2 * np.pi)
            assert (np.maximum.accumulate(onward) - onward).max() <= design.tolerance
    assert designs[0].dwell < np.radians(66)
    assert designs[0].transmission_angle > np.radians(40)


@pytest.mark.parametrize("output", ["rocking", "turning"])
def test_the_pivot_adjusts_the_dwell_up_to_the_edge_of_its_region(output):
    best = designed("slider-crank", output)[0]
    low, high = best.adjustment.directions
    assert low < best.direction < high
    for edge, beyond in ((low, low - 0.01), (high, high + 0.01)):
        moved = best.with_pivot_at(edge)
        assert (moved.connector, moved.output) == (best.mechanism.connector, best.mechanism.output)
        assert np.degrees(moved.worst_transmission_angle()) == pytest.approx(15, abs=0.02)
        assert np.degrees(best.with_pivot_at(beyond).worst_transmission_angle()) < 15
        assert best.adjustment.dwell[0] <= np.ptp(moved.dwell_interval(best.tolerance)) <= best.adjustment.dwell[1]
    assert np.ptp(best.adjustment.dwell) > np.radians(5)


def test_a_dyad_that_lines_up_in_the_dwell_is_refused_for_its_transmission_angle():
    base = SliderCrank(1, 3, point=(1, 0))
    designs = dwell_six_bar(base, np.radians(60), np.radians(2), "turning", middle=np.pi)
    assert "the worst transmission angle is" in designs.failure
    assert designs[0].mechanism.base.point == (1, 0)


def test_a_dwell_that_is_out_of_reach_says_how_long_the_best_one_is():
    designs = dwell_six_bar(BASES["slider-crank"], np.radians(200), np.radians(0.01), swing=np.radians(90))
    assert "dwell: the output moves" in designs.failure


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dwell_six_bar(FourBar(4, 3, 2, 2.5), 1, 0.01), "must turn fully"),
        (lambda: dwell_six_bar(SliderCrank(1, 3), 60, 0.01), "270° at most"),
        (lambda: dwell_six_bar(SliderCrank(1, 3), 1, 0), "tolerance is 0"),
        (lambda: dwell_six_bar(SliderCrank(1, 3), 1, 0.01, "turning", swing=1), "has no swing"),
        (lambda: dwell_six_bar(SliderCrank(1, 3), 1, 0.01, "wobbling"), "'rocking' or 'turning'"),
        (lambda: dwell_circle(SliderCrank(1, 3, point=(3, 0)), (1, 2)), "arc is straight"),
        (lambda: dwell_circle(SliderCrank(1, 3, point=(3, 0)), DWELL), "arc is straight"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()

"""Quick returns, sliders, many poses and driving dyads."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtkin import FourBar, InputError, SliderCrank, synthesis
from rtkin.synthesis import driving_dyad, four_bar_guidance, four_bar_quick_return, slider_crank_quick_return
from rtkin.synthesis.wording import design_table
from tests.support.planar import wrapped
from tests.support.synthesis import FOUR_BAR, SLIDER, STOPS, poses_of


def stroke_and_ratio(linkage):
    """By the law of cosines, at the two positions where crank and coupler are in line."""
    if isinstance(linkage, FourBar):
        reach, d, c = linkage.coupler + linkage.crank * np.array([1, -1]), linkage.ground, linkage.rocker
        stroke = np.ptp(np.arccos((d * d + c * c - reach**2) / (2 * d * c)))
        apart = np.ptp(np.arccos((d * d + reach**2 - c * c) / (2 * d * reach)))
    else:
        reach = linkage.rod + linkage.crank * np.array([1, -1])
        stroke, apart = np.ptp(np.sqrt(reach**2 - linkage.offset**2)), np.ptp(np.arcsin(linkage.offset / reach))
    return stroke, (np.pi + apart) / (np.pi - apart)


def test_a_crank_rocker_has_its_swing_and_time_ratio():
    best = four_bar_quick_return(np.radians(45), 1.4)[0]
    assert not best.defects
    assert stroke_and_ratio(best.mechanism) == pytest.approx((np.radians(45), 1.4), rel=1e-10)
    assert np.ptp(best.mechanism.forward(best.drive_positions)) == pytest.approx(np.radians(45))
    assert np.diff(best.drive_positions) == pytest.approx(2 * np.pi * 1.4 / 2.4)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.booleans())
def test_a_quick_return_finds_the_linkage_with_those_lengths_and_a_better_one_without(seed, slider):
    random = np.random.default_rng(seed)
    if slider:
        planted = SliderCrank(1, random.uniform(3, 5), random.uniform(-1.5, 1.5))
        design, fixed, other = slider_crank_quick_return, {}, {"offset": planted.offset}
    else:
        planted = FourBar(random.uniform(3, 4), 1, *random.uniform(2.8, 4, 2))
        design, fixed, other = four_bar_quick_return, {"ground": planted.ground}, {"rocker": planted.rocker}
    wanted = stroke_and_ratio(planted)
    found = design(*wanted, **fixed, **other, min_transmission=0)
    assert any(each.mechanism.crank == pytest.approx(1) for each in found)
    best = design(*wanted, **fixed, min_transmission=0)[0]
    assert stroke_and_ratio(best.mechanism) == pytest.approx(wanted)
    assert best.transmission_angle >= planted.worst_transmission_angle() - 1e-6


@pytest.mark.parametrize("count", [5, 8])
def test_poses_of_a_rod_give_back_the_slider_crank(count):
    poses = poses_of(SLIDER, np.linspace(0.2, 4, count)) + (1, 2, 0.3)
    best = four_bar_guidance(poses, effort=0.2)[0]
    assert not best.defects
    assert (best.mechanism.crank, best.mechanism.rod, abs(best.mechanism.offset)) == pytest.approx((0.03, 0.09, 0.01))
    assert best.trace(best.drive_positions) == pytest.approx(poses[:, :2], abs=1e-9)


def test_a_slider_can_be_asked_for_or_ruled_out():
    poses = poses_of(FOUR_BAR, STOPS[:4])
    best = four_bar_guidance(poses, slider=True, effort=0.2)[0]
    assert isinstance(best.mechanism, SliderCrank)
    assert wrapped(best.trace_angle(best.drive_positions) - poses[:, 2]) == pytest.approx(0, abs=1e-9)
    found = four_bar_guidance(poses_of(SLIDER, np.linspace(0.2, 4, 5)), slider=False)
    assert {type(design.mechanism) for design in found} == {FourBar}


def test_of_many_poses_the_chosen_are_exact_and_the_rest_near():
    poses = poses_of(FOUR_BAR, np.linspace(0, 3, 9))
    poses[1:-1] += np.random.default_rng(0).normal(size=(7, 3)) * (3e-4, 3e-4, 0.003)
    best = four_bar_guidance(poses, exact=[0, 4, -1], tolerance=0.002, slider=False, effort=0.1)[0]
    reached = poses_of(best.mechanism, best.drive_positions)
    distances = np.linalg.norm(best.place(reached[:, :2]) - poses[:, :2], axis=1)
    angles = np.abs(wrapped(reached[:, 2] + best.angle + best.body_angle - poses[:, 2]))
    assert not best.defects
    assert max(distances[[0, 4, -1]].max(), 0.05 * angles[[0, 4, -1]].max()) < 1e-9
    assert 1e-5 < distances.max() < 0.002
    assert (best.error, best.angle_error) == pytest.approx((distances.max(), angles.max()))


@pytest.mark.parametrize("slider", [False, True])
def test_a_driving_dyad_turns_fully_and_rocks_the_crank_through_its_stroke(slider):
    planted = SLIDER.replace(rod=0.035) if slider else FourBar(0.08, 0.06, 0.04, 0.05, point=(0.02, 0.02))
    poses = poses_of(planted, np.radians([65, 55, 45, 35, 25]))
    base = four_bar_guidance(poses, start=planted, effort=0, slider=slider)[0]
    assert not base.full_turn
    best = driving_dyad(base, 1.2, pivots={"G": (-0.04, 0.06)}, effort=0.3)[0]
    assert not best.defects
    assert best.mechanism.joints()[0].anchor == pytest.approx((-0.04, 0.06, 0))
    assert best.drive_positions[[0, -1]] == pytest.approx([0, 2 * np.pi * 1.2 / 2.2], abs=1e-6)
    body = best.mechanism.frames(best.drive_positions)["rod" if slider else "coupler"]
    assert (body.rotation @ [*poses[0, :2], 0] + body.origin)[:, :2] == pytest.approx(poses[:, :2], abs=1e-9)
    crank = best.mechanism.frames(np.linspace(0, 2 * np.pi, 721))["crank"].rotation
    turned = np.degrees(np.arctan2(crank[:, 1, 0], crank[:, 0, 0]))
    assert (turned.min(), turned.max(), turned[-1]) == pytest.approx((-40, 0, 0), abs=1e-3)


def test_a_stroke_that_no_dyad_gives_is_told():
    base = four_bar_guidance(poses_of(FOUR_BAR, STOPS), start=FOUR_BAR, effort=0)[0]
    assert "stroke is 190°, and a dyad gives under 180°" in driving_dyad(base).failure


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: four_bar_quick_return(45, 1.2), "under 180°"),
        (lambda: four_bar_quick_return(1, 0.8), "slow stroke's time / quick"),
        (lambda: four_bar_quick_return(1, ground=1, crank=1, rocker=1), "only two lengths"),
        (lambda: slider_crank_quick_return(-1), "stroke is -1"),
        (lambda: four_bar_guidance(poses_of(FOUR_BAR, np.arange(7) / 3), exact=range(6)), "can meet 5 at most"),
        (lambda: driving_dyad(FOUR_BAR), "must be one design"),
        (lambda: synthesis.Duty(synthesis.Bars(material="steel", diameter="5 mm"), 0), "cycle_time is 0 s"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_rounded_poses_of_a_slider_crank_are_met_with_a_tolerance():
    poses = poses_of(SLIDER, np.linspace(0.2, 4, 5)).round(6)
    best = four_bar_guidance(poses, tolerance=1e-5, slider=True, effort=0.1)[0]
    assert not best.defects
    assert best.trace(best.drive_positions) == pytest.approx(poses[:, :2], abs=1e-5)


def test_a_table_shows_sliders_beside_four_bars():
    designs = [four_bar_quick_return(1.0)[0], slider_crank_quick_return(1.0)[0]]
    rows = {name: cells for name, *cells in design_table(designs, 1)[1]}
    assert (rows["ground"], rows["stroke"]) == (["1000 mm", ""], ["", "1000 mm"])

import itertools

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from rtkin import InputError, SliderCrank, UnreachableError
from tests.support import planar

WHOLE = [(a, b, e) for a, b, e in itertools.product((1, 2, 3), (1, 2, 3), range(-3, 4)) if abs(e) < a + b]


@given(st.floats(0.2, 5), st.floats(0.2, 5), st.floats(-3, 3), st.sampled_from([1, -1]))
def test_any_slider_crank_agrees_with_the_textbook_formula(crank, rod, offset, branch):
    assume(abs(offset) < 0.98 * (crank + rod))
    linkage = SliderCrank(crank, rod, offset, branch)
    assume(abs(abs(rod - crank) - abs(offset)) > 1e-3)  # change points have their own tests
    q = np.linspace(-7, 7, 400)
    with np.errstate(invalid="ignore"):
        expected = crank * np.cos(q) + branch * np.sqrt(rod**2 - (offset - crank * np.sin(q)) ** 2)
    np.testing.assert_allclose(linkage.forward(q, errors="nan"), expected, atol=1e-10)
    planar.assert_inverse_returns(linkage)
    if linkage.margin(linkage.home + 0.01) > 0.3:
        planar.assert_dynamics_hold(linkage, linkage.home + 0.01, 1e-5)


@pytest.mark.parametrize("branch", [1, -1])
def test_every_special_case_is_smooth_closed_and_invertible(branch):
    for links in WHOLE:
        linkage = SliderCrank(*links, branch)
        planar.assert_output_is_continuous(linkage)
        planar.assert_joints_hold(linkage, planar.sweep(linkage, 49, inset=0.01))
        planar.assert_inverse_returns(linkage)
        assert linkage.margin(linkage.home) > 0.1
        for q in linkage.change_points:
            planar.assert_dynamics_hold(linkage, q)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e4])
def test_with_crank_equal_to_rod_the_slider_passes_through_the_pivot(scale):
    linkage = SliderCrank(0.3 * scale, (0.1 + 0.2) * scale)
    q = np.radians(np.arange(-360, 721, 15))
    expected = 0.6 * np.array([np.cos(q), -np.sin(q), -np.cos(q)])
    np.testing.assert_allclose(np.array(linkage.forward_motion(q, 1)) / scale, expected, atol=1e-14)
    assert linkage.change_points == (-np.pi / 2, np.pi / 2)
    assert linkage.inverse(0, near=1) == pytest.approx(np.pi / 2)
    assert linkage.inverse(-0.3 * scale, near=1) == pytest.approx(2 * np.pi / 3)


def test_an_offset_gives_a_quick_return():
    linkage = SliderCrank(1, 3, 0.5)
    assert linkage.output_range == pytest.approx((np.sqrt(4 - 0.25), np.sqrt(16 - 0.25)))
    assert linkage.reversals == pytest.approx((np.arcsin(0.5 / 4), np.pi + np.arcsin(0.5 / 2)))
    assert linkage.worst_transmission_angle() == pytest.approx(np.arccos(1.5 / 3))
    assert SliderCrank(1, 3).reversals == pytest.approx((0, np.pi))


def test_the_coupler_curve_is_the_papers():
    q = np.linspace(0, 7, 50)
    expected = np.stack([np.cos(q) - 1.5 * np.sqrt(1 - np.sin(q) ** 2 / 9), 1.5 * np.sin(q)], axis=-1)
    np.testing.assert_allclose(SliderCrank(1, 3, point=(-1.5, 0)).coupler_point(q), expected, atol=1e-14)


def test_what_is_out_of_reach_is_refused_with_the_range():
    with pytest.raises(UnreachableError, match="between -30° and 30°"):
        SliderCrank(2, 1).forward(1)
    with pytest.raises(UnreachableError, match="between 20 mm and 40 mm"):
        SliderCrank(0.01, 0.03).inverse(0.041)
    with pytest.raises(InputError, match="less than crank \\+ rod"):
        SliderCrank(1, 2, -3)

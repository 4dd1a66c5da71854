import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import KDTree

from rtkin import FourBar, InputError, SliderCrank, synthesis
from rtkin.synthesis import four_bar_function, four_bar_guidance, four_bar_path, rig_for
from rtkin.synthesis.interference import find_interference
from rtkin.synthesis.layout import Layout, Region
from rtkin.synthesis.skeleton import Skeleton, dwell_skeleton
from tests.support.synthesis import BARS, FOUR_BAR, STOPS, nearest_to, pivots_of, poses_of, swept_points

PAIRS = np.radians([(60, 90), (120, 100)])
NORMALS = [(0.5019, 0.8003, -0.3280), (0.3001, 0.6410, -0.7064), (0.0118, 0.1808, -0.9834)]
TASKS = {
    "function": lambda **more: four_bar_function(PAIRS, 0.09, **more),
    "guidance": lambda **more: four_bar_guidance(poses_of(FOUR_BAR, STOPS[:3]), **more),
    "path": lambda **more: four_bar_path(FOUR_BAR.coupler_point(np.linspace(0, 2, 6)).round(3), **more),
    "quick return": lambda **more: synthesis.four_bar_quick_return(0.7, 1.1, ground=0.09, **more),
    "dwell": lambda **more: synthesis.dwell_six_bar(FourBar(0.09, 0.03, 0.09, 0.075), 1.0, 0.01, **more),
}


@pytest.mark.parametrize("task", TASKS)
def test_every_task_keeps_a_pivot_in_place_and_its_links_out_of_a_zone(task):
    """The zone lies where the first design passes and another does not, so it can be avoided."""
    pivots = {"A": (0.01, -0.005), "D": {"centre": (0.095, 0.02), "radius": 0.02}}
    free, *others = TASKS[task](pivots=pivots, effort=0.1 if task == "path" else 0.3)
    others = others or TASKS[task](pivots={**pivots, "D": (0.1, 0.002)}, effort=0.1)
    swept = free.place(swept_points(free)[::97, :2])
    room = np.array([KDTree(other.place(swept_points(other)[::7, :2])).query(swept)[0] for other in others])
    centre, radius = swept[room.argmax() % len(swept)], room.max() / 4
    zones = [{"centre": centre, "radius": radius}]
    best = TASKS[task](pivots=pivots, keep_out=zones, link_width=2 * radius, effort=0.1)[0]
    assert not best.defects
    assert pivots_of(best)["A"] == pytest.approx(pivots["A"], abs=1e-9)
    assert np.linalg.norm(pivots_of(best)["D"] - (0.095, 0.02)) <= 0.02
    assert nearest_to(best, centre) >= 2 * radius
    if not best.runs_round:
        [drive] = rig_for(best, BARS).drives
        assert nearest_to(best, centre, np.linspace(drive.min_position, drive.max_position, 400)) > 1.999 * radius


def test_three_poses_and_two_fixed_pivots_have_one_answer():
    [only] = four_bar_guidance(poses_of(FOUR_BAR, STOPS[:3]), pivots={"A": (0, 0), "D": (0.1, 0)})
    assert only.dimensions() == pytest.approx(
        {"ground": 0.1, "crank": 0.04, "coupler": 0.12, "rocker": 0.08, "point_x": 0.05, "point_y": 0.04}
    )


def test_a_moving_pivot_has_its_place_at_the_first_position():
    best = four_bar_function(PAIRS, 50, pivots={"B": 11.551 * np.array([0.5, 0.75**0.5])}, effort=0.2)[0]
    assert (best.defects, best.mechanism.coupler) == ((), pytest.approx(67.186, abs=1e-3))


def test_what_cannot_be_met_is_named():
    failure = TASKS["quick return"](keep_out=[[(-0.01, -0.01), (0.01, 0.01)]]).failure
    assert "mm into keep_out[0]" in failure
    failure = TASKS["quick return"](pivots={"A": (0, 0), "D": (0.1, 0)}).failure
    assert "a fixed pivot lies 10 mm from the required position of D" in failure


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_a_clearance_is_the_distance_that_sampling_finds(seed):
    random = np.random.default_rng(seed)
    corners = 0.01 * np.exp(1j * np.sort(random.uniform(0, 2 * np.pi, random.integers(3, 8))))
    zone = np.column_stack([corners.real, corners.imag])[:: random.choice([1, -1])]
    ends, bar = random.uniform(-0.03, 0.03, (2, 2)) @ [1, 1j], Skeleton("AB", {"ground": "", "bar": "AB"}, ("", ""))
    found = Layout.read(None, [zone], 0).clearances(bar, ends[None, None]).item()
    points = np.linspace(*ends, 4000)
    sampled = np.abs(Region.read("zone", zone).nearest(points) - points).min()
    assert max(found, 0) == pytest.approx(sampled, abs=2e-5)


def planted(linkage, **more):
    q = np.radians([20, 70, 120])
    designs = four_bar_function(np.column_stack([q, linkage.forward(q)]), linkage.ground, **more)
    assert designs[0].mechanism.crank == pytest.approx(linkage.crank)
    return designs[0]


def test_links_that_sweep_over_pivots_get_an_order_of_layers():
    assert planted(FOUR_BAR).warnings == ()
    rocker = planted(FOUR_BAR, full_turn=True).interference
    assert rocker == ((("coupler", "A"),), (), ("ground", "crank", "coupler", "rocker"))
    drag = planted(FourBar(0.02, 0.06, 0.07, 0.065), full_turn=True)
    assert {("crank", "D"), ("rocker", "A")} <= set(drag.interference.over_pivots)
    assert drag.interference.layers == ("ground", "crank", "coupler", "rocker", "ground")
    assert "with the frame on both sides" in drag.warnings[0]
    assert planted(FOUR_BAR, link_width=0.07).interference.over_links == (("crank", "rocker"),)


def test_a_link_with_three_pins_that_all_others_pass_has_no_order_of_layers():
    found = find_interference(dwell_skeleton(slider=False), np.arange(7)[None] + 0j, width=20)
    assert found.layers is None
    assert "No order of layers" in found.messages()[0]


def test_an_rcrs_keeps_its_ball_in_place_and_its_links_out_of_a_zone():
    ball = {"K": (0.05, 0.03, -0.02)}
    free = synthesis.rcrs_from_normals(NORMALS, h=0.04, pivots=ball, effort=0.1)[0]
    frame = free.mechanism.frames(free.drive_positions[1])["rocker"]
    hinge = frame.origin + frame.rotation[:, 0] * free.radius
    zones = [{"centre": hinge, "radius": 0.005}]
    best = synthesis.rcrs_from_normals(NORMALS, h=0.04, pivots=ball, keep_out=zones, effort=0.1)[0]
    assert not best.defects
    assert best.errors.max() < 1e-8
    assert best.centre == pytest.approx(ball["K"])
    assert np.linalg.norm(swept_points(best) - hinge, axis=1).min() > 0.005


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pivots": {"Q": (0, 0)}}, "this linkage has A, B, C, D"),
        ({"pivots": [(0, 0)]}, "a point or a region for each"),
        ({"pivots": {"A": (0, np.nan)}}, "pivots.A is not finite"),
        ({"pivots": {"A": (0, 0, 0)}}, "two opposite corners"),
        ({"pivots": {"A": {"centre": (0, 0), "radius": -1}}}, "pivots.A.radius"),
        ({"keep_out": [(0, 0), (1, 1)]}, "has no area"),
        ({"keep_out": [[(0, 0), (2, 0), (1, 0.5), (1, 2)]]}, "not convex"),
        ({"keep_out": [[(0, 0), (1, 1)]] * 17}, "16 at most"),
        ({"link_width": -1}, "must not be negative"),
        ({"start": SliderCrank(1, 3)}, "must be a FourBar"),
    ],
)
def test_bad_constraints_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        TASKS["function"](**arguments)

"""A linkage keeps its assembly, whatever the step and the order of calls, and copes with redundant constraints."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rtkin import FourBar, InputError, KinematicError, Linkage, SerialGimbal, SphericalWrist, TripleCardan
from rtkin.compiling import compiled
from rtkin.mechanisms.contract import OK, empty_memory, forward_kinematics
from rtkin.mechanisms.general.continuation import MAX_EVALUATIONS, locate
from rtkin.mechanisms.general.layout import Work
from rtkin.mechanisms.vectors import pad
from tests.support.linkages import as_joints, as_list, five_bar, four_bar, hinges, joint, stewart
from tests.support.mechanics import assert_rates_match_differences

ROCKER = {"joint": "j2"}


@compiled
def _step(model, q, memory):
    found = forward_kinematics(model, q, memory)
    return found.status, found.output


@compiled
def _locate(structure, work, q, memory):
    return locate(structure, work, q, memory)


def followed(linkage, positions):
    """The first output at each position, each solved from the one before as the control loop does it."""
    memory = empty_memory()
    steps = [_step(linkage.model, pad(q), memory) for q in positions]
    return np.array([output[0][0] if status == OK else np.nan for status, output in steps])


@pytest.mark.parametrize("branch", [1, -1])
@pytest.mark.parametrize("gap", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("lengths", [(1.0, 0.4, 1.0, 0.4), (0.4, 1.0, 0.4, 1.0)], ids=["crank-rocker", "drag link"])
def test_beside_a_change_point_no_step_changes_the_assembly(lengths, gap, branch):
    ground, crank, coupler, rocker = lengths
    shorter = (ground, crank - gap) if crank < ground else (ground - gap, crank)
    closed = FourBar(*shorter, coupler, rocker, branch=branch)
    linkage, rng = as_joints(closed, 1.0, ROCKER), np.random.default_rng(0)
    q = np.concatenate([rng.uniform(-40, 40, 100), np.cumsum(rng.normal(0.1, 0.2, 200)), [1e6, -1e6]])
    expected = closed.forward(1.0 + q) - closed.forward(1.0)
    assert_allclose(linkage.forward(q), expected, atol=1e-7)
    assert_allclose(followed(linkage, q), expected, atol=1e-7)


@pytest.mark.parametrize("excess", [1e-2, 1e-5, 1e-8])
def test_no_step_jumps_a_narrow_gap_in_the_range(excess):
    linkage = as_joints(FourBar(1.0, 0.4 + excess, 0.9, 0.5), 1.0, ROCKER)  # the crank cannot pass 180°
    beyond = math.pi - 1.0 + np.linspace(0, 1, 40)
    assert np.isnan(linkage.forward(beyond, errors="nan")).all()
    for q in beyond:
        assert np.isnan(followed(linkage, [2 * (math.pi - 1.0) - q, q])[1])


def test_two_dyads_do_not_flip_together():
    closed = FourBar(1.0, 0.4 - 1e-6, 1.0, 0.4)
    joints = as_list(as_joints(closed, 1.0))
    twins = {"coupler": "coupler2", "rocker": "rocker2"}
    joints += [
        j | {"name": j["name"] + "2"} | {end: twins.get(j[end], j[end]) for end in ("parent", "child")}
        for j in joints[1:]
    ]
    q = np.linspace(-7, 7, 57)
    assert_allclose(Linkage(joints, ROCKER).forward(q), closed.forward(1.0 + q) - closed.forward(1.0), atol=1e-7)


def test_a_limit_is_singular_and_the_linkage_comes_back_from_beside_it():
    linkage = as_joints(FourBar(1.0, 0.8, 0.7, 0.5), 0.8, ROCKER)
    limit = math.acos((1 + 0.8**2 - 1.2**2) / 1.6) - 0.8
    assert 0 < linkage.margin(limit - 1e-10) < 1e-4
    with pytest.raises(KinematicError, match=r"\(index 1\)"):
        linkage.forward([0, limit + 1e-9])
    q = [limit - 0.1, limit - 1e-10, limit + 0.01, limit - 0.01]
    assert_allclose(followed(linkage, q), linkage.forward(q, errors="nan"), atol=1e-8)


def test_the_work_of_a_call_is_bounded():
    for linkage in (stewart(), stewart(crank=0.2), Linkage(five_bar()), SphericalWrist()):
        work, memory = Work(), empty_memory()
        for q in (
            np.random.default_rng(0).normal(size=(60, len(linkage.inputs))) * np.logspace(-2, 300, 60)[:, None] ** 0.02
        ):
            _locate(linkage.model and linkage._geometry, work, pad(q), memory)
            assert work.evaluations < MAX_EVALUATIONS + 15
        assert np.isnan(linkage.margin(np.full(len(linkage.inputs), np.inf)))
        linkage.margin(np.full(len(linkage.inputs), 1e300))


def test_a_position_behind_a_singularity_is_reached_by_going_round_it():
    pivots, arms = np.array([-0.5, 0.5]), np.array([1j, 1j])  # a five-bar, in complex numbers
    tip = 1j * (1 + math.sqrt(1.3**2 - 0.5**2))
    points = [(z.real, z.imag) for z in (pivots[0], pivots[0] + 1j, tip, pivots[1] + 1j, pivots[1])]
    linkage = Linkage(hinges("ground p q r s ground", points, "ae"), {"link": "q", "point": points[2]})

    def elbows(q):
        return np.moveaxis(pivots + arms * np.exp(1j * q), -1, 0)

    q = np.random.default_rng(0).uniform(-math.pi, math.pi, (600, 2))
    spans = np.abs(np.subtract(*elbows(np.linspace(0, 1, 100)[:, None, None] * q)))
    hidden = q[(spans.max(axis=0) > 2.6) & (spans[-1] < 2.4)]
    left, right = elbows(hidden)
    expected = (left + right) / 2 + 1j * (right - left) * np.sqrt((1.3 / np.abs(right - left)) ** 2 - 0.25)
    assert len(hidden) > 10
    assert_allclose(linkage.forward(hidden) @ (1, 1j), expected, atol=1e-9)
    assert np.isnan(linkage.margin(q[spans[-1] > 2.6])).all()


def bennett(digits):
    """With lengths 1 and √3 and twists of 30° and 60°, a quarter turn from folded."""
    twists, lengths = np.radians([30, 60, 30, 60]), [1, math.sqrt(3)] * 2
    ratio = math.sin(math.radians(45)) / math.sin(math.radians(15))
    angles = [math.pi / 2, 2 * math.atan(ratio), -math.pi / 2, -2 * math.atan(ratio)]
    rotation, origin, points, axes = Rotation.identity(), np.zeros(3), [], []
    for angle, twist, length in zip(angles, twists, lengths, strict=True):
        points.append(origin.round(digits))
        axes.append(rotation.apply([0, 0, 1]).round(digits))
        rotation *= Rotation.from_euler("ZX", [angle, twist])
        origin = origin + rotation.apply([length, 0, 0])
    return Linkage(four_bar(points, axes=axes), {"joint": "b"}), ratio, angles


@pytest.mark.parametrize(("digits", "tolerance"), [(15, 1e-9), (4, 2e-3)])
def test_a_bennett_linkage_turns_fully_even_with_rounded_dimensions(digits, tolerance):
    linkage, ratio, angles = bennett(digits)
    q = np.linspace(-20, 20, 101)
    first, second = (angles[0] + q) / 2, (angles[1] + linkage.forward(q)) / 2
    assert_allclose(np.sin(first) * np.sin(second), ratio * np.cos(first) * np.cos(second), atol=tolerance)


def test_a_third_crank_carries_a_parallelogram_through_its_change_points():
    joints = four_bar([(0, 0), (0, 0.3), (1, 0.3), (1, 0)])
    joints += hinges("ground third coupler", [(0.5, 0.4), (0.5, 0.7)], names="ef")
    q = np.append(np.linspace(-7, 7, 29), math.pi / 2)
    assert_allclose(Linkage(joints, {"joint": "d"}).forward(q), q, atol=1e-9)


def test_a_structure_that_moves_only_to_first_order_stays_near_home():
    joints = four_bar([(0, 0), (0, 0.3), (1, 0.3), (1, 0)])
    joints += hinges("ground third coupler", [(0.5, 0.1), (0.5, 0.7)], names="ef")  # parallel, but twice as long
    assert np.isnan(Linkage(joints).margin([-0.3, 0.3])).all()


@pytest.mark.parametrize(
    ("ends", "middle"),
    [(("ball", "ball"), "slide"), (("ball", "ball"), "cylinder"), (("universal", "ball"), "cylinder"),
     (("ball", "universal"), "slide"), (("universal", "universal"), "cylinder")],
)  # fmt: skip
def test_a_ram_may_spin_idly_in_any_way(ends, middle):
    foot, eye = np.array([0.3, 0.1, -0.4]), np.array([0.5, 0.0, 0.0])
    across = np.cross(eye - foot, (0, 1, 0))
    linkage = Linkage(
        [
            joint("pivot", "hinge", "ground", "boom", (0, 0, 0), (0, -1, 0)),
            joint("foot", ends[0], "ground", "barrel", foot, across),
            joint("ram", middle, "barrel", "rod", foot, eye - foot, drive="slide"),
            joint("eye", ends[1], "rod", "boom", eye, across),
        ],
        {"joint": "pivot"},
    )
    angle = linkage.forward(0.1)
    assert math.dist(0.5 * np.array([math.cos(angle), 0, math.sin(angle)]), foot) == pytest.approx(
        math.dist(eye, foot) + 0.1
    )
    assert_rates_match_differences(linkage, 0.1, 0.3, -0.5)


def test_a_coaxial_wrist_yaws_endlessly_and_takes_the_nearest_turn():
    wrist = SphericalWrist(0.0, math.radians(60), math.pi / 2, math.pi / 2, 0.0)
    tilt, yaw = np.array([0.3, -0.2, 0.1]), np.linspace(-300, 300, 41)[:, None]
    expected = Rotation.from_euler("z", yaw).as_matrix() @ wrist.forward(tilt)
    assert_allclose(wrist.forward(tilt + yaw), expected, atol=1e-9)
    assert_allclose(wrist.margin(tilt + yaw), wrist.margin(tilt), atol=1e-9)
    for away in (-3.0, 0.5, 2.5):
        assert_allclose(wrist.inverse(expected, near=yaw + away + np.zeros(3)), tilt + yaw, atol=1e-8)


def test_the_default_wrist_is_the_triple_cardan_gimbal_on_its_diagonal():
    wrist, closed = SphericalWrist(), TripleCardan()
    axes = np.array([j.axis for j in wrist.joints() if j.turn_drive is not None])
    q = np.random.default_rng(0).uniform(-0.7, 0.7, (20, 3))
    turned = axes @ wrist.forward(q) @ axes.T
    mirrored = closed.forward(q[:, ::-1] * -1)[:, ::-1, ::-1]
    assert min(np.abs(turned - closed.forward(q)).max(), np.abs(turned - mirrored).max()) < 1e-9


@pytest.mark.parametrize("axes", ["zy", "xy", "zxy", "zyz", "x-zy"])
def test_a_serial_gimbal_gives_euler_angles_and_the_nearest_of_their_solutions(axes):
    gimbal, rng, order = SerialGimbal(axes), np.random.default_rng(0), axes.replace("-", "").upper()
    q, near = rng.uniform(-7, 7, (2, 200, len(order)))
    rotations = Rotation.from_euler(order, q * ([1, -1, 1] if "-" in axes else 1)).as_matrix()
    assert_allclose(gimbal.forward(q), rotations, atol=1e-12)
    roots = [q]
    if len(order) == 3:
        roots.append(q * (1, -1, 1) + math.pi * np.array([1, order[0] != order[2], 1]))
    least = np.min([np.linalg.norm((root - near + math.pi) % math.tau - math.pi, axis=1) for root in roots], axis=0)
    found = gimbal.inverse(rotations, near)
    assert_allclose(gimbal.forward(found), rotations, atol=1e-9)
    assert_allclose(np.linalg.norm(found - near, axis=1), least, atol=1e-6)


def test_an_output_that_the_drives_cannot_give_is_refused():
    with pytest.raises(KinematicError, match="out of reach"):
        SerialGimbal("zy").inverse(Rotation.from_euler("x", 0.01))
    with pytest.raises(KinematicError, match="out of reach"):
        Linkage(five_bar(), {"link": "left_rod", "point": (0, 0.18)}).inverse([0, 0.3])
    with pytest.raises(InputError, match="not a rotation"):
        stewart().inverse(2 * np.eye(4))


@pytest.mark.parametrize("crank", [None, 0.05])
def test_a_stewart_platform_lifts_and_has_the_legs_that_were_asked_for(crank):
    machine = stewart(crank, height=None, leg=0.3)
    anchors = {j.name: j.anchor for j in machine.joints()}
    assert_allclose(
        [math.dist(anchors[f"{'pin' if crank else 'base'}{i}"], anchors[f"top{i}"]) for i in range(1, 7)], 0.3
    )
    pose = machine.forward(np.full(6, 0.01))
    assert pose[2, 3] > 0
    assert_allclose(pose[:3, :3], np.eye(3), atol=1e-12)
    bare = machine.replace(bodies={})
    assert bare.replace(leg=0.4).bodies["rod1"].com[2] < bare.bodies["rod1"].com[2]

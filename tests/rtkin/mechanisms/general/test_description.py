"""What a list of joints may hold, what is refused and how, and the way through a rig file."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rtkin
from rtkin import FileError, InputError, Linkage, Rig
from tests.support.linkages import five_bar, four_bar, hinges, joint, stewart

CRANK_ROCKER = [(0, 0), (0, 0.04), (0.11, 0.08), (0.1, 0)]
DRIVES = {
    "motors": {"m": {"peak_torque": "1 N*m"}},
    "drives": {"all": {"max_speed": "1 rad/s", "max_acceleration": "10 rad/s^2"}},
}


def changed(index, **changes):
    joints = four_bar(CRANK_ROCKER)
    joints[index] = {key: value for key, value in (joints[index] | changes).items() if value is not None}
    return joints


@pytest.mark.parametrize(
    ("joints", "message"),
    [
        (four_bar(CRANK_ROCKER, "ad"), "too many drives: .* 1 degree .* joints 'a' and 'd' cannot move independently"),
        (four_bar(CRANK_ROCKER, ""), "too few drives: no joint is driven; .* 1 of the joints 'a', 'b', 'c' and 'd'"),
        (five_bar("a"), "too few drives: .* 2 degrees .* joints 'b', 'c', 'd' and 'e' can move"),
        (hinges("ground p q ground", CRANK_ROCKER[:3]), "too many drives: .* 0 degrees .* joint 'a' cannot move"),
        (changed(2, axis=(0, 0.1, 1)), "joint 'a' cannot move; .* parallel"),
        (four_bar([(0, 0), (0, 0.04), (0.05, 0.02), (0.1, 0)]), "home is singular: the joints 'b', 'c' and 'd'"),
        (four_bar([(0, 0), (0, 0.04), (0.03333, 0.02667), (0.1, 0)]), "home is singular"),
        (four_bar([(0, 0), (0.04, 0), (0.14, 0), (0.1, 0)]), "home is singular"),
        (
            four_bar([(0, 0, 0)] * 4, axes=[(1, 1, 1), (1, 0, 0), (1, 1, 0), (0, 1, 0)]),
            "home is singular: the joints 'b', 'c' and 'd'",
        ),
        (
            [*four_bar(CRANK_ROCKER, "ad"), joint("e", "hinge", "rocker", "flap", (1, 1))],
            "too many drives on the joints 'a' and 'd', and too few for the joint 'e'",
        ),
        (changed(2, child="roker"), "the link 'roker' has only one joint; did you mean 'rocker'"),
        ([*changed(0), joint("e", "hinge", "p", "q", (1, 1))], r"links 'p' and 'q' \(joint 'e'\) are not connected"),
        (hinges("base arm", [(0, 0)]), "no joint is on 'ground'"),
        (changed(1, name="a"), "two joints are named 'a'"),
        (changed(0, name="all"), "a drive cannot be named"),
        (changed(1, kind="revolute"), "joint 'b': .* did you mean 'hinge'"),
        (changed(1, child="crank"), "joint 'b' joins 'crank' to itself"),
        (changed(1, anchor=None), "joint 'b': anchor is missing"),
        (changed(1, anchor=(0, np.nan)), "joint 'b': anchor .* finite"),
        (changed(1, axis=(0, 0, 0)), "joint 'b': axis is zero"),
        (changed(1, ancor=(0, 0)), "did you mean 'anchor'"),
        (changed(0, kind="ball"), "joint 'a': drive: a ball joint has no single coordinate"),
        (changed(0, kind="cylinder"), 'joint \'a\': drive must be "turn" or "slide"'),
        (changed(0, drive="yes"), "drive must be true or false"),
        ([joint(f"j{i}", "hinge", "ground", f"l{i}", (i, 0), drive=True) for i in range(7)], "'j6' .* at most 6"),
        ([joint(f"j{i}", "fixed", "ground", f"l{i}", (i, 0)) for i in range(25)], "25 moving links"),
        ([], "list of 1 to 48"),
    ],
)
def test_a_wrong_description_is_refused_with_the_joints_concerned(joints, message):
    with pytest.raises(InputError, match=message):
        Linkage(joints)


@pytest.mark.parametrize(
    ("output", "message"),
    [
        ({"link": "copler", "kind": "pose"}, "did you mean 'coupler'"),
        ({"link": "coupler", "kind": "position"}, "output.kind"),
        ({"link": "coupler"}, "either a kind"),
        ({"link": "coupler", "point": (0, 0)}, r"2 coordinates \('x' and 'y'\) for 1 drive"),
        ({"joint": "d", "name": "a"}, "already names a drive"),
        ({"link": "coupler", "about": "x"}, "does not turn about that axis"),
        ("pose", "must be a table"),
    ],
)
def test_a_wrong_output_is_refused(output, message):
    with pytest.raises(InputError, match=message):
        Linkage(four_bar(CRANK_ROCKER), output)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Linkage(five_bar(), {"link": "left_rod", "point": np.array([0, 0.18])}),
        lambda: Linkage(four_bar(np.array(CRANK_ROCKER)), [{"link": "coupler", "about": "z"}]),
        lambda: rtkin.SerialGimbal("z-y", anchors=[(0, 0, 0), (0.01, 0, 0.1)]),
        lambda: rtkin.SphericalWrist(0.0, 1.0, 1.5, 1.5, 0.0, elbow=-1),
        lambda: rtkin.SphericalWrist(axes=[np.roll(np.eye(3), i, axis=1) for i in range(3)]),
        lambda: stewart(crank=0.05),
        rtkin.RotaryAxis,
    ],
)
def test_it_is_the_same_after_a_rig_file_a_pickle_or_a_copy(make):
    mechanism = make()
    rig = Rig.from_mechanism(mechanism, **DRIVES)
    q = mechanism.home + 0.1
    for twin in (rig.mechanism, pickle.loads(pickle.dumps(mechanism)), mechanism.replace()):
        assert (type(twin), twin.links, twin.inputs) == (type(mechanism), mechanism.links, mechanism.inputs)
        assert_allclose(twin.forward(q), mechanism.forward(q), atol=1e-12)
        assert_allclose(twin.loads(q, q, q).drive, mechanism.loads(q, q, q).drive, atol=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"40 mm"', "40", r"mechanism.joints\[1\].anchor: 40 has no unit"),
        ('["0 mm", "40 mm"]', '"40 mm"', r"mechanism.joints\[1\].anchor: .* not a point"),
        ("drive = true", "driven = true", "mechanism: joints.0.: .* did you mean 'drive'"),
    ],
)
def test_a_files_errors_name_the_key(old, new, message):
    text = Rig.from_mechanism(Linkage(four_bar(CRANK_ROCKER)), **DRIVES).text
    assert old in text
    with pytest.raises(FileError, match=message):
        Rig(text.replace(old, new))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: stewart(base_spacing=np.pi / 3, platform_spacing=np.pi / 3), "singular: .* add up to well under 120°"),
        (lambda: stewart(leg=0.3), "either height or leg"),
        (lambda: stewart(height=None, leg=0.01), "must be longer than"),
        (lambda: stewart(base_radius=-1.0), "base_radius .* a positive length"),
        (lambda: stewart(crank_mass=1.0), "need a crank"),
        (lambda: rtkin.SphericalWrist(0.0, 0.3, 0.3), "a leg cannot span the 125.3°"),
        (lambda: rtkin.SerialGimbal("zzy"), "neighbouring axes must differ"),
        (lambda: rtkin.SerialGimbal("zy", names=["azimuth"]), "names must be a list of 2"),
    ],
)
def test_a_ready_made_machine_refuses_dimensions_that_cannot_work(make, message):
    with pytest.raises(InputError, match=message):
        make()

import numpy as np
import pytest

from rtkin import FileError, Rig
from rtkin.mechanisms import batches
from tests.support.paths import EXAMPLES

GIMBAL = Rig.load(EXAMPLES / "gimbal.toml").edited({"bodies": None})
TORQUE = {"link": "proximal_x", "torque": ["-2 N*m", "0 N*m", "0 N*m"]}


def effort(load, degrees, speed=0.0):
    """What drive x must give against a load, on a massless gimbal."""
    rig = GIMBAL.edited({"loads": [load]})
    q, qd = np.radians([[degrees, 0.0, 0.0]]), np.array([[speed, 0.0, 0.0]])
    out = np.zeros((1, 2 * len(rig.mechanism.links) + 1, 3))
    batches.loads(rig.model, q, qd, np.zeros((1, 3)), out, np.zeros(1, np.int64))
    return out[0, -1, 0]


@pytest.mark.parametrize(("degrees", "share"), [(5, 0), (12, 0.5), (20, 1), (29, 0.25), (31, 0), (380, 1), (-340, 1)])
def test_a_load_acts_within_its_range_in_every_turn(degrees, share):
    load = {**TORQUE, "drive": "x", "between": ["10 deg", "30 deg"], "ramp": "4 deg"}
    assert effort(load, degrees) == pytest.approx(2 * share)


@pytest.mark.parametrize(("opposes", "efforts"), [(None, [2, 2, 2]), ("one_way", [0, 0, 2]), ("both_ways", [-2, 0, 2])])
def test_an_opposing_load_never_drives_the_link(opposes, efforts):
    force = {"link": "proximal_x", "point": ["0 m", "0.5 m", "0 m"], "force": ["0 N", "0 N", "-4 N"]}
    for load in (TORQUE, force):
        load = {**load, "opposes": opposes} if opposes else load
        assert [effort(load, 0, speed) for speed in (-1, 0, 1)] == pytest.approx(efforts)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_torsion_spring_pulls_towards_its_free_angle(sign):
    spring = {"link": "proximal_x", "axis": [3 * sign, 0, 0], "torsion_stiffness": "0.1 N*m/deg"}
    assert effort({**spring, "free_angle": f"{-150 * sign} deg"}, 20) == pytest.approx(17)
    assert effort({**spring, "free_angle": f"{50 * sign} deg"}, 20) == pytest.approx(-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"between": ["1 deg", "2 deg"]}, r"loads\[0\].drive: missing"),
        ({"drive": "x", "between": ["2 deg", "1 deg"]}, "must increase"),
        ({"drive": "x", "between": ["0 deg", "400 deg"]}, "every turn"),
        ({"drive": "x", "between": ["0 mm", "4 mm"]}, "does not convert"),
        ({"ramp": "1 deg"}, "add between"),
        ({"axis": [0, 0, 0]}, "not a direction"),
        ({"link": "platfrom"}, "did you mean 'platform'"),
    ],
)
def test_a_load_that_makes_no_sense_is_refused(keys, message):
    with pytest.raises(FileError, match=message):
        GIMBAL.edited({"loads": [TORQUE | keys]})

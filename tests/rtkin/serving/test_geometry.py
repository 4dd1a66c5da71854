import json

import numpy as np
import pytest

import rtkin
from rtkin.serving.geometry import Geometry
from tests.support.paths import ROOT

STARTERS = ROOT / "rtkin" / "starters"


def placed(geometry, q, link, points):
    """As the page does it, in metres."""
    pose = np.array(geometry.poses(q)[link])
    return geometry.shapes()["size"] * (np.array(points) @ pose[:9].reshape(3, 3).T + pose[9:])


@pytest.mark.parametrize("name", ["gimbal", "linkage", "linear_axis", "rotary_axis", "stewart"])
def test_the_data_is_plain_json_with_a_pose_for_each_link(name):
    rig = rtkin.Rig.load(STARTERS / f"{name}.toml")
    geometry = Geometry(rig)
    shapes, poses = json.loads(json.dumps([geometry.shapes(), geometry.poses(rig.mechanism.home)], allow_nan=False))
    assert np.shape(poses) == (len(shapes["links"]), 12)
    assert shapes["flat"] == (name in ("linkage", "linear_axis"))
    assert (shapes["sight"] is not None) == (name == "gimbal")


def test_the_carriage_is_drawn_where_it_is_and_stays_in_view():
    geometry = Geometry(rtkin.Rig.load(STARTERS / "linear_axis.toml"))
    shapes = geometry.shapes()
    outline = np.vstack(shapes["links"][1]["lines"])
    at_end = placed(geometry, 0.3, 1, outline)
    assert at_end - placed(geometry, 0, 1, outline) == pytest.approx(np.tile([0.3, 0, 0], (len(outline), 1)), abs=1e-4)
    assert at_end[:, 0].max() <= shapes["size"] * np.max(shapes["reach"], axis=0)[0] + 1e-4


def test_the_line_of_sight_turns_with_the_instrument():
    geometry = Geometry(rtkin.Rig.load(STARTERS / "serial_gimbal.toml"))
    sight = geometry.shapes()["sight"]
    start, end = placed(geometry, [0.5, 0], sight["link"], sight["line"])
    assert (end - start) / np.linalg.norm(end - start) == pytest.approx([np.cos(0.5), np.sin(0.5), 0], abs=1e-3)


@pytest.mark.parametrize("first_leg", [np.nan, 2.0], ids=["no reading", "too long to assemble"])
def test_a_position_that_cannot_be_drawn_has_no_poses(first_leg):
    assert Geometry(rtkin.Rig.load(STARTERS / "stewart.toml")).poses([first_leg, 0, 0, 0, 0, 0]) is None

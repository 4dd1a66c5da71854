"""The arrows of the labelled drawings agree with the kinematics."""

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from docs.images.make_mechanisms import HERE, PICTURES
from rtkin.reports import save_mechanism
from rtkin.reports.schematic import Schematic


def arrows(name):
    mechanism, q = PICTURES[name]()
    marks = Schematic(mechanism, np.array([q])).at(q)[2]
    return mechanism, q, {line.name: line.points for line in marks.lines}


def pose(mechanism, q, link):
    matrix = np.eye(4)
    if link != "ground":
        frame = mechanism.frames(q)[link]
        matrix[:3, :3], matrix[:3, 3] = frame.rotation, frame.origin
    return matrix


@pytest.mark.parametrize("name", PICTURES)
def test_a_drives_arrow_shows_how_its_link_moves(name):
    mechanism, q, lines = arrows(name)
    assert (HERE / f"{name}.png").exists()
    for index, drive in enumerate(mechanism.inputs):
        [joint] = (joint for joint in mechanism.joints() if index in (joint.turn_drive, joint.slide_drive))
        later = q + 1e-6 * np.eye(len(mechanism.inputs))[index].reshape(np.shape(q))
        moved = pose(mechanism, q, joint.parent) @ np.linalg.solve(
            pose(mechanism, later, joint.parent), pose(mechanism, later, joint.child)
        )
        step = moved @ np.linalg.inv(pose(mechanism, q, joint.child)) - np.eye(4)
        before, tip = lines[f"{drive.name} (drive)"][-2:]
        velocity = step[:3] @ [*tip, 1]  # of the arrow's tip, if it were fixed to the driven link
        assert velocity @ (tip - before) > 0.99 * np.linalg.norm(velocity) * np.linalg.norm(tip - before)


@pytest.mark.parametrize(
    ("name", "angle", "link", "axis"),
    [
        ("four_bar", "q", "crank", 0),
        ("four_bar", "output", "rocker", 0),
        ("dwell_six_bar", "output angle", "output", 0),
        ("spatial_four_bar", "phi14", "crank", 0),
        ("spatial_four_bar", "phi34", "rocker", 0),
        ("spatial_four_bar", "phi23", "coupler", 0),
        ("spatial_four_bar", "alpha3", "coupler", 2),
        ("rcrs", "q", "crank", 0),
        ("rcrs", "beta", "crank", 2),
        ("rcrs", "phi", "rocker", 2),
        ("rssr", "output", "rocker", 0),
    ],
)
def test_an_angles_arrow_ends_on_the_axis_that_it_measures(name, angle, link, axis):
    mechanism, q, lines = arrows(name)
    first, middle, last = np.diff(lines[angle][-4:], axis=0)
    normal = np.cross(first, middle)
    half_step = np.arctan2(np.linalg.norm(normal), first @ middle) / 2
    radius = Rotation.from_rotvec((half_step - np.pi / 2) * normal / np.linalg.norm(normal)).apply(last)
    np.testing.assert_allclose(radius / np.linalg.norm(radius), pose(mechanism, q, link)[:3, axis], atol=1e-6)


@pytest.mark.parametrize("name", ["slider_crank", "rssr"])
def test_a_labelled_animation_moves(name, tmp_path):
    mechanism, q = PICTURES[name]()
    save_mechanism(mechanism, tmp_path / "moving.gif", [q, 0.0, q / 2], labels=True)
    with Image.open(tmp_path / "moving.gif") as animation:
        assert animation.n_frames == 3

import numpy as np
import pytest

from rtkin import RCRS, RSSR
from tests.support.spatial import KINDS, PUSH_ROD, random_plant

OTHERS = {"RSSR": lambda: RSSR(*PUSH_ROD), "RCRS": lambda: RCRS(0.4, 0.5, 1.0, 0.8, -1.1, (-1, 0.4, -0.5), 1.3)}


@pytest.mark.parametrize("kind", [*KINDS, *OTHERS])
def test_the_links_move_only_as_their_joints_allow(kind):
    mechanism = OTHERS[kind]() if kind in OTHERS else random_plant(kind, np.random.default_rng(1)).build()
    speeds = np.array([1.0, 2.0, 3.0])[: len(mechanism.inputs)]
    frames = mechanism.frames(mechanism.home, speeds.squeeze())
    for joint in mechanism.joints():
        child, parent = frames[joint.child], frames.get(joint.parent)
        point, axis = child.origin + child.rotation @ joint.anchor, child.rotation @ joint.axis
        turning, sliding = np.zeros((2, 3))
        for sign, link in ((1, child), (-1, parent))[: 2 if parent else 1]:
            turning += sign * link.angular_velocity
            sliding += sign * (link.velocity + np.cross(link.angular_velocity, point - link.origin))
        turn = turning @ axis * (joint.kind != "slide") if joint.turn_drive is None else speeds[joint.turn_drive]
        slide = sliding @ axis * (joint.kind in ("slide", "cylinder"))
        slide = slide if joint.slide_drive is None else speeds[joint.slide_drive]
        np.testing.assert_allclose(sliding, slide * axis, atol=1e-9)
        if joint.kind != "ball":
            np.testing.assert_allclose(turning, turn * axis, atol=1e-9)

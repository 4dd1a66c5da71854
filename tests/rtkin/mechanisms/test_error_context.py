"""What a caller adds to a mechanism's error depends on the error's cause, not on the words in users' names."""

import pickle

import numpy as np
import pytest

from rtkin import FileError, FourBar, UnreachableError
from rtkin.importing import import_rig
from rtkin.rig.mechanisms import read_mechanism

ARM = """<robot name="arm"><link name="base"/><link name="a"/><link name="b"/>
<joint name="first" type="continuous"><parent link="base"/><child link="a"/></joint>
<joint name="second" type="continuous"><parent link="a"/><child link="b"/></joint></robot>"""
LOCKED = """<mujoco><worldbody><body name="a"><joint name="j"/><geom size="0.1"/></body></worldbody>
<equality><connect body1="a" anchor="1 0 0"/></equality><actuator><motor joint="j"/></actuator></mujoco>"""


def hinge(name, child):
    return {"name": name, "kind": "hinge", "parent": "ground", "child": child, "anchor": ["0 m", "0 m"], "drive": True}


def test_only_an_unknown_link_is_blamed_on_the_bodies():
    with pytest.raises(FileError, match="^rig: mechanism: joint 'no link' joins"):
        read_mechanism({"type": "linkage", "joints": [hinge("no link", "ground")]}, {}, "rig")
    with pytest.raises(FileError, match="^rig: bodies: Linkage has no link 'arn'"):
        read_mechanism({"type": "linkage", "joints": [hinge("a", "arm")]}, {"arn": {"mass": "1 kg"}}, "rig")


def test_import_suggests_other_drives_only_if_the_drives_are_the_cause(tmp_path):
    (tmp_path / "arm.urdf").write_text(ARM)
    (tmp_path / "locked.xml").write_text(LOCKED)
    with pytest.raises(FileError, match="'drive' is unknown") as caught:
        import_rig(tmp_path / "arm.urdf", pose="drive")
    assert "--drive" not in str(caught.value)
    with pytest.raises(FileError, match="too many drives.*--drive chooses"):
        import_rig(tmp_path / "locked.xml")


def test_a_kinematic_error_also_has_its_message_without_the_index():
    with pytest.raises(UnreachableError) as single:
        FourBar(4, 3, 2, 2.5).forward(3.0)
    with pytest.raises(UnreachableError, match=r"\(index 1\)") as batch:
        FourBar(4, 3, 2, 2.5).forward(np.array([0.0, 3.0]))
    assert pickle.loads(pickle.dumps(batch.value)).problem == str(single.value)

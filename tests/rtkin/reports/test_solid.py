from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from PIL import Image

from rtkin import FileError, InputError, SpatialFourBar, TripleCardan
from rtkin.reports import save_mechanism
from rtkin.reports.solid import draw_mechanism
from tests.support.spatial import REFERENCE


def test_the_drawn_crank_and_coupler_meet_at_the_ball():
    axes = Figure().add_subplot(projection="3d")
    crank, coupler, *_ = draw_mechanism(axes, SpatialFourBar("RSCR", **REFERENCE), np.array([0.0, 1.0]))(0.0)
    ends = np.array(crank.get_data_3d())[:, 1], np.array(coupler.get_data_3d())[:, 0]
    np.testing.assert_allclose(ends, [(1000, 250, 250 * np.sqrt(3))] * 2)


def test_an_animation_moves_and_is_not_overwritten(tmp_path):
    save_mechanism(TripleCardan(), tmp_path / "gimbal.gif")
    with Image.open(tmp_path / "gimbal.gif") as animation:
        assert animation.n_frames == 60
    with pytest.raises(FileError):
        save_mechanism(TripleCardan(), tmp_path / "gimbal.gif")


def test_positions_of_the_wrong_shape_are_refused(tmp_path):
    with pytest.raises(InputError, match="q has the shape"):
        save_mechanism(TripleCardan(), tmp_path / "gimbal.png", [0, 0])


def test_a_title_with_control_characters_leaves_a_valid_svg(tmp_path):
    save_mechanism(TripleCardan(), tmp_path / "gimbal.svg", [0, 0, 0], title="a\x01b $x^{ --> <c>")
    assert ElementTree.parse(tmp_path / "gimbal.svg").getroot().tag.endswith("svg")

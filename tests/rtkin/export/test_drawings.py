import itertools
import math
import re
from xml.etree import ElementTree

import ezdxf
import ezdxf.path
import numpy as np
import pytest
from matplotlib.path import Path

from rtkin import DwellSixBar, FourBar, Rig, SliderCrank
from rtkin.export import export
from tests.support.paths import EXAMPLES

SVG = "{http://www.w3.org/2000/svg}"
FOUR_BAR = FourBar(0.1, 0.04, 0.12, 0.08, point=(0.05, 0.03))
SPACINGS = {
    "four_bar": (FOUR_BAR, [[100], [40], [120], [80]]),
    "slider_crank": (SliderCrank(0.04, 0.12, 0.02), [[], [40], [120], []]),
    "six_bar": (
        DwellSixBar(FOUR_BAR, 0.1, 0.09, (0.0, 0.17)),
        [[100, 170, math.hypot(100, 170)], [40], [math.hypot(50, 30), math.hypot(70, 30), 120], [80], [100], [90]],
    ),
}


def rig_of(mechanism, name="linkage"):
    drive = {"max_speed": "1 rad/s", "max_acceleration": "1 rad/s^2", "max_torque": "1 N*m"}
    return Rig.from_mechanism(mechanism, name=name, motors={"motor": {}}, drives={"crank": drive})


def read_dxf(path):
    document = ezdxf.readfile(path)
    assert (document.units, document.audit().errors) == (ezdxf.units.MM, [])
    return document.modelspace()


@pytest.mark.parametrize("name", SPACINGS)
def test_each_plate_holds_its_holes_at_the_true_distances(name, tmp_path):
    mechanism, expected = SPACINGS[name]
    export(rig_of(mechanism), tmp_path / "links.dxf", hole=0.005, width=0.014)
    space = read_dxf(tmp_path / "links.dxf")
    centres = np.array([circle.dxf.center.vec2 for circle in space.query("CIRCLE[layer=='HOLES']")])
    contours = [
        np.array([p.vec2 for p in ezdxf.path.make_path(line).flattening(0.001)]) for line in space.query("LWPOLYLINE")
    ]
    assert {circle.dxf.radius for circle in space.query("CIRCLE")} == {2.5}
    for contour, distances in zip(contours, expected, strict=True):
        own = centres[Path(contour).contains_points(centres)]
        assert sorted(itertools.starmap(math.dist, itertools.combinations(own, 2))) == pytest.approx(
            distances, abs=1e-6
        )
        assert np.linalg.norm(contour[:, None] - own, axis=-1).min() > 7 - 0.01
    assert np.ptp(contours[1], axis=0) == pytest.approx([54, 14], abs=0.01)
    assert all(upper[:, 1].min() > lower[:, 1].max() for upper, lower in itertools.pairwise(contours))


def test_the_svg_is_the_dxf_in_millimetres_and_not_its_mirror_image(tmp_path):
    for suffix in ("dxf", "svg"):
        export(rig_of(SPACINGS["six_bar"][0]), tmp_path / f"links.{suffix}")
    root = ElementTree.parse(tmp_path / "links.svg").getroot()
    _, _, width, height = root.get("viewBox").split()
    assert (root.get("width"), root.get("height")) == (f"{width}mm", f"{height}mm")
    centres = [(float(c.get("cx")), float(height) - float(c.get("cy"))) for c in root.iter(f"{SVG}circle")]
    in_dxf = [circle.dxf.center.vec2 for circle in read_dxf(tmp_path / "links.dxf").query("CIRCLE")]
    np.testing.assert_allclose(centres, in_dxf, atol=1e-4)
    assert np.subtract(centres[2], centres[0]) == pytest.approx([0, 170])


def test_a_slider_s_path_is_drawn_on_the_ground(tmp_path):
    export(rig_of(SPACINGS["slider_crank"][0]), tmp_path / "links.svg")
    found = re.search(r"path of slider from \((.*), (.*)\) to \((.*), (.*)\)", (tmp_path / "links.svg").read_text())
    assert list(map(float, found.groups())) == pytest.approx([math.sqrt(6000), 20, math.sqrt(25200), 20], abs=2e-3)


def test_a_name_stays_text(tmp_path):
    name = "<script>&amp; ü 5%%d ^J \\U+0041"
    for suffix in ("dxf", "svg"):
        export(rig_of(FOUR_BAR, name + "\n0\nEOF"), tmp_path / f"links.{suffix}")
    assert next(ElementTree.parse(tmp_path / "links.svg").iter(f"{SVG}text")).text == name + " 0 EOF"
    written = read_dxf(tmp_path / "links.dxf").query("TEXT").first.dxf.text
    assert written == "<script>&amp; ü 5%%%%%%d ^ J \\U+005CU+0041 0 EOF"


@pytest.mark.parametrize(
    ("rig", "arguments", "message"),
    [
        ("gimbal", ["a.dxf"], "is not planar"),
        ("gimbal", ["a.step"], "end the name in .xml"),
        ("gimbal", ["a.xml", "--hole", "3 mm"], "apply only to drawings"),
        ("four_bar", ["a.svg", "--hole", "3"], "--hole: 3 has no unit"),
        ("four_bar", ["a.svg", "--hole", "0 mm"], "must lie between"),
        ("four_bar", ["a.svg", "--hole", "8 mm", "--width", "6 mm"], "would cut through"),
        ("four_bar", ["a.svg", "--hole", "41 mm"], "would overlap"),
        ("four_bar", ["old.svg"], "the file exists"),
    ],
)
def test_the_command_refuses_what_it_cannot_draw(rig, arguments, message, rtkin_command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rig_of(FOUR_BAR).save("four_bar.toml")
    (tmp_path / "old.svg").write_text("mine")
    code, _, error = rtkin_command(
        "export", EXAMPLES / "gimbal.toml" if rig == "gimbal" else "four_bar.toml", "-o", *arguments
    )
    assert (code, message in error) == (2, True)
    assert (len(list(tmp_path.iterdir())), (tmp_path / "old.svg").read_text()) == (2, "mine")

import json
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from rtkin import Rig
from tests.support.commands import in_this_process
from tests.support.paths import EXAMPLES

SPECS = EXAMPLES / "specs"


@pytest.fixture
def rtkin(monkeypatch, tmp_path):
    """Run the command in an empty folder, and return its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        result = in_this_process([*map(str, arguments)])
        return result.returncode, result.stdout, result.stderr

    return run


def edited(name, old, new):
    text = (SPECS / f"{name}.toml").read_text()
    assert old in text
    Path("spec.toml").write_text(text.replace(old, new))
    return "spec.toml"


@pytest.mark.parametrize("spec", sorted(SPECS.glob("*.toml")), ids=lambda path: path.stem)
def test_each_example_gives_a_rig_that_tracks_its_motion_as_written(rtkin, spec):
    if spec.stem in ("hatch", "transfer_torque"):  # these take seconds
        spec = edited(spec.stem, "format = 1", "format = 1\neffort = 0.1")
    code, out, _ = rtkin("synth", spec, "-o", "rig.toml", "--json")
    result = json.loads(out)
    assert (code, result["failure"], result["designs"][0]["defects"]) == (0, None, [])
    assert np.asarray(Image.open("rig.png").convert("L")).std() > 10
    rig = Rig.load("rig.toml")
    assert set(rig.mechanism.bodies) == set(rig.mechanism.links)
    code, out, _ = rtkin("run", "rig.toml", "--port", "lockstep", "--motion", "rig-motion.csv", "--json")
    run = json.loads(out)
    assert (code, run["fault"]) == (0, None)
    assert run["ticks"] > 1500
    assert (run["tracking_rms_deg"] if run["tracking_rms_deg"] is not None else run["tracking_rms_mm"]) < 0.05


def test_the_written_rig_takes_the_specs_positions_and_is_animated(rtkin):
    spec = edited("two_positions", "Crank-rocker through two positions", r"$\\bad{ [red] <b>\n[x]")
    code, out, _ = rtkin("synth", spec, "-o", "my rig.toml", "--picture", "moving.gif")
    rig = Rig.load("my rig.toml")
    assert (code, rig.name) == (0, "$\\bad{ [red] <b>\n[x]")
    assert "rtkin run 'my rig.toml' --port sim" in out
    assert "warning: in design 1, the coupler sweeps over pivot A. Stacking the links in layers solves this" in out
    assert "#   transmission_deg = 56.68" in rig.text
    assert np.degrees(rig.mechanism.forward(np.radians([60, 120]))) == pytest.approx([90, 100], abs=1e-10)
    assert Image.open("moving.gif").n_frames == 60


def test_when_no_design_qualifies_nothing_is_written(rtkin):
    code, _, errors = rtkin("synth", edited("two_positions", '"50 deg"', '"70 deg"'), "-o", "rig.toml")
    assert code == 1
    assert "the worst transmission angle is 56.69°, and 70° is required" in errors
    assert [path.name for path in Path().iterdir()] == ["spec.toml"]


def test_no_file_is_replaced_unasked_and_the_spec_never(rtkin):
    spec = edited("two_positions", "", "")
    Path("rig-motion.csv").write_text("mine")
    code, _, errors = rtkin("synth", spec, "-o", "rig.toml")
    assert (code, Path("rig-motion.csv").read_text(), Path("rig.toml").exists()) == (2, "mine", False)
    assert "--force" in errors
    assert "would replace the spec" in rtkin("synth", spec, "-o", "./spec.toml", "--force")[2]
    assert "not a supported picture format" in rtkin("synth", spec, "--picture", "a.doc")[2]
    assert "the valid designs are 1 to 1" in rtkin("synth", spec, "--design", 2)[2]


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("two_positions", "four_bar_function", "fourbar_function", "did you mean 'four_bar_function'"),
        ("two_positions", "ground =", "grond =", "did you mean 'ground'"),
        ("two_positions", '"60 deg"', "60", "positions[0][0]: 60 has no unit"),
        ("two_positions", '"50 mm"', '"-50 mm"', "ground is -0.05"),
        ("two_positions", 'width = "8 mm"', "", "bars: give either a width and a thickness, or a diameter"),
        ("two_positions", "max_link_ratio = 10", 'function = "x"', "give either positions, or all of"),
        ("logarithm", '"log10(x)"', "\"__import__('os').getcwd()\"", "is not allowed"),
        ("logarithm", '"log10(x)"', '"lg10(x)"', "did you mean 'log10'"),
        ("logarithm", '"log10(x)"', '"9^9^9^x"', "has no value at x = 1"),
        ("logarithm", '"log10(x)"', '"2 x"', "is not a formula"),
        ("logarithm", '"log10(x)"', '"3"', "it is constant"),
        ("quick_return", "{ A =", "{ Z =", "nothing sets the size"),
        ("quick_return", '"-60 mm"', "-60", "pivots.D[0][1]: -60 has no unit"),
        ("hatch", "radius =", "radios =", "keep_out[0]: unknown key 'radios'; did you mean 'radius'"),
        ("hatch", "exact = [0, 6]", "exact = [0, 7]", "indices from 0 to 6"),
        ("hatch", "exact = [0, 6]", 'start = { type = "os:system" }', "start.type"),
        ("lid_driven", "driving_dyad = true", "driving_dyad = true\nfull_turn = true", "for a crank that rocks"),
        ("transfer_torque", '"0.25 s"', '"0 s"', "cycle_time is 0 s"),
        ("dwell_rocking", 'rod = "60 mm"', 'rod = "10 mm"', "must turn fully"),
        ("dwell_rocking", 'rod = "60 mm"', "", "spec.toml: base.rod: missing"),
        ("dwell_rocking", '"slider_crank"', '"os:system"', "base.type"),
    ],
)
def test_a_bad_spec_gets_one_line_that_names_the_cause(rtkin, name, old, new, message):
    code, out, errors = rtkin("synth", edited(name, old, new), "-o", "rig.toml")
    assert (code, out, errors.count("\n")) == (2, "", 1)
    assert errors.startswith("error: spec.toml: ")
    assert message in errors

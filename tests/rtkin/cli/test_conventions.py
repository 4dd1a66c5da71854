"""What holds across the commands: the names of flags and JSON keys, and the handling of bad input."""

import os
from pathlib import Path

import numpy as np
import pytest

from rtkin import Recording, Rig
from rtkin.pointing import Instrument, azimuth_elevation
from tests.support.duties import sway, write_recording

PRESS = "run press.toml --port lockstep --motion press.csv"


def edit(path, changes):
    Rig.load(path).edited(changes).save(path, overwrite=True)


def write_sightings(path):
    q = np.random.default_rng(0).uniform(-0.7, 0.7, (20, 3))
    rows = np.column_stack([q, *azimuth_elevation(Instrument(Rig.load("gimbal.toml")).line_of_sight(q))])
    np.savetxt(path, rows, "%.5f", ",", header="x_rad,y_rad,z_rad,azimuth_rad,elevation_rad")


def test_every_command_gives_its_verdict_and_its_files_under_the_same_keys(shell):
    write_sightings("seen.csv")
    before = set(os.listdir())
    for line, verdict, files in (
        (f"{PRESS} --record a.mcap", None, {"recording": "a.mcap"}),
        ("report a.mcap", "pass", {"report": "a.html"}),
        ("identify press.toml a.mcap -o b.toml", "pass", {"rig": "b.toml"}),
        ("size press.toml press.csv --margin 50%", "fail", {}),
        ("calibrate gimbal.toml seen.csv -o c.toml", "pass", {"rig": "c.toml"}),
        ("check gimbal.toml --port lockstep", "pass", {}),
        ("zero gimbal.toml --port lockstep -o d.toml", None, {"rig": "d.toml"}),
        ("directions feetech.toml --port lockstep", "unknown", {}),
        ("synth specs/two_positions.toml", "pass", {}),
    ):
        code, result, _ = shell(f"{line} --json")
        assert (result.get("verdict"), result.get("files", {})) == (verdict, files), line
        assert code == (verdict in ("fail", "unknown")), line
        assert not result.keys() & {"passed", "good", "written", "backup", "report", "recording", "links"}, line
        assert isinstance(result.get("drives", {}), dict), line
        assert set(os.listdir()) - before == set(files.values()), line
        before |= set(files.values())


@pytest.mark.parametrize(
    ("line", "changes"),
    [
        ("zero gimbal.toml", {"simulation.drives.x.encoder_noise": "3 deg"}),
        ("directions gimbal.toml", {"simulation.mass_scale": 100.0}),
    ],
    ids=["zero", "directions"],
)
def test_a_fault_in_commissioning_is_in_the_json(shell, line, changes):
    _, sound, _ = shell(f"{line} --port lockstep --json")
    edit("gimbal.toml", changes)
    code, result, error = shell(f"{line} --port lockstep --json -o new.toml")
    assert (code, result["files"], Path("new.toml").exists()) == (1, {}, False)
    assert result["fault"]["message"] in error
    assert (result.keys(), sound["fault"]) == (sound.keys(), None)


def test_a_run_whose_homing_fails_has_the_keys_of_any_other(shell):
    _, sound, _ = shell(f"{PRESS} --json")
    homing = {"to": "stop", "position": "-30 deg", "within": "5 deg"}
    edit("press.toml", {"drives.crank.homing": homing, "simulation.drives.all.encoder": "incremental"})
    code, result, _ = shell(f"{PRESS} --home --json")
    assert (code, result["ticks"], result["fault"]["drive"]) == (1, 0, "crank")
    assert result.keys() == sound.keys()


def test_a_report_that_cannot_be_written_leaves_the_runs_result(shell, monkeypatch):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full_disk)
    code, result, error = shell(f"{PRESS} --record a.mcap --report a.html --json")
    assert (code, result["fault"], result["files"]) == (1, None, {"recording": "a.mcap"})
    assert "a.html: No space left" in error


def test_a_position_is_given_with_the_same_flag_everywhere(shell):
    edit("press.toml", {"simulation.drives.all.encoder": "incremental"})
    assert shell(PRESS)[0] == 2
    code, result, _ = shell(f"{PRESS} --at 0deg --json")
    assert (code, result["fault"]) == (0, None)
    assert "--at has 2 values" in shell("directions press.toml --port lockstep --at 0deg,0deg")[2]


def test_times_and_shares_may_carry_their_units(shell):
    _, bare, _ = shell("size press.toml press.csv --start 0.2 --end 1 --json")
    assert shell("size press.toml press.csv --start 200ms --end '1 s' --json")[1] == bare
    assert bare["duration"] == pytest.approx(0.8)
    shell("excite press.toml -o bare.csv --duration 2 --intensity 0.25 --travel 0.5")
    shell("excite press.toml -o units.csv --duration 2000ms --intensity 25% --travel 50%")
    assert Path("units.csv").read_text() == Path("bare.csv").read_text()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run press.toml --motion press.csv --port ''", "--port is empty"),
        ("run press.toml --motion press.csv --port main=", "--port is empty"),
        ("run press.toml --motion press.csv --port main=a --port main=b", "'main' twice"),
        ("run press.toml --motion press.csv --port main=sim", "--port sim"),
        (f"{PRESS} --slow 1e-300", "--slow is 1e-300"),
        (f"{PRESS} --record {'a' * 300}", "too long"),
        (f"synth specs/lid.toml -o {'a' * 300}", "too long"),
        ("size press.toml press.csv --catalogue ''", "--catalogue is empty"),
        ("size press.toml press.csv --start 3deg", "--start: the unit 'deg'"),
        ("excite press.toml -o a.csv --travel 30deg", "--travel: "),
    ],
    ids=lambda value: value[-30:],
)
def test_bad_input_gets_one_line_and_exit_code_2(shell, line, message):
    edit("press.toml", {"buses.main.port": "./unplugged"})
    code, out, error = shell(line)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error


@pytest.mark.parametrize(
    "line",
    [
        "run gimbal.toml --port lockstep --motion nod.csv --record hard",
        "export gimbal.toml -o soft.xml",
        "workspace gimbal.toml -o soft.png",
    ],
)
def test_even_force_does_not_replace_an_input_under_another_name(shell, line):
    inputs = {name: Path(name).read_bytes() for name in ("nod.csv", "gimbal.toml")}
    os.link("nod.csv", "hard")
    for name in ("soft.xml", "soft.png"):
        os.symlink("gimbal.toml", name)
    code, _, error = shell(f"{line} --force")
    assert {name: Path(name).read_bytes() for name in inputs} == inputs
    assert (code, "would replace" in error) == (2, True)


def test_a_rig_that_cannot_be_rewritten_is_refused_before_anything_moves(shell, monkeypatch):
    monkeypatch.setattr(os, "access", lambda path, mode: not (os.path.isdir(path) and mode & os.W_OK))
    code, _, error = shell("directions gimbal.toml --port ./unplugged --write")
    assert (code, "cannot be written" in error) == (2, True)


def test_csv_takes_a_field_once_and_says_if_the_recording_is_cut_short(shell):
    whole = write_recording(Path("a.mcap"), Rig.load("gimbal.toml"), 2, sway)
    whole.write_bytes(whole.read_bytes()[: whole.stat().st_size // 2])
    code, out, error = shell("csv a.mcap -o a.csv --fields time,q,q")
    assert (code, out, "incomplete" in error) == (0, "Wrote a.csv\n", True)
    assert np.loadtxt("a.csv", delimiter=",", skiprows=1).shape == (len(Recording(whole)), 4)


def test_a_name_cannot_send_codes_to_the_terminal(shell):
    Path("press.toml").write_text(Path("press.toml").read_text().replace("Crank press", r"[red]A\u001b[2J"))
    for line in (PRESS, "size press.toml press.csv"):
        out = shell(line)[1]
        assert "[red]A" in out
        assert "\x1b" not in out


def test_the_command_that_firmware_suggests_can_be_pasted(shell):
    assert "make -C 'my board/reference' run" in shell("firmware 'my board'")[1]

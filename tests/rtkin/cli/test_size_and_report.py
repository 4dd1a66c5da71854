from pathlib import Path

import pytest


def test_size_prints_the_verdict_first(shell):
    code, out, _ = shell("size press.toml press.csv --catalogue motors.csv --ratios 10,20 --report press.html")
    assert (code, out[:5]) == (0, "PASS:")
    assert all(word in out for word in ("RMS torque", "ground-crank", "servo 400 W", "press.html"))
    assert "servo 400 W" in Path("press.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "code", "verdict"),
    [
        ("press.toml press.csv", 0, "pass"),
        ("press.toml press.csv --margin 50%", 1, "fail"),
        ("unrated.toml press.csv", 1, "unknown"),
        ("gimbal.toml --tilt 20deg --speed '90 deg/s' --acceleration '300 rad/s^2' --duty 20%", 0, "pass"),
        ("gimbal.toml --tilt 20deg --speed '90 deg/s' --acceleration '300 rad/s^2'", 1, "fail"),
    ],
)
def test_only_a_pass_exits_with_zero(shell, arguments, code, verdict):
    Path("unrated.toml").write_text(Path("press.toml").read_text().replace("rated_torque", "# rated_torque"))
    status, out, _ = shell(f"size {arguments} --json")
    assert (status, out["verdict"]) == (code, verdict)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("size gimbal.toml", "--tilt, --speed, --acceleration"),
        ("size gimbal.toml scan.csv --tilt 3deg", "either that or a motion"),
        ("size gimbal.toml --tilt 3 --speed 1rpm --acceleration 1rad/s^2", "--tilt: 3 has no unit"),
        ("size gimbal.toml scan.csv --margin 0.2", "write it as in 20%"),
        ("size gimbal.toml scan.csv --ratios 1:3", "not a list of numbers"),
        ("size gimbal.toml scan.csv --report press.csv", "the file exists"),
        ("size gimbal.toml scan.csv --report scan.csv --force", "would replace"),
        ("run gimbal.toml --port lockstep --motion scan.csv --record a --report a", "would replace"),
        ("synth specs/lid.toml -o lid.toml --report lid.toml", "would replace"),
        ("demo --report nowhere/demo.html", "does not exist"),
        ("report scan.csv", "not a recording"),
    ],
)
def test_bad_input_gets_one_line(shell, command, message):
    code, out, error = shell(command)
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error


def test_a_run_is_reported_with_or_without_a_recording(shell):
    run = "run press.toml --port lockstep --motion press.csv --json"
    code, out, _ = shell(f"{run} --report direct.html")
    assert (code, out["files"]["report"], list(Path().glob("*.mcap"))) == (0, "direct.html", [])
    shell(f"{run} --record run.mcap")
    code, out, _ = shell("report run.mcap --json")
    assert (code, out["verdict"]) == (0, "pass")
    assert out["headline"] in Path("run.html").read_text()
    assert "Tracking" in Path("direct.html").read_text()
    assert shell("report run.mcap")[0] == 2


def test_synth_reports_a_failure_too(shell):
    Path("hard.toml").write_text(Path("specs/lid.toml").read_text().replace('"30 deg"', '"89 deg"'))
    assert shell("synth hard.toml --report hard.html")[0] == 1
    assert "No design meets the spec" in Path("hard.html").read_text()

import io
import re

import pytest
from rich.console import Console

import hil
import rtkin
from rtkin.cli.display import _estimate_lines, _view
from tests.support.paths import EXAMPLES


@pytest.mark.parametrize(("rig", "motion"), [("gimbal.toml", "scan.csv"), ("press.toml", "press.csv")])
def test_the_live_view_shows_the_loads_and_the_estimate_on_a_small_terminal(rig, motion):
    rig = rtkin.Rig.load(EXAMPLES / rig)
    trajectory, console = rtkin.Trajectory.load(rig, EXAMPLES / motion), Console(file=io.StringIO(), width=80)
    with rtkin.Controller(rig, hil.Simulator(rig)) as machine:
        machine.play(trajectory)
        machine.sleep(3)
        console.print(_view(machine, trajectory))
    shown = console.file.getvalue()
    assert len(shown.splitlines()) <= 24
    for word in ("unexplained", "reflected inertia", "heat", "not identifiable", "Friction", *rig.mechanism.bodies):
        assert word in shown


def test_the_torque_of_a_light_linkage_is_not_rounded_to_nothing():
    rig = rtkin.Rig.load(EXAMPLES / "crank_rocker.toml")
    light = {"bodies": None, "motors.small.rotor_inertia": "0.1 g*cm^2", "simulation": None}
    rig, console = rig.edited(light), Console(file=io.StringIO(), width=80)
    trajectory = rtkin.Trajectory.load(rig, EXAMPLES / "crank_rocker.csv")
    with rtkin.Controller(rig, hil.Simulator(rig)) as machine:
        machine.move(1.7, drives=True, pace=0.2)
        peak = machine.wait().torque_peak
        console.print(_view(machine, trajectory))
    shown = re.findall(r"crank +\S+ N m +(\S+) N m", console.file.getvalue())
    assert peak < 5e-4
    assert float(shown[0]) == pytest.approx(peak, rel=0.06)


def test_estimates_in_different_units_each_get_their_own():
    parameters = {
        f"friction_{drive}": {"value": value, "sigma": 0.1, "unit": unit}
        for drive, value, unit in (("a", 1, "N*m"), ("b", 2, "N"), ("c", 3, "N*m"))
    }
    lines = _estimate_lines({"link": "rocker", "parameters": parameters, "unrevealed": []})
    assert lines["Friction"] == "1 ± 0.1 N*m, 2 ± 0.1 N, 3 ± 0.1 N*m"

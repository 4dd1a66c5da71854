import io

import pytest
from rich.console import Console

import hil
import rtkin
from rtkin.cli.display import _view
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
    for word in ("unexplained", "reflected inertia", "heat", "not revealed", "Friction", *rig.mechanism.bodies):
        assert word in shown

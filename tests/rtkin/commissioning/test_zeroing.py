import math

import numpy as np
import pytest

import hil
from hil import events
from rtkin import Controller, Fault, InputError, Rig
from rtkin.commissioning.zeroing import measure_zeros, with_zeros
from tests.support.machines import crank, visit
from tests.support.paths import EXAMPLES
from tests.support.rigs import example

AT = ("--port", "lockstep", "--at", "10 deg,0 deg,0 deg")


@pytest.mark.parametrize("protocol", ["gimbal", "dynamixel", "feetech", "moteus"])
def test_zeros_taken_at_a_pose_make_the_machine_true(protocol):
    rig, pose = example(protocol, {"drives.y.direction": -1}), np.array([0.2, -0.3, 0.1])
    plant = rig.edited({"drives.x.zero": "123 deg", "drives.y.zero": "200 deg", "drives.z.zero": "250 deg"})
    simulator = hil.Simulator(rig, plant=plant, history=5)
    simulator.move_by_hand(pose)
    zeroed = with_zeros(rig, measure_zeros(rig, simulator, pose))
    assert not simulator.history.enabled.any()
    assert np.degrees([drive.zero for drive in zeroed.drives]) == pytest.approx([123, 200, 250], abs=0.09)
    assert [line for line in rig.text.splitlines() if "#" in line and "zero" not in line] == [
        line for line in zeroed.text.splitlines() if "#" in line and "zero" not in line
    ]
    with Controller(zeroed, simulator) as machine:
        assert np.degrees(visit(machine, simulator, -pose)) < 1


@pytest.mark.parametrize(("encoder", "expected"), [("single_turn", 280), ("multi_turn", 1000)])
def test_a_geared_drive_and_its_own_encoder_each_get_a_zero(encoder, expected):
    rig = crank({"encoder": encoder, "start": "50 deg", "encoder_noise": "0.02 deg"}, ratio=10)
    rig = rig.edited({"drives.all.encoder": {"id": 5, "direction": -1}})
    plant = rig.edited({"drives.crank.zero": "1000 deg", "drives.all.encoder.zero": "50 deg"})
    drive = with_zeros(rig, measure_zeros(rig, hil.Simulator(rig, plant=plant), [math.radians(50)])).drives[0]
    assert np.degrees([drive.zero, drive.encoder.zero]) == pytest.approx([expected, 50], abs=0.03)


def test_a_machine_that_moves_is_not_zeroed():
    simulator = hil.Simulator(rig := example())
    simulator.inject(events.MoveByHand("y", to=0.02, duration=0.4))
    with pytest.raises(Fault, match="drive y moved by"):
        measure_zeros(rig, simulator)


def test_incremental_encoders_are_sent_to_homing():
    rig = crank({"encoder": "incremental"})
    with pytest.raises(InputError, match="home them"):
        measure_zeros(rig, hil.Simulator(rig))


def test_the_command_changes_a_file_only_when_told_to(rtkin_command, tmp_path):
    path, original = tmp_path / "rig.toml", (EXAMPLES / "gimbal.toml").read_text()
    path.write_text(original)
    code, out, _ = rtkin_command("zero", path, *AT)
    assert (code, '+zero = "350 deg"  # what the device reports' in out) == (0, True)
    assert rtkin_command("zero", path, *AT, "-o", path)[0] == 2
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], original)

    code, result, _ = rtkin_command("zero", path, *AT, "--write", "--json")
    assert result["zeros"]["drives.x.zero"] == {"old_deg": 0, "new_deg": pytest.approx(350)}
    assert Rig.load(path).drives[0].zero == pytest.approx(math.radians(350))
    assert rtkin_command("zero", path, *AT, "--write")[0] == 0
    assert sorted(file.name for file in tmp_path.iterdir()) == ["rig.toml", "rig.toml.bak", "rig.toml.bak2"]
    assert (tmp_path / "rig.toml.bak").read_text() == original

import io
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import hil
from firmware_bridge import Link
from hil import events
from rtkin import Controller, Fault, LimitError
from rtkin.commissioning.direction_evidence import Sense
from rtkin.commissioning.directions import probe_directions
from rtkin.commissioning.zeroing import with_changes
from tests.support.machines import crank, slide, visit
from tests.support.paths import EXAMPLES
from tests.support.rigs import example

SWAPPED = {"drives.x.id": 2, "drives.y.id": 1}
MISWIRED = {"drives.z.direction": -1, "drives.y.direction": -1, **SWAPPED}


def verdicts(result):
    return [(finding.verdict, finding.witness) for finding in result.findings]


def watcher(simulator):
    """A person who sees the truth."""
    start = np.atleast_1d(simulator.truth.q)

    def ask(drive):
        moved = simulator.truth.q - start
        joint = int(np.abs(moved).argmax())
        return Sense(joint, int(np.sign(moved[joint])))

    return ask


@pytest.mark.parametrize("protocol", ["gimbal", "dynamixel", "feetech", "moteus"])
def test_what_the_operator_sees_corrects_the_rig(protocol):
    rig = example(protocol)
    simulator = hil.Simulator(rig, plant=rig.edited(MISWIRED), history=30)
    result = probe_directions(rig, simulator, ask=watcher(simulator))
    assert verdicts(result) == [("swapped", "operator"), ("swapped", "operator"), ("reversed", "operator")]
    assert np.degrees(np.abs(simulator.history.q).max()) < 6.5
    assert np.abs(simulator.history.torque).max() < 0.3 * rig.torque_limits[0]
    assert not simulator.truth.enabled.any()
    with Controller(with_changes(rig, result.corrections), simulator) as machine:
        assert np.degrees(visit(machine, simulator, np.array([0.3, -0.1, 0.2]))) < 1


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, ["ok", "ok", "undetermined"]),
        ({"drives.x.direction": -1}, ["reversed", "ok", "undetermined"]),
        ({"drives.z.direction": -1}, ["ok", "ok", "undetermined"]),
        (SWAPPED, ["swapped", "swapped", "undetermined"]),
        ({"drives.x.id": 3, "drives.z.id": 1}, ["undetermined", "ok", "swapped"]),
    ],
)
def test_gravity_tells_about_the_joints_that_it_loads(changes, expected):
    rig = example(changes={"bodies.platform.com": ["20 mm", "2 mm", "10 mm"], "bodies.platform.mass": "0.6 kg"})
    result = probe_directions(rig, hil.Simulator(rig, plant=rig.edited(changes)))
    assert [finding.verdict for finding in result.findings] == expected


def test_gravity_never_vouches_for_a_wrong_wiring():
    rng, rig, determined = np.random.default_rng(1), example(), 0
    for _ in range(4):
        ids, signs = rng.permutation(3) + 1, rng.choice([1, -1], 3)
        changes = {f"drives.{name}.id": int(id) for name, id in zip("xyz", ids, strict=True)}
        changes |= {f"drives.{name}.direction": int(sign) for name, sign in zip("xyz", signs, strict=True)}
        simulator = hil.Simulator(rig, plant=rig.edited(changes))
        simulator.move_by_hand(rng.uniform(-0.4, 0.4, 3))
        for i, finding in enumerate(probe_directions(rig, simulator).findings):
            truth = "swapped" if ids[i] != i + 1 else "ok" if signs[i] > 0 else "reversed"
            assert finding.verdict in (truth, "undetermined")
            determined += finding.verdict == truth
    assert determined


@pytest.mark.parametrize("changes", [{"mechanism.gravity": ["0 m/s^2"] * 3}, {"simulation.mass_scale": 2}])
def test_without_a_witness_nothing_is_claimed(changes):
    rig = example(changes=changes)
    result = probe_directions(rig, hil.Simulator(rig, plant=rig.edited({"drives.x.direction": -1})))
    assert (verdicts(result), result.corrections) == ([("undetermined", None)] * 3, {})


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [({}, "ok"), ({"direction": -1}, "reversed"), ({"encoder.direction": -1}, "reversed"), ({"ratio": 30}, "mismatch")],
)
def test_an_encoder_on_the_joint_shows_disagreement_but_not_who_is_wrong(changes, verdict):
    rig = crank({"backlash": "1 deg"}, ratio=20, encoder={"id": 5}).edited({"mechanism.gravity": ["0 m/s^2"] * 3})
    plant = rig.edited({f"drives.crank.{key}": value for key, value in changes.items()})
    result = probe_directions(rig, hil.Simulator(rig, plant=plant))
    assert (verdicts(result), result.corrections) == ([(verdict, "encoder")], {})


def test_with_a_second_witness_a_reversed_encoder_is_corrected():
    rig = crank(encoder={"id": 5})
    simulator = hil.Simulator(rig, plant=rig.edited({"drives.crank.encoder.direction": -1}))
    result = probe_directions(rig, simulator)
    assert result.findings[0].detail.endswith("the encoder is wrong")
    corrected = with_changes(rig, result.corrections).drives[0]
    assert (corrected.direction, corrected.encoder.direction) == (1, -1)


def test_an_imu_on_the_platform_sees_every_joint(monkeypatch):
    rig = example(changes={"simulation.imu": {}})
    simulator, heading = hil.Simulator(rig, plant=rig.edited(MISWIRED)), Rotation.from_rotvec([0.2, 0.1, 2.0])

    def on_platform(link):
        return dict(
            zip("xyzw", (heading * Rotation.from_matrix(simulator.truth.output)).as_quat(), strict=True), samples=1
        )

    on_base = probe_directions(rig, simulator, imu_on_platform=True)
    assert "imu" not in [finding.witness for finding in on_base.findings]
    monkeypatch.setattr(Link, "attitude", on_platform)
    result = probe_directions(rig, simulator, imu_on_platform=True)
    assert verdicts(result) == [("swapped", "imu"), ("swapped", "imu"), ("reversed", "imu")]


def test_an_incremental_screw_is_probed_from_a_stated_start():
    rig = slide({"encoder": "incremental", "start": "5 mm"})
    simulator = hil.Simulator(rig, plant=rig.edited({"drives.b14.direction": -1}))
    result = probe_directions(rig, simulator, start=[0.005], ask=watcher(simulator))
    assert verdicts(result) == [("reversed", "operator")]


def test_servos_at_their_factory_baud_rate_can_be_probed():
    rig = example("dynamixel", {"buses.main.baud": 57600, "control.rate": "40 Hz"})
    simulator = hil.Simulator(rig)
    assert verdicts(probe_directions(rig, simulator, ask=watcher(simulator))) == [("ok", "operator")] * 3


def test_a_jam_ends_the_move_with_the_drives_off():
    simulator = hil.Simulator(rig := example())
    simulator.inject(events.Jam("y"))
    with pytest.raises(Fault, match="drive y"):
        probe_directions(rig, simulator)
    assert not simulator.truth.enabled.any()


@pytest.mark.parametrize(("q", "message"), [((72, 0, 0), "no room"), ((45, 45, -45), "singularity")])
def test_a_pose_that_is_unsafe_if_a_drive_is_reversed_is_refused(q, message):
    simulator = hil.Simulator(rig := example(), history=5)
    simulator.move_by_hand([math.radians(angle) for angle in q])
    with pytest.raises(LimitError, match=message):
        probe_directions(rig, simulator)
    assert not simulator.history.enabled.any()


def test_the_drives_are_fed_while_a_person_thinks():
    rig = crank().edited({"control.feedback_timeout": "2 s", "control.watchdog": "1 s"})
    with hil.SimulatorProcess(rig) as simulator:
        result = probe_directions(rig, simulator, ask=lambda drive: simulator.clock.sleep(1.3) or Sense(0, 1))
    assert verdicts(result) == [("ok", "operator")]


def test_the_command_asks_until_it_understands(rtkin_command, monkeypatch, tmp_path):
    monkeypatch.setattr("sys.stdin", io.StringIO("what\nr\nX+\n?\nz -\n"))
    arguments = ("--port", "lockstep", "--ask", "--json", "-o", tmp_path / "new.toml")
    code, result, prompts = rtkin_command("directions", EXAMPLES / "feetech.toml", *arguments)
    findings = {name: drive["finding"] for name, drive in result["drives"].items()}
    assert (code, result["verdict"], findings) == (1, "fail", {"x": "ok", "y": "undetermined", "z": "reversed"})
    assert "proximal_z turns anticlockwise, seen from the base's +Z side" in prompts
    assert "direction = -1" in (tmp_path / "new.toml").read_text()

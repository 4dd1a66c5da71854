import json
import tomllib

import pytest

import hil
from firmware_bridge.scan import candidates, probe
from rtkin import Rig
from tests.support.commands import rtkin
from tests.support.paths import EXAMPLES
from tests.support.vendor_bench import example, served

PROTOCOLS = {"native": "rtkin simulator", "dynamixel": "XM430-W210", "feetech": "STS3215", "moteus": "moteus"}


def scan(*arguments):
    return rtkin("scan", *arguments)


@pytest.mark.parametrize(("protocol", "model"), PROTOCOLS.items())
def test_only_the_right_protocol_finds_the_devices_and_none_moves_them(protocol, model):
    rig = example("gimbal" if protocol == "native" else protocol, {"drives.y.id": 17, "drives.z.id": 119})
    simulator = hil.Simulator(rig, history=10)
    with simulator.open_port() as port:
        findings = [finding for tried in PROTOCOLS for finding in probe(tried, port, simulator.clock)]
    assert [(finding.protocol, finding.baud) for finding in findings] == [(protocol, rig.buses["main"].baud)]
    assert [(device.id, device.model) for device in findings[0].devices] == [(1, model), (17, model), (119, model)]
    assert not simulator.history.enabled.any()


def test_the_choice_of_protocol_and_baud_rate_narrows_the_search():
    assert candidates("feetech", 9600) == [("feetech", 9600)]
    assert {name for name, _ in candidates(baud=9600)} == set(PROTOCOLS)
    assert len(candidates("dynamixel")) == 8


def test_the_printed_section_has_the_servos_baud_rate_and_drops_into_a_rig():
    rig = example("dynamixel", {"buses.main.baud": 115_200, "simulation.strict_baud": True, "drives.z.id": 40})
    with served(rig) as (path, _):
        wrong, result = (
            scan(path, "--protocol", "dynamixel", "--baud", "57600", "--json"),
            scan(path, "--protocol", "dynamixel"),
        )
    assert (wrong.returncode, json.loads(wrong.stdout)["found"]) == (1, [])
    assert "Nothing answers" in wrong.stderr
    assert result.returncode == 0
    assert "XM430-W210, firmware 48" in result.stdout
    section = tomllib.loads(result.stdout)
    pasted = Rig.load(EXAMPLES / "gimbal.toml").edited(
        {"buses": section["buses"]} | {f"drives.{name}": drive for name, drive in section["drives"].items()}
    )
    bus = pasted.buses["main"]
    assert (bus.protocol, bus.port, bus.baud) == ("dynamixel", path, 115_200)
    assert [drive.id for drive in pasted.drives] == [1, 2, 40]


def test_a_missing_port_or_an_unknown_protocol_is_bad_input(tmp_path):
    for arguments, message in (([], "does not exist"), (["--protocol", "odrive"], "use native, dynamixel")):
        result = scan(tmp_path / "ttyUSB9", *arguments)
        assert (result.returncode, result.stdout) == (2, "")
        assert message in result.stderr

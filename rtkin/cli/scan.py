"""`rtkin scan`: what is on a serial port."""

import json
from typing import TYPE_CHECKING, Annotated

import typer

from .output import FAILED, JsonOption, console, print_json

if TYPE_CHECKING:
    from firmware_bridge.scan import Finding

_DRIVES = ("x", "y", "z")


def scan(
    device: Annotated[str, typer.Argument(metavar="DEVICE", help="Such as /dev/ttyUSB0.", show_default=False)],
    protocol: Annotated[str | None, typer.Option(help="Try only native, dynamixel, feetech or moteus.")] = None,
    baud: Annotated[int | None, typer.Option(min=1200, max=100_000_000, help="Try only this baud rate.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Keep searching after the first match.")] = False,
    as_json: JsonOption = False,
) -> None:
    """Find the protocol, baud rate, ids and models on a port, and print a drive section. Moves nothing."""
    findings = _search(device, protocol, baud, everything)
    sections = "\n".join(_section(device, finding) for finding in findings)
    if as_json:
        buses = [
            {**finding._asdict(), "devices": [found._asdict() for found in finding.devices]} for finding in findings
        ]
        print_json({"port": device, "found": buses, "section": sections})
    elif findings:
        print(sections, end="")
    if not findings:
        advice = "check the power and the wiring, or name an unusual rate with --baud"
        console(stderr=True).print(f"Nothing answers on {device}; {advice}.", soft_wrap=True)
        raise typer.Exit(FAILED)
    if len(findings) > 1:
        console(stderr=True).print("All devices on one bus must use the same protocol and baud rate.")


def _search(device: str, protocol: str | None, baud: int | None, everything: bool) -> list["Finding"]:
    from firmware_bridge import PortError, SerialPort, SystemClock
    from firmware_bridge.scan import candidates, probe

    tries, findings = candidates(protocol, baud), []
    with console(stderr=True).status("Scanning") as status:
        for index, (name, rate) in enumerate(tries):
            status.update(f"Trying {name} at {rate} baud ({index + 1} of {len(tries)})")
            try:
                port = SerialPort(device, rate)
            except PortError:
                SerialPort(device, baud or 115_200).close()  # raises unless only the rate was beyond the adapter
                continue
            with port:
                if index and not port.dtr_raised:  # only the first opening can have restarted a board
                    port.boot_time = 0.0
                findings += [finding for finding in probe(name, port, SystemClock()) if finding not in findings]
            if findings and not everything:
                break
    return findings


def _section(device: str, finding: "Finding") -> str:
    lines = [
        "[buses.main]",
        f'protocol = "{finding.protocol}"',
        f"port = {json.dumps(device, ensure_ascii=False)}",
        f"baud = {finding.baud}",
        "",
        "# Name each drive after the input of the mechanism that it moves.",
    ]
    for index, found in enumerate(finding.devices):
        model = "".join(letter if letter.isprintable() else "?" for letter in found.model)
        comment = f"{model}, firmware {found.firmware}" if found.firmware else model
        if index < len(_DRIVES):
            lines += [f"[drives.{_DRIVES[index]}]", f"id = {found.id}  # {comment}", ""]
        else:
            lines.append(f"# Also found: id {found.id}, {comment}")
    return "\n".join(lines).rstrip() + "\n"

"""rtkin directions"""

import functools
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .output import (
    FAILED,
    ForceOption,
    JsonOption,
    RigArgument,
    compile_progress,
    console,
    json_on_fault,
    print_json,
    table,
)
from .ports import PortOption, open_ports
from .quantities import AtOption, positions
from .rewriting import Destination, OutputOption, WriteOption

if TYPE_CHECKING:
    from rtkin import Rig


def directions(
    rig: RigArgument,
    port: PortOption = None,
    at: AtOption = None,
    ask: Annotated[
        bool | None,
        typer.Option(help="Ask you what moved, and which way. The default in a terminal.", show_default=False),
    ] = None,
    imu_on_platform: Annotated[
        bool, typer.Option("--imu-on-platform", help="The board's IMU is fixed to the platform, with the same axes.")
    ] = False,
    output: OutputOption = None,
    write: WriteOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Find reversed or swapped drives. Each drive moves slowly by 5° or 2 mm each way, and is then switched off."""
    destination = Destination(rig, output, write, force)
    on_fault = json_on_fault(as_json, verdict="fail", drives=None, corrections=None)
    with open_ports(rig, port) as ports, on_fault, compile_progress():
        from rtkin import Rig
        from rtkin.commissioning.direction_evidence import forwards
        from rtkin.commissioning.directions import probe_directions
        from rtkin.commissioning.zeroing import with_changes

        old = Rig.load(rig)
        asking = sys.stdin.isatty() and not hasattr(ports, "truth") if ask is None else ask
        meanings = [forwards(old.mechanism, i) for i in range(len(old.drives))]
        findings, corrections = probe_directions(
            old,
            ports,
            start=positions(old, at),
            ask=functools.partial(_ask, old, meanings) if asking else None,
            imu_on_platform=imu_on_platform,
        )
    new, found = with_changes(old, corrections), {finding.verdict for finding in findings}
    verdict = "pass" if found == {"ok"} else "unknown" if found <= {"ok", "undetermined"} else "fail"
    destination.save(old, new)
    if as_json:
        drives = {
            finding.drive: {"finding": finding.verdict, "witness": finding.witness, "message": finding.detail}
            for finding in findings
        }
        result = {"verdict": verdict, "drives": drives, "corrections": corrections}
        print_json({**result, "fault": None, "files": destination.files})
    else:
        rows = [[finding.drive, finding.verdict, finding.witness or "", finding.detail] for finding in findings]
        console().print(table(["drive", "verdict", "checked by", ""], rows, justify="left"))
        destination.explain(old, new)
        if "undetermined" in found:
            print("To check the undetermined drives, run this again with --ask and watch the machine.")
    raise typer.Exit(0 if verdict == "pass" else FAILED)


def _ask(rig: "Rig", meanings: list[str], drive: int) -> Any:
    from rtkin.commissioning.direction_evidence import Sense

    joints = rig.mechanism.inputs
    answers: dict[str, Any] = {
        f"{joint.name}{mark}".lower(): Sense(i, sign)
        for i, joint in enumerate(joints)
        for mark, sign in (("+", 1), ("-", -1))
    }
    say = functools.partial(print, file=sys.stderr, flush=True)
    say(f"\nDrive {joints[drive].name} has moved, and is holding. Which joint moved, and which way?")
    for i, joint in enumerate(joints):
        say(f"  {joint.name}+  {meanings[i]}; {joint.name}- the other way")
    choices = f"{', '.join(answers)}, r to repeat it, or ? if you cannot tell: "
    answers |= {"r": "again", "?": None}
    while True:
        say(choices, end="")
        if not (line := sys.stdin.readline()):
            return None
        if (answer := "".join(line.lower().split())) in answers:
            return answers[answer]

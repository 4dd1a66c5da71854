"""rtkin directions"""

import functools
import sys
from typing import TYPE_CHECKING, Annotated, Any

import typer

from .output import FAILED, ForceOption, JsonOption, RigArgument, compile_progress, console, print_json, table
from .ports import PortOption, StartOption, open_ports, parse_positions
from .rewriting import Destination, OutputOption, WriteOption

if TYPE_CHECKING:
    from rtkin import Rig


def directions(
    rig: RigArgument,
    port: PortOption = None,
    start: StartOption = None,
    ask: Annotated[
        bool | None,
        typer.Option(help="Ask what moved, and which way. By default, if there is a terminal.", show_default=False),
    ] = None,
    imu_on_platform: Annotated[
        bool, typer.Option("--imu-on-platform", help="The board's IMU is fixed to the platform, along its axes.")
    ] = False,
    output: OutputOption = None,
    write: WriteOption = False,
    force: ForceOption = False,
    json: JsonOption = False,
) -> None:
    """Move each drive gently by 5° or 2 mm each way, to find one that is reversed or swapped. Then switches off."""
    destination = Destination(rig, output, write, force)
    with open_ports(rig, port) as ports, compile_progress():
        from rtkin import Rig
        from rtkin.commissioning.directions import probe_directions
        from rtkin.commissioning.witnesses import forwards
        from rtkin.commissioning.zeroing import with_changes

        old = Rig.load(rig)
        asking = sys.stdin.isatty() and not hasattr(ports, "truth") if ask is None else ask
        meanings = [forwards(old.mechanism, i) for i in range(len(old.drives))]
        findings, corrections = probe_directions(
            old,
            ports,
            start=parse_positions(old, start, "--start"),
            ask=functools.partial(_ask, old, meanings) if asking else None,
            imu_on_platform=imu_on_platform,
        )
    new, passed = with_changes(old, corrections), all(finding.verdict == "ok" for finding in findings)
    destination.save(old, new)
    if json:
        drives = [finding._asdict() for finding in findings]
        print_json({"passed": passed, "drives": drives, "corrections": corrections, **destination.figures()})
    else:
        rows = [[finding.drive, finding.verdict, finding.witness or "", finding.detail] for finding in findings]
        console().print(table(["drive", "verdict", "witness", ""], rows, justify="left"))
        destination.explain(old, new)
        if any(finding.verdict == "undetermined" for finding in findings):
            print("To settle what is undetermined, watch the machine and run this again with --ask.")
    raise typer.Exit(0 if passed else FAILED)


def _ask(rig: "Rig", meanings: list[str], drive: int) -> Any:
    from rtkin.commissioning.witnesses import Sense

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

"""rtkin check"""

from typing import TYPE_CHECKING

import typer

from .output import FAILED, JsonOption, RigArgument, compile_progress, console, print_json, table
from .ports import PortOption, open_ports

if TYPE_CHECKING:
    from rtkin.commissioning.checks import Report

_VERDICTS = {"ok": "pass", "warning": "warning", "failed": "fail"}


def check(rig: RigArgument, port: PortOption = None, as_json: JsonOption = False) -> None:
    """Check the ports, bus timing, drives, gains and real-time permissions. No drive is switched on."""
    with open_ports(rig, port) as ports, compile_progress():
        from rtkin import Rig
        from rtkin.commissioning.checks import check_rig

        report = check_rig(Rig.load(rig), ports)
    if as_json:
        items = [item._asdict() | {"verdict": _VERDICTS[item.verdict]} for item in report.items]
        print_json({"verdict": "pass" if report.passed else "fail", **vars(report), "items": items})
    else:
        _print(report)
    raise typer.Exit(0 if report.passed else FAILED)


def _print(report: "Report") -> None:
    subjects = list(dict.fromkeys(item.subject for item in report.items))
    rows: list[list[str]] = []
    for subject in subjects:
        own = [item for item in report.items if item.subject == subject]
        rows += [
            [subject * (item is own[0]), item.check, item.verdict.replace("failed", "FAILED"), item.message]
            for item in own
        ]
    listing = table(["", "", "", ""], rows, justify="left")
    listing.show_header = False
    console().print(listing)
    failed, warned = (sum(item.verdict == verdict for item in report.items) for verdict in ("failed", "warning"))
    print(f"{f'{failed} failed' if failed else 'Passed'}, with {warned or 'no'} warning{'s' * (warned != 1)}.")

"""The `rtkin` command. Each subcommand imports what it needs when it runs, so that help comes at once."""

import importlib
import sys

import typer

from rtkin.errors import RtkinError

from .output import BAD_INPUT

_COMMANDS: tuple[str, ...] = (
    "demo",
    "init",
    "run",
    "csv",
    "excite",
    "identify",
    "sim",
    "scan",
    "check",
    "zero",
    "directions",
    "firmware",
    "synth",
    "size",
    "report",
    "workspace",
    "calibrate",
    "export",
)
"""Each is a module here with a function of the same name."""


def _application() -> typer.Typer:
    application = typer.Typer(
        help="Real-time control, simulation and drive sizing for gimbals and linkages.",
        epilog="Exit codes: 0 success, 1 a fault or a failed verdict, 2 bad input.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    application.callback()(lambda: None)
    for name in _COMMANDS:
        application.command()(getattr(importlib.import_module(f"{__name__}.{name}"), name))
    return application


def main() -> None:
    try:
        _application()(prog_name="rtkin")
    except Exception as error:
        from firmware_bridge import BridgeError

        if not isinstance(error, RtkinError | BridgeError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_code", BAD_INPUT))

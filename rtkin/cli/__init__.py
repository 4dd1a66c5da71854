"""The `rtkin` command. Each subcommand imports what it needs when it runs, so that --help is quick."""

import functools
import gc
import importlib
import io
import sys
import warnings
from collections.abc import Callable
from typing import Annotated, Any

import typer

from rtkin.availability import require_runtime
from rtkin.errors import InputError, RtkinError

from .output import BAD_INPUT

_COMMANDS = {
    "demo": "Drive a simulated gimbal at 1 kHz.",
    "init": "Write a starter rig and a motion.",
    "draw": "Draw a rig with its joints and links labelled.",
    "run": "Play a motion on a machine or the simulator.",
    "serve": "Operate a machine from a browser or other programs.",
    "release": "Switch off drives that are still holding position.",
    "csv": "Convert a recording to CSV.",
    "excite": "Write a motion for identification.",
    "identify": "Fit the payload and the friction to a run.",
    "sim": "Run a simulated machine on a pseudo-terminal.",
    "scan": "Find the drives on a serial port.",
    "check": "Check the ports, bus timing, drives and gains.",
    "zero": "Read the encoders' offsets at a known pose.",
    "directions": "Find a reversed or swapped drive.",
    "tune": "Measure the drives, and choose their gains and filters.",
    "firmware": "Write the C library for a drive board.",
    "synth": "Design a linkage for a spec.",
    "size": "Check the motors and gears against a duty.",
    "optimise": "Find the motion that needs the least torque.",
    "report": "Write an HTML page about a recording.",
    "workspace": "Map the directions that a gimbal can point in.",
    "calibrate": "Fit a gimbal's pointing to measured directions.",
    "export": "Write a MuJoCo model, or a drawing of the links.",
    "import_": "Make a rig from an MJCF or URDF model.",
}
"""Each is a module here with a function of the same name, and has this line in the list of commands."""

_NEED_RUNTIME = {"check", "demo", "directions", "release", "run", "scan", "serve", "sim", "tune", "zero"}
"""The commands that use drives or the simulator. The others work without Linux and without the C extensions."""


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"rtkin {version('rtkin')}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version and exit.", callback=_show_version, is_eager=True)
    ] = False,
    modules: Annotated[
        list[str] | None,
        typer.Option("--import", metavar="MODULE", help="Import this module first, for a custom mechanism."),
    ] = None,
) -> None:
    """Options that come before the command."""
    for module in modules or ():
        try:
            importlib.import_module(module)
        except (ImportError, TypeError, ValueError) as error:
            raise InputError(f"--import: {error}; install the module or put its folder on PYTHONPATH") from None


def _with_runtime_check(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def checked(**options: Any) -> None:
        require_runtime(f"`rtkin {command.__name__}`")
        command(**options)

    return checked


def _application() -> typer.Typer:
    application = typer.Typer(
        help="Real-time control, simulation and drive sizing for gimbals and linkages.",
        epilog="Exit codes: 0 success, 1 a fault or a failed verdict, 2 bad input.",
        add_completion=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    application.callback()(_options)
    for name, summary in _COMMANDS.items():
        function = getattr(importlib.import_module(f"{__name__}.{name}"), name)
        if name in _NEED_RUNTIME:
            function = _with_runtime_check(function)
        application.command(name.rstrip("_"), short_help=summary)(function)
    return application


def main() -> None:
    gc.set_threshold(50_000)  # imports make many objects that stay, and collecting among them only slows the start
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # not every locale has ° and ·
    warnings.formatwarning = lambda message, *where, **more: f"warning: {message}\n"
    try:
        _application()(prog_name="rtkin")
    except Exception as error:
        from firmware_bridge import BridgeError

        if not isinstance(error, RtkinError | BridgeError):
            raise
        print(f"error: {error}", file=sys.stderr)
        sys.exit(getattr(error, "exit_code", BAD_INPUT))

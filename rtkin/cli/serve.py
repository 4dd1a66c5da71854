"""rtkin serve"""

import contextlib
import dataclasses
import os
import re
import secrets
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import FileError, InputError
from rtkin.files.text import read_text

from . import protocols
from .output import FAILED, ForceOption, RigArgument, check_output, compile_progress
from .ports import open_ports
from .quantities import AtOption, positions
from .run import RecordOption

if TYPE_CHECKING:
    from rtkin import Rig
    from rtkin.serving.simulation import Simulation

_TOKEN = re.compile(r"[A-Za-z0-9._~-]{16,256}")
"""Characters that an address can hold as they are. Sixteen random ones cannot be guessed."""


def serve(
    rig: RigArgument,
    port: Annotated[
        list[str] | None,
        typer.Option(
            metavar="sim|DEVICE",
            help="In place of the rig's port. 'sim' starts the simulator. With several buses, repeat it as BUS=DEVICE.",
        ),
    ] = None,
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where the page and its API listen. Port 0 takes a free port.")
    ] = "127.0.0.1:0",
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="A name by which browsers reach this computer.")
    ] = None,
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Read the token from this file, and do not print it.")
    ] = None,
    disabled: Annotated[bool, typer.Option("--disabled", help="Do not switch the drives on at the start.")] = False,
    at: AtOption = None,
    home: Annotated[bool, typer.Option("--home", help="First home the drives that have a homing table.")] = False,
    record: RecordOption = None,
    recordings: Annotated[
        Path, typer.Option(metavar="FOLDER", help="Where the recordings that clients start are kept.")
    ] = Path(),
    force: ForceOption = False,
    rotctld: protocols.RotctldOption = None,
    mavlink: protocols.MavlinkOption = None,
    mavlink_role: protocols.RoleOption = None,
    mavlink_system: protocols.SystemOption = None,
    mavlink_component: protocols.ComponentOption = None,
    mavlink_location: protocols.LocationOption = None,
    ros: protocols.RosOption = False,
    ros_namespace: protocols.NamespaceOption = None,
    ros_network: protocols.NetworkOption = False,
) -> None:
    """Operate a machine from a browser, or from other programs. The first line printed is the page's address."""
    from rtkin.serving.addresses import host_and_port

    host, number = host_and_port(listen, "--listen")
    token = _read_token(token_file) if token_file else secrets.token_urlsafe(24)
    if port == ["lockstep"]:
        raise InputError("--port lockstep has no real time for clients to act in; give --port sim")
    if home and at:
        raise InputError("--home finds what --at states; give only one of them")
    if not recordings.is_dir():
        raise FileError(f"--recordings: the folder {recordings} does not exist; create it first")
    check_output(record, force, rig, token_file)
    options = {"role": mavlink_role, "system": mavlink_system, "component": mavlink_component}
    options["location"] = mavlink_location
    chosen = protocols.Protocols(rotctld, mavlink, options, ros, ros_namespace, ros_network)

    with contextlib.ExitStack() as stack:
        ports = stack.enter_context(open_ports(rig, port))
        import asyncio
        import logging

        from rtkin import Homing, Rig
        from rtkin.serving import server, website
        from rtkin.serving.admission import Admission
        from rtkin.serving.recordings import Recordings
        from rtkin.serving.routes import Routes
        from rtkin.serving.station import Station, log

        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
        machine, front_ends = chosen.prepare(Rig.load(rig))
        listener = stack.enter_context(website.listen(host, number))
        simulation = _simulation(ports, machine) if port == ["sim"] else None
        if home:
            print("Homing. Ctrl-C switches the drives off.", file=sys.stderr)
        with compile_progress():
            station = stack.enter_context(Station(machine, ports, start=Homing() if home else positions(machine, at)))
            files = Recordings(station.machine, recordings)
            routes = Routes(station, Admission(token, [host, *(allow_host or ())]), files, simulation)
        if record:
            files.start(record, force)

        def ready() -> None:
            print(website.page_address(listener) + ("" if token_file else f"?token={token}"), flush=True)
            if not website.is_private(listener):
                log.warning("warning: other computers can reach the page, and its traffic and token are not encrypted")
            log.info("Open that address in a browser. Ctrl-C ends the server.")

        asyncio.run(server.serve(station, routes, listener, front_ends, enable=not disabled, ready=ready))

    if machine.control.on_exit != "release" and station.machine.state.powered and not simulation:
        print(f"note: the drives go on holding; `rtkin release {rig}` switches them off", file=sys.stderr)
    if station.fault:
        raise typer.Exit(FAILED)


def _read_token(path: Path) -> str:
    token = read_text(path, 4096).strip()
    if not _TOKEN.fullmatch(token):
        raise FileError(f"{path}: a token is 16 to 256 letters, digits and ._~-; make one with `openssl rand -hex 16`")
    if os.stat(path).st_mode & 0o004:
        print(f"warning: every user of this computer can read the token; run `chmod 600 {path}`", file=sys.stderr)
    return token


def _simulation(bench: Any, rig: "Rig") -> "Simulation":
    from hil.scenario import _TYPES, _read_event
    from rtkin.serving.simulation import Simulation

    keys = {name: [field.name for field in dataclasses.fields(kind)] for name, kind in _TYPES.items()}
    return Simulation(bench, lambda table: _read_event(table, rig, "inject", "event"), keys)

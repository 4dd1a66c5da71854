"""rtkin zero"""

import math
from typing import Annotated

import typer

from .output import ForceOption, JsonOption, RigArgument, compile_progress, console, json_on_fault, print_json, table
from .ports import PortOption, open_ports
from .quantities import positions
from .rewriting import Destination, OutputOption, WriteOption


def zero(
    rig: RigArgument,
    port: PortOption = None,
    at: Annotated[
        list[str] | None,
        typer.Option(metavar="POSITION", help="Each drive's position, such as '0 deg'. Default: home."),
    ] = None,
    output: OutputOption = None,
    write: WriteOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Read the encoders' offsets with the machine fixed at a known pose. No drive is switched on."""
    destination = Destination(rig, output, write, force)
    with open_ports(rig, port) as ports, json_on_fault(as_json, zeros=None), compile_progress():
        from rtkin import Rig
        from rtkin.commissioning.zeroing import measure_zeros, with_zeros

        old = Rig.load(rig)
        zeros = measure_zeros(old, ports, positions(old, at))
    new = with_zeros(old, zeros)
    destination.save(old, new)
    if as_json:
        figures = {z.key: {"old_deg": math.degrees(z.old), "new_deg": z.new and math.degrees(z.new)} for z in zeros}
        print_json({"zeros": figures, "fault": None, "files": destination.files})
        return
    rows = [
        [z.key, f"{math.degrees(z.old):.3f}°", "incremental", "needs homing"]
        if z.new is None
        else [
            z.key,
            *(f"{math.degrees(angle):.3f}°" for angle in (z.old, z.new)),
            old.mechanism.inputs[z.drive].brief(z.shift),
        ]
        for z in zeros
    ]
    console().print(table(["key", "old", "new", "change in the joint's reading"], rows))
    destination.explain(old, new)

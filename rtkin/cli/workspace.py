"""rtkin workspace"""

import math
from pathlib import Path
from typing import Annotated

import typer

from .output import (
    ForceOption,
    JsonOption,
    RigArgument,
    check_output,
    compile_progress,
    console,
    print_json,
    table,
    written,
)


def workspace(
    rig: RigArgument,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The map to draw: .png, .svg or .pdf.")
    ] = None,
    counts: Annotated[
        int | None, typer.Option(metavar="N", help="Encoder counts per turn. Default: as in [simulation].")
    ] = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Map the directions that a gimbal can point in, with the conditioning and the resolution in each."""
    import numpy as np

    from rtkin.pointing import azimuth_elevation, map_workspace
    from rtkin.reports.workspace import save_workspace, still_format
    from rtkin.rig import Rig

    machine = Rig.load(rig)
    if output:
        still_format(output)
        check_output(output, force, rig)
    with compile_progress():
        found = map_workspace(machine, counts=counts)
    if output:
        save_workspace(found, output, title=machine.name, overwrite=force)
    azimuth, elevation = np.degrees(azimuth_elevation(found.centre.round(12) + 0.0))
    ranges = {
        "twist_range_deg": np.degrees(found.twist_range),
        "margin": found.margin,
        "condition": found.condition,
        "resolution_deg": np.degrees(found.resolution),
    }
    spreads = {name: np.percentile(values[found.reachable], [0, 50, 100]) for name, values in ranges.items()}
    if as_json:
        summary = {"home_azimuth_deg": azimuth, "home_elevation_deg": elevation, "solid_angle_sr": found.solid_angle}
        summary |= {"cone_deg": math.degrees(found.cone), "encoder_counts": found.counts}
        named = {name: dict(zip(("min", "median", "max"), each, strict=True)) for name, each in spreads.items()}
        print_json(summary | named | {"files": written(picture=output)})
        return
    print(f"At home the instrument points at azimuth {azimuth:.1f}°, elevation {elevation:.1f}°.")
    print(f"It reaches {found.solid_angle:.2f} sr, and everything within {math.degrees(found.cone):.0f}° of home.")
    print(f"The resolution is for encoders of {', '.join(map(str, found.counts))} counts.\n")
    rows = [[name, *(f"{value:.3g}" for value in each)] for name, each in spreads.items()]
    console().print(table(["", "min", "median", "max"], rows))
    print(f"\nWrote {output}" if output else "\nAdd -o map.png to draw it.")

"""A rig for other tools: MJCF for MuJoCo, and DXF or SVG outlines of a planar linkage's links."""

from pathlib import Path

from rtkin.errors import FileError, InputError
from rtkin.files.text import PathLike, check_free, write_text
from rtkin.rig import Rig

from .drawings import as_dxf, as_svg
from .mjcf import as_mjcf
from .plates import lay_out

__all__ = ["export"]

_DRAWINGS = {".dxf": as_dxf, ".svg": as_svg}


def export(
    rig: Rig, path: PathLike, *, hole: float | None = None, width: float | None = None, overwrite: bool = False
) -> list[str]:
    """Write the format that the name ends in: .xml, .dxf or .svg. Returns notes on what differs from the rig.

    `hole` is the holes' diameter and `width` that of the links in a drawing. By default they suit its size.
    """
    suffix = Path(path).suffix.lower()
    if suffix != ".xml" and suffix not in _DRAWINGS:
        raise FileError(f"{path}: this is not a format to export; end the name in .xml (MuJoCo), .dxf or .svg")
    check_free(path, overwrite)
    if not rig.mechanism.joints():
        raise InputError(f"{type(rig.mechanism).__name__} does not describe its joints; give it a joints() method")
    if suffix in _DRAWINGS:
        text, notes = _DRAWINGS[suffix](lay_out(rig, hole, width)), list[str]()
    elif hole is not None or width is not None:
        raise InputError("hole and width belong to a drawing; leave them out, or write a .dxf or .svg file")
    else:
        text, notes = as_mjcf(rig)
    write_text(path, text, overwrite)
    return notes

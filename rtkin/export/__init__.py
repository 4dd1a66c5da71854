"""Exports a rig to other tools: MJCF for MuJoCo, and DXF or SVG outlines of a planar linkage's links."""

from pathlib import Path

from rtkin.errors import FileError, InputError
from rtkin.files.text import PathLike, check_writable, write_text
from rtkin.rig import Rig

from .drawings import as_dxf, as_svg
from .mjcf import as_mjcf
from .plates import lay_out

__all__ = ["export"]

_DRAWINGS = {".dxf": as_dxf, ".svg": as_svg}


def export(
    rig: Rig, path: PathLike, *, hole: float | None = None, width: float | None = None, overwrite: bool = False
) -> list[str]:
    """Write a rig as a MuJoCo model, or its links as a drawing.

    Args:
        rig: The machine. Its mechanism must have `joints()`, and must be planar for a drawing.
        path: The file to write. Its extension selects the format: .xml (MJCF), .dxf or .svg.
        hole: The holes' diameter in a drawing, in m. By default it is chosen from the distance between holes.
        width: The links' width in a drawing, in m. The default is 2.5 times `hole`.
        overwrite: Whether an existing file may be replaced.

    Returns:
        Notes on how the file differs from the rig.

    Raises:
        FileError: If the extension is unknown, or the file exists or cannot be written.
        InputError: If the format cannot represent the mechanism, or `hole` and `width` do not fit.
    """
    suffix = Path(path).suffix.lower()
    if suffix != ".xml" and suffix not in _DRAWINGS:
        raise FileError(f"{path}: this format cannot be exported; end the name in .xml (MuJoCo), .dxf or .svg")
    check_writable(path, overwrite)
    if not rig.mechanism.joints():
        raise InputError(f"{type(rig.mechanism).__name__} does not describe its joints; give it a joints() method")
    if suffix in _DRAWINGS:
        text, notes = _DRAWINGS[suffix](lay_out(rig, hole, width)), list[str]()
    elif hole is not None or width is not None:
        raise InputError("hole and width apply only to drawings; leave them out, or write a .dxf or .svg file")
    else:
        text, notes = as_mjcf(rig)
    write_text(path, text, overwrite)
    return notes

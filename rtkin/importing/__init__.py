"""Imports a rig from another tool's model: MJCF, including closed loops, or URDF."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

from rtkin.errors import FileError, InputError
from rtkin.files.text import PathLike, read_text
from rtkin.rig import Rig

from .mjcf import read_mjcf
from .rig_text import as_rig
from .simplifying import simplify
from .urdf import read_urdf

__all__ = ["import_rig"]

_MAX_BYTES = 16 * 2**20
"""An arbitrary limit, so that a wrong file is refused quickly."""


def import_rig(
    path: PathLike,
    *,
    drives: Sequence[str] = (),
    pose: str | None = None,
    orientation: str | None = None,
    keyframe: str | None = None,
) -> tuple[Rig, list[str]]:
    """Read an MJCF or URDF file as a rig whose mechanism is a `Linkage`.

    Args:
        path: The file, of at most 16 MiB. Reading MJCF needs the `mujoco` package.
        drives: The names of the joints to drive, in order. The default is the joints that have an actuator. If there is
            no actuator and no loop, it is all hinges and slides.
        pose, orientation: The name of the link whose pose, or whose orientation, is the output. By default, the outputs
            are the drives' positions.
        keyframe: The name of the MJCF keyframe that becomes home. The default is the model's reference position.

    Returns:
        The rig, and notes on what was left out and which values are placeholders.

    Raises:
        FileError: If the file cannot be read, or the drives do not determine the model's motion.
        InputError: If both `pose` and `orientation` are given.
    """
    if pose and orientation:
        raise InputError("the output is either a pose or an orientation; give only one")
    text = read_text(path, _MAX_BYTES).lstrip()
    root = _parse(text, path)
    try:
        if root.tag == "robot" and keyframe:
            raise InputError("a URDF has no keyframes; leave the keyframe out")
        model = read_urdf(root) if root.tag == "robot" else read_mjcf(text, Path(path), keyframe)
        if link := pose or orientation:
            model.output = {"link": link, "kind": "pose" if pose else "orientation"}
        simplify(model, [drives] if isinstance(drives, str) else list(drives))
        return as_rig(model, Path(path).name), model.notes
    except InputError as error:
        raise FileError(f"{path}: {error}") from None


def _parse(text: str, path: PathLike) -> ElementTree.Element:
    if "<!ENTITY" in text:
        raise FileError(f"{path}: XML entities are not read; write their values in place")
    try:
        root = ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        remedy = "expand its macros with xacro first" if "xacro:" in text else "give an MJCF or a URDF file"
        raise FileError(f"{path}: this is not valid XML ({error}); {remedy}") from None
    if root.tag not in ("mujoco", "robot"):
        raise FileError(f"{path}: it begins with <{root.tag:.40}>; only MJCF (<mujoco>) and URDF (<robot>) are read")
    return root

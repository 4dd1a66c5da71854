"""A design as a still picture or an animation."""

import importlib
import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from rtkin.errors import FileError
from rtkin.files.text import PathLike, new_file, one_line
from rtkin.synthesis.design import Design

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Poser = Callable[[float], list[Any]]
"""Moves the drawn linkage to a drive angle, and returns the artists that move."""

_FORMATS = ("png", "svg", "pdf", "gif")
_FRAMES = 60

_SCENES: dict[str, str] = {
    "PlanarDesign": "planar",
    "RCRSDesign": "rcrs",
}
"""For each class of design, the module here whose `draw(figure, design)` draws it and returns a `Poser`."""


def picture_format(path: PathLike) -> str:
    suffix = Path(path).suffix.lower().lstrip(".")
    if suffix not in _FORMATS:
        raise FileError(f"{path}: this is not a supported picture format; end the name in .{', .'.join(_FORMATS)}")
    return suffix


def save_design(design: Design, path: PathLike, *, title: str = "", overwrite: bool = False) -> None:
    """Draw a synthesised linkage beside its task: as a still picture, or as an animation in a GIF.

    Args:
        design: One result of a function of `rtkin.synthesis`.
        path: A PNG, SVG, PDF or GIF file.
        title: Printed above the picture.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileError: If the suffix is unknown, or the file exists or cannot be written.
    """
    scene = next(_SCENES[cls.__name__] for cls in type(design).__mro__ if cls.__name__ in _SCENES)
    draw = importlib.import_module(f"{__package__}.{scene}").draw
    first = float(design.drive_positions[0])
    save_scene(lambda figure: draw(figure, design), first, _cycle(design), path, title, overwrite)


def save_scene(
    draw: Callable[["Figure"], Poser], still: Any, cycle: np.ndarray, path: PathLike, title: str, overwrite: bool
) -> None:
    """Write what `draw` draws, posed at `still` or, in a GIF, at each position of `cycle`."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    kind = picture_format(path)
    figure = Figure(figsize=(11, 5.5), dpi=80 if kind == "gif" else 120, layout="constrained")
    FigureCanvasAgg(figure)
    pose = draw(figure)
    if title:
        figure.suptitle(one_line(title)[:100], parse_math=False)
    moving = pose(still)
    with new_file(path, overwrite) as file:
        if kind == "gif":
            _animate(figure, pose, moving, cycle, file)
        else:
            figure.savefig(file, format=kind)


def _cycle(design: Design) -> np.ndarray:
    """Drive angles that loop: a turn, or the stroke there and back."""
    first, last = design.drive_positions[[0, -1]]
    low, high = np.clip([design.drive_positions.min(), design.drive_positions.max()], *design.drive_range)
    phase = np.linspace(0, math.tau, _FRAMES, endpoint=False)
    if design.runs_round:
        return first + math.copysign(1, last - first) * phase
    first, last = (low, high) if first < last else (high, low)
    return first + (last - first) * (1 - np.cos(phase)) / 2


def _animate(figure: "Figure", pose: Poser, moving: list[Any], angles: np.ndarray, file: BinaryIO) -> None:
    """Draw the background once, and only the moving artists for each frame."""
    from PIL import Image

    canvas: Any = figure.canvas
    for artist in moving:
        artist.set_animated(True)
    canvas.draw()
    background, frames = canvas.copy_from_bbox(figure.bbox), []
    for angle in angles:
        canvas.restore_region(background)
        for artist in pose(angle):
            figure.draw_artist(artist)
        frames.append(Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB"))
    palette = frames[0].quantize(255)
    first, *rest = (frame.quantize(palette=palette, dither=Image.Dither.NONE) for frame in frames)
    first.save(file, format="GIF", save_all=True, append_images=rest, duration=50, loop=0)

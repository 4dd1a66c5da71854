"""A gimbal's workspace as three maps: reach, conditioning and resolution."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from rtkin.errors import FileError
from rtkin.files.text import PathLike, new_file, one_line

from .pictures import picture_format

if TYPE_CHECKING:
    from rtkin.pointing import Workspace

_GRID = {"color": "0.35", "linewidth": 0.5, "alpha": 0.6}
_COMPASS = {0: "N", 90: "E", 180: "S", 270: "W"}


def still_format(path: PathLike) -> str:
    if (kind := picture_format(path)) == "gif":
        raise FileError(f"{path}: a map does not move; end the name in .png, .svg or .pdf")
    return kind


def save_workspace(workspace: "Workspace", path: PathLike, *, title: str = "", overwrite: bool = False) -> None:
    """Draw maps of a gimbal's reach, conditioning and resolution, as seen by the instrument at home.

    Args:
        workspace: The result of `rtkin.pointing.map_workspace`.
        path: A PNG, SVG or PDF file.
        title: Printed above the picture.
        overwrite: Whether an existing file may be replaced.

    Raises:
        FileError: If the suffix is unknown, or the file exists or cannot be written.
    """
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    kind = still_format(path)
    figure = Figure(figsize=(14, 6.6), dpi=110, layout="constrained")
    FigureCanvasAgg(figure)
    reach = f"Reach: {workspace.solid_angle:.2f} sr, and all of a {math.degrees(workspace.cone):.0f}° cone"
    counts = " / ".join(map(str, dict.fromkeys(workspace.counts)))
    panels = [
        (reach, np.degrees(workspace.twist_range), "range of twist [deg]", "viridis"),
        ("Conditioning", workspace.condition, "condition number of the Jacobian (1 is best)", "viridis_r"),
        (
            f"Resolution with {counts} counts",
            60 * np.degrees(workspace.resolution),
            "largest step [arcmin]",
            "viridis_r",
        ),
    ]
    if workspace.q.shape[-1] < 3:
        panels[0] = (reach, workspace.margin, "singularity margin", "viridis")
    edge = math.degrees(workspace.offsets[-1] + (workspace.offsets[1] - workspace.offsets[0]) / 2)
    for axes, (name, values, label, colours) in zip(figure.subplots(1, 3, sharey=True), panels, strict=True):
        image = axes.imshow(values, cmap=colours, origin="lower", extent=(-edge, edge, -edge, edge))
        figure.colorbar(image, ax=axes, label=label, location="bottom", shrink=0.85)
        _graticule(axes, workspace.centre, edge)
        axes.set(title=name, xlabel="right of home [deg]", xlim=(-edge, edge), ylim=(-edge, edge))
    figure.axes[0].set_ylabel("above home [deg]")
    heading = one_line(title)[:100]
    figure.suptitle(f"{heading}{': ' * bool(heading)}workspace, with azimuth and elevation in grey", parse_math=False)
    with new_file(path, overwrite) as file:
        figure.savefig(file, format=kind)


def _projected(centre: np.ndarray, azimuth: Any, elevation: Any) -> np.ndarray:
    """Degrees to the right of the centre and above it, for degrees of azimuth and elevation."""
    from rtkin.pointing.directions import angle_between, direction, level_axes

    sights = direction(np.radians(azimuth), np.radians(elevation))
    angle = angle_between(sights, centre)[..., None]
    offsets = np.degrees(sights @ level_axes(centre).T / np.sinc(angle / math.pi))
    return np.where(angle < math.radians(165), offsets, np.nan)


def _graticule(axes: Any, centre: np.ndarray, edge: float) -> None:
    labels = []
    for elevation in range(-60, 90, 30):
        axes.plot(*_projected(centre, np.linspace(0, 360, 361), elevation).T, **_GRID)
        spots = _projected(centre, np.arange(15, 360, 30), elevation)
        labels.append((spots[np.nanargmin(np.linalg.norm(spots, axis=1).round(6))], f"{elevation}°"))
    for azimuth in range(0, 360, 30):
        axes.plot(*_projected(centre, azimuth, np.linspace(-90, 90, 181)).T, **_GRID)
        if azimuth in _COMPASS:
            labels.append((_projected(centre, azimuth, 0), _COMPASS[azimuth]))
    backing = {"facecolor": "white", "alpha": 0.75, "pad": 1, "linewidth": 0}
    for spot, text in labels:
        if np.abs(spot).max() < 0.97 * edge:
            axes.text(*spot, text, ha="center", va="center", fontsize=8, bbox=backing)

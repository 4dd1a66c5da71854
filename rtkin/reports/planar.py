"""A planar design's picture: the linkage beside what it was asked to do."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from rtkin.mechanisms.planar.linkage import PlanarLinkage
from rtkin.mechanisms.results import GROUND
from rtkin.synthesis.design import Design
from rtkin.synthesis.dwell import DwellDesign
from rtkin.synthesis.function import FunctionDesign
from rtkin.synthesis.planar_design import PlacedDesign
from rtkin.synthesis.regions import PivotRegions, winds
from rtkin.synthesis.shapes import wrapped

from .pictures import Poser

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LINKS = ("#1f5fa8", "#3c4650", "#2a9d8f", "#8e5bb5", "#c2410c")
_WANTED, _TRACE, _GROUND = "#d62839", "#1f5fa8", "#9aa3ab"
_REGIONS = {"rocking": "#2a9d8f", "turning": "#e9a400"}
_MM = 1e3
_MOST_MARKS = 12
Placer = Callable[[np.ndarray], np.ndarray]


def draw(figure: "Figure", design: Design) -> Poser:
    panels = figure.subplot_mosaic([["scene", "task"], ["scene", "transmission"]], width_ratios=[3, 2])
    scene, task, transmission = panels["scene"], panels["task"], panels["transmission"]
    linkage, q = design.mechanism, _sweep(design)
    place: Placer = design.place if isinstance(design, PlacedDesign) else np.asarray
    pose_links = _linkage(scene, linkage, q, place)
    if isinstance(design, FunctionDesign):
        _function(task, design, q)
    elif isinstance(design, PlacedDesign):
        _placed(scene, task, design, q)
    elif isinstance(design, DwellDesign):
        _dwell(scene, task, design, q)
    transmission.plot(np.degrees(q), np.degrees(linkage.transmission_angle(q)), color=_TRACE)
    transmission.set(xlabel="crank [deg]", ylabel="transmission angle [deg]", ylim=(0, 92))
    transmission.set_title(f"Worst transmission angle {np.degrees(design.transmission_angle):.1f}°", fontsize=10)
    cursors = [axes.axvline(np.degrees(q[0]), color=_GROUND, linewidth=1) for axes in (task, transmission)]
    task.sharex(transmission)
    transmission.set_xlim(np.degrees(q[[0, -1]]))
    scene.set(xlabel="x [mm]", ylabel="y [mm]", aspect="equal")
    figure.legend(*scene.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False, fontsize=9)

    def pose(angle: float) -> list[Any]:
        shown = q[0] + (angle - q[0]) % linkage.period if design.runs_round else angle
        for cursor in cursors:
            cursor.set_xdata([np.degrees(shown)] * 2)
        return [*pose_links(angle), *cursors]

    return pose


def _sweep(design: Design) -> np.ndarray:
    """A turn with the prescribed positions in its middle, or else their stroke."""
    low, high = design.drive_positions.min(), design.drive_positions.max()
    spare = max(np.pi - (high - low) / 2, 0) if design.runs_round else 0.03 * (high - low)
    return np.linspace(max(low - spare, design.drive_range[0]), min(high + spare, design.drive_range[1]), 721)


def _linkage(axes: "Axes", linkage: PlanarLinkage, q: np.ndarray, place: Placer) -> Poser:
    """Draw what is fixed, and leave room for the whole motion."""
    outline, paths = linkage.outline(), _MM * place(linkage.joint_positions(q))
    for line in outline[GROUND]:
        axes.plot(*(_MM * place(line[:, :2])).T, color=_GROUND, linewidth=1, linestyle="--")
    fixed = paths[0, ~np.ptp(paths, axis=0).any(axis=-1)]
    axes.plot(*fixed.T, linestyle="", marker="^", markersize=14, color=_GROUND, zorder=4)
    axes.update_datalim(paths.reshape(-1, 2))
    bars = {
        link: axes.plot([], [], color=colour, linewidth=3, solid_capstyle="round", label=link, zorder=5)[0]
        for link, colour in zip(linkage.links, _LINKS, strict=False)
    }
    [hinges] = axes.plot([], [], "o", markerfacecolor="white", markeredgecolor="black", zorder=6)
    low, high = np.add(linkage.range_around(q.mean()), (1e-9, -1e-9))

    def pose(angle: float) -> list[Any]:
        for link, frame in linkage.frames(np.clip(angle, low, high)).items():
            points = np.vstack(outline[link]) @ frame.rotation.T + frame.origin
            bars[link].set_data(*(_MM * place(points[:, :2])).T)
        hinges.set_data(*(_MM * place(linkage.joint_positions(angle))).T)
        return [*bars.values(), hinges]

    return pose


def _function(axes: "Axes", design: FunctionDesign, q: np.ndarray) -> None:
    linkage, [output] = design.mechanism, design.mechanism.outputs
    factor, unit = output.units.factor, output.units.position.shown
    order = np.argsort(design.drive_positions)
    cranks, reached = design.drive_positions[order], linkage.forward(design.drive_positions[order], errors="nan")
    errors = reached - design.targets[order]
    errors = wrapped(errors) if output.unit == "rad" else errors
    axes.plot(np.degrees(q), factor * linkage.forward(q), color=_TRACE)
    few = len(cranks) <= 3 * _MOST_MARKS
    axes.plot(np.degrees(cranks), factor * (reached - errors), "o" if few else "--", color=_WANTED, label="wanted")
    axes.set_ylabel(f"{output.name} [{unit}]")
    axes.set_title(f"Largest error {round(factor * design.error, 9):.3g} {unit}", fontsize=10)
    axes.legend(frameon=False, fontsize=9)
    if len(cranks) > 3:
        twin = axes.twinx()
        twin.plot(np.degrees(cranks), factor * errors, "." if few else "-", color=_GROUND, linewidth=1)
        twin.set_ylabel(f"error [{unit}]", color="#5b646c")


def _placed(scene: "Axes", axes: "Axes", design: PlacedDesign, q: np.ndarray) -> None:
    trace, targets = _MM * design.trace(q), _MM * design.targets[:, :2]
    scene.plot(*trace.T, color=_TRACE, linewidth=1, label="coupler curve")
    scene.plot(*targets.T, "o", color=_WANTED, markersize=4, label="wanted", zorder=7)
    if design.targets.shape[1] == 3:
        angles = design.targets[:, 2]
        scene.quiver(*targets.T, np.cos(angles), np.sin(angles), color=_WANTED, width=0.005, scale=12, zorder=7)
        scene.margins(0.1)
    for number, target in enumerate(targets if len(targets) <= _MOST_MARKS else targets[:1], start=1):
        scene.annotate(str(number), target, xytext=(-4, 7), textcoords="offset points", color=_WANTED, fontsize=8)
    for index, (name, colour) in enumerate(zip("xy", _LINKS[::2], strict=False)):
        axes.plot(np.degrees(q), trace[:, index], color=colour, label=name)
        axes.plot(np.degrees(design.drive_positions), targets[:, index], "o", color=_WANTED, markersize=4)
    axes.set_ylabel("coupler point [mm]")
    axes.set_title(f"Largest error {round(_MM * design.error, 9):.3g} mm", fontsize=10)
    axes.legend(frameon=False, fontsize=9)


def _dwell(scene: "Axes", axes: "Axes", design: DwellDesign, q: np.ndarray) -> None:
    linkage, circle = design.mechanism, design.circle
    centre, resting = complex(*circle.centre), np.linspace(*circle.dwell, 100)
    scene.plot(*(_MM * linkage.base.coupler_point(q)).T, color=_TRACE, linewidth=1, label="coupler curve", zorder=3)
    scene.plot(*(_MM * linkage.base.coupler_point(resting)).T, color=_WANTED, linewidth=3, label="dwell", zorder=3)
    arc = _MM * (centre + linkage.output * np.exp(1j * np.linspace(*design.adjustment.directions, 100)))
    scene.plot(arc.real, arc.imag, color="black", linewidth=1.5, label="pivot's adjustment", zorder=3)
    scene.margins(0.12)
    scene.autoscale_view()
    scene.set_autoscale_on(False)  # the circle and the regions may reach far beyond the linkage
    ring = _MM * (centre + circle.radius * np.exp(1j * np.linspace(0, 2 * np.pi, 361)))
    scene.plot(ring.real, ring.imag, ":", color=_WANTED, linewidth=1, label="dwell circle")
    far = 3 * (abs(centre) + np.abs(scene.axis()).max() / _MM)
    _regions(scene, PivotRegions(linkage.base, circle), far, "exists", 0.18)
    _regions(scene, design.regions, far, f"≥ {np.degrees(design.regions.min_transmission):g}°", 0.4)

    axes.plot(np.degrees(q), np.degrees(linkage.forward(q)), color=_TRACE)
    axes.plot(np.degrees(resting), np.degrees(linkage.forward(resting)), color=_WANTED, linewidth=3)
    axes.set_ylabel("output [deg]")
    axes.set_title(f"Within {np.degrees(design.tolerance):g}° for {np.degrees(design.dwell):.1f}°", fontsize=10)


def _regions(axes: "Axes", regions: PivotRegions, far: float, bound: str, opacity: float) -> None:
    """Fill each run of neighbouring directions that meet a region."""
    directions = np.linspace(0, 2 * np.pi, 241)
    low, high = np.minimum(regions.interval(directions), far)
    near, outer = (complex(*regions.circle.centre) + distance * np.exp(1j * directions) for distance in (low, high))
    # Regions of the two kinds can touch at a point, so each direction is classed by itself.
    curve = regions.base.coupler_point(np.linspace(0, 2 * np.pi, 720)) @ [1, 1j]
    turning = winds(curve - np.nan_to_num(near + outer)[:, None] / 2)
    for kind, rays in (("turning", turning), ("rocking", ~turning)):
        runs = np.flatnonzero(np.diff(rays & (low < high), prepend=False, append=False)).reshape(-1, 2)
        for index, (start, end) in enumerate(runs):
            edge = _MM * np.append(near[start:end], outer[start:end][::-1])
            label = None if index else f"{kind} region, {bound}"
            axes.fill(edge.real, edge.imag, color=_REGIONS[kind], alpha=opacity, linewidth=0, label=label)

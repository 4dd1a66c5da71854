"""An RCRS design's picture: the linkage in 3D, and the path of its normal through the prescribed ones."""

from typing import Any

import numpy as np

from rtkin.synthesis.rcrs import RCRSDesign

from .pictures import Poser
from .solid import MM, draw_mechanism

_WANTED, _TRACE, _CURSOR = "#d62839", "#1f5fa8", "#9aa3ab"


def draw(figure: Any, design: RCRSDesign) -> Poser:
    panels = figure.subplot_mosaic(
        [["scene", "task"], ["scene", "transmission"]],
        width_ratios=[3, 2],
        per_subplot_kw={"scene": {"projection": "3d"}},
    )
    scene, task, transmission = panels["scene"], panels["task"], panels["transmission"]
    linkage, stops = design.mechanism, design.drive_positions
    low, high = np.clip(
        [stops.min(), stops.min() + 2 * np.pi if design.runs_round else stops.max()], *design.drive_range
    )
    q = np.linspace(low, high, 241)
    pose_links, arrow_length = draw_mechanism(scene, linkage, q), 0.6 * MM * max(abs(linkage.b), linkage.radius)

    def arrows(angles: Any, normals: np.ndarray) -> np.ndarray:
        coupler = linkage.frames(angles, errors="nan")["coupler"]
        start = MM * (coupler.origin + coupler.rotation[..., 0] * linkage.b / 2)
        return np.stack([start, start + arrow_length * normals], axis=-1)

    for number, arrow in enumerate(arrows(stops, design.normals), 1):
        if np.isfinite(arrow).all():
            scene.plot(*arrow, color=_WANTED, linewidth=1, label="prescribed normals" if number == 1 else None)
            scene.text(*arrow[:, 1], str(number), color=_WANTED, fontsize=9)
    (normal,) = scene.plot([], [], [], color=_WANTED, linewidth=3, marker="o", markersize=4, markevery=[1])

    for component, name, style, wanted in zip(
        linkage.normal(q).T, "xyz", ("-", "--", ":"), design.normals.T, strict=True
    ):
        task.plot(np.degrees(q), component, style, color=_TRACE, label=f"$n_{name}$")
        task.plot(np.degrees(stops), wanted, "o", color=_WANTED, markersize=4)
    task.set(ylabel="normal", ylim=(-1.05, 1.05))
    task.set_title(f"Largest error {np.degrees(np.nanmax(design.errors)).round(9):.3g}°", fontsize=10)
    task.sharex(transmission)
    transmission.plot(np.degrees(q), np.degrees(np.arcsin(linkage.margin(q))), color=_TRACE)
    transmission.set(xlabel="crank [deg]", ylabel="transmission angle [deg]", ylim=(0, 92))
    transmission.set_title(f"Worst transmission angle {np.degrees(design.transmission_angle):.1f}°", fontsize=10)
    cursors = [axes.axvline(np.degrees(low), color=_CURSOR, linewidth=1) for axes in (task, transmission)]
    figure.legend(loc="outside lower center", ncols=8, frameon=False, fontsize=9)

    def pose(angle: float) -> list[Any]:
        for cursor in cursors:
            cursor.set_xdata([np.degrees(low + (angle - low) % (2 * np.pi) if design.runs_round else angle)] * 2)
        normal.set_data_3d(*arrows(angle, linkage.normal(angle)))
        return [*pose_links(angle), normal, *cursors]

    return pose

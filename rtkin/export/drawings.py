"""Writes a sheet of plates as DXF or SVG at full scale. Cut lines and annotations are on separate layers."""

import io
import math
from xml.etree import ElementTree

import numpy as np

from .plates import Plate, Sheet, centre_lines

_CAPITALS = 0.72
"""The height of capital letters divided by the font size, typical of sans-serif fonts."""
_DXF_COLOURS = {"OUTLINES": 7, "HOLES": 1, "CENTRES": 5, "LABELS": 8}


def as_dxf(sheet: Sheet) -> str:
    from ezdxf import units, zoom
    from ezdxf.filemanagement import new

    document = new("R2010", units=units.MM)
    for layer, colour in _DXF_COLOURS.items():
        document.layers.add(layer, color=colour)
    space = document.modelspace()
    for plate in sheet.plates:
        points = [p for c in plate.corners for p in ((*c.start, math.tan(c.angle / 4)), (*c.end, 0.0))]
        points = [
            p for p, after in zip(points, points[1:] + points[:1], strict=True) if math.dist(p[:2], after[:2]) > 1e-9
        ]
        space.add_lwpolyline(points, "xyb", close=True, dxfattribs={"layer": "OUTLINES"})
        for centre in plate.holes:
            space.add_circle(centre.tolist(), sheet.hole / 2, dxfattribs={"layer": "HOLES"})
        for centre in plate.holes + plate.marks:
            space.add_point(centre.tolist(), dxfattribs={"layer": "CENTRES"})
        for start, end in centre_lines(sheet, plate):
            space.add_line(start.tolist(), end.tolist(), dxfattribs={"layer": "CENTRES"})
    for at, text in sheet.labels:
        space.add_text(_literal(text), height=sheet.text_height, dxfattribs={"layer": "LABELS", "insert": at.tolist()})
    zoom.window(space, (0, 0), sheet.size.tolist())
    document.write(stream := io.StringIO())
    return stream.getvalue()


def _literal(text: str) -> str:
    """Escape DXF's control codes, which begin with a backslash, a caret or two percent signs."""
    text = text.replace("\\", "\\U+005C").replace("^", "^ ")
    return text.replace("%", "%%%") if "%%" in text else text


def as_svg(sheet: Sheet) -> str:
    def xy(point: np.ndarray) -> tuple[str, str]:
        return f"{point[0]:.4f}", f"{sheet.size[1] - point[1]:.4f}"

    def contour(plate: Plate) -> str:
        arc = f"A {sheet.width / 2:.4f} {sheet.width / 2:.4f} 0 0 0"
        return "M " + " L ".join(" ".join([*xy(c.start), arc, *xy(c.end)]) for c in plate.corners) + " Z"

    def layer(name: str, colour: str, weight: float) -> ElementTree.Element:
        style = {"fill": "none", "stroke": colour, "stroke-width": f"{weight * sheet.text_height:.3g}"}
        return ElementTree.SubElement(root, "g", {"id": name, **style})

    width, height = (f"{side:.0f}" for side in sheet.size)
    page = {"width": f"{width}mm", "height": f"{height}mm", "viewBox": f"0 0 {width} {height}"}
    root = ElementTree.Element("svg", {"xmlns": "http://www.w3.org/2000/svg", **page})
    ElementTree.SubElement(root, "title").text = sheet.title
    outlines, holes = layer("outlines", "black", 0.1), layer("holes", "red", 0.1)
    centres = layer("centres", "blue", 0.04)
    for plate in sheet.plates:
        ElementTree.SubElement(ElementTree.SubElement(outlines, "path", d=contour(plate)), "title").text = plate.name
        for x, y in map(xy, plate.holes):
            ElementTree.SubElement(holes, "circle", cx=x, cy=y, r=f"{sheet.hole / 2:.4f}")
        for start, end in centre_lines(sheet, plate):
            ElementTree.SubElement(
                centres, "line", dict(zip(("x1", "y1", "x2", "y2"), xy(start) + xy(end), strict=True))
            )
    font = {"font-family": "sans-serif", "font-size": f"{sheet.text_height / _CAPITALS:.3g}", "fill": "#555"}
    labels = ElementTree.SubElement(root, "g", {"id": "labels", **font})
    for at, text in sheet.labels:
        ElementTree.SubElement(labels, "text", dict(zip("xy", xy(at), strict=True))).text = text
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, encoding="unicode") + "\n"

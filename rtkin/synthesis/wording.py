"""A table of ranked designs, for the terminal and for the report."""

from typing import Any

from .design import Designs

_SHOWN = 5
"""Each design is one column, so more would make the table too wide for a terminal."""
_UNITS = {"_deg": "°", "_mm": " mm", "_nm": " N·m"}


def design_table(designs: Designs[Any], chosen: int) -> tuple[list[str], list[list[str]]]:
    """The headers and rows for the best designs and for the `chosen` one. Ranks count from 1."""
    ranks = [rank for rank in range(1, len(designs) + 1) if rank <= _SHOWN or rank == chosen]
    shown = [designs[rank - 1] for rank in ranks]
    figures, rows = [design.figures() for design in shown], []
    for name in dict.fromkeys(name for each in figures for name in each):
        suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
        unit = _UNITS.get(suffix, "")
        values = [f"{round(each[name], 9) + 0.0:.5g}{unit}" if name in each else "" for each in figures]
        rows.append([name.removesuffix(suffix).replace("_", " "), *values])
    rows.append(["full turn", *("yes" if design.full_turn else "no" for design in shown)])
    rows.append(["defects", *(", ".join(defect.kind for defect in design.defects) or "none" for design in shown)])
    return [f"design (of {len(designs)})", *map(str, ranks)], rows

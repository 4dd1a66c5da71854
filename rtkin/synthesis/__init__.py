"""Dimensional synthesis: find linkages that make a given motion.

Every design is checked by running its mechanism through the prescribed positions. Angles are in radians. Lengths may be
in any one unit, but `rig_for`, a `Duty` and the figures in messages need metres.

Every planar task takes these keyword arguments. Points are (x, y) in the task's frame.

- `pivots`: A fixed point or a region for any pivot, by its letter: `{"A": (0, 0), "D": [(0.1, 0), (0.2, 0.05)]}`.
  A region is two opposite corners of a rectangle, a convex polygon, or `{"centre": (x, y), "radius": r}`.
  A moving pivot must be in its region at the first prescribed position.
- `keep_out`: A list of regions that no link may enter.
- `link_width`: The width of the links, for `keep_out` and for a design's `interference`.
- `duty`: A `Duty`. The designs are then optimised and ranked by the torque at their crank.
- `effort`: How long to search, from 0 to 100 times the default. With 0, only `start` is refined.
- `seed`: The seed of the random numbers. The same arguments always give the same designs.
- `start`: A linkage or a design of your own, as one more starting point of the search.
"""

from typing import TYPE_CHECKING

from rtkin.lazy import lazy_getattr

# Each name is imported on first use, so that one kind of synthesis does not load the others.
_MODULES = {
    "Bars": "bars",
    "Defect": "design",
    "Design": "design",
    "Designs": "design",
    "PivotRegions": "regions",
    "dwell_circle": "regions",
    "dwell_six_bar": "dwell",
    "four_bar_function": "function",
    "four_bar_guidance": "guidance",
    "four_bar_path": "path",
    "load_spec": "spec",
    "rcrs_from_normals": "rcrs",
    "rig_for": "rigs",
    "slider_crank_function": "function",
    "Duty": "duty",
    "four_bar_quick_return": "quick_return",
    "slider_crank_quick_return": "quick_return",
    "driving_dyad": "driving",
    "sphere_points": "sphere",
}
__all__ = sorted(_MODULES)

if TYPE_CHECKING:
    from .bars import Bars as Bars
    from .design import Defect as Defect
    from .design import Design as Design
    from .design import Designs as Designs
    from .driving import driving_dyad as driving_dyad
    from .duty import Duty as Duty
    from .dwell import dwell_six_bar as dwell_six_bar
    from .function import four_bar_function as four_bar_function
    from .function import slider_crank_function as slider_crank_function
    from .guidance import four_bar_guidance as four_bar_guidance
    from .path import four_bar_path as four_bar_path
    from .quick_return import four_bar_quick_return as four_bar_quick_return
    from .quick_return import slider_crank_quick_return as slider_crank_quick_return
    from .rcrs import rcrs_from_normals as rcrs_from_normals
    from .regions import PivotRegions as PivotRegions
    from .regions import dwell_circle as dwell_circle
    from .rigs import rig_for as rig_for
    from .spec import load_spec as load_spec
    from .sphere import sphere_points as sphere_points


__getattr__ = lazy_getattr(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__

"""Lines of sight: geometry, the workspace, scan patterns and calibration. None of it needs a controller.

The world's X points east, Y north and Z up. Azimuth runs clockwise from north, seen from above.
"""

from .calibration import Calibration, Sightings, calibrate
from .directions import azimuth_elevation, direction
from .instrument import Instrument
from .scans import Cone, Raster, Spiral
from .workspace import Workspace, map_workspace

__all__ = [
    "Calibration",
    "Cone",
    "Instrument",
    "Raster",
    "Sightings",
    "Spiral",
    "Workspace",
    "azimuth_elevation",
    "calibrate",
    "direction",
    "map_workspace",
]

"""The MAVLink gimbal protocol, version 2: as a gimbal manager, or as a gimbal device under an autopilot.

Only `settings` can be imported without pymavlink.
"""

import contextlib
from collections.abc import AsyncIterator

from rtkin.serving.station import Station

from .settings import MavlinkSettings

__all__ = ["MavlinkSettings", "serve_mavlink"]


@contextlib.asynccontextmanager
async def serve_mavlink(station: Station, settings: MavlinkSettings) -> AsyncIterator[str]:
    """Be a gimbal on a MAVLink connection.

    Args:
        station: An open station, whose rig has come from `settings.prepared`.
        settings: The connection and the gimbal's identity.

    Yields:
        The connection, with the port that was taken if it was 0.

    Raises:
        InputError: If the connection cannot be opened.
    """
    from .component import running

    async with running(station, settings) as connection:
        yield connection

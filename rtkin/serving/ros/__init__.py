"""A ROS 2 node, through the `rclpy` of the user's own installation. Only `node` imports it."""

import asyncio
import contextlib
import importlib
import os
import re
from collections.abc import AsyncIterator

from rtkin.errors import InputError
from rtkin.serving.station import Station

from .bridge import Bridge

__all__ = ["check_ros", "serve_ros"]

_NAMESPACE = re.compile(r"/?|/?[A-Za-z_]\w*(/[A-Za-z_]\w*)*/?", re.ASCII)
_LONGEST_NAMESPACE = 128
"""Characters. DDS allows about 250 for a whole topic name."""


def check_ros(namespace: str) -> None:
    """Raise `InputError` if the namespace is not valid, or ROS 2 cannot be imported."""
    if not _NAMESPACE.fullmatch(namespace) or len(namespace) > _LONGEST_NAMESPACE:
        raise InputError(
            f"--ros-namespace is {namespace!r:.80}; use letters, digits and underscores, such as /left_gimbal"
        )
    try:
        importlib.import_module(f"{__name__}.node")
    except ImportError as error:
        raise InputError(
            f"--ros needs ROS 2 ({str(error).splitlines()[0]}); source its setup.bash, "
            "and install rtkin for the Python version that it uses"
        ) from None


@contextlib.asynccontextmanager
async def serve_ros(station: Station, namespace: str = "", *, network: bool = False) -> AsyncIterator[str]:
    """Run the node.

    Args:
        station: An open station.
        namespace: Of the topics and services, and the prefix of the frames.
        network: Leave the discovery range as the environment sets it. Otherwise it is this computer only.

    Yields:
        The node's full name.

    Raises:
        InputError: As `check_ros`.
    """
    check_ros(namespace)
    from .node import RosNode

    if not network:
        # A sourced installation sets these to the whole subnet. The second is the name up to Humble.
        os.environ.update(ROS_AUTOMATIC_DISCOVERY_RANGE="LOCALHOST", ROS_LOCALHOST_ONLY="1")
    node = await asyncio.to_thread(RosNode, Bridge(station, namespace))
    try:
        yield node.name
    finally:
        await asyncio.to_thread(node.close)

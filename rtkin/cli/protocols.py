"""The options of `rtkin serve` for rotctld, MAVLink and ROS 2."""

import contextlib
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import InputError

if TYPE_CHECKING:
    from rtkin import Rig
    from rtkin.serving.server import FrontEnd
    from rtkin.serving.station import Station


def _option(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel="Protocols (these have no authentication)")


RotctldOption = Annotated[
    str | None, _option("Be a Hamlib rotator, for gpredict and SatNOGS. The usual port is 4533.", metavar="HOST:PORT")
]
MavlinkOption = Annotated[
    str | None,
    _option("Be a MAVLink gimbal on udpout:HOST:PORT, udpin:HOST:PORT or serial:DEVICE:BAUD.", metavar="CONNECTION"),
]
RoleOption = Annotated[
    str | None,
    _option(
        "'manager' for ground stations, or 'device' under an autopilot, to stabilise against its attitude. "
        "The default, 'auto', is a manager that gives way to an autopilot's.",
        metavar="ROLE",
    ),
]
SystemOption = Annotated[int | None, _option("The vehicle's system ID; 1 by default.", metavar="ID")]
ComponentOption = Annotated[int | None, _option("The gimbal's component ID; 154 by default.", metavar="ID")]
LocationOption = Annotated[
    str | None,
    _option("Where a fixed gimbal stands, to look at places: degrees, and metres above sea.", metavar="LAT,LON,ALT"),
]
RosOption = Annotated[bool, _option("Be a ROS 2 node, through the installed rclpy.", "--ros")]
NamespaceOption = Annotated[str | None, _option("For the node's topics, services and frames.", metavar="NAME")]
NetworkOption = Annotated[bool, _option("Let ROS nodes on other computers find the node.", "--ros-network")]


@dataclass(frozen=True)
class Protocols:
    """Each field is an option, or None if it was not given."""

    rotctld: str | None
    mavlink: str | None
    mavlink_options: dict[str, Any]
    ros: bool
    ros_namespace: str | None
    ros_network: bool

    def prepare(self, rig: "Rig") -> "tuple[Rig, list[FrontEnd]]":
        """The rig to open, and the front ends. Bad options raise `InputError` here, before any drive is touched."""
        from rtkin.serving.addresses import host_and_port
        from rtkin.serving.aiming import require_pointing
        from rtkin.serving.mavlink import MavlinkSettings, serve_mavlink
        from rtkin.serving.ros import check_ros, serve_ros
        from rtkin.serving.rotctld import serve_rotctld

        front_ends: list[FrontEnd] = []
        given = {name: value for name, value in self.mavlink_options.items() if value is not None}
        if self.rotctld is not None:
            host_and_port(self.rotctld, "--rotctld")
            require_pointing(rig, "--rotctld")
            front_ends.append(partial(_announced, "rotctld", partial(serve_rotctld, address=self.rotctld)))
        if self.mavlink is not None:
            settings = MavlinkSettings.parse(self.mavlink, **given)
            rig = settings.prepared(rig)
            front_ends.append(partial(_announced, "MAVLink", partial(serve_mavlink, settings=settings)))
        elif given:
            raise InputError(f"--mavlink-{next(iter(given))} needs a connection; add --mavlink udpout:HOST:PORT")
        if self.ros:
            check_ros(namespace := self.ros_namespace or "")
            node = partial(serve_ros, namespace=namespace, network=self.ros_network)
            front_ends.append(partial(_announced, "ROS node", node))
        elif self.ros_namespace is not None or self.ros_network:
            raise InputError("--ros-namespace and --ros-network need --ros")
        return rig, front_ends


@contextlib.asynccontextmanager
async def _announced(name: str, front_end: Callable[["Station"], Any], station: "Station") -> AsyncIterator[None]:
    from rtkin.serving.station import log

    async with front_end(station) as where:
        log.info("%s: %s", name, where)
        yield

"""The command line's MAVLink options, checked before anything is opened."""

import importlib.util
import re
from dataclasses import dataclass
from typing import NamedTuple, Self

from rtkin.errors import InputError, suggest
from rtkin.rig import Rig
from rtkin.serving.addresses import host_and_port
from rtkin.serving.aiming import require_pointing

from .frames import Place

ROLES = ("auto", "manager", "device")
_SERIAL = re.compile(r"(?:serial:(?://)?)?(?P<path>/.+?)(?:[:,](?P<baud>\d{1,8}))?")
_DEFAULT_BAUD = 115_200
"""The lowest usual rate that carries attitudes and setpoints at 50 Hz with room to spare."""
_AUTOPILOT_ATTITUDE = {"source": "program", "convention": "ned", "timeout": "200 ms", "bandwidth": "10 Hz"}
"""PX4 sends 20 attitudes a second, so this timeout allows for two lost ones. The bandwidth is half that rate."""


class Endpoint(NamedTuple):
    kind: str
    """"udpout", "udpin" or "serial"."""
    where: str
    """A host or a device."""
    number: int
    """A port or a baud rate."""


@dataclass(frozen=True)
class MavlinkSettings:
    """Make one with `parse`."""

    endpoint: Endpoint
    role: str
    system: int
    component: int
    location: Place | None

    @classmethod
    def parse(
        cls, connection: str, role: str = "auto", system: int = 1, component: int = 154, location: str | None = None
    ) -> Self:
        """Check the options.

        Args:
            connection: `udpout:HOST:PORT`, `udpin:HOST:PORT` or `serial:DEVICE:BAUD`. The host is loopback by default.
            role: "manager", "device", or "auto" for a manager that gives way to an autopilot.
            system: The vehicle's system ID.
            component: The gimbal's component ID.
            location: `LATITUDE,LONGITUDE,ALTITUDE` of a gimbal that stays in one place, in degrees and metres.

        Raises:
            InputError: If an option is not valid, or pymavlink is not installed.
        """
        if importlib.util.find_spec("pymavlink") is None:
            raise InputError("--mavlink needs pymavlink; install it with: pip install pymavlink")
        if role not in ROLES:
            raise InputError(f"--mavlink-role is {role!r:.40}; {suggest(role, ROLES)}")
        if not 1 <= system <= 255:
            raise InputError(f"--mavlink-system is {system}; give the vehicle's system ID, from 1 to 255")
        if not 7 <= component <= 255:
            raise InputError(f"--mavlink-component is {component}; give 7 to 255, usually 154 or 171 to 175")
        return cls(_endpoint(connection), role, system, component, None if location is None else _place(location))

    def prepared(self, rig: Rig) -> Rig:
        """The rig to open: one that takes its base's attitude from the autopilot, if it is to and has no IMU.

        Raises:
            InputError: If the rig cannot point.
        """
        require_pointing(rig, "--mavlink")
        if rig.base.attitude:
            return rig.edited({"base.attitude.convention": "ned"}) if rig.base.attitude.source == "program" else rig
        return rig.edited({"base.attitude": _AUTOPILOT_ATTITUDE}) if self.role == "device" else rig


def _endpoint(text: str) -> Endpoint:
    kind, _, address = text.partition(":")
    if kind in ("udpout", "udpin"):
        host, port = host_and_port(address.removeprefix("//"), "the address in --mavlink")
        if port or kind == "udpin":
            return Endpoint(kind, host, port)
    elif (match := _SERIAL.fullmatch(text)) and (baud := int(match["baud"] or _DEFAULT_BAUD)):
        return Endpoint("serial", match["path"], baud)
    raise InputError(
        f"--mavlink is {text!r:.80}; give udpout:HOST:PORT, udpin:HOST:PORT or serial:DEVICE:BAUD, "
        "such as udpout:127.0.0.1:14550"
    )


def _place(text: str) -> Place:
    try:
        place = Place(*map(float, text.split(",")))
    except (TypeError, ValueError):
        place = None
    if place is None or not place.is_valid:
        raise InputError(
            f"--mavlink-location is {text!r:.80}; give LATITUDE,LONGITUDE,ALTITUDE in degrees, and in metres "
            "above sea level, such as 47.3977,8.5456,488"
        )
    return place

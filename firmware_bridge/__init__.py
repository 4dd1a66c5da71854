"""Serial ports, drive protocols and the clock. It works with single axes, and knows nothing of mechanisms."""

from typing import TYPE_CHECKING, NoReturn

from .availability import missing_requirement
from .errors import BridgeError, DeviceError, NoReplyError, PortError, SettingsError

if TYPE_CHECKING or not missing_requirement():
    from .clock import Clock, SystemClock
    from .description import AxisInfo, AxisSettings, Capabilities, CycleTime, Device, LinkSettings, ServoFilter, Traffic
    from .drivers import PROTOCOLS, open_link
    from .link import Link
    from .port import Port, SerialPort
    from .records import ATTITUDE, COMMAND, FEEDBACK, DriveFault, LinkStatus, Mode
else:
    # The errors and the firmware's sources are there on every system. The other names say what they need.
    def __getattr__(name: str) -> NoReturn:
        if name in __all__:
            raise ImportError(f"{__name__}.{name} {missing_requirement()}")
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


__all__ = [
    "ATTITUDE",
    "COMMAND",
    "FEEDBACK",
    "PROTOCOLS",
    "AxisInfo",
    "AxisSettings",
    "BridgeError",
    "Capabilities",
    "Clock",
    "CycleTime",
    "Device",
    "DeviceError",
    "DriveFault",
    "Link",
    "LinkSettings",
    "LinkStatus",
    "Mode",
    "NoReplyError",
    "Port",
    "PortError",
    "SerialPort",
    "ServoFilter",
    "SettingsError",
    "SystemClock",
    "Traffic",
    "open_link",
]

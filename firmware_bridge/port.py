"""Byte streams that the C drivers can read and write without blocking."""

import contextlib
import errno
import os
import termios
from typing import Self

import serial

from ._native import ffi, lib
from .errors import MissingPortError, PortError

_NOT_A_PORT = "is not a serial port; name a device such as /dev/ttyUSB0"
_BUSY = "is in use by another program; stop that one first (`fuser {path}` names it)"
_MISSING = "does not exist; check the cable and look for the adapter in /dev/serial/by-id"
_REMEDIES = {
    errno.ENOENT: _MISSING,
    errno.ENODEV: _MISSING,
    errno.ENXIO: _MISSING,
    errno.EACCES: "cannot be opened by this user; join its group (usually dialout) and log in again",
    errno.EAGAIN: _BUSY,
    errno.EBUSY: _BUSY,
    errno.EISDIR: _NOT_A_PORT,
    errno.ENOTTY: _NOT_A_PORT,
}


class Port:
    """A byte stream that the C drivers can read and write without blocking.

    Many boards restart when opening their port raises DTR. `dtr_raised` says whether that has happened, and
    `boot_time` is how many seconds such a board is given to start.

    Args:
        address: The address of an `fb_port` struct.
        name: The port's name in messages.
        baud: Its baud rate.
        owner: An object that keeps the struct's memory alive.
    """

    boot_time = 2.5  # Arduino and ESP32 boards take up to 2 s
    dtr_raised = False

    def __init__(self, address: int, name: str, baud: int, owner: object = None) -> None:
        self.address = address
        self.name = name
        self.baud = baud
        self._owner = owner

    def close(self) -> None:
        """Close the port. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class SerialPort(Port):
    """A serial device or pseudo-terminal, 8N1, opened with an exclusive advisory lock.

    DTR stays high after closing, so that opening the port again does not restart an Arduino that is holding a load.

    Args:
        path: The device, such as `/dev/ttyUSB0`.
        baud: The baud rate.

    Attributes:
        low_latency: Whether the kernel's driver accepted low-latency mode.

    Raises:
        PortError: If the device is missing or busy, access is denied, or it cannot run at this baud rate.

    Args:
        path: The device, such as `/dev/ttyUSB0`.
        baud: The baud rate.

    Raises:
        PortError: If the device is missing, busy or not permitted, or cannot run at that rate.
    """

    def __init__(self, path: str | os.PathLike[str], baud: int) -> None:
        name = os.fspath(path)
        self._serial, self.dtr_raised = _open(name, baud)
        self.low_latency = False
        with contextlib.suppress(ValueError, OSError):
            self._serial.set_low_latency_mode(True)
            self.low_latency = True
        self._port = ffi.new("fb_fd_port *")
        lib.fb_fd_port_init(self._port, self._serial.fileno())
        super().__init__(int(ffi.cast("intptr_t", self._port)), name, baud)

    def close(self) -> None:
        self._port.fd = -1  # the number may be reused for another file
        self._serial.close()


def _open(path: str, baud: int) -> tuple[serial.Serial, bool]:
    """The open device, and whether it was set to drop DTR when closed."""
    if baud <= 0:
        raise PortError(f"{path}: the baud rate must be positive, not {baud}")
    try:
        device = serial.Serial(path, baud, timeout=0, exclusive=True)
        attributes = termios.tcgetattr(device.fileno())
        attributes[-1][termios.VMIN] = 1  # tells "no bytes yet" from "unplugged"
        hung_up = bool(attributes[2] & termios.HUPCL)
        attributes[2] &= ~termios.HUPCL
        termios.tcsetattr(device.fileno(), termios.TCSANOW, attributes)
    except (ValueError, OverflowError) as error:
        raise PortError(f"{path} cannot run at {baud} baud; choose a rate that the adapter has") from error
    except (OSError, termios.error) as error:
        remedy = _REMEDIES.get(_error_number(error), "cannot be opened ({error}); replug the adapter")
        kind = MissingPortError if remedy == _MISSING else PortError
        raise kind(f"{path} " + remedy.format(path=path, error=error)) from error
    return device, hung_up


def _error_number(error: BaseException | None) -> int:
    """pyserial sometimes leaves the number on the error that it replaced."""
    while error is not None:
        if error.args and isinstance(error.args[0], int):
            return error.args[0]
        error = error.__context__
    return 0

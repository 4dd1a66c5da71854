"""Which MAVLink component is obeyed. To the station, all of them together are one client."""

import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import TypeVar

from rtkin.errors import InputError
from rtkin.serving.refusals import NotInControl, Stopped
from rtkin.serving.station import Station

Address = tuple[int, int]
"""A system ID and a component ID."""
NOBODY: Address = (0, 0)

SILENCE = 3.0
"""Seconds without a message after which the page or another protocol may take control: two lost heartbeats."""
PRIMARY_HOLD = 2.0
"""Seconds after the primary's last setpoint for which the secondary's are ignored, so that the two do not fight."""
_RETRACT_HOLD = 0.25
"""Seconds. While retracted, some versions of ArduPilot send a level attitude after each retract, which is ignored."""
_KEEP, _SENDER, _GIVE_UP = -1, -2, -3
T = TypeVar("T")


class Control:
    def __init__(self, station: Station, changed_hands: Callable[[], None]) -> None:
        """`changed_hands` is called when the last setpoint may have been replaced by a stop or by another client."""
        self._station, self._changed_hands = station, changed_hands
        self._client = station.join("MAVLink", silence=SILENCE)
        self._roles = NOBODY, NOBODY
        self._primary_at = self._manager_at = self._stowed_at = -math.inf

    @property
    def is_held(self) -> bool:
        """Whether MAVLink has the station's control."""
        return self._station.holder is self._client

    @property
    def has_manager(self) -> bool:
        """Whether an autopilot is sending setpoints."""
        return time.monotonic() - self._manager_at < SILENCE

    def roles(self) -> tuple[Address, Address]:
        """The primary and the secondary. A stop, a fault or a client of another kind takes the control from both."""
        if self._station.is_stopped(self._client) or self._station.holder not in (None, self._client):
            self._roles = NOBODY, NOBODY
            self._changed_hands()
        return self._roles

    def heard(self, sender: Address) -> None:
        if sender != NOBODY and sender in self._roles and self.is_held:
            self._client.heard()

    def submit(self, command: Callable[[], T]) -> Future[T]:
        return self._station.submit(self._client, command)

    def configure(self, sender: Address, parameters: Sequence[float], before_change: Callable[[], None]) -> None:
        """Carry out MAV_CMD_DO_GIMBAL_MANAGER_CONFIGURE. `before_change` may still command the machine.

        Raises:
            InputError: If a parameter is not an ID, -1, -2 or -3.
            NotInControl: If a client of another kind has control.
        """
        before = self.roles()
        after = _assigned(before[0], sender, parameters[:2]), _assigned(before[1], sender, parameters[2:])
        if after != before:
            before_change()
        if after == (NOBODY, NOBODY):
            self._station.release(self._client)
        else:
            self._take(after[0] if after[0] != NOBODY else after[1])
        if after != before:
            self._roles, self._primary_at = after, -math.inf

    def admit(self, sender: Address) -> None:
        """Raise `NotInControl` unless a manager is to obey this sender."""
        primary, secondary = self.roles()
        if sender == NOBODY or sender not in (primary, secondary):
            raise NotInControl(f"{sender[0]}/{sender[1]} is not in control of the gimbal")
        if sender == primary:
            self._primary_at = time.monotonic()
        elif time.monotonic() - self._primary_at < PRIMARY_HOLD:
            raise NotInControl("the primary controller is steering the gimbal")

    def admit_autopilot(self, autopilot: Address, stowed: int) -> bool:
        """Whether a device is to obey a setpoint, which `stowed` says is a retract or a neutral.

        An autopilot never stops streaming, so after a stop it is obeyed again only once the pilot has switched to
        retract or neutral. Until then this raises `Stopped`.
        """
        now, stowed_at = time.monotonic(), self._stowed_at
        switched = stowed and self._manager_at - stowed_at > _RETRACT_HOLD
        self._manager_at, self._stowed_at = now, now if stowed else stowed_at
        self.roles()
        if self._station.is_stopped(self._client) and not switched:
            raise Stopped("stopped: switch to retract and back to go on")
        if not self.is_held:
            self._take(autopilot)
        self._client.heard()
        return bool(stowed) or now - stowed_at > _RETRACT_HOLD

    def _take(self, address: Address) -> None:
        if not self.is_held:
            self._changed_hands()
        self._station.take(self._client)
        self._client.name = f"MAVLink {address[0]}/{address[1]}"


def _assigned(holder: Address, sender: Address, parameters: Sequence[float]) -> Address:
    """One role's holder after a configure command."""
    result = []
    for held, own, value in zip(holder, sender, parameters, strict=True):
        if value == _KEEP or math.isnan(value):
            result.append(held)
        elif value == _SENDER:
            result.append(own)
        elif value == _GIVE_UP:
            result.append(0 if holder == sender else held)
        elif value in range(256):
            result.append(int(value))
        else:
            raise InputError("an ID must be 0 to 255, or -1, -2 or -3")
    return (result[0], result[1]) if all(result) else NOBODY

"""The gimbal's MAVLink component: what it announces, whom it obeys, and how it answers commands."""

import asyncio
import contextlib
import importlib.metadata
import math
import re
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from rtkin.control.faults import Fault
from rtkin.errors import InputError, RtkinError
from rtkin.serving.rate_limit import RateLimit
from rtkin.serving.refusals import Cancelled, Refused
from rtkin.serving.station import Station, log

from . import setpoints
from .control import NOBODY, Address, Control
from .frames import Place
from .gimbal import Gimbal
from .link import Link, Message, open_link
from .settings import MavlinkSettings
from .vehicle import ATTITUDE_MESSAGES, Vehicle

_MANAGER_SETPOINTS = ("GIMBAL_MANAGER_SET_ATTITUDE", "GIMBAL_MANAGER_SET_PITCHYAW", "GIMBAL_MANAGER_SET_MANUAL_CONTROL")
_WANTED = {
    getattr(mavlink, f"MAVLINK_MSG_ID_{name}")
    for name in (
        *("HEARTBEAT", "COMMAND_LONG", "COMMAND_INT", "GLOBAL_POSITION_INT", "GIMBAL_DEVICE_SET_ATTITUDE"),
        *_MANAGER_SETPOINTS,
        *ATTITUDE_MESSAGES,
    )
}
_HEARTBEAT, _STATUS = mavlink.MAVLINK_MSG_ID_HEARTBEAT, mavlink.MAVLINK_MSG_ID_GIMBAL_MANAGER_STATUS
_ATTITUDE = mavlink.MAVLINK_MSG_ID_GIMBAL_DEVICE_ATTITUDE_STATUS
_INTERVALS = {_HEARTBEAT: 1.0, _STATUS: 0.2, _ATTITUDE: 0.1}
"""Seconds, as the protocol's guide recommends."""
_SHORTEST_INTERVAL = 0.02
_DEVICE_ID = 1
"""A component that is both manager and device numbers its gimbals from 1. A separate device gives 0."""
_ABOVE_SEA = (mavlink.MAV_FRAME_GLOBAL, mavlink.MAV_FRAME_GLOBAL_INT)
_ABOVE_HOME = (mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT, mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT)
_NOT_GIVEN = 2**31 - 1
"""What stands for NaN in the integers of a COMMAND_INT."""

Done = Callable[[BaseException | None], None]
"""Is called with a command's error, or with None once the loop has it."""


class _Unsupported(RtkinError):
    """This component does not have the command or the message, so a broadcast is left to the others."""


class Component:
    """All of its methods run in the event loop."""

    link: Link

    def __init__(self, station: Station, settings: MavlinkSettings, gimbal: Gimbal) -> None:
        self._station, self._settings, self._gimbal = station, settings, gimbal
        self._vehicle, self._control = Vehicle(station, settings.location), Control(station, self._changed_hands)
        self._manages = settings.role != "device"
        self._autopilot: Address = (settings.system, mavlink.MAV_COMP_ID_AUTOPILOT1)
        self._place: Place | None = None
        """The one that is being looked at."""
        self._started, self._intervals, self._texts = time.monotonic(), dict(_INTERVALS), RateLimit(1)
        self._last_text, self._last_text_at = "", -math.inf
        release = re.findall(r"\d+", importlib.metadata.version("rtkin"))[:3]
        self._version = int.from_bytes(bytes(int(part) % 256 for part in release), "little")

    # Sending

    async def stream(self) -> None:
        """Send the regular messages, for ever."""
        sent_at = dict.fromkeys(self._intervals, -math.inf)
        while True:
            for kind, interval in self._intervals.items():
                if (late := time.monotonic() - sent_at[kind] - interval) >= 0 and interval < math.inf:
                    sent_at[kind] = time.monotonic() - min(late, _SHORTEST_INTERVAL)
                    with contextlib.suppress(RtkinError):  # a device has no manager's status
                        self.link.send(self._message(kind))
            await asyncio.sleep(_SHORTEST_INTERVAL)

    def _message(self, kind: float) -> Message:
        now, gimbal = round((time.monotonic() - self._started) * 1e3) % 2**32, self._gimbal
        device = _DEVICE_ID if self._manages else 0
        if kind == _HEARTBEAT:
            state = mavlink.MAV_STATE_CRITICAL if self._station.fault else mavlink.MAV_STATE_ACTIVE
            return mavlink.MAVLink_heartbeat_message(
                mavlink.MAV_TYPE_GIMBAL, mavlink.MAV_AUTOPILOT_INVALID, 0, 0, state, 3
            )
        if kind == _ATTITUDE:
            q, rates, heading, failures = gimbal.attitude()
            if not (self._manages or self._control.has_manager):
                failures |= mavlink.GIMBAL_DEVICE_ERROR_FLAGS_NO_MANAGER
            flags = gimbal.flags | setpoints.VEHICLE_FRAME | mavlink.GIMBAL_DEVICE_FLAGS_ACCEPTS_YAW_IN_EARTH_FRAME
            return mavlink.MAVLink_gimbal_device_attitude_status_message(
                0, 0, now, flags, q, *rates, failures, heading, math.nan, device
            )
        if kind == mavlink.MAVLINK_MSG_ID_GIMBAL_DEVICE_INFORMATION:
            model = _text(self._station.rig.name, 31)
            return mavlink.MAVLink_gimbal_device_information_message(
                now, b"rtkin", model, b"", self._version, 0, 0, gimbal.capabilities, 0, *gimbal.ranges.flat, device
            )
        if kind == mavlink.MAVLINK_MSG_ID_GIMBAL_MANAGER_INFORMATION and self._manages:
            capabilities = gimbal.capabilities | mavlink.GIMBAL_MANAGER_CAP_FLAGS_CAN_POINT_LOCATION_GLOBAL
            return mavlink.MAVLink_gimbal_manager_information_message(now, capabilities, device, *gimbal.ranges.flat)
        if kind == _STATUS and self._manages:
            primary, secondary = self._control.roles()
            return mavlink.MAVLink_gimbal_manager_status_message(now, gimbal.flags, device, *primary, *secondary)
        raise _Unsupported

    def _warn(self, problem: object) -> None:
        """Tell the ground station and the log: at most once a second, and the same thing at most every 10 s."""
        text, now = str(problem), time.monotonic()
        if (text != self._last_text or now - self._last_text_at > 10) and self._texts.allows():
            self._last_text, self._last_text_at = text, now
            log.warning("MAVLink: %s", text)
            self.link.send(mavlink.MAVLink_statustext_message(mavlink.MAV_SEVERITY_WARNING, _text(text, 50)))

    # Receiving

    def receive(self, message: Message) -> None:
        sender, kind = (message.get_srcSystem(), message.get_srcComponent()), message.get_type()
        self._control.heard(sender)
        system, component = getattr(message, "target_system", 0), getattr(message, "target_component", 0)
        # An autopilot addresses its attitude to one gimbal, but it is as true for another.
        if kind not in ATTITUDE_MESSAGES and not (
            system in (0, self._settings.system) and component in (0, self._settings.component)
        ):
            return
        try:
            if kind in ("COMMAND_LONG", "COMMAND_INT"):
                self._command(message, sender)
            elif kind in _MANAGER_SETPOINTS:
                if self._manages and self._is_this_gimbal(message.gimbal_device_id):
                    self._control.admit(sender)
                    self._follow(setpoints.from_message(message, self._gimbal.ranges))
            elif sender == self._autopilot:
                self._from_autopilot(message)
        except RtkinError as error:
            self._warn(error)

    def _changed_hands(self) -> None:
        self._place = None
        self._gimbal.forget()

    def _is_this_gimbal(self, device: float) -> bool:
        return device in (0, _DEVICE_ID, self._settings.component) or math.isnan(device)

    def _from_autopilot(self, message: Message) -> None:
        if (kind := message.get_type()) in ATTITUDE_MESSAGES:
            self._vehicle.take_attitude(message)
        elif kind == "GLOBAL_POSITION_INT":
            self._vehicle.take_position(message)
            if self._control.roles() != (NOBODY, NOBODY) and self._place:
                self._look_at(self._place, self._report, nearest=True)
        elif kind == "GIMBAL_DEVICE_SET_ATTITUDE":
            setpoint = setpoints.from_message(message, self._gimbal.ranges)
            if self._manages and self._settings.role == "auto" and self._control.roles() == (NOBODY, NOBODY):
                self._manages = False
                advice = "" if self._station.rig.base.attitude else "; to stabilise, start with --mavlink-role device"
                log.warning("MAVLink: the autopilot is a gimbal manager, so this is now its device%s", advice)
            if not self._manages and self._control.admit_autopilot(self._autopilot, setpoint.stowed):
                self._follow(setpoint)

    def _follow(self, setpoint: setpoints.Setpoint) -> None:
        """Carry out a streamed setpoint. It has no acknowledgement, so one out of reach is met as nearly as can be."""
        if self._place or not (self._control.is_held and self._gimbal.is_repeat(setpoint)):
            self._apply(setpoint, self._report, nearest=True)

    def _apply(self, setpoint: setpoints.Setpoint, done: Done, *, nearest: bool) -> None:
        received, self._place = time.monotonic(), None
        self._submit(lambda: self._gimbal.apply(setpoint, received, nearest=nearest), done)

    def _look_at(self, place: Place, done: Done, *, nearest: bool) -> None:
        if (here := self._vehicle.place) is None:
            raise Refused("the gimbal's own position is not known")
        offset, velocity = here.offset_to(place), self._vehicle.velocity
        self._submit(lambda: self._gimbal.look_at(offset, velocity, nearest=nearest), done)

    def _submit(self, command: Callable[[], float | None], done: Done) -> None:
        def finished(future: asyncio.Future[Any]) -> None:
            done(error := future.exception())
            if error is None and (future.result() or 1.0) < 1:
                self._warn("the rate is limited, to stop within 0.3 s")

        asyncio.wrap_future(self._control.submit(command)).add_done_callback(finished)

    def _report(self, error: BaseException | None) -> None:
        if error and not isinstance(error, Cancelled):
            self._warn(error)

    # Commands

    def _command(self, message: Message, sender: Address) -> None:
        addressed = message.target_component == self._settings.component

        def acknowledge(error: BaseException | None) -> None:
            if not isinstance(error, _Unsupported):
                self._report(error)
            elif not addressed:
                return
            self.link.send(mavlink.MAVLink_command_ack_message(message.command, _result(error), 0, 0, *sender))

        parameters = [getattr(message, f"param{i}") for i in range(1, 5)]
        if message.get_type() == "COMMAND_INT":
            parameters += [*(math.nan if n == _NOT_GIVEN else n for n in (message.x, message.y)), message.z]
        else:
            parameters += [message.param5, message.param6, message.param7]
        try:
            if message.command == mavlink.MAV_CMD_REQUEST_MESSAGE:
                reply = self._message(parameters[0])
                acknowledge(None)
                self.link.send(reply)
            elif message.command == mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
                self._set_interval(*parameters[:2])
                acknowledge(None)
            elif message.command == mavlink.MAV_CMD_DO_PAUSE_CONTINUE and addressed and parameters[0] != 1:
                self._station.stop()
                acknowledge(None)
            else:
                self._manager_command(message, parameters, sender, acknowledge)
        except RtkinError as error:
            acknowledge(error)

    def _set_interval(self, kind: float, microseconds: float) -> None:
        if kind not in (_STATUS, _ATTITUDE):
            raise _Unsupported
        if not (microseconds in (-1, 0) or _SHORTEST_INTERVAL * 1e6 <= microseconds < math.inf):
            raise InputError(f"the shortest interval is {_SHORTEST_INTERVAL * 1e3:g} ms")
        self._intervals[int(kind)] = math.inf if microseconds < 0 else microseconds * 1e-6 or _INTERVALS[int(kind)]

    def _manager_command(self, message: Message, parameters: list[float], sender: Address, done: Done) -> None:
        command = message.command
        about_place = command in (mavlink.MAV_CMD_DO_SET_ROI_LOCATION, mavlink.MAV_CMD_DO_SET_ROI_NONE)
        known = command in (mavlink.MAV_CMD_DO_GIMBAL_MANAGER_CONFIGURE, mavlink.MAV_CMD_DO_GIMBAL_MANAGER_PITCHYAW)
        if not (self._manages and (known or about_place) and self._is_this_gimbal(parameters[0 if about_place else 6])):
            raise _Unsupported
        if command == mavlink.MAV_CMD_DO_GIMBAL_MANAGER_CONFIGURE:
            self._control.configure(sender, parameters[:4], before_change=self._end_place)
            done(None)
            return
        self._control.admit(sender)
        if command == mavlink.MAV_CMD_DO_GIMBAL_MANAGER_PITCHYAW:
            self._apply(setpoints.from_command(parameters), done, nearest=False)
        elif command == mavlink.MAV_CMD_DO_SET_ROI_LOCATION:
            place, before = self._read_place(message, parameters), self._place

            def looked(error: BaseException | None) -> None:
                if error and self._place is place:
                    self._place = before
                done(error)

            self._look_at(place, looked, nearest=False)
            self._place = place
        else:
            self._end_place()
            done(None)

    def _end_place(self) -> None:
        """Hold the present direction. Otherwise the aim would go on turning as the last position predicted."""
        if self._place:
            self._place = None
            self._submit(self._gimbal.rest, self._report)

    def _read_place(self, message: Message, parameters: list[float]) -> Place:
        latitude, longitude, altitude = parameters[4:]
        if message.get_type() == "COMMAND_INT":
            if message.frame not in _ABOVE_SEA + _ABOVE_HOME:
                raise InputError("the altitude must be above sea level or home")
            latitude, longitude = latitude * 1e-7, longitude * 1e-7
            altitude += self._vehicle.home_altitude if message.frame in _ABOVE_HOME else 0.0
        if not (place := Place(latitude, longitude, altitude)).is_valid:
            raise InputError("the place is not a valid position")
        return place


def _result(error: BaseException | None) -> int:
    if error is None:
        return mavlink.MAV_RESULT_ACCEPTED
    if isinstance(error, _Unsupported):
        return mavlink.MAV_RESULT_UNSUPPORTED
    if isinstance(error, InputError):
        return mavlink.MAV_RESULT_DENIED
    if isinstance(error, Fault | Cancelled) or not isinstance(error, RtkinError):
        return mavlink.MAV_RESULT_FAILED
    return mavlink.MAV_RESULT_TEMPORARILY_REJECTED


def _text(text: str, length: int) -> bytes:
    """MAVLink's strings are ASCII."""
    return text.replace("°", " deg").encode("ascii", "replace")[:length]


@contextlib.asynccontextmanager
async def running(station: Station, settings: MavlinkSettings) -> AsyncIterator[str]:
    """The body of `serve_mavlink`."""
    component = Component(station, settings, await asyncio.to_thread(Gimbal, station))
    link = component.link = open_link(
        settings.endpoint, (settings.system, settings.component), _WANTED, component.receive
    )
    streaming = asyncio.create_task(component.stream())
    try:
        yield link.name
    finally:
        streaming.cancel()
        link.close()

"""Slow moves of one drive at a time, with little torque, before the machine's position can be trusted.

Positions here are in the joints' units but count from where the jog began. The moves are too slow to need the
compiled loop: if Python pauses, the setpoints pause with it, and the devices' watchdogs stay armed.
"""

import contextlib
import dataclasses
import gc
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np

from firmware_bridge import COMMAND, AxisSettings, BridgeError, DriveFault, Mode
from firmware_bridge.compiled import NativeFault
from rtkin.control import shutdown
from rtkin.control.connecting.emergency import EmergencyStop
from rtkin.control.connecting.preparation import shaft_settings, usable_gains
from rtkin.control.connecting.wiring import Wiring
from rtkin.control.faults import EXPLANATIONS, Fault, FaultCode
from rtkin.control.loop.transmission import motor_scale, sensor_scale

_SHORTEST_STEP = 0.005
"""Python sends the setpoints, and keeps up with 200 Hz on a small computer."""
_LEAD = 0.7
"""Of the largest following error: how far a setpoint may run ahead of a joint that is held back."""
_PRESSING_TIME, _STANDING_TIME = 0.2, 1.0
"""A joint is blocked if it stands still at its torque limit for the first time, or at any torque for the second."""
_RAMP_TIME = 0.1
"""To reach the jog's speed. It is long enough that inertia needs little of the reduced torque."""
_SWITCH_ON_TIME = 0.25
"""For a bus servo to switch on and report that."""
_SUPPORT_TIME = 0.1
"""The feed-forward fades in with this time constant, so that it causes no bump."""
_DEVICE_SPEED = 3.0
"""A device's own speed limit, as a multiple of the jog's speed. It leaves room to catch up."""
_ENCODER_FAULTS: dict[int, FaultCode] = {
    NativeFault.STALLED: FaultCode.STALLED,
    NativeFault.ENCODER_JUMP: FaultCode.FEEDBACK_IMPLAUSIBLE,
    NativeFault.RUNAWAY: FaultCode.FOLLOWING_ERROR,
}


class Bounds(NamedTuple):
    """For each drive: the most torque at its shaft, the joint's speed, and its least and greatest travel."""

    torques: np.ndarray
    speeds: np.ndarray
    travel: np.ndarray


class Jog:
    """Entering the block enables the drives where they stand. An error switches them off; a normal exit does not."""

    def __init__(self, wiring: Wiring, bounds: Bounds, emergency: EmergencyStop) -> None:
        self.wiring, self.rig, self._emergency = wiring, wiring.rig, emergency
        self.torques, self._speeds, self._travel = bounds
        drives, control = self.rig.drives, self.rig.control
        self.dt = max(control.period, min(_SHORTEST_STEP, control.coast_time / 4))
        self.motors = np.array([wiring.motor_channel(i) for i in range(len(drives))])
        self.sensors = np.array([wiring.sensor_channel(i) for i in range(len(drives))])
        self._motor_gains = np.array([motor_scale(drive).gain for drive in drives])
        self._sensor_gains = np.array([sensor_scale(drive).gain for drive in drives])
        self._wraps = np.array([axis.wrap for axis in wiring.axes])
        self._commands = np.zeros(len(wiring.channels), COMMAND)
        self._silent = np.zeros(len(wiring.channels), int)
        self._velocity, self._efforts = np.zeros(len(drives)), np.zeros(len(drives))
        self.target = np.zeros(len(drives))
        self.time, self._held_back = 0.0, False
        self.support: Callable[[], np.ndarray] = lambda: np.zeros(len(drives))
        """Gives the joints' efforts to feed forward."""

    def __enter__(self) -> Self:
        self.wiring.check_rate()
        self.wiring.configure(self._settings(self.wiring.read()["position"][self.motors]))
        self.readings = self.wiring.read()
        self._origin = self._shafts = self.readings["position"].copy()
        self._efforts, self._deadline = self.support(), self.wiring.clock.now()
        with contextlib.ExitStack() as entered:
            if gc.isenabled():  # a full garbage collection can take longer than a watchdog
                gc.disable()
                entered.callback(gc.enable)
            shutdown.register(self._switch_off)
            entered.callback(shutdown.unregister, self._switch_off)
            entered.push(lambda kind, *_: self._switch_off() if kind else None)
            self.rest(_SWITCH_ON_TIME)
            self._entered = entered.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._entered.__exit__(*exception)

    @property
    def moved(self) -> np.ndarray:
        """By the motors' own encoders."""
        return (self._shafts - self._origin)[self.motors] / self._motor_gains

    @property
    def sensed(self) -> np.ndarray:
        """By the joints' encoders, where there are any."""
        return (self._shafts - self._origin)[self.sensors] / self._sensor_gains

    @property
    def efforts(self) -> np.ndarray:
        """The measured torques, referred to the joints; NaN if the drives do not report them."""
        return self.readings["torque"][self.motors] * self._motor_gains

    def resolution(self, i: int) -> float:
        return self.wiring.axes[self.sensors[i]].resolution / abs(self._sensor_gains[i])

    def step(self, i: int = 0, velocity: float = 0.0) -> None:
        """One cycle, in which drive `i` changes its speed toward `velocity` and the others hold."""
        if self._emergency.is_set:
            raise Fault(FaultCode.EMERGENCY_STOP, EXPLANATIONS[FaultCode.EMERGENCY_STOP], time=self.time)
        most = min(self._speeds[i] / _RAMP_TIME, self.rig.drives[i].max_acceleration) * self.dt
        speed = self._velocity[i] + min(max(velocity - self._velocity[i], -most), most)
        ahead = np.sign(velocity or speed) * (self.target[i] - self.moved[i])
        self._held_back = bool(ahead >= _LEAD * self.rig.drives[i].max_following_error)
        self._velocity[:] = 0.0
        self._velocity[i] = 0.0 if self._held_back else speed
        self.target += self._velocity * self.dt
        self._efforts += (self.support() - self._efforts) * self.dt / (self.dt + _SUPPORT_TIME)
        self._send()
        self._deadline = max(self._deadline + round(self.dt * 1e9), self.wiring.clock.now() + round(self.dt * 5e8))
        self.wiring.clock.sleep_until(self._deadline)
        self.time += self.dt
        self._receive()
        self._guard()

    def rest(self, seconds: float) -> None:
        """Come to a stop, and stay there."""
        while self._velocity.any():
            self.step(int(np.flatnonzero(self._velocity)[0]))
        for _ in range(math.ceil(seconds / self.dt)):
            self.step()

    def advance(self, i: int, velocity: Callable[[], float], distance: float, speed: float) -> Iterator[bool]:
        """Step a drive for as long as the caller goes on, yielding whether it is blocked.

        The time allowed is several times what `distance` takes at `speed`.
        """
        began, track = self.time, deque[float](maxlen=math.ceil(_STANDING_TIME / self.dt))

        def stands(seconds: float) -> bool:
            steps = math.ceil(seconds / self.dt)
            return len(track) >= steps and abs(track[-1] - track[-steps]) < 0.05 * speed * seconds

        while self.time - began < 5 * distance / speed + 3 * _STANDING_TIME:
            self.step(i, wanted := velocity())
            track.append(self.moved[i])
            pressing = np.sign(wanted) * self.efforts[i] >= 0.9 * self.torques[i] * self.rig.drives[i].reduction
            yield (pressing and stands(_PRESSING_TIME)) or (self._held_back and stands(_STANDING_TIME))
        self.fail(
            FaultCode.STALLED, i, f"is far too slow with {self.torques[i]:.3g} N m; allow more torque or less speed"
        )

    def go(self, i: int, to: float, each_step: Callable[[], object] = lambda: None) -> None:
        """Move a drive to a position."""
        speed = self._speeds[i]
        braking = min(speed / _RAMP_TIME, self.rig.drives[i].max_acceleration)

        def velocity() -> float:
            gap = to - self.target[i]
            return math.copysign(min(speed, math.sqrt(braking * abs(gap)), abs(gap) / (2 * self.dt)), gap)

        for blocked in self.advance(i, velocity, abs(to - self.target[i]), speed):
            each_step()
            if blocked:
                self.fail(
                    FaultCode.STALLED, i, f"is blocked at {self.torques[i]:.3g} N m; look for a collision or a brake"
                )
            if abs(to - self.target[i]) < 0.01 * speed * self.dt:
                break
        self.rest(0.0)

    @contextlib.contextmanager
    def holding(self) -> Iterator[None]:
        """Send setpoints from another thread, while this one waits for the operator."""
        done = threading.Event()

        def hold() -> None:
            with contextlib.ExitStack() as on_error:
                on_error.callback(self._switch_off)
                while not (done.is_set() or self.wiring.clock.virtual):  # a virtual clock stands still meanwhile
                    self.step()
                on_error.pop_all()

        with ThreadPoolExecutor(1, "rtkin jog") as pool:
            held = pool.submit(hold)
            try:
                yield
            finally:
                done.set()
            held.result()

    def fail(self, code: FaultCode, i: int, explanation: str) -> NoReturn:
        name = self.rig.mechanism.inputs[i].name
        raise Fault(code, f"drive {name} {explanation}", name, self.time)

    def _settings(self, shafts: np.ndarray) -> list[AxisSettings]:
        settings = []
        for i, (drive, gains) in enumerate(zip(self.rig.drives, usable_gains(self.wiring), strict=True)):
            low, high = np.sort(shafts[i] + self._motor_gains[i] * self._travel[i]).tolist()
            limits = {"min_position": low, "max_position": high, "max_torque": float(self.torques[i])}
            speed = min(_DEVICE_SPEED * self._speeds[i], 1.5 * drive.max_speed) * drive.reduction
            settings.append(dataclasses.replace(shaft_settings(self.rig, i, gains), max_speed=speed, **limits))
        return settings

    def _send(self) -> None:
        commands, motors, gains = self._commands, self.motors, self._motor_gains
        commands["mode"][motors], commands["valid_at"] = Mode.POSITION, self.wiring.clock.now()
        commands["position"][motors] = self._origin[motors] + gains * self.target
        commands["velocity"][motors], commands["torque"][motors] = gains * self._velocity, self._efforts / gains
        first = 0
        for link in self.wiring.links.values():
            link.send(commands[first : first + len(link.ids)])
            first += len(link.ids)

    def _receive(self) -> None:
        readings = np.concatenate([link.receive() for link in self.wiring.links.values()])
        fresh = (readings["samples"] != self.readings["samples"]) & np.isfinite(readings["position"])
        turns = np.rint((self._shafts - readings["position"]) / np.where(self._wraps, self._wraps, np.inf))
        self._shafts = np.where(fresh, readings["position"] + turns * self._wraps, self._shafts)
        self.readings, self._silent = readings, np.where(fresh, 0, self._silent + 1)

    def _guard(self) -> None:
        timeout = max(self.rig.control.feedback_time, 8 * self.dt)
        for k, (channel, reading) in enumerate(zip(self.wiring.channels, self.readings, strict=True)):
            if self._silent[k] * self.dt > timeout:
                self.fail(FaultCode.FEEDBACK_STALE, channel.drive, "sends no feedback; check its cable and power")
            if reading["fault"] and (channel.is_motor or reading["fault"] in (DriveFault.RESET, DriveFault.ENCODER)):
                reason = self.wiring.links[channel.bus].explain_fault(int(reading["vendor_code"]))
                found = _ENCODER_FAULTS if self.wiring.links[channel.bus].capabilities.timed_setpoints else {}
                code = found.get(int(reading["vendor_code"]), FaultCode.DRIVE_FAULT)
                self.fail(
                    code,
                    channel.drive,
                    f"{'is blocked' if code == FaultCode.STALLED else 'has stopped itself'}: {reason}",
                )
            if channel.is_motor and self.time > max(_SWITCH_ON_TIME, 20 * self.dt) and not reading["enabled"]:
                self.fail(FaultCode.DRIVE_FAULT, channel.drive, "is switched off and gives no reason")
        for i, lag in enumerate(self.target - self.moved):
            if abs(lag) > self.rig.drives[i].max_following_error:
                self.fail(
                    FaultCode.FOLLOWING_ERROR,
                    i,
                    f"does not follow with {self.torques[i]:.3g} N m; look for a collision, more load or friction "
                    "than the rig states, or a motor and an encoder that count in opposite directions",
                )

    def _switch_off(self) -> None:
        with contextlib.suppress(BridgeError):  # the error that led here says more
            self.wiring.disable()

"""One connection of a loop to its devices, from the handshake to switching off."""

import contextlib
import dataclasses
import math
import threading
import warnings
from collections import deque
from collections.abc import Callable

import numpy as np

from firmware_bridge import BridgeError, DeviceError, DriveFault, Mode
from rtkin.control.ending import fall_warning
from rtkin.control.faults import EXPLANATIONS, RUNAWAY, Fault, FaultCode, Phase, StateError
from rtkin.control.loop.layout import Order, Trip
from rtkin.control.loop.monitor import shortcomings
from rtkin.control.loop.tick import take_over
from rtkin.control.state import trim
from rtkin.control.status import Status, timing_and_tracking
from rtkin.errors import SafetyWarning
from rtkin.files.text import PathLike
from rtkin.mechanisms.contract import empty_memory
from rtkin.rig import Rig

from . import preparation
from .aimer import Aimer
from .compensator import Compensator
from .emergency import EmergencyStop
from .encoder_settings import start_checks
from .exchange import Mailbox, Ring, store
from .gains import gain_notes, servo_gains
from .locating import Start, locate
from .open_loop import assumed_drives, check_device_limits, open_loop_notes
from .precompiling import compile_loop
from .recorder import Recorder
from .runners import Lockstep, RealTime, paused
from .wiring import Ports, PortSource, Wiring, with_control, with_timeouts_for

_FAULT_HISTORY = 4.0
"""Seconds of telemetry that a `Fault` keeps: enough to show a typical move from its start."""
_RESTING_SETPOINTS = 5
"""Sent before the drives are left holding, so that a lost frame does not leave one with a moving setpoint."""
_UNREACHABLE = (FaultCode.LINK_LOST, FaultCode.FEEDBACK_STALE, FaultCode.DRIVE_RESET)
"""After these faults the drives may not answer, so a failure to switch them off is not a new error."""


class Connection:
    """Opens the ports, configures the drives, and starts the loop.

    The drives are off at first. With `keep_holding`, drives that already hold their position go on holding it.
    """

    def __init__(
        self,
        rig: Rig,
        ports: Ports,
        start: Start,
        emergency: EmergencyStop,
        record: PathLike | None,
        overwrite: bool,
        keep_holding: bool,
    ) -> None:
        compile_loop(rig)
        rig = with_timeouts_for(rig, ports)
        self._fall_warning = None if isinstance(ports, PortSource) else fall_warning(rig)
        self.rig, self.loop = rig, preparation.new_loop(rig)
        self.ring = Ring(self.loop)
        self.requests, self.overrides = Mailbox(self.loop.inbox.requests), Mailbox(self.loop.inbox.overrides)
        self._orders, self._recovered_at, self._fault_lock = 0, 0, threading.RLock()
        self._fault: Fault | None = None
        self._emergency = emergency
        self.signals: deque[object] = deque(maxlen=2)
        """References to the last test signals, whose memory the loop may still be reading."""
        self.recorder: Recorder | None = None
        with contextlib.ExitStack() as undo:
            self.wiring = Wiring(rig, ports)
            undo.callback(self.wiring.close)
            self.wiring.check_rate()
            check_device_limits(self.wiring)
            self._gains = preparation.usable_gains(self.wiring)
            uses_gains = any(link.capabilities.torque_feedforward for link in self.wiring.motor_links())
            self._gain_notes = gain_notes(rig) if uses_gains else []
            preparation.connect(self.loop, self.wiring)
            self.aimer = Aimer(rig, self.loop, self.wiring) if rig.aims else None
            self._compensator = Compensator(self.loop, self.wiring) if rig.compensates else None
            virtual = self.wiring.clock.virtual
            self.runner = (
                Lockstep(self.loop, self._housekeeping)
                if virtual
                else RealTime(self.loop, rig.control, self._housekeeping)
            )
            undo.callback(self.runner.close)
            locate(self.loop, self.wiring, start, emergency)
            self._warn(self._fall_warning, *self.wiring.assumptions.values())
            self._configure()
            if record is not None:
                truth = getattr(ports, "true_positions", None)  # only a simulator has it
                at_loop_times = truth and (lambda times: truth(times + self.loop.origin * 1e-9))
                self.recorder = Recorder(rig, self.ring, record, overwrite, virtual, at_loop_times)
                undo.callback(self.recorder.close, dict)
            if self._compensator:
                self._compensator.take_over(self.loop, self.wiring)
            self._take_over(keep_holding)
            self.loop.origin = self.loop.now + self.loop.period
            self.runner.resume()
            while not self.ring.count:
                self.runner.advance(1)
            undo.pop_all()

    def _configure(self) -> None:
        self.limited_rig = preparation.configure(self.loop, self.wiring, self._gains)

    def _warn(self, *messages: str | None) -> None:
        for message in filter(None, messages):
            warnings.warn(message, SafetyWarning, stacklevel=5)

    def _take_over(self, keep_holding: bool) -> None:
        readings = self.wiring.read()
        if (readings["fault"] == DriveFault.WATCHDOG).any():  # holding drives got no setpoints during the setup
            self.wiring.clear_faults()
            readings = self.wiring.read()
        take_over(self.loop, bool(readings["enabled"].any() and keep_holding))
        start_checks(self.loop, self.wiring, self._gains)
        self._emergency.attach(self.loop.inbox.emergency)

    def _housekeeping(self) -> None:
        self.fault()
        if self.recorder:
            self.recorder.keep_up()

    def wait_for(self, done: Callable[[np.ndarray], object], timeout: float = math.inf, ticks: int = 1) -> bool:
        """Check the latest sample every `ticks` ticks until `done` accepts it. False after `timeout` seconds."""
        deadline = self.wiring.clock.now() + timeout * 1e9
        while not done(self.ring.latest()):
            if self.wiring.clock.now() >= deadline:
                return False
            self.runner.advance(ticks)
        return True

    def order(self, order: Order, keep_holding: bool = False) -> Callable[[np.ndarray], bool]:
        """Tell the loop to enable or disable. The returned function says whether a sample shows that it has."""
        store(self.loop.inbox.keep_holding, keep_holding)
        self._orders += 1
        store(self.loop.inbox.order, word := 2 * self._orders + order)
        return lambda sample: bool(sample["order"] >= word)

    def await_switch_off(self) -> None:
        """Wait until every drive has answered that it is off, or raise `DeviceError`."""
        loop, since = self.loop, self.wiring.clock.now()
        motors = [loop.feedback[drive.motor.channel] for drive in loop.drives[: len(self.rig.drives)]]

        def unconfirmed() -> list[str]:
            joints = zip(self.rig.mechanism.inputs, motors, strict=True)
            return [joint.name for joint, motor in joints if motor.enabled or motor.sampled_at < since]

        if not self.wait_for(lambda sample: not (unconfirmed() or sample["powered"]), self.rig.control.watchdog_time):
            raise DeviceError(
                f"drive {', '.join(unconfirmed())} has not confirmed that it is off, and may still be powered; "
                "check the cable, or cut the motors' power"
            )

    def recover(self, start: Start) -> Callable[[np.ndarray], bool]:
        """Clear the fault here and on the devices, and order the loop to enable."""
        with paused(self.runner), self._fault_lock:
            self.fault()
            locate(self.loop, self.wiring, start, self._emergency, only_if_reset=True)
            if start is not None:
                self._warn(*self.wiring.assumptions.values())
            self._configure()
            if start is not None or not math.isfinite(self.loop.sample.margin):
                self.loop.memory = empty_memory()
            self._take_over(keep_holding=True)
            self.loop.trip, self.loop.phase, self._fault = Trip(0, 0, 0.0, 0.0), Phase.DISABLED, None
            self._recovered_at = self.ring.count
            return self.order(Order.ENABLE)

    def retune(self, rig: Rig) -> None:
        """Apply the gains, filters and bus options of a rig that differs only in those. The drives must be at rest."""
        rig = with_control(rig, **dict(self.rig.control))
        gains = servo_gains(rig)
        with paused(self.runner), self._fault_lock:
            self.rig = self.wiring.rig = rig
            self._gains = gains
            self._configure()
            self._take_over(keep_holding=self.loop.mode == Mode.POSITION)

    def fault(self) -> Fault | None:
        """The latched fault, or None. The first call after a fault saves the telemetry and traffic before it."""
        with self._fault_lock:
            if self._fault is None and self.ring.count > self._recovered_at and self.ring.latest()["fault"]:
                self._fault = self._explain(self.loop.trip)
                if self.recorder:
                    self.recorder.note(self._fault)
            return self._fault

    def _explain(self, trip: Trip) -> Fault:
        code, joint = FaultCode(trip.code), self.rig.mechanism.inputs[trip.drive]
        link = self.wiring.motor_links()[trip.drive]
        from_device = code == FaultCode.DRIVE_FAULT and trip.value
        runaway = code == FaultCode.FOLLOWING_ERROR and math.isnan(trip.value)
        explanation = (RUNAWAY if runaway else EXPLANATIONS[code]).format(
            drive=joint.name,
            value=trip.value,
            position=joint.show(float(f"{trip.value:.3g}")),
            speed=joint.show(float(f"{trip.value:.3g}"), "/s"),
            temperature=f"{trip.value:.0f} °C" if math.isfinite(trip.value) else "the limit of its rated torque",
            milliseconds=f"{1e3 * trip.value:.0f} ms",
            device=link.explain_fault(int(trip.value)) if from_device else "it is switched off and gives no reason",
        )
        fault = Fault(code, explanation, joint.name if trip.drive >= 0 else None, trip.time)
        fault.telemetry = self.history(_FAULT_HISTORY)
        fault.traffic = {name: link.traffic() for name, link in self.wiring.links.items()}
        return fault

    def history(self, seconds: float) -> dict[str, np.ndarray]:
        """The latest telemetry by column, as far back as `seconds` or as the ring buffer reaches."""
        count = self.ring.count
        wanted = math.ceil(min(seconds * self.rig.control.rate, self.ring.size))
        return trim(self.ring.read(count - wanted, count), self.rig.mechanism)

    def status(self) -> Status:
        notes = [*self.wiring.notes(), *(self.runner.granted.notes if self.runner.granted else ())]
        notes += open_loop_notes(self.wiring) + shortcomings(self.rig, self.loop) + self._gain_notes
        notes += [self._fall_warning] if self._fall_warning else []
        if self.recorder and self.recorder.problem:
            notes.append(self.recorder.problem)
        return Status(
            **timing_and_tracking(self.loop.statistics.copy(), len(self.rig.drives)),
            granted=self.runner.granted,
            links={name: link.statistics() for name, link in self.wiring.links.items()},
            dropped_samples=self.recorder.dropped if self.recorder else 0,
            notes=tuple(notes),
            assumed=assumed_drives(self.wiring),
        )

    def stopping_time(self) -> float:
        """A timeout for stopping, in seconds. It is generous, since torque limits can slow a stop."""
        drives = self.rig.drives
        return 2.0 + 4 * max(d.max_speed / d.max_acceleration + d.max_acceleration / d.jerk for d in drives)

    def close(self, keep_holding: bool) -> None:
        """Ramp to rest, and then switch off or leave the drives as they are. An interrupt skips the ramp."""
        with contextlib.ExitStack() as finish:
            if self.recorder:
                finish.callback(self.recorder.close, lambda: dataclasses.asdict(self.status()))
            finish.callback(self.wiring.close)
            finish.callback(self._leave_drives, keep_holding)
            finish.callback(self.runner.close)
            taken = self.order(Order.DISABLE, keep_holding)
            with contextlib.suppress(StateError):
                self.wait_for(lambda sample: taken(sample) and sample["phase"] != Phase.STOPPING, self.stopping_time())
                last = self.ring.count + _RESTING_SETPOINTS * keep_holding
                self.wait_for(lambda sample: self.ring.count >= last, self.stopping_time())

    def _leave_drives(self, keep_holding: bool) -> None:
        fault = self.fault()
        try:
            if not keep_holding or self.loop.mode == Mode.OFF:
                self.wiring.disable()
            elif self.loop.mode == Mode.POSITION:
                self._leave_holding()
        except BridgeError:
            if not (fault and fault.code in _UNREACHABLE):  # such a fault has reported it already
                raise

    def _leave_holding(self) -> None:
        if self.rig.control.stop_action != "hold":  # the drives' watchdogs take that action when the host stops sending
            self.wiring.rig = with_control(self.rig, stop_action="hold")
            self._configure()
        if not self.ring.latest()["qd_ref"].any():  # a drive that still moves needs its watchdog to stop
            self.wiring.leave_holding()

"""The interface through which a program runs a machine."""

import contextlib
import math
import warnings
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from firmware_bridge import Mode
from rtkin.errors import InputError, LimitError, RtkinError, SafetyWarning
from rtkin.estimation.results import Estimate, live_estimate
from rtkin.files.text import PathLike, check_writable
from rtkin.mechanisms.vectors import pad
from rtkin.motion.reference import Activity, Request
from rtkin.motion.timing import affordable_pace, checked_pace
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing.aims import Turn, turn_from
from rtkin.rig import Rig
from rtkin.rig.per_drive import squeezed

from . import shutdown, targets
from .channel import CommandChannel
from .connecting.connection import Connection
from .connecting.emergency import EmergencyStop
from .connecting.locating import Search, Start
from .connecting.wiring import Ports
from .ending import PARKING_PACE, park_position
from .faults import Fault, FaultCode, Phase, StateError
from .laws import ControlLaw
from .loop.layout import LAW_PARAMETERS, LawParameters, Order, Override
from .state import State, as_state
from .status import Status

_SETTLING_TIME = 0.3
"""The longest that `wait` waits for the servos after the reference has arrived. Friction may never let them settle."""


class Controller:
    """Runs a rig: `with Controller(rig, "/dev/ttyUSB0") as machine: ...`

    Entering the block compiles, connects, and enables the drives without moving them. Leaving it ramps to rest, and
    then does what the rig's `control.on_exit` says: switch off, go on holding, or park and switch off.

    A command returns at once, and replaces the one before it at the next tick. A refused command moves nothing, and
    the one before it goes on. Values are in SI units and radians. A target is the mechanism's output, or the drives'
    positions with `drives=True`. Besides the errors that it lists, each command raises `InputError` for a malformed
    argument, and `StateError` while the drives are disabled or the controller is not open. After a fault, commands
    and waits raise that `Fault` until `recover` is called.

    Args:
        rig: The machine.
        port: A serial device, a mapping of bus names to devices, or a simulator from `hil`. By default, the ports
            that the rig names.
        enable: Whether opening also enables the drives.
        record: The path of an MCAP file to which every tick is written.
        overwrite: Whether that file may replace an existing one.
        start: For encoders that do not know their position at power-up: the drives' positions, or a `Homing`.
    """

    def __init__(
        self,
        rig: Rig,
        port: Ports = None,
        *,
        enable: bool = True,
        record: PathLike | None = None,
        overwrite: bool = False,
        start: ArrayLike | Search | None = None,
    ) -> None:
        if not isinstance(rig, Rig):
            raise InputError(f"the first argument must be a Rig, not {type(rig).__name__}; use Rig.load(path)")
        self.rig, self._port, self._enable, self._record, self._overwrite = rig, port, enable, record, overwrite
        self._emergency = EmergencyStop()
        self._start = self._position(start)
        self._channel = CommandChannel()
        self._sleep_remainder = 0.0
        self._laws: list[tuple[ControlLaw, LawParameters]] = []

    def __enter__(self) -> Self:
        return self.open()

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        fault = self._channel.connection.fault() if self._channel.connection else None
        if error is None and fault and fault is not self._channel.reported and fault.code != FaultCode.EMERGENCY_STOP:
            raise fault

    def open(self) -> Self:
        """Compile, connect, and enable the drives if `enable` was set. A `with` block calls this.

        Returns:
            This controller.

        Raises:
            StateError: It is already open, or the drives cannot be enabled.
            FileError: The recording exists, or the rig does not fit the devices.
            firmware_bridge.BridgeError: A port cannot be opened, or a device does not answer.
            Fault: A guard has tripped during homing or enabling.
        """
        if self._channel.is_open:
            raise StateError("the controller is already open")
        if self._record is not None:
            check_writable(self._record, self._overwrite)
        keep_holding = self._enable or self.rig.control.on_exit != "release"
        try:
            connection = Connection(
                self.rig, self._port, self._start, self._emergency, self._record, self._overwrite, keep_holding
            )
        except Fault:
            self._emergency.clear()
            raise
        self._channel.attach(connection)
        shutdown.register(self.close)
        try:
            if self._enable or connection.loop.mode == Mode.POSITION:  # the drives were holding already
                self.enable()
        except BaseException:
            self.close()
            raise
        return self

    def close(self) -> None:
        """Ramp to rest, do what `control.on_exit` says, finish the recording and free the ports.

        A machine that should park but cannot, such as after a fault, is left holding. Closing twice does nothing.
        """
        with self._channel.lock, contextlib.ExitStack() as finish:
            if not (self._channel.is_open and self._channel.connection):
                return
            finish.callback(shutdown.unregister, self.close)
            finish.callback(self._emergency.clear)
            keep_holding = self.rig.control.on_exit != "release"
            try:
                if self.rig.control.on_exit == "park":
                    keep_holding = not self._park(self._channel.connection)
            finally:
                self._channel.is_open = False
                self._channel.connection.close(keep_holding)

    # Observing

    @property
    def state(self) -> State:
        """The measurements, the reference and the estimates at the latest tick. It can be read after closing."""
        return as_state(self._channel.opened().ring.latest(), self.rig.mechanism)

    @property
    def estimate(self) -> Estimate:
        """The payload and the drives' friction, estimated from the motion so far."""
        return live_estimate(self.rig, vars(self.state))

    @property
    def epoch(self) -> float:
        """The clock's reading in seconds when `State.time` was 0: `time.monotonic()`, or a lockstep simulator's."""
        return self._channel.opened().loop.origin * 1e-9

    @property
    def status(self) -> Status:
        """The timing, tracking error and bus statistics of the run so far."""
        return self._channel.opened().status()

    @property
    def fault(self) -> Fault | None:
        """The latched fault, or None. A fault that was never read here or raised is raised at the end of the block."""
        return self._channel.fault()

    def history(self, seconds: float = math.inf) -> dict[str, np.ndarray]:
        """The recent ticks.

        Args:
            seconds: How far to go back. The last 8 s are kept, and at most 32,768 ticks.

        Returns:
            Each field of `State` by name, as an array with time as its first axis.
        """
        return self._channel.opened().history(seconds)

    # The state machine

    def enable(self) -> None:
        """Switch the drives on, to hold their present position. It waits until they are on.

        Raises:
            StateError: The drives' feedback is too late, or they do not switch on.
            Fault: A fault is latched. Use `recover` instead.
        """
        with self._channel.lock:
            connection = self._channel.fault_free()
            if connection.ring.latest()["phase"] != Phase.ENABLED:
                self._await_power(connection, connection.order(Order.ENABLE))

    def disable(self) -> None:
        """Ramp to rest and switch the drives off, whatever `control.on_exit` says. A load that is not supported falls.

        A fault stays latched.

        Raises:
            firmware_bridge.DeviceError: A drive has not confirmed that it is off.
        """
        with self._channel.lock:
            connection = self._channel.running()
            taken = connection.order(Order.DISABLE)
            connection.wait_for(lambda sample: taken(sample) and sample["phase"] != Phase.STOPPING)
            connection.await_switch_off()

    def emergency_stop(self) -> None:
        """Latch a fault, and take the rig's `control.stop_action` at the next tick.

        It never waits, and is safe to call from any thread or signal handler.
        """
        self._emergency.set()

    def recover(self, start: ArrayLike | Search | None = None) -> None:
        """Clear the fault and enable again, from the measured state. No earlier target is resumed.

        Args:
            start: The drives' positions, or a `Homing`, if the encoders have lost them.

        Raises:
            StateError: An encoder has jumped, and `start` is not given.
            Fault: The cause is still there.
        """
        with self._channel.lock:
            connection = self._channel.running()
            self._emergency.clear()
            tick = connection.ring.count + 2  # a fault that is on its way is cleared too
            connection.wait_for(lambda sample: connection.ring.count > tick and sample["phase"] != Phase.STOPPING)
            if connection.fault():
                self._await_power(connection, connection.recover(self._position(start)))
            else:
                self.enable()

    # Commands

    def move(self, target: Any, *, drives: bool = False, pace: float = 1.0) -> None:
        """Go to a target in the least time that the limits and the motors' torque allow.

        Args:
            target: The mechanism's output: a rotation, a pose or coordinates.
            drives: Whether the target is the drives' positions instead.
            pace: Above 0 and at most 1. The move takes the least time divided by this.

        Raises:
            LimitError: The target, or the way to it, breaks a limit, the singularity margin or the motors' torque.
            KinematicError: The mechanism cannot reach the target.
        """
        here = self._channel.reference()
        goal = targets.drive_target(self.rig, target, drives, here)
        rig = self._channel.opened().limited_rig
        targets.check_way(rig, here, goal)
        paced = affordable_pace(rig, here, goal, checked_pace(pace))
        self._channel.send(Request(activity=Activity.MOVE, q=pad(goal), pace=paced, paced_for_torque=paced < pace))

    def stream(self, target: Any, velocity: ArrayLike | None = None, *, drives: bool = False) -> None:
        """Give the next of a series of targets, which may come at any rate.

        Without `velocity`, they are smoothed and followed about two of their intervals late, and the motion ends at
        the last one. With it there is no delay, and the motion stops after `control.stream_timeout` without a target.

        Args:
            target: As for `move`.
            velocity: The target's velocity, as for `rate`.
            drives: Whether both are the drives' instead of the output's.

        Raises:
            LimitError: The target breaks a limit, the singularity margin or the motors' torque.
            KinematicError: The mechanism cannot reach the target.
        """
        goal = targets.drive_target(self.rig, target, drives, self._channel.reference())
        request = Request(activity=Activity.STREAM, q=pad(goal), lifetime=self.rig.control.stream_timeout)
        if velocity is not None:
            speeds = targets.velocity(self.rig, velocity, drives)
            if not drives:
                q, rate = squeezed(goal), squeezed(speeds)
                speeds = self.rig.mechanism.inverse_motion(self.rig.mechanism.forward(q), rate, near=q).velocity
            limits = np.array([drive.max_speed for drive in self.rig.drives])
            request = request._replace(velocity=pad(np.clip(speeds, -limits, limits)))
        self._channel.send(request)

    def rate(self, velocity: ArrayLike, duration: float | None = None, *, drives: bool = False) -> None:
        """Move at a velocity, and stop short of any limit.

        While a `Pointer` stabilises an aim against a moving base, an angular velocity turns that aim, which stays
        stabilised. Drive velocities, or a pose's linear velocity, end the aim like any other command.

        Args:
            velocity: Of the output, per second. For an orientation it is the angular velocity in the base's axes. For
                a pose it is six numbers: that, and then the velocity of its origin.
            duration: Seconds for which it lasts unless it is renewed. By default `control.stream_timeout`.
            drives: Whether the velocity is the drives' instead.
        """
        lifetime = self.rig.control.stream_timeout if duration is None else targets.duration(duration, "duration")
        speeds = pad(targets.velocity(self.rig, velocity, drives))
        with self._channel.lock:
            aim = self._channel.aim_in_force()
            if aim and self.rig.base.attitude and not drives and not any(speeds[3:]):
                self._channel.send_aim(turn_from(aim, Turn(speeds[:3], lifetime=lifetime, in_base_axes=1)))
            else:
                request = Request(activity=Activity.RATE, velocity=speeds, of_output=not drives, lifetime=lifetime)
                self._channel.send(request)

    def play(self, motion: Trajectory | PathLike, *, pace: float = 0.25) -> None:
        """Check a trajectory, move to its start, and play it.

        A file's notes, such as a run-up that goes beyond its rows, are given as warnings.

        Args:
            motion: A `Trajectory`, or the path of a motion file.
            pace: Of the move to its start, as for `move`.

        Raises:
            LimitError: The trajectory, or the way to its start, breaks a limit, the margin or the motors' torque.
            FileError: The file cannot be read as a motion.
        """
        trajectory = motion if isinstance(motion, Trajectory) else Trajectory.load(self.rig, motion)
        for note in () if trajectory is motion else trajectory.notes:
            warnings.warn(f"{trajectory.source}: {note}", stacklevel=2)
        trajectory.check(rig := self._channel.opened().limited_rig)
        here, start = self._channel.reference(), trajectory.sample(trajectory.start).position
        targets.check_way(rig, here, start)
        paced = affordable_pace(rig, here, start, checked_pace(pace))
        request = Request(activity=Activity.PLAY, pace=paced, paced_for_torque=paced < pace)
        request = request._replace(segment_count=len(trajectory._segments))
        self._channel.send(request._replace(segments=trajectory._segments.ctypes.data), trajectory)

    def stop(self) -> None:
        """Come to rest as quickly as the limits allow, and hold the drives there. It does not raise after a fault.

        This also ends a control law and a `Pointer`'s aim. To stop an aim and keep stabilising, use `Pointer.stop`.
        """
        self._channel.stop()

    def apply_torque(self, torque: ArrayLike) -> None:
        """Command the joints' efforts directly. Call it again at every step.

        Without a new call for 20 ms, or four ticks if that is longer, the servos take over and stop the machine.

        Args:
            torque: One effort for each drive, at its joint: in N·m, or in N for a drive that slides.

        Raises:
            InputError: The drives have no torque mode.
        """
        efforts = pad(targets.vector(torque, "torque", len(self.rig.drives)))
        self._override(Override(torque=efforts, lifetime=self.rig.control.fresh_time))

    def use_law(self, law: ControlLaw, parameters: Sequence[float] = ()) -> np.ndarray:
        """Let a compiled control law give the efforts at every tick, until `stop`.

        Args:
            law: A function decorated with `@rtkin.ControlLaw`.
            parameters: The first values of its 64 parameters. The rest are 0.

        Returns:
            The parameters as an array that the law shares. Writing to it takes effect at the next tick.

        Raises:
            InputError: The drives have no torque mode, or the law returns too few torques.
        """
        if not isinstance(law, ControlLaw):
            raise InputError("the law must be compiled first; decorate it with @rtkin.ControlLaw")
        if len(self.rig.drives) > law.drives:
            raise InputError(f"the law returns {law.drives} torques, but the rig has {len(self.rig.drives)} drives")
        if len(parameters) > LAW_PARAMETERS:
            raise InputError(f"a law has at most {LAW_PARAMETERS} parameters, not {len(parameters)}")
        block = LawParameters(values=[*parameters, *[0.0] * (LAW_PARAMETERS - len(parameters))])
        self._laws.append((law, block))
        self._override(Override(law=law.address, parameters=block.address, lifetime=math.inf))
        return block.data["values"]

    # Waiting

    def wait(self, timeout: float | None = None) -> State:
        """Wait until the last command has finished and the drives have settled, for which it allows 0.3 s.

        Args:
            timeout: The longest wait for the command, in seconds. By default there is no limit.

        Returns:
            The state at the end.

        Raises:
            TimeoutError: The motion is still going on, and is not stopped by this.
            LimitError: The move has stopped short, because no way to its target keeps the limits.
        """
        connection = self._channel.fault_free()

        def over(sample: np.ndarray) -> bool:
            self._channel.fault_free()
            return bool(sample["finished"] >= connection.requests.count or sample["phase"] == Phase.DISABLED)

        if not connection.wait_for(
            over, math.inf if timeout is None else targets.duration(timeout, "timeout"), ticks=8
        ):
            raise TimeoutError(f"the motion is still going on after {timeout:g} s")
        arrived = connection.ring.latest()
        if arrived["blocked"] == connection.requests.count > 0:
            raise LimitError("the move has stopped short: no way to its target keeps the limits, margin and torque")
        limits = [drive.thresholds for drive in connection.loop.drives]
        close = [max(2 * limit.resolution, limit.following_error / 200) for limit in limits]
        count = len(self.rig.drives)
        connection.wait_for(
            lambda sample: (
                (sample["time"] - sample["age"][:count] >= arrived["time"]).all()
                and not (np.abs(sample["error"]) > close).any()  # NaN without an encoder
            ),
            _SETTLING_TIME,
        )
        self._channel.fault_free()
        return self.state

    def sleep(self, seconds: float) -> State:
        """Let time pass: on the wall clock, or in lockstep on the simulator's.

        Args:
            seconds: In lockstep it passes in whole ticks. The rest is added to the next call, so short sleeps add up.

        Returns:
            The state at the end.
        """
        connection = self._channel.fault_free()
        clock = connection.wiring.clock
        end = clock.now() + targets.duration(seconds, "seconds") * 1e9 + self._sleep_remainder
        while (ticks := round((end - clock.now()) / connection.loop.period)) > 0:
            connection.runner.advance(ticks)
            self._channel.fault_free()
        if clock.virtual:
            self._sleep_remainder = max(end - clock.now(), -connection.loop.period / 2)  # a stall is dropped
        else:
            clock.sleep_until(round(end))
        return self.state

    def step(self) -> State:
        """Wait for the next tick. Unlike the other waits it does not raise a fault, so that a stop can be watched.

        Returns:
            The state at that tick.
        """
        connection = self._channel.running()
        seen = connection.ring.count
        while connection.ring.count == seen:
            self._channel.running().runner.advance(1)
        return self.state

    def _park(self, connection: Connection) -> bool:
        """Whether the machine has arrived. After a fault or an emergency stop nothing moves."""
        if connection.fault() or connection.ring.latest()["phase"] != Phase.ENABLED:
            return False
        try:
            self.stop()
            self.wait(connection.stopping_time())
            self.move(squeezed(park_position(self.rig, self._channel.reference())), drives=True, pace=PARKING_PACE)
            self.wait()
        except (RtkinError, TimeoutError) as error:
            warnings.warn(f"the machine has not been parked, and is left holding: {error}", SafetyWarning, stacklevel=3)
            self._channel.reported = None  # a fault on the way is raised at the end of the block
            return False
        return True

    def _await_power(self, connection: Connection, taken: Any) -> None:
        def powered(sample: np.ndarray) -> bool:
            self._channel.fault_free()
            return taken(sample) and bool(sample["powered"])

        if not connection.wait_for(powered, 2.0 + connection.rig.control.feedback_time):
            connection.order(Order.DISABLE, self.rig.control.on_exit != "release")
            raise StateError("the drives' feedback comes too late to enable from; run `rtkin check`")

    def _position(self, start: ArrayLike | Search | None) -> Start:
        if start is None or isinstance(start, Search):
            return start
        return targets.vector(start, "start", len(self.rig.drives))

    def _override(self, override: Override) -> None:
        if not all(Mode.TORQUE in link.capabilities.modes for link in self._channel.enabled().wiring.motor_links()):
            raise InputError("these drives have no torque mode; stream positions to them instead")
        self._channel.send_override(override)


def channel_of(machine: Controller) -> CommandChannel:
    """The internal interface of a controller, for the other parts of rtkin."""
    return machine._channel

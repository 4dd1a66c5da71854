"""The one owner of a served machine. It decides who has control, and takes the commands of every front end."""

import itertools
import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from numpy.typing import ArrayLike

from rtkin.control import targets
from rtkin.control.connecting.aimer import compile_aiming
from rtkin.control.connecting.locating import Search
from rtkin.control.connecting.precompiling import start_compiling
from rtkin.control.connecting.wiring import Ports
from rtkin.control.controller import channel_of
from rtkin.control.faults import Fault, FaultCode, StateError
from rtkin.control.pointer import Pointer
from rtkin.motion.reference import Activity
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing.geometry import can_aim
from rtkin.rig import Rig

from . import jogging
from .checker import Checker
from .machine import ServedController
from .refusals import Cancelled, NotInControl, Stopped, TooFrequent

SILENCE = 2.0
"""Seconds without a message after which a client loses control. A rotator program sends about once a second."""
_MOST_WAITING = 64
"""Commands that may wait for their turn. Replaced ones are skipped quickly, so only a flood reaches this."""
_MOST_SLOW = 2
"""One slow command that is running, perhaps cancelled, and one that waits. Each can hold a whole uploaded file."""
_WATCH_INTERVAL = 0.05

log = logging.getLogger("rtkin.serve")
T = TypeVar("T")


@dataclass(eq=False)
class Client:
    """One program or page. Get it from `Station.join`."""

    id: int
    name: str
    """Text from outside: never treat it as markup."""
    silence: float
    stops_seen: int
    heard_at: float = field(default_factory=time.monotonic)

    def heard(self) -> None:
        """Note a sign of life. Commands do this by themselves."""
        self.heard_at = time.monotonic()


@dataclass(eq=False)
class _Job:
    client: Client
    moves: bool
    slow: bool
    started: bool = False
    cancelled: str = ""
    """The reason."""

    def cancel(self, reason: str) -> None:
        self.cancelled = self.cancelled or reason

    def raise_if_cancelled(self) -> None:
        if self.cancelled:
            raise Cancelled(f"the command was cancelled: {self.cancelled}")


class Station:
    """Shares one machine between clients: `with Station(rig, port) as station: ...`

    Any thread may call any method, and only entering and leaving the block can wait. Commands run on the station's
    own threads and return a `concurrent.futures.Future`; in the event loop, await `asyncio.wrap_future(future)`.
    A refusal is raised at once; the controller's own errors come through the future.

    A command takes control if nobody has it. After a stop or a fault, each client that was there must call `take`
    before it can command again, so that commands which were already on their way cannot undo the stop.

    Attributes:
        machine: Read `state`, `status` and `history` from it directly. Command it only inside `submit`.
        pointer: The same for pointing, and `feed_attitude` needs no control. None if the rig cannot point.
        fault: The latched fault, at most 50 ms old. Use this, because `machine.fault` waits during a recovery.
        stops: The number of stops and faults so far.
    """

    def __init__(self, rig: Rig, port: Ports, *, start: ArrayLike | Search | None = None) -> None:
        self.rig = rig
        self.machine = ServedController(rig, port, start=start)
        self.pointer: Pointer | None = None
        self.fault: Fault | None = None
        self.stops = 0
        self._holder: Client | None = None
        self._jobs: set[_Job] = set()
        self._emergency_stops = 0
        self._checker = Checker()
        self._ids = itertools.count(1)
        self._lock, self._fault_lock = threading.RLock(), threading.Lock()
        self._closing = threading.Event()
        self._quick, self._slow, self._stopper = (
            ThreadPoolExecutor(1, f"rtkin {name}") for name in ("commands", "slow commands", "stop")
        )

    def __enter__(self) -> Self:
        """Compile and connect. Drives that are off stay off until `machine.enable()` or `enable`."""
        start_compiling(self.rig)
        if points := can_aim(self.rig):
            compile_aiming(self.rig)
        self.machine.connect()
        try:
            self.pointer = Pointer(self.machine) if points else None
        except BaseException:
            self.machine.close()
            raise
        threading.Thread(target=self._watch, name="rtkin station", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Refuse further commands, and end as the rig's `control.on_exit` says. This waits for the machine."""
        with self._lock:
            if self._closing.is_set():
                return
            self._closing.set()
            self._cancel("the server is shutting down")
        self._quick.shutdown()
        self._slow.submit(self._checker.close)
        self._slow.shutdown(wait=False)
        self._stopper.shutdown()
        self.machine.close()
        self._note_fault()

    # Who has control

    def join(self, name: str, *, silence: float = SILENCE) -> Client:
        """A new client, which loses control after `silence` seconds without a command or `Client.heard`."""
        return Client(next(self._ids), name, silence, self.stops)

    @property
    def holder(self) -> Client | None:
        """The client that has control."""
        holder = self._holder
        return holder if holder and time.monotonic() - holder.heard_at <= holder.silence else None

    def is_stopped(self, client: Client) -> bool:
        """Whether this client must call `take` before it can command."""
        return client.stops_seen < self.stops

    def take(self, client: Client) -> None:
        """Take control, also after a stop. Call this only for a deliberate act of the user, never for a stream.

        Raises:
            NotInControl: If another client has control.
        """
        with self._lock:
            if (holder := self.holder) not in (None, client):
                raise NotInControl(f"{holder and holder.name!r} has control; wait, or stop the machine to free it")
            for job in self._jobs:
                if job.client is not client:
                    job.cancel(f"{client.name!r} has taken control")
            client.heard()
            self._holder, client.stops_seen = client, self.stops

    def release(self, client: Client) -> None:
        """Give up control if this client has it. Call this when it leaves. A move finishes; a jog times out."""
        with self._lock:
            if self._holder is client:
                self._holder = None
                for job in self._jobs:
                    if job.slow:  # it could start long after its client has gone
                        job.cancel("its client has given up control")

    # Stops, which need no control and are never refused

    def stop(self) -> None:
        """Come to rest and hold, cancel every command that has not reached the loop, and free the control.

        While the machine is parking at shutdown, this is an emergency stop.
        """
        with self._lock:
            self._revoke_control()
            self._cancel("the machine was stopped")
            if self._closing.is_set():
                self.machine.emergency_stop()
            elif not self.machine.try_to_stop():
                self._stopper.submit(self.machine.stop_if_open)

    def emergency_stop(self) -> None:
        """Take the rig's stop action at the next tick, and latch a fault. Otherwise like `stop`."""
        with self._lock:
            self._emergency_stops += 1
            self.machine.emergency_stop()
            self._revoke_control()
            self._cancel("the machine was stopped")

    # Commands

    def submit(self, client: Client, command: Callable[[], T], *, slow: bool = False) -> Future[T]:
        """Run a function that gives `machine` or `pointer` one motion command. It must not wait for the motion.

        A later motion command replaces this one if it has not started. A stop cancels it at any point before it
        reaches the loop. In both cases the future raises `Cancelled`.

        Args:
            client: Who commands.
            command: Called without arguments on another thread.
            slow: Set this if it can take over 50 ms. Later commands then overtake and cancel it. For a trajectory
                use `play`, because long work in this process delays stops.

        Raises:
            NotInControl: If another client has control.
            Stopped: If the client has not called `take` since the last stop or fault.
            TooFrequent: If too many commands are waiting.
        """
        return self._submit(_Job(client, moves=True, slow=slow), command)

    def play(self, client: Client, build: Callable[..., Trajectory], *arguments: Any) -> Future[Trajectory]:
        """Build and check a trajectory in another process, and play it. Otherwise this is like a slow `submit`.

        Args:
            client: Who commands.
            build: Called there as `build(rig, *arguments)`. It must be a function at the top level of a module.
            arguments: Anything that can be pickled.
        """
        job = _Job(client, moves=True, slow=True)

        def command() -> Trajectory:
            rig = channel_of(self.machine).enabled().limited_rig
            trajectory = self._checker.prepare(job.raise_if_cancelled, rig, build, *arguments)
            self.machine.play(trajectory)
            return trajectory

        return self._submit(job, command)

    def jog(self, client: Client, velocity: ArrayLike, *, drives: bool = False) -> Future[float]:
        """Move at a velocity, as `Controller.rate` does. Renew it every 0.1 s or sooner.

        The machine is at rest 0.3 s after the last call. The future gives the factor by which the velocity was
        reduced to make that possible.
        """
        received = time.monotonic()

        def command() -> float:
            rates = targets.velocity(self.rig, velocity, drives)
            speeds = rates if drives else jogging.drive_speeds(self.rig, channel_of(self.machine).reference(), rates)
            turns_aim = not drives and self.machine.state.activity == Activity.AIM
            scale, lifetime = jogging.limit_jog(self.rig, speeds, turns_aim)
            self.machine.rate(scale * rates, time_left(received, lifetime), drives=drives)
            return scale

        return self.submit(client, command)

    def limit_turn(self, angular_velocity: ArrayLike) -> jogging.Jog:
        """Inside `submit`: the scale and the timeout for turning the instrument at a rate, in rad/s in the world."""
        rate = targets.vector(angular_velocity, "the rate", 3)
        return jogging.limit_jog(self.rig, jogging.turning_speeds(self.rig, self.machine.state, rate), aiming=True)

    def enable(self, client: Client) -> Future[None]:
        """Take control as `take` does, and switch the drives on."""
        self.take(client)
        return self._submit(_Job(client, moves=False, slow=False), self.machine.enable)

    def disable(self, client: Client) -> Future[None]:
        """Take control as `take` does, ramp to rest and switch the drives off."""
        self.take(client)
        return self._submit(_Job(client, moves=False, slow=False), self.machine.disable)

    def recover(self, client: Client, start: ArrayLike | None = None) -> Future[None]:
        """Take control as `take` does, clear the fault and enable. After a lost link, the ports are opened again.

        Args:
            client: Who commands.
            start: The drives' positions, if an encoder has lost its own.
        """
        start = None if start is None else targets.vector(start, "the position", len(self.rig.drives))
        job, emergency_stops = _Job(client, moves=False, slow=False), self._emergency_stops

        def command() -> None:
            self._note_fault()
            with self._lock:
                job.raise_if_cancelled()
                self.take(client)
            try:
                if self.machine.link_lost:
                    self.machine.reconnect(start)
                else:
                    self.machine.recover(start)
            finally:
                if self._emergency_stops != emergency_stops:  # recovering may have cleared one that came meanwhile
                    self.machine.emergency_stop()
            job.raise_if_cancelled()

        self.take(client)
        return self._submit(job, command)

    def _submit(self, job: _Job, command: Callable[[], T]) -> Future[T]:
        with self._lock:
            if self._closing.is_set():
                raise StateError("the server is shutting down")
            if self.is_stopped(job.client):
                raise Stopped("there has been a stop or a fault; take control again to go on")
            self.take(job.client)
            if sum(other.slow == job.slow for other in self._jobs) >= (_MOST_SLOW if job.slow else _MOST_WAITING):
                raise TooFrequent("earlier commands are still being checked; wait for their replies")
            for other in self._jobs:
                # A quick command that has started may finish, or a fast stream would never get a command through.
                if other.moves and (other.slow or job.slow or (job.moves and not other.started)):
                    other.cancel("a later command has replaced it")
            self._jobs.add(job)
            future = (self._slow if job.slow else self._quick).submit(self._run, job, command)
            future.add_done_callback(lambda _: self._forget(job))
            return future

    def _run(self, job: _Job, command: Callable[[], T]) -> T:
        job.started = True
        job.raise_if_cancelled()
        self.machine.checks.raise_if_cancelled = job.raise_if_cancelled
        try:
            return command()
        finally:
            self.machine.checks.raise_if_cancelled = None
            self._note_fault()

    def _forget(self, job: _Job) -> None:
        with self._lock:
            self._jobs.discard(job)

    def _cancel(self, reason: str) -> None:
        for job in self._jobs:
            job.cancel(reason)

    def _revoke_control(self) -> None:
        self._holder = None
        self.stops += 1

    def _watch(self) -> None:
        while not self._closing.wait(_WATCH_INTERVAL):
            self._note_fault()

    def _note_fault(self) -> None:
        with self._fault_lock:
            fault = self.machine.fault
            if fault is self.fault:
                return
            if fault and fault.code != FaultCode.EMERGENCY_STOP:  # which has freed the control already
                with self._lock:
                    self._revoke_control()
            self.fault = fault
        log.warning("%s", f"fault: {fault}" if fault else "the fault has been cleared")


def time_left(received: float, lifetime: float) -> float:
    """A jog's lifetime counts from when its message arrived, not from when its turn came."""
    return max(lifetime - (time.monotonic() - received), 0.0)

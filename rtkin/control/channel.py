"""The internal interface through which `Controller`, `Pointer` and the tools reach an open loop."""

import threading
from collections import deque
from collections.abc import Callable

import numpy as np

from rtkin.motion.reference import Activity, Request
from rtkin.motion.trajectory import Trajectory
from rtkin.pointing.aims import Aim, Turn, turn_from

from .connecting.aimer import Aimer
from .connecting.connection import Connection
from .faults import Fault, Phase, StateError
from .loop.layout import Override


class CommandChannel:
    """Holds a controller's connection, checks that its state allows a call, and sends commands to the loop.

    `opened`, `running`, `fault_free` and `enabled` each return the connection, and each demands more than the one
    before. They raise `StateError`, or the latched `Fault`.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        """Held while a command is sent. Hold it to keep other threads' commands out of a sequence of steps."""
        self.connection: Connection | None = None
        """It is kept after closing, so that the last state can still be read."""
        self.is_open = False
        self.reported: Fault | None = None
        """The fault that the program has already seen."""
        self.before_command: Callable[[], None] | None = None
        """Called by `enabled`, and so under the lock just before each motion command. It can raise to cancel it."""
        self._trajectories: deque[tuple[int, Trajectory]] = deque()
        self._aim_serial = -1

    def attach(self, connection: Connection) -> None:
        self.connection, self.is_open, self._aim_serial = connection, True, -1
        self._trajectories.clear()

    def opened(self) -> Connection:
        """The connection of a controller that has been opened. It may have been closed since."""
        if self.connection is None:
            raise StateError("the controller is not open; use it in a `with` block")
        return self.connection

    def running(self) -> Connection:
        if self.connection and not self.is_open:
            raise StateError("the controller is closed; command it inside the `with` block")
        return self.opened()

    def fault(self) -> Fault | None:
        """The latched fault, which from now on counts as reported."""
        self.reported = self.opened().fault()
        return self.reported

    def fault_free(self) -> Connection:
        connection = self.running()
        if fault := self.fault():
            raise fault.with_traceback(None)
        return connection

    def enabled(self) -> Connection:
        if self.before_command:
            self.before_command()
        connection = self.fault_free()
        if connection.ring.latest()["phase"] != Phase.ENABLED:
            raise StateError("the drives are disabled; call enable() first")
        return connection

    def reference(self) -> np.ndarray:
        """The reference position of the enabled drives."""
        connection = self.enabled()
        return connection.ring.latest()["q_ref"][: len(connection.rig.drives)]

    def aimer(self) -> Aimer:
        """The loop's aiming. For a rig that does not ask for it, the first call compiles and attaches it."""
        connection = self.running()
        if connection.aimer is None:
            with self.lock:
                connection.aimer = connection.aimer or Aimer(connection.rig, connection.loop, connection.wiring)
        return connection.aimer

    def aim_in_force(self) -> Aim | None:
        """The last aim, unless another command, a fault or disabling has ended it."""
        connection = self.opened()
        if not (connection.aimer and self._aim_serial == connection.requests.count):
            return None
        sample = connection.ring.latest()
        going_on = sample["request"] < self._aim_serial or sample["activity"] == Activity.AIM
        return connection.aimer.last if going_on and sample["phase"] == Phase.ENABLED else None

    def send(self, request: Request, trajectory: Trajectory | None = None) -> None:
        """Send a motion command. Its trajectory is kept alive until the loop has taken a later command."""
        with self.lock:
            self._send(self.enabled(), request, trajectory)

    def send_aim(self, aim: Aim, trajectory: Trajectory | None = None) -> None:
        with self.lock:
            connection = self.enabled()
            self._send_aim(connection, aim, trajectory)

    def send_override(self, override: Override) -> None:
        """Let a torque or a control law take over from the servos."""
        with self.lock:
            self.enabled().overrides.post(override)
            self._aim_serial = -1

    def stop(self, keep_aiming: bool = False) -> None:
        """End whatever is in force, or bring an aim to rest. This works after a fault, and cannot be cancelled."""
        with self.lock:
            connection = self.running()
            connection.overrides.post(Override())
            if keep_aiming and (aim := self.aim_in_force()):
                self._send_aim(connection, turn_from(aim, Turn()))
            else:
                self._send(connection, Request())

    def _send_aim(self, connection: Connection, aim: Aim, trajectory: Trajectory | None = None) -> None:
        self.aimer().post(aim, trajectory)
        self._send(connection, Request(activity=Activity.AIM))
        self._aim_serial = connection.requests.count

    def _send(self, connection: Connection, request: Request, trajectory: Trajectory | None = None) -> None:
        serial = connection.requests.count + 1
        while self._trajectories and self._trajectories[0][0] < connection.ring.latest()["request"]:
            self._trajectories.popleft()
        if trajectory:
            self._trajectories.append((serial, trajectory))
        connection.requests.post(request._replace(serial=serial))

"""Building and checking motions in another process.

In the server's own process, a long motion would keep the interpreter for seconds at a time, and a stop would wait.
"""

import os
import pickle
import select
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rtkin.control.faults import StateError
from rtkin.errors import InputError, RtkinError
from rtkin.motion.trajectory import Trajectory
from rtkin.rig import Rig

# The child searches where its parent does, so that it finds the same packages and a user's own mechanism.
_CHILD = "import os, sys; os.nice(5); sys.path[:] = sys.argv[1:]; from rtkin.serving.checker import _child; _child()"
_POLL_INTERVAL = 0.05
"""Seconds after which a cancelled check is ended."""


class CheckedTrajectory(Trajectory):
    """One that the other process has checked, so that `Controller.play` need not do it again."""

    def __init__(self, trajectory: Trajectory) -> None:
        vars(self).update(vars(trajectory))

    def check(self, rig: Rig, *, torque: bool = True) -> None:
        pass


class Checker:
    """The process starts at the first motion, which takes a few seconds, and is kept. Use it from one thread."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def prepare(
        self, raise_if_cancelled: Callable[[], None], rig: Rig, build: Callable[..., Trajectory], *arguments: Any
    ) -> CheckedTrajectory:
        """Call `build(rig, *arguments)` in the other process, and check the result against the rig.

        Args:
            raise_if_cancelled: Called while waiting. If it raises, the process is ended.
            rig: With the limits that the drives really have.
            build: A function that can be pickled, as must its arguments.
            arguments: For that function.

        Raises:
            InputError: If the motion cannot be read, or is outside the rig's limits.
        """
        with tempfile.NamedTemporaryFile(prefix="rtkin-") as task:  # a pipe would block while the process starts
            pickle.dump((rig, build, arguments), task)
            task.flush()
            try:
                result = self._ask(task.name, raise_if_cancelled)
            except BaseException:
                self.close()
                raise
        if isinstance(result, Exception):
            raise result
        return CheckedTrajectory(result)

    def close(self) -> None:
        process, self._process = self._process, None
        if process:
            with process:
                process.kill()

    def _ask(self, task: str, raise_if_cancelled: Callable[[], None]) -> Any:
        if self._process is None or self._process.poll() is not None:
            self.close()
            self._process = subprocess.Popen(  # in a group of its own, so that it does not see the terminal's Ctrl-C
                [sys.executable, "-c", _CHILD, *sys.path],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                process_group=0,
            )
        tasks, results = self._process.stdin, self._process.stdout
        assert tasks
        assert results
        os.write(tasks.fileno(), pickle.dumps(task))
        while not select.select([results], [], [], _POLL_INTERVAL)[0]:
            raise_if_cancelled()
        try:
            return pickle.load(results)
        except (EOFError, pickle.UnpicklingError):
            raise StateError("the process that checks motions has ended early; see the server's log") from None


def read_upload(rig: Rig, data: bytes, name: str, slow: float) -> Trajectory:
    """A trajectory from the contents of a motion file. `name` is used only in messages."""
    with tempfile.TemporaryDirectory(prefix="rtkin-") as folder:
        path = Path(folder, "motion")
        path.write_bytes(data)
        try:
            trajectory = Trajectory.load(rig, path).slowed(slow)
        except InputError as error:
            raise InputError(str(error).replace(str(path), name)) from None
    trajectory.source = name
    trajectory.notes = tuple(note.replace(str(path), name) for note in trajectory.notes)
    return trajectory


def _child() -> None:
    """Serve tasks until the parent closes the pipe."""
    with open(0, "rb") as tasks, open(os.dup(1), "wb") as results:
        os.dup2(2, 1)
        while tasks.peek():
            with open(pickle.load(tasks), "rb") as task:
                rig, build, arguments = pickle.load(task)
            result: Trajectory | Exception
            try:
                result = build(rig, *arguments)
                result.check(rig)
            except RtkinError as error:
                result = error
            pickle.dump(result, results, protocol=5)  # the parent then reads the array without holding its interpreter
            results.flush()

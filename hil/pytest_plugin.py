"""The `simulated` fixture. pytest loads this in every project, so nothing of rtkin is imported before it is used."""

import contextlib
import re
import shutil
import tempfile
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from rtkin import Controller

    from .bench import RigLike
    from .lockstep import Simulator
    from .process import SimulatorProcess

_SIMULATED = pytest.StashKey["Simulated"]()
_SIMULATOR_OPTIONS = ("plant", "seed", "scenario", "history")
_HISTORY = 60.0  # s; longer than most tests


class Simulated:
    """Makes simulated machines for one test, and closes them after it."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._recordings: list[Path] = []
        self._opened = contextlib.ExitStack()
        self._failed = False

    def __call__(
        self, rig: "RigLike", *, real_time: bool = False, **options: Any
    ) -> tuple["Simulator | SimulatorProcess", "Controller"]:
        """Start a simulator, and open a controller on it.

        Args:
            rig: A rig, or the path of its file.
            real_time: Use a `SimulatorProcess` in real time, instead of a `Simulator` in lockstep.
            options: `plant`, `seed`, `scenario` and `history` go to the simulator, and the others to `Controller`.

        Returns:
            The simulator and the controller.
        """
        from rtkin import Controller

        own = {name: options.pop(name) for name in _SIMULATOR_OPTIONS if name in options}
        sim = self.simulator(rig, real_time=real_time, **own)
        if "record" not in options:
            options["record"] = self.recording_path()
        return sim, self._opened.enter_context(Controller(sim.rig, sim, **options))

    def simulator(self, rig: "RigLike", *, real_time: bool = False, **options: Any) -> "Simulator | SimulatorProcess":
        """A simulator alone, for a program that opens its own controller."""
        import hil

        kind = hil.SimulatorProcess if real_time else hil.Simulator
        sim = kind(rig, **{"history": _HISTORY, **options})
        self._opened.callback(sim.close)
        return sim

    def recording_path(self) -> Path:
        """A new path for a recording, which is kept only if the test fails."""
        self._recordings.append(self._folder / f"run-{len(self._recordings) + 1}.mcap")
        return self._recordings[-1]


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.getgroup("rtkin").addoption(
        "--rtkin-recordings",
        metavar="FOLDER",
        help="where to keep the recordings of failed tests (default: pytest's temporary folder)",
    )


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item) -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.failed and (fixture := item.stash.get(_SIMULATED, None)):
        fixture._failed = True
        if kept := [str(path) for path in fixture._recordings if path.exists()]:
            report.sections.append(("rtkin recordings", "\n".join(kept)))
    return report


@pytest.fixture
def simulated(request: pytest.FixtureRequest, tmp_path_factory: pytest.TempPathFactory) -> Iterator[Simulated]:
    """`sim, machine = simulated(rig)`: a simulated rig under control, in lockstep or with `real_time=True`."""
    from firmware_bridge.availability import missing_requirement

    if missing := missing_requirement():  # a skip would let a suite pass that has tested nothing
        pytest.fail(f"the fixture `simulated` {missing}", pytrace=False)
    chosen = request.config.getoption("--rtkin-recordings")
    parent = request.config.invocation_params.dir / chosen if chosen else tmp_path_factory.getbasetemp()
    parent.mkdir(parents=True, exist_ok=True)
    folder = Path(tempfile.mkdtemp(prefix=re.sub(r"\W", "_", request.node.name, flags=re.ASCII)[:80] + "-", dir=parent))
    fixture = request.node.stash[_SIMULATED] = Simulated(folder)
    yield fixture
    if not fixture._failed:
        fixture._opened.close()  # raises a fault that the test has not seen
        shutil.rmtree(folder)
        return
    from rtkin import Fault

    with contextlib.suppress(Fault):  # one failure is enough
        fixture._opened.close()

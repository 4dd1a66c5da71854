"""A hardware-in-the-loop simulator of the mechanism, the drives, the encoders and the serial link."""

import importlib
from typing import TYPE_CHECKING, Any

# Each name is imported on first use: pytest loads this package in every project that has rtkin installed.
_MODULES = {
    "Scenario": "scenario",
    "Simulator": "lockstep",
    "SimulatorProcess": "process",
    "Truth": "truth",
}
__all__ = ["Scenario", "Simulator", "SimulatorProcess", "Truth", "events"]

if TYPE_CHECKING:
    from . import events
    from .lockstep import Simulator
    from .process import SimulatorProcess
    from .scenario import Scenario
    from .truth import Truth


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from rtkin.availability import placeholder, require_runtime

    if name not in _MODULES:
        require_runtime(f"{__name__}.{name}")
    elif unavailable := placeholder(__name__, name):
        return unavailable
    module = importlib.import_module(f"{__name__}.{_MODULES.get(name, name)}")
    return getattr(module, name) if name in _MODULES else module


def __dir__() -> list[str]:
    return __all__

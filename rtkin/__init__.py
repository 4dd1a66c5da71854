"""Real-time control, simulation and drive sizing for gimbals and linkages."""

import importlib
from typing import TYPE_CHECKING, Any

# Each name is imported on first use, so that the command line starts without loading Numba.
_MODULES = {
    "Body": "mechanisms.body",
    "DoubleCardan": "mechanisms.cardan",
    "FileError": "errors",
    "InputError": "errors",
    "KinematicError": "errors",
    "LimitError": "errors",
    "Mechanism": "mechanisms.mechanism",
    "Rig": "rig",
    "RtkinError": "errors",
    "SingularityError": "errors",
    "TripleCardan": "mechanisms.cardan",
    "UnreachableError": "errors",
}
__all__ = sorted(_MODULES)

if TYPE_CHECKING:
    from .errors import FileError as FileError
    from .errors import InputError as InputError
    from .errors import KinematicError as KinematicError
    from .errors import LimitError as LimitError
    from .errors import RtkinError as RtkinError
    from .errors import SingularityError as SingularityError
    from .errors import UnreachableError as UnreachableError
    from .mechanisms.body import Body as Body
    from .mechanisms.cardan import DoubleCardan as DoubleCardan
    from .mechanisms.cardan import TripleCardan as TripleCardan
    from .mechanisms.mechanism import Mechanism as Mechanism
    from .rig import Rig as Rig


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__

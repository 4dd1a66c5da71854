"""Real-time control, simulation and drive sizing for gimbals and linkages."""

from typing import TYPE_CHECKING

from .lazy import lazy_getattr

# Each name is imported on first use, so that the command line starts without loading Numba.
_MODULES = {
    "Activity": "motion.reference",
    "Body": "mechanisms.body",
    "ControlLaw": "control.laws",
    "Controller": "control.controller",
    "DoubleCardan": "mechanisms.cardan",
    "DwellSixBar": "mechanisms.planar.six_bar",
    "Fault": "control.faults",
    "FaultCode": "control.faults",
    "FileError": "errors",
    "FourBar": "mechanisms.planar.four_link",
    "Homing": "commissioning.homing",
    "InputError": "errors",
    "KinematicError": "errors",
    "LimitError": "errors",
    "Limiting": "motion.governor",
    "LinearAxis": "mechanisms.general.machines",
    "Linkage": "mechanisms.general.linkage",
    "Mechanism": "mechanisms.mechanism",
    "Phase": "control.faults",
    "PlatformError": "errors",
    "Pointer": "control.pointer",
    "RCRS": "mechanisms.spatial.rcrs",
    "RSSR": "mechanisms.spatial.rssr",
    "Recording": "recording.reader",
    "Rig": "rig",
    "RotaryAxis": "mechanisms.general.machines",
    "RtkinError": "errors",
    "SerialGimbal": "mechanisms.general.machines",
    "SafetyWarning": "errors",
    "Sightline": "control.sightline",
    "SingularityError": "errors",
    "SliderCrank": "mechanisms.planar.four_link",
    "SpatialFourBar": "mechanisms.spatial.four_bar",
    "SphericalWrist": "mechanisms.general.machines",
    "State": "control.state",
    "StateError": "control.faults",
    "Status": "control.status",
    "Stewart": "mechanisms.general.machines",
    "Trajectory": "motion.trajectory",
    "TripleCardan": "mechanisms.cardan",
    "UnreachableError": "errors",
}
__all__ = sorted(_MODULES)
_NEED_RUNTIME = {
    name
    for name, module in _MODULES.items()
    if module.startswith(("commissioning.", "control.")) and module != "control.faults"
}

if TYPE_CHECKING:
    from .commissioning.homing import Homing as Homing
    from .control.controller import Controller as Controller
    from .control.faults import Fault as Fault
    from .control.faults import FaultCode as FaultCode
    from .control.faults import Phase as Phase
    from .control.faults import StateError as StateError
    from .control.laws import ControlLaw as ControlLaw
    from .control.pointer import Pointer as Pointer
    from .control.sightline import Sightline as Sightline
    from .control.state import State as State
    from .control.status import Status as Status
    from .errors import FileError as FileError
    from .errors import InputError as InputError
    from .errors import KinematicError as KinematicError
    from .errors import LimitError as LimitError
    from .errors import PlatformError as PlatformError
    from .errors import RtkinError as RtkinError
    from .errors import SafetyWarning as SafetyWarning
    from .errors import SingularityError as SingularityError
    from .errors import UnreachableError as UnreachableError
    from .mechanisms.body import Body as Body
    from .mechanisms.cardan import DoubleCardan as DoubleCardan
    from .mechanisms.cardan import TripleCardan as TripleCardan
    from .mechanisms.general.linkage import Linkage as Linkage
    from .mechanisms.general.machines import LinearAxis as LinearAxis
    from .mechanisms.general.machines import RotaryAxis as RotaryAxis
    from .mechanisms.general.machines import SerialGimbal as SerialGimbal
    from .mechanisms.general.machines import SphericalWrist as SphericalWrist
    from .mechanisms.general.machines import Stewart as Stewart
    from .mechanisms.mechanism import Mechanism as Mechanism
    from .mechanisms.planar.four_link import FourBar as FourBar
    from .mechanisms.planar.four_link import SliderCrank as SliderCrank
    from .mechanisms.planar.six_bar import DwellSixBar as DwellSixBar
    from .mechanisms.spatial.four_bar import SpatialFourBar as SpatialFourBar
    from .mechanisms.spatial.rcrs import RCRS as RCRS
    from .mechanisms.spatial.rssr import RSSR as RSSR
    from .motion.governor import Limiting as Limiting
    from .motion.reference import Activity as Activity
    from .motion.trajectory import Trajectory as Trajectory
    from .recording.reader import Recording as Recording
    from .rig import Rig as Rig


__getattr__ = lazy_getattr(__name__, _MODULES, _NEED_RUNTIME)


def __dir__() -> list[str]:
    return __all__

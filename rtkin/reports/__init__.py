"""Pictures and reports. Each name is imported on first use, and Matplotlib only when something is drawn."""

from typing import TYPE_CHECKING

from rtkin.lazy import lazy_getattr

_MODULES = {
    "save_design": "pictures",
    "save_mechanism": "solid",
    "save_workspace": "workspace",
    "write_run_report": "run_page",
    "write_sizing_report": "sizing_page",
}
__all__ = sorted(_MODULES)

if TYPE_CHECKING:
    from .pictures import save_design as save_design
    from .run_page import write_run_report as write_run_report
    from .sizing_page import write_sizing_report as write_sizing_report
    from .solid import save_mechanism as save_mechanism
    from .workspace import save_workspace as save_workspace


__getattr__ = lazy_getattr(__name__, _MODULES)


def __dir__() -> list[str]:
    return __all__

"""Pictures and reports. Matplotlib is imported only when something is drawn."""

from .pictures import save_design
from .run_page import write_run_report
from .sizing_page import write_sizing_report
from .solid import save_mechanism
from .workspace import save_workspace

__all__ = ["save_design", "save_mechanism", "save_workspace", "write_run_report", "write_sizing_report"]

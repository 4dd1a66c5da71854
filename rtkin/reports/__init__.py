"""Pictures and reports. Matplotlib is imported only when something is drawn."""

from .pictures import save_picture

__all__ = ["save_picture"]

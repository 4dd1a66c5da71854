"""Hamlib's network protocol for antenna rotators, which gpredict and SatNOGS speak."""

from .server import serve_rotctld

__all__ = ["serve_rotctld"]

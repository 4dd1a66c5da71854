"""Spatial four-bars: the CSCC chain with the mechanisms that it models, and the RSSR."""

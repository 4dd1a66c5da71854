"""Linkages that move in the XY plane, driven by a crank about the origin."""

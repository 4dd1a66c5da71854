"""Serial ports, drive protocols and the clock. Knows axes, not mechanisms."""

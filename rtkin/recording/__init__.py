"""Recordings: MCAP files that hold every tick of a run, its faults and its rig."""

"""Loads, and the parameters of the payload and the drives, from positions and torques: live or from a log."""

"""Bringing a real machine to its first safe move: checks, zeros, directions and homing."""

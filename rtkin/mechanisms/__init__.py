"""Mechanisms: their kinematics and their loads."""

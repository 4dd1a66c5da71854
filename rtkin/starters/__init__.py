"""The demo's rig and motion, which also serve as a start for one's own."""

from pathlib import Path

RIG = Path(__file__).with_name("gimbal.toml")
MOTION = Path(__file__).with_name("scan.csv")

"""Look in three ways, and scan. To drive a real gimbal, put its port in place of the simulator."""

from math import degrees, radians
from pathlib import Path

import hil
import rtkin
from rtkin.pointing import Raster

rig = rtkin.Rig.load(Path(__file__).with_name("gimbal.toml"))  # at home it looks straight up


def show(state: rtkin.Sightline) -> None:
    print(f"azimuth {degrees(state.azimuth):.1f}°, elevation {degrees(state.elevation):.1f}°")


with rtkin.Controller(rig, hil.Simulator(rig)) as machine:
    pointer = rtkin.Pointer(machine)

    pointer.look(azimuth=radians(30), elevation=radians(50), twist="level")
    machine.wait()
    show(pointer.state)

    pointer.look([1, 0, 1])  # east, north, up
    machine.wait()
    show(pointer.state)

    pointer.look(point=[-3.0, -3.0, 6.0])  # metres
    machine.wait()
    show(pointer.state)

    plan = pointer.scan(Raster(width=radians(10), height=radians(6), spacing=radians(2), speed=radians(20)))
    machine.wait()
    print(f"scanned around it in {plan.duration:.1f} s")

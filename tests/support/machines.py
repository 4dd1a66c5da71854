"""Small rigs and checks for the tests of transmissions and commissioning."""

import numpy as np

from rtkin import Body, FourBar, Rig, SpatialFourBar


def _one_drive(mechanism, drive, simulated):
    name = mechanism.inputs[0].name
    return Rig.from_mechanism(
        mechanism,
        motors={"motor": {"peak_torque": "2 N*m", "rotor_inertia": "200 g*cm^2"}},
        drives={name: drive},
        simulation={"brakes": "when_off", "drives": {name: simulated or {}}},
    )


def crank(simulated=None, **drive):
    """A crank-rocker in a vertical plane."""
    bodies = {link: Body(0.2, (0.03, 0, 0), (1e-5, 1e-4, 1e-4)) for link in ("crank", "coupler", "rocker")}
    linkage = FourBar(0.1, 0.04, 0.12, 0.08, bodies=bodies, gravity=(0, -9.81, 0), home=0.0)
    return _one_drive(linkage, {"max_speed": "360 deg/s", "max_acceleration": "2000 deg/s^2", **drive}, simulated)


def slide(simulated=None, **drive):
    """A spatial four-bar that is driven along a slide, at home at 0."""
    sizes = {"a1": 0.05, "a2": 0.15, "a3": 0.1, "a4": 0.175, "alpha3": 0.35, "alpha4": 0.5, "phi14": 1.2, "b34": 0.01}
    linkage = SpatialFourBar("PSCR", drives=["b14"], bodies={"crank": Body(2.0)}, assembly={"b14": 0.0}, **sizes)
    limits = {"min_position": "-30 mm", "max_position": "30 mm", "max_speed": "100 mm/s", "max_acceleration": "1 m/s^2"}
    return _one_drive(linkage, {"lead": "8 mm", **limits, **drive}, simulated)


def visit(machine, simulator, q):
    """Move to drive positions, and return how far off the simulator's truth then is."""
    machine.move(q, drives=True)
    machine.wait()
    machine.sleep(0.3)
    return np.abs(simulator.truth.q - q).max()

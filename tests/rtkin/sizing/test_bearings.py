import math

import numpy as np
import pytest

from rtkin import Body, DwellSixBar, FourBar, SliderCrank
from rtkin.sizing import size
from tests.support.duties import geared, gimbal_case, ramps, rscr_case, rssr
from tests.support.mechanics import derivative, random_bodies

ABOUT_Y, ABOUT_Z = ["0 N*m", "2 N*m", "0 N*m"], ["0 N*m", "0 N*m", "2 N*m"]


def turning(mechanism, *loads, speed=math.tau):
    rig = geared(mechanism, loads)
    return {each.name: each for each in size(rig, ramps(rig, (math.tau / speed, 0), speed=speed)).bearings}


def test_an_unbalanced_crank_loads_only_its_own_bearing():
    found = turning(FourBar(0.3, 0.1, 0.3, 0.2, bodies={"crank": Body(2, (0.05, 0, 0), np.eye(3))}), speed=20)
    main = found.pop("ground-crank")
    assert (main.peak_force, main.rms_force, main.equivalent_force) == pytest.approx([2 * 0.05 * 20**2] * 3)
    assert [each.peak_force for each in found.values()] == pytest.approx([0, 0, 0], abs=1e-9)


def test_a_slider_cranks_rod_and_guide_carry_the_textbook_forces():
    found = turning(SliderCrank(0.05, 0.13), {"link": "slider", "force": ["120 N", "0 N", "0 N"]})
    peaks = {name: each.peak_force for name, each in found.items()}
    assert peaks == pytest.approx({"ground-crank": 130, "crank-rod": 130, "rod-slider": 130, "ground-slider": 50})
    force = 120 / np.sqrt(1 - (np.sin(np.linspace(0, math.pi, 1000, endpoint=False)) * 5 / 13) ** 2)
    assert found["ground-crank"].equivalent_force == pytest.approx(np.cbrt(np.mean(force**3)), rel=1e-5)


def test_a_four_bars_reactions_match_free_body_diagrams_on_differenced_positions():
    bodies, speed = random_bodies(("crank", "coupler", "rocker")), 15
    linkage = FourBar(0.3, 0.1, 0.3, 0.2, bodies=bodies, gravity=(0, -9.81, 0))
    found = turning(linkage, speed=speed)

    def pose(link, time):
        frame = linkage.frames(speed * time)[link]
        return np.array(
            [complex(*(frame.origin + frame.rotation @ bodies[link].com)[:2]), complex(*frame.rotation[:2, 0])]
        )

    def needs(link, time, pivot):
        """The force, and the moment about a pivot."""
        (centre, heading), (a, spin) = (
            pose(link, time),
            derivative(lambda s: derivative(lambda t: pose(link, time + s + t))),
        )
        force = bodies[link].mass * (a + 9.81j)
        return force, bodies[link].inertia[2, 2] * (spin / heading).imag + (np.conj(centre - pivot) * force).imag

    for name, bearing in found.items():
        for time, force in zip(bearing.trace.time[::250], bearing.trace.value[::250], strict=True):
            a, b, c, d = linkage.joint_positions(speed * time) @ [1, 1j]
            (f1, _), (f2, m2), (f3, m3) = needs("crank", time, a), needs("coupler", time, b), needs("rocker", time, d)
            levers = [[-(c - b).imag, (c - b).real], [-(c - d).imag, (c - d).real]]
            at_c = complex(*np.linalg.solve(levers, [-m2, m3]))
            expected = {"ground-crank": f1 + f2, "crank-coupler": f2, "coupler-rocker": 0, "ground-rocker": -f3}
            assert force == pytest.approx(abs(at_c + expected[name]), rel=1e-4)


def test_a_six_bars_massless_connector_pushes_along_itself():
    linkage = DwellSixBar(SliderCrank(0.1, 0.3, point=(-0.15, 0)), 0.1892524, 0.3, (-0.0607476, 0.3))
    found = turning(linkage, {"link": "output", "torque": ABOUT_Z})
    time, force = found["connector-output"].trace
    frames = linkage.frames(math.tau * time)
    lever = 0.3 * np.cross(frames["output"].rotation[..., 0], frames["connector"].rotation[..., 0])[:, 2]
    assert force == pytest.approx(2 / np.abs(lever))
    assert found["ground-output"].peak_force == pytest.approx(force.max())


def test_an_rssrs_rod_carries_the_rockers_torque_over_its_lever():
    found = turning(rssr(), {"link": "rocker", "torque": ABOUT_Y})
    time, force = found["rocker-coupler"].trace
    rod = rssr().frames(math.tau * time)["coupler"]
    assert force == pytest.approx(2 / np.abs(np.cross(rod.origin - [0.2, 0, 0.05], rod.rotation[..., 0])[:, 1]))
    assert found["rocker-coupler"].peak_moment == 0 < found["ground-rocker"].peak_moment


def test_reactions_are_given_only_where_statics_determines_them():
    assert size(*gimbal_case()).bearings == ()
    assert [each.peak_force > 0 for each in size(*rscr_case()).bearings] == [True] * 4

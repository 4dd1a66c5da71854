import numpy as np
import pytest

import hil
from rtkin import Controller, DwellSixBar, FourBar, InputError, Rig, SliderCrank, Trajectory
from rtkin.synthesis import Bars, four_bar_function, four_bar_guidance, rig_for
from tests.support.paths import EXAMPLES

BARS = Bars(material="steel", width="10 mm", thickness="4 mm")
PAPER = np.radians([(60, 90), (120, 100)])


def test_a_bar_has_the_textbook_mass_and_inertia():
    flat = BARS.bodies(FourBar(0.1, 0.04, 0.12, 0.08))["coupler"]
    assert flat.mass == pytest.approx(7850 * 0.01 * 0.004 * 0.12)
    assert flat.com == pytest.approx([0.06, 0, 0])
    assert flat.inertia[2, 2] == pytest.approx(flat.mass * (0.12**2 + 0.01**2) / 12)
    rod = Bars(density="1000 kg/m^3", diameter="6 mm").bodies(FourBar(0.1, 0.04, 0.12, 0.08))["crank"]
    assert rod.mass == pytest.approx(1000 * np.pi * 0.003**2 * 0.04)
    assert rod.inertia[0, 0] == pytest.approx(rod.mass * 0.003**2 / 2)


def test_a_coupler_with_a_point_is_a_triangle_of_bars():
    side = 0.12
    frame = BARS.bodies(FourBar(0.1, 0.04, side, 0.08, point=(side / 2, side * 3**0.5 / 2)))["coupler"]
    assert frame.com == pytest.approx([side / 2, side / 12**0.5, 0])
    assert frame.inertia[2, 2] == pytest.approx(frame.mass * (side**2 / 6 + 0.01**2 / 12))


def test_a_rocking_crank_gets_limits_between_its_stroke_and_its_dead_points():
    planted, q = FourBar(0.08, 0.06, 0.04, 0.05), np.radians([25, 50, 72])
    rig = rig_for(four_bar_function(np.column_stack([q, planted.forward(q)]), ground=0.08)[0], BARS)
    [drive] = rig.drives
    assert drive.min_position < q[0] < q[-1] < drive.max_position < planted.input_range[1]
    assert rig.mechanism.margin(drive.max_position) > rig.control.min_margin > 0


def test_gravity_is_turned_into_the_frame_of_a_placed_linkage():
    design = four_bar_guidance([(0, 0, 0), (0.03, 0.05, 0.5)])[0]
    gravity = rig_for(design, BARS, gravity=(0, -9.8, 0)).mechanism.gravity
    assert design.place(gravity[:2]) - design.origin == pytest.approx([0, -9.8], abs=1e-9)


def test_a_defective_design_gets_no_rig():
    with pytest.raises(InputError, match="link ratio"):
        rig_for(four_bar_function(PAPER, ground=0.05, crank=0.002)[0], BARS)


def true_motion(rig, act):
    """What the simulated machine did, beside the reference."""
    with hil.Simulator(rig, history=20) as sim, Controller(rig, sim) as machine:
        act(machine)
        machine.wait()
        machine.sleep(0.2)
        assert machine.fault is None
        ticks = machine.history()
        truth = sim.history.at(machine.epoch + ticks["time"])
    driven = ticks["powered"].astype(bool)
    assert np.degrees(np.abs(np.ravel(truth.q) - np.ravel(ticks["q_ref"]))[driven].max()) < 0.2
    return np.ravel(truth.output)[driven]


@pytest.mark.parametrize(("ground", "speed"), [(0.02, 30), (1.5, 3)])
def test_the_chosen_motor_drives_a_small_fast_linkage_and_a_large_slow_one(ground, speed):
    design = four_bar_function(PAPER, ground=ground)[0]
    rig = rig_for(design, BARS, max_speed=speed, gravity=(0, -9.81, 0))
    rocker = true_motion(rig, lambda machine: machine.move(PAPER[1, 0] + 2 * np.pi, drives=True))
    assert rocker[-1] == pytest.approx(PAPER[1, 1], abs=5e-4)


def test_the_example_four_bar_follows_waypoints_of_its_rocker_without_overshoot():
    rig = Rig.load(EXAMPLES / "crank_rocker.toml")
    rocker = np.degrees(true_motion(rig, lambda machine: machine.play(EXAMPLES / "crank_rocker.csv")))
    assert (rocker.min(), rocker.max(), rocker[-1]) == pytest.approx((60, 120, 60), abs=0.05)


def rig_with(mechanism, **control):
    drive = {"ratio": 10, "max_speed": "720 deg/s", "max_acceleration": "6000 deg/s^2"}
    motor = {"peak_torque": "0.2 N*m", "rotor_inertia": "50 g*cm^2"}
    mechanism = mechanism.replace(bodies=BARS.bodies(mechanism), gravity=(0, -9.81, 0))
    return Rig.from_mechanism(mechanism, motors={"m": motor}, drives={"crank": drive}, control=control)


def test_a_slider_goes_to_its_target():
    slider = true_motion(rig_with(SliderCrank(0.02, 0.07, 0.01)), lambda machine: machine.move(0.06))
    assert (slider.min(), slider[-1]) == pytest.approx((0.06, 0.06), abs=2e-5)


def test_a_parallelogram_is_driven_through_its_change_points():
    rig = rig_with(FourBar(0.08, 0.02, 0.08, 0.02), min_margin=0)
    assert true_motion(rig, lambda machine: machine.move(10.0, drives=True))[-1] == pytest.approx(10, abs=1e-3)


def test_a_six_bar_follows_output_targets_through_its_dwell():
    base, dwell = SliderCrank(0.02, 0.06, point=(-0.03, 0)), np.radians([150, 210])
    linkage = DwellSixBar(base, 0.03785048, 0.06, (-0.01214952, 0.06), -1, dwell=dwell, home=1.5)
    rig, times = rig_with(linkage), np.linspace(0, 3, 301)
    q = 1.5 + 3.3 * (1 - np.cos(np.pi * times / 3)) / 2
    outputs = np.where(np.abs(q - np.pi) < 0.5, linkage.forward(np.pi), linkage.forward(q))
    reached = true_motion(rig, lambda machine: machine.play(Trajectory.from_outputs(rig, times, outputs)))
    assert reached[-1] == pytest.approx(outputs[-1], abs=1e-3)
    assert (np.abs(reached - outputs[150]) < np.radians(0.3)).sum() > 550


def test_a_crank_that_is_pushed_into_its_limit_binds_there():
    rig = rig_with(FourBar(0.08, 0.06, 0.04, 0.05))
    with hil.Simulator(rig) as sim:
        sim.inject(hil.events.Push("crank", effort=2.0))
        with Controller(rig, sim) as machine:
            machine.enable()
            machine.disable()
            machine.sleep(1)
        assert np.ravel(sim.truth.q)[0] == pytest.approx(rig.mechanism.input_range[1], abs=2e-3)

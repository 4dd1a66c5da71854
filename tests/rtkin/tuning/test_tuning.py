"""Tuning, judged by the true plant: its margins are python-control's, and one plant is MuJoCo's."""

import math

import control
import mujoco
import numpy as np
import pytest

import hil
from hil._native import ffi
from rtkin import InputError, Rig
from rtkin.tuning import Plant, Resonance, Servo, TuningError, procedure, tune, twin
from rtkin.tuning.models import margins, step_response
from tests.support.geared import STEP, extremes, geared, true_margins
from tests.support.paths import EXAMPLES

pytestmark = pytest.mark.filterwarnings("ignore::rtkin.SafetyWarning")


def assert_tuned(plant, rig, resonances):
    gain, phase = true_margins(plant, rig)
    assert resonances == pytest.approx([plant.resonance], rel=0.05)
    assert gain >= 6
    assert phase >= 45


def test_the_command_tunes_a_rig_whose_own_gains_are_unstable(rtkin_command, tmp_path):
    plant, files = geared(0, resonance=70), {kind: tmp_path / kind for kind in ("rig", "report", "data")}
    plant.rig.edited({"drives.axis.bandwidth": "400 Hz"}).save(tmp_path / "old.toml")
    options = ["-o", files["rig"], "--report", files["report"], "--data", files["data"], "--poses", 1, "--json"]
    code, result, _ = rtkin_command("tune", tmp_path / "old.toml", "--port", "lockstep", *options)
    drive, tuned = result["drives"]["axis"], Rig.load(files["rig"])
    assert (code, result["verdict"], drive["before"]["stable"]) == (0, "pass", False)
    assert_tuned(plant, tuned, drive["resonances_hz"])
    assert drive["notches"]
    assert drive["phase_margin_deg"] == pytest.approx(true_margins(plant, tuned)[1], abs=3)
    assert drive["inertia"] == pytest.approx((plant.motor + plant.load) / plant.strength, rel=0.05)
    assert all(title in files["report"].read_text() for title in ("Open loop: phase", "Step response", "Coherence"))
    with np.load(files["data"]) as arrays:
        loop = control.frd(arrays["axis.loop_after"][0], arrays["axis.omega"])
    assert abs(loop.eval(loop.omega[np.argmin(abs(loop.omega / math.tau - drive["crossover_hz"]))])) == pytest.approx(
        1, 0.2
    )


def test_older_firmware_gets_gains_alone_and_the_twin_is_the_machine():
    plant = geared(1, resonance=15)
    machine = plant.rig.edited({"simulation.servo_filters": False})
    rig = machine.edited({"simulation": None})
    with hil.Simulator(rig, plant=machine, history=100) as simulator:
        tuning = tune(rig, simulator, poses=1)
        assert max(extremes(simulator.history, rig)) < 0.6
    assert_tuned(plant, tuning.rig, tuning.drives["axis"].resonances_hz)
    assert "only gains" in tuning.notes[0]
    copy, _ = twin(tuning)
    assert copy.simulation.mass_scale == pytest.approx(machine.simulation.mass_scale, rel=0.05)
    for key, tolerance in (("stiffness", 0.05), ("torque_constant_scale", 0.05), ("damping", 0.25)):
        found, true = (getattr(each.simulated_drives[0], key) for each in (copy, machine))
        assert found == pytest.approx(true, rel=tolerance), key


def test_the_antennas_backlash_does_not_lower_its_resonance():
    rig = Rig.load(EXAMPLES / "antenna.toml")
    with hil.Simulator(rig) as simulator:
        pan = tune(rig, simulator, poses=1, filters=False).drives["pan"]
    motor, load = 1e-4 * 50**2, 1.1 * (0.04 + 0.3 + 8 * 0.02**2)
    assert pan.resonances_hz == pytest.approx([math.sqrt(3500 * (1 / motor + 1 / load)) / math.tau], rel=0.05)
    assert pan.backlash == pytest.approx(math.radians(2 / 60), rel=0.5)
    assert pan.passed


def test_a_plant_in_mujoco():
    plant = geared(4, resonance=180)
    model = mujoco.MjModel.from_xml_string(f"""
        <mujoco><option timestep="{STEP}" gravity="0 0 0"><flag constraint="disable"/></option><worldbody>
          <body><joint damping="{plant.viscous}"/><inertial pos="0 0 0" mass="1" diaginertia="{f"{plant.motor} " * 3}"/>
            <body><joint stiffness="{plant.stiffness}" damping="{plant.damping}"/>
              <inertial pos="0 0 0" mass="1" diaginertia="{f"{plant.load} " * 3}"/></body>
        </body></worldbody></mujoco>""")
    data = mujoco.MjData(model)
    position, speed, torque = data.qpos, data.qvel, data.qfrc_applied

    @ffi.callback("void(hil_mechanics *)")
    def step(mechanics):
        joint = mechanics.joints[0]
        torque[0] = joint.drive
        mujoco.mj_step(model, data)
        joint.rotor, joint.rotor_speed = position[0], speed[0]

    with hil.Simulator(plant.rig) as simulator:
        simulator._world.c.step_mechanics = step
        tuning = tune(plant.rig, simulator, poses=1, filters=False)
    assert data.time > 10
    assert_tuned(plant, tuning.rig, tuning.drives["axis"].resonances_hz)


def test_gains_that_oscillate_are_withdrawn_before_a_guard_trips(monkeypatch):
    plant = geared(2)
    unstable = Servo(plant.motor * 700**2, 0.0, plant.motor * 60, 300, 8000)
    monkeypatch.setattr(procedure, "design", lambda *_: unstable)
    rig = plant.rig.edited({"control.on_exit": "hold", "simulation.drives.axis.breakaway_friction": None})
    with hil.Simulator(rig, history=100) as simulator:
        with pytest.raises(TuningError, match="oscillate"):
            tune(rig, simulator, poses=1)
        simulator.clock.sleep(2)
        history = simulator.history
    assert max(extremes(history, rig)[:2]) < 1
    assert history.enabled[-1]
    assert np.ptp(history.torque[-200:]) < 0.1 * rig.torque_limits[0]


def test_a_dynamixel_gets_a_p_gain():
    rig = Rig.load(EXAMPLES / "dynamixel.toml")
    with hil.Simulator(rig) as simulator:
        tuning = tune(rig, simulator, poses=1)
    assert tuning.passed
    assert all("p_gain" in bus.options for bus in tuning.rig.buses.values())
    assert "p_gain is set" in tuning.notes[0]


@pytest.mark.parametrize(
    "options", [{"gain_margin_db": math.nan}, {"phase_margin_deg": 90}, {"poses": 0}, {"travel": 2}], ids=str
)
def test_bad_options_are_refused_before_a_port_is_opened(options):
    with pytest.raises(InputError, match="must be from"):
        tune(geared(0).rig, "no port", **options)


@pytest.mark.parametrize("gain", [0.01, 0.3, 1, 3, 30])
def test_margins_and_steps_agree_with_python_control(gain):
    plant = Plant(1.0, 0.5, 0.0, 2e-3, (Resonance(40, 0.03, 25, 0.02),))
    servo, s = Servo(gain * 3000, gain * 2e4, gain * 80, 300, 1e6), control.tf("s")
    zero, pole, observer = (s / (math.tau * hz) for hz in (25, 40, 300))
    forward = (zero**2 + 0.04 * zero + 1) / (pole**2 + 0.06 * pole + 1) / (s**2 + 0.5 * s) / (2e-3 * s + 1)
    loop = forward * (servo.kp + servo.ki / s + servo.kd * s / (observer + 1) ** 2)
    found = margins([plant], servo)
    assert found.stable == (control.feedback(loop).poles().real.max() < 0) == (0.01 < gain < 30)
    if found.stable:
        gains, phases, *_ = control.stability_margins(loop, returnall=True)
        assert found.gain_db == pytest.approx(np.abs(20 * np.log10(gains)).min(), abs=0.1)
        assert found.phase_deg == pytest.approx(np.abs(phases).min(), abs=0.3)
        times, step = step_response(plant, servo, 0.3)
        expected = control.step_response(forward * (servo.kp + servo.ki / s) / (1 + loop), times).outputs
        assert step == pytest.approx(expected, abs=0.01)

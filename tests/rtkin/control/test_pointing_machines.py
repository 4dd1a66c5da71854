"""The pointer on serial gimbals, wrists and Stewart platforms, judged by the simulator's truth."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from hil.events import Sway
from rtkin import InputError, Limiting, SerialGimbal, SphericalWrist
from rtkin.pointing import Cone, Instrument, direction, map_workspace
from tests.support.aiming import (
    BODIES,
    IMU,
    NORTH,
    aiming,
    between,
    camera_gimbal,
    degrees_between,
    hexapod,
    pan_tilt,
    recent,
    rig_of,
    rms,
)

RIGS = {
    "x-y mount": lambda: rig_of(SerialGimbal("xy", bodies=BODIES)),
    "camera gimbal": camera_gimbal,
    "agile eye": lambda: rig_of(SphericalWrist(bodies=BODIES)),
    "coaxial wrist": lambda: rig_of(SphericalWrist(0.0, math.pi / 3, math.pi / 2, math.pi / 2, 0.0, bodies=BODIES)),
    "hexapod": hexapod,
    "crank hexapod": lambda: hexapod(crank=0.07),
}


def look(pointer, machine, simulator, target, **options):
    pointer.look(target, **options)
    machine.wait(20)
    machine.sleep(0.2)
    assert degrees_between(recent(simulator, 0.001)[2][-1], target) < 0.02
    return np.degrees(simulator.truth.q)


@pytest.mark.parametrize("name", RIGS)
def test_every_machine_that_orients_looks_tracks_and_scans(name):
    with aiming(rig=RIGS[name]()) as (pointer, machine, simulator):
        look(pointer, machine, simulator, direction(1.0, 1.4))
        start = machine.state.time
        while (t := machine.state.time - start) < 1.5:
            pointer.track([0.15 - 0.05 * t, 0.1, 1], velocity=[-0.05, 0, 0], time=machine.epoch + start + t)
            machine.sleep(0.1)
        times, _, sights = recent(simulator, 0.5)
        wanted = np.outer(times - machine.epoch - start, [-0.05, 0, 0]) + np.array([0.15, 0.1, 1])
        assert degrees_between(sights, wanted).max() < 0.03
        pointer.scan(Cone(0.02, 0.1), centre := [0.1, 0.1, 1])
        machine.wait(20)
        assert_allclose(degrees_between(recent(simulator, 0.5)[2], centre), math.degrees(0.02), atol=0.03)


@pytest.mark.parametrize("name", ["camera gimbal", "coaxial wrist", "hexapod"])
def test_three_freedoms_are_stabilised(name):
    with aiming(IMU, rig=RIGS[name]()) as (pointer, machine, simulator):
        machine.sleep(0.1)
        pointer.stabilise(np.eye(3))
        simulator.inject(Sway(amplitude=np.radians([3, 3, 3]), frequency=0.5))
        machine.sleep(2.5)
        assert np.degrees(rms(Rotation.from_matrix(recent(simulator, 1)[1]).magnitude())) < 0.05


def test_a_hexapod_turns_about_its_instrument_wherever_that_has_been_put():
    with aiming(rig=hexapod()) as (pointer, machine, simulator):
        raised = np.eye(4)
        raised[:3, 3] = 0.01, 0.0, 0.015
        machine.move(raised)
        machine.wait()
        for azimuth in range(8):  # each cuts the slew before it short
            pointer.look(direction(2.0 * azimuth, 1.35), twist=0.0)
            machine.sleep(0.3)
        pointer.look(point=[0.1, 0.0, 0.5], twist=0.1)
        machine.wait(20)
        machine.sleep(0.2)
        assert_allclose(simulator.truth.output @ [0, 0, 0.02, 1], [0.01, 0, 0.035, 1], atol=1e-5)
        assert degrees_between(recent(simulator, 0.001)[2][-1], [0.09, 0, 0.465]) < 0.02


def test_an_endless_pan_takes_the_nearest_turn():
    with aiming({"simulation.drives.pan.start": "1080 deg"}, rig=pan_tilt()) as (pointer, machine, simulator):
        visit = (pointer, machine, simulator)
        assert_allclose(look(*visit, [0, 1, 0]), [1080, 0], atol=0.02)
        assert_allclose(look(*visit, direction(*np.radians([170, 60]))), [910, 60], atol=0.02)
        assert_allclose(look(*visit, direction(*np.radians([200, 60]))), [880, 60], atol=0.02)
        assert_allclose(np.degrees(pointer.visit(direction(np.radians([350, 100]), 0.5)).sample(99).position)[0], 620)
        assert np.degrees(pointer.scan(Cone(0.02, 0.1)).sample(0).position)[0] == pytest.approx(880, abs=2)


def test_a_cable_wrap_takes_the_nearest_turn_that_its_limits_allow():
    instrument = Instrument(pan_tilt(pan=between(-270, 270), tilt=between(0, 90)))
    pans = [instrument.drive_positions(direction(-x, 0.5), near=[4.0, 0.5])[0] for x in (4.5, 4.8)]
    assert_allclose(pans, [4.5, 4.8 - math.tau], atol=1e-6)


def test_a_coaxial_wrist_and_a_camera_gimbal_follow_a_target_round_and_round():
    wrist = RIGS["coaxial wrist"]().edited({"instrument.boresight": [0, 1, 0]})
    for rig in (wrist, RIGS["camera gimbal"]()):
        with aiming(rig=rig) as (pointer, machine, simulator):
            while (t := machine.state.time) < 8:
                pointer.track(azimuth=t, elevation=0.2, velocity=[1.0, 0])
                machine.sleep(0.05)
            times, axes, sights = recent(simulator, 5.5)
            assert degrees_between(sights, direction(times - machine.epoch, 0.2)).max() < 0.1
            assert axes[:, 2, 2].min() > 0.9
            assert abs(simulator.truth.q[0]) > 7


def overhead_pass(rig, offset, nearest=False):
    """A target flies over at 11°/s. Returns the error at each time from the top, and the drives' true positions."""
    with aiming(rig=rig) as (pointer, machine, simulator):
        look(pointer, machine, simulator, [offset, 0.8, 1])
        start, limiting = machine.state.time + 4, set()
        while (t := machine.state.time - start) < 4:
            pointer.track([offset, -0.2 * t, 1], velocity=[0, -0.2, 0], nearest=nearest)
            limiting.add(machine.sleep(0.05).limiting)
        times, _, sights = recent(simulator, 7)
        times = times - machine.epoch - start
        errors = degrees_between(sights, np.outer(times, [0, -0.2, 0]) + np.array([offset, 0, 1]))
        return times, errors, np.degrees(simulator.history.q[-7000:]), limiting


@pytest.mark.parametrize("offset", [0.0, 0.01, -0.06])
def test_a_pan_tilt_begins_its_turn_before_the_target_reaches_the_zenith(offset):
    times, errors, q, limiting = overhead_pass(pan_tilt(tilt=between(0, 90)), offset)
    unplanned = 1.82 * math.degrees(0.2) / (math.pi / 2)  # the most of θ sin θ, for a turn that begins at the top
    assert errors.max() < 0.42 * unplanned * (1 - abs(offset) / 0.2)
    assert errors[times < 0].max() == pytest.approx(errors[times > 0].max(), rel=0.05)
    assert errors[np.abs(times) > 2.6].max() < 0.03
    assert abs(q[-1, 0] - q[0, 0]) > 160
    assert Limiting.SPEED in limiting


def test_a_tilt_that_can_goes_over_the_top():
    _, errors, q, _ = overhead_pass(pan_tilt(tilt=between(0, 180)), 0.01)
    assert errors.max() < math.degrees(0.01) + 0.02
    assert (np.ptp(q[:, 0]) < 10, q[-1, 1] > 125) == (True, True)


def test_a_pan_limit_sends_the_pass_round_the_other_side():
    _, errors, q, _ = overhead_pass(pan_tilt(pan=between(-20, 300), tilt=between(0, 90)), 0.01, nearest=True)
    assert (errors.max() < 6.5, errors[-1] < 0.03, q[-1, 0] > 170) == (True, True, True)


def test_a_target_that_stops_short_of_the_zenith_is_still_reached():
    with aiming(rig=pan_tilt(tilt=between(0, 90))) as (pointer, machine, simulator):
        look(pointer, machine, simulator, [0.01, 0.5, 1])
        pointer.track([0.01, 0.5, 1], velocity=[0, -0.2, 0], timeout=2.0)
        machine.wait(20)
        assert degrees_between(recent(simulator, 0.001)[2][-1], [0.01, 0.1, 1]) < 0.03


def test_parallax_allows_for_axes_that_do_not_meet():
    rig = rig_of(SerialGimbal("zx", anchors=[(0, 0, 0), (0, 0.1, 0.2)], bodies=BODIES), NORTH)
    with aiming(rig=rig) as (pointer, machine, _):
        pointer.look(point=(point := np.array([0.5, 1.0, 1.0])))
        machine.wait(20)
        rotation, origin = rig.mechanism.frames(machine.sleep(0.2).q)["platform"][:2]
        assert degrees_between(rotation[:, 1], point - origin) < 0.02


def test_the_workspaces_of_a_pan_tilt_and_a_hexapod_are_mapped():
    upper_half = map_workspace(pan_tilt(tilt=between(-1, 90)), cells=41)
    assert upper_half.solid_angle == pytest.approx(math.tau, rel=0.1)
    found = map_workspace(rig := hexapod(), cells=11)
    assert 15 < math.degrees(found.cone) < 30
    twist = Rotation.from_rotvec([0, 0, 0.5 * found.twist_range[5, 5] - 0.05]).as_matrix()
    legs = rig.mechanism.inverse(np.block([[twist, np.zeros((3, 1))], [0, 0, 0, 1]]))
    assert 0.045 < np.abs(legs).max() < 0.06


def test_a_pose_that_cannot_turn_about_a_point_is_refused():
    from rtkin import Linkage
    from tests.support.linkages import POSE, delta

    with pytest.raises(InputError, match="or a pose with six"):
        Instrument(rig_of(Linkage(delta()[0], POSE)))

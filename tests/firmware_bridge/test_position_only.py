"""Version 2 of the native protocol: motors that take positions, with and without an encoder."""

import math
import random
import struct

import numpy as np
import pytest

from firmware_bridge import COMMAND, DeviceError, DriveFault, Mode, open_link
from firmware_bridge._native import lib
from tests.support import native_codec as codec
from tests.support.native_bench import Bench

MOTOR, ABSOLUTE, POSITION_ONLY, NO_ENCODER = 1, 16, 32, 64
STEPPER = MOTOR | POSITION_ONLY | NO_ENCODER
SERVO = STEPPER | ABSOLUTE
COUNT = math.tau / 2**16


def board(*features):
    bench = Bench(axes=len(features), counts=2**16, modulus=0, angle=0.0)
    for axis, flags in zip(bench.board_axes, features, strict=True):
        axis.features = flags
        axis.max_count_rate, axis.min_count, axis.max_count = (0, -9000, 10000) if flags == SERVO else (500_000, 0, 0)
    bench.reset()
    return bench


def ask(bench, kind, sequence, payload=b""):
    [(_, _, reply)] = codec.frames(bench.exchange(codec.frame(kind, sequence, payload)))
    return reply


def accelerating(t):
    return 10 * t**2, 20 * t, 20, 1.0


def test_the_handshake_is_as_documented_and_the_host_reads_it():
    axes = struct.pack("<BBIBBI", 1, SERVO, 2**16, 2, STEPPER, 2**16)
    ranges = struct.pack("<HIiiIii", 0, 0, -9000, 10000, 500_000, 0, 0)
    head = struct.pack("<BBHI16sB", 2, 0, 0, 4000, b"bench", 2)
    assert ask(board(SERVO, STEPPER), codec.HELLO, 1, b"\1") == head + axes + ranges
    link = board(SERVO, STEPPER).open()
    servo, stepper = link.axes
    assert (servo.min_position, servo.max_position) == pytest.approx((-9000 * COUNT, 10000 * COUNT))
    assert (servo.max_speed, stepper.max_speed) == pytest.approx((math.inf, 500_000 * COUNT))
    assert [(axis.has_encoder, axis.position_only) for axis in link.axes] == [(False, True)] * 2
    assert Mode.TORQUE not in link.capabilities.modes
    assert not link.capabilities.torque_feedforward
    assert not link.capabilities.torque_feedback


def test_eight_axes_fit_in_the_handshake():
    bench = board(*[SERVO] * 8)
    assert len(open_link("native", bench.port, bench.clock, range(1, 9)).axes) == 8


def test_a_torque_axis_without_an_encoder_is_refused_by_the_library():
    bench = board(STEPPER)
    bench.board_axes[0].features = MOTOR | NO_ENCODER
    assert not lib.fb_device_init(bench.device, bench.board, 0)


@pytest.mark.parametrize(("features", "velocity"), [(STEPPER, 4.0), (MOTOR | POSITION_ONLY, math.nan)])
def test_the_motor_is_given_the_reference(features, velocity):
    bench = board(features)
    bench.open()
    angles = bench.run(0.2, Mode.POSITION, accelerating)
    assert angles == pytest.approx(10 * (np.arange(200) / 1000) ** 2, abs=4 * 250e-6)  # one servo step
    assert bench.feedback["velocity"][0] == pytest.approx(velocity, abs=0.1, nan_ok=True)


@pytest.mark.parametrize(("stop_action", "enabled"), [("hold", True), ("brake", True), ("release", False)])
def test_without_the_host_it_stops_along_a_ramp(stop_action, enabled):
    bench = board(STEPPER)
    link = bench.open(stop_action)
    bench.run(0.2, Mode.POSITION, accelerating)
    angles = []
    for _ in range(40):
        bench.clock.sleep(0.004)
        angles.append(bench.angle[0])
    assert np.abs(np.diff(angles, 2)).max() < 200 * 0.004**2 + 2 * COUNT
    assert angles[-1] == angles[10] < 0.4 + 4.2 * 0.008 + 4.2**2 / (2 * 200)
    assert (link.read()["fault"][0], bench.enabled[0]) == (DriveFault.WATCHDOG, enabled)


def test_braking_is_a_ramp_too():
    bench = board(STEPPER)
    bench.open()
    bench.run(0.2, Mode.POSITION, accelerating)
    angles = bench.run(0.05, Mode.BRAKE, accelerating)
    assert angles[-1] - angles[0] == pytest.approx(4**2 / (2 * 200), abs=0.005)


def test_a_torque_is_refused_and_the_motor_holds():
    bench = board(STEPPER)
    link = bench.open()
    bench.run(0.01, Mode.POSITION, lambda t: (0, 0, 0, 0))
    bench.run(0.01, Mode.TORQUE, lambda t: (0, 0, 0, 1))
    assert "position-only" in link.explain_fault(bench.feedback["vendor_code"][0])
    assert (bench.enabled, bench.angle) == ([True], [0])


def test_a_servo_is_switched_on_where_the_host_says_that_it_stands():
    bench = board(SERVO, STEPPER)
    link = bench.open()
    link.assume_position(1, -0.5)
    commands = np.zeros(2, COMMAND)
    commands[0] = (Mode.POSITION, bench.now, -0.5, 0, 0, 0)
    assert (link.read()["position"][0], bench.enabled[0]) == (pytest.approx(-0.5, abs=COUNT), False)
    for id, position in [(1, 1.0), (1, math.nan), (1, 1e300), (2, 0.1)]:
        with pytest.raises(DeviceError, match="cannot be assumed to be"):
            link.assume_position(id, position)
    commands["valid_at"] = bench.now
    link.send(commands)
    with pytest.raises(DeviceError, match="switched off"):
        link.assume_position(1, 0.0)
    assert (bench.angle[0], bench.enabled[0]) == (pytest.approx(-0.5, abs=COUNT), True)


def test_a_damaged_handshake_is_read_or_refused_by_name():
    good, generator, outcomes = ask(board(SERVO, STEPPER), codec.HELLO, 1, b"\1"), random.Random(3), []
    for _ in range(150):
        info = bytearray(good + generator.randbytes(4))[: generator.choice([99, 99, generator.randrange(70)])]
        for _ in range(generator.randrange(4) if info else 0):
            info[generator.randrange(len(info))] = generator.choice([0, 1, 128, 255])
        bench = board(SERVO, STEPPER)

        def replace(data, info=info):
            [(kind, sequence, _)] = codec.frames(data)
            return [(0, codec.frame(kind, sequence, info) if kind == codec.INFO else data)]

        bench.to_host = replace
        try:
            link = open_link("native", bench.port, bench.clock, [1, 2])
        except DeviceError:
            outcomes.append(False)
        else:
            outcomes.append(True)
            assert link.cycle_time().seconds > 0
            assert all(axis.min_position < axis.max_position and axis.max_speed > 0 for axis in link.axes)
    assert 30 < sum(outcomes) < 120

"""The device library's notch and low-pass filters, against SciPy's."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import signal

from firmware_bridge import DeviceError, LinkSettings, Mode, ServoFilter, SettingsError
from firmware_bridge._native import ffi, lib
from tests.support.native_bench import Bench

RATE = 4000
FILTERS = (ServoFilter(15, 0.5, 1, 0.1), ServoFilter(240, 0.2, 1, 0), ServoFilter(800, 0.7))
LINK = LinkSettings(0.001, 1.0, 1.0)


def board():
    bench = Bench()
    bench.board.features = lib.FB_HAS_FILTERS
    return bench


def torques(bench, errors):
    """Of a servo that holds still while its shaft is off by these errors."""
    servo = ffi.addressof(bench.device.axes[0], "servo")
    servo.resolution, now, here = 0, bench.microseconds(), servo.position
    assert lib.fb_servo_configure(servo, ffi.addressof(servo[0], "settings"))
    lib.fb_servo_command(servo, now, Mode.POSITION, ffi.new("fb_setpoint *", {"motion": [here], "time": now}))
    return [lib.fb_servo_step(servo, now, 1 / RATE, here - round(error / math.tau * 2**40)) for error in errors]


def test_the_filters_are_the_bilinear_transforms_of_their_sections():
    bench, errors = board(), np.random.default_rng(0).normal(1e-3, 1e-3, 2000)
    bench.open(ki=0, kd=0, filters=FILTERS)
    expected = 20 * errors
    for hz, damping, high, band in FILTERS:
        w = 2 * RATE * math.tan(math.pi * hz / RATE)
        expected = signal.lfilter(
            *signal.bilinear([high, band * w, w * w], [1, 2 * damping * w, w * w], RATE), expected
        )
    assert torques(bench, errors) == pytest.approx(expected, abs=1e-5)


def test_a_host_that_sends_no_filters_removes_them():
    bench = board()
    link = bench.open(ki=0, kd=0, filters=FILTERS)
    link.configure([dataclasses.replace(bench.settings[0], filters=())], LINK)
    assert torques(bench, [1e-3]) == pytest.approx([0.02], rel=1e-4)


def test_firmware_without_filters_is_not_given_the_gains_that_need_them():
    bench = Bench()
    with pytest.raises(SettingsError, match="cannot run"):
        bench.open(filters=FILTERS)
    assert not bench.device.axes[0].servo.configured


@pytest.mark.parametrize(
    "filters",
    [
        (ServoFilter(801, 0.7),),
        FILTERS * 2,
        (ServoFilter(math.nan, 0.7),),
        (ServoFilter(-5, 0.7),),
        (ServoFilter(50, 0),),
        (ServoFilter(50, 0.5, 2),),
        (ServoFilter(50, 0.5, 1, math.inf),),
    ],
)
def test_a_filter_that_is_out_of_range_is_refused(filters):
    bench = board()
    with pytest.raises((SettingsError, DeviceError)):
        bench.open(filters=filters)
    assert not bench.device.axes[0].servo.configured

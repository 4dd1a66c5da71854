import random

import numba
import numpy as np
import pytest

from firmware_bridge import (
    ATTITUDE,
    COMMAND,
    FEEDBACK,
    AxisSettings,
    DeviceError,
    LinkSettings,
    Mode,
    NoReplyError,
    SettingsError,
    compiled,
    open_link,
)
from firmware_bridge._native import lib
from tests.support import native_codec as codec
from tests.support.native_bench import Bench


def idle(bench, seconds):
    """Cycle with the drives off; returns how far each new `sampled_at` is from the truth, in microseconds."""
    errors = []
    for _ in range(round(seconds * 1000)):
        bench.run(0.001, Mode.OFF, lambda t: (0, 0, 0, 0))
        native = bench.link._native
        answered = (native.answered - bench.first_sequence) % 2**16
        errors.append((bench.feedback["sampled_at"][0] - bench.sample_times[answered]) / 1000)
    return np.abs(errors)


def timed(**board):
    bench = Bench(**board)
    link = bench.open()
    link.read()
    bench.first_sequence = link._native.answered - (len(bench.sample_times) - 1)
    return bench


@pytest.mark.parametrize("board", [{}, {"latency": 2e-3}, {"drift": 1e-4}, {"drift": -1e-4}], ids=str)
def test_sample_times_are_right_to_tens_of_microseconds(board):
    assert idle(timed(**board), 3).max() < 40


@pytest.mark.parametrize("drift", [0.01, -0.01])
def test_the_drift_of_an_rc_oscillator_is_learnt(drift):
    errors = idle(timed(drift=drift), 5)
    assert errors.max() < 1500
    assert errors[-1000:].max() < 50


def test_jitter_and_a_long_delay_leave_the_clock_estimate_alone():
    bench, generator = timed(), random.Random(0)
    bench.to_device = lambda data: [(generator.choice([0, 1, 1]) * generator.uniform(0, 8e-4), data)]
    assert idle(bench, 1).max() < 40
    bench.to_device = lambda data: [(0.005, data)]
    assert idle(bench, 2).max() < 40


def test_echoed_duplicated_and_damaged_replies_are_counted_and_not_believed():
    bench = Bench()
    link = bench.open()
    before = link.read()["samples"][0]
    echo = codec.frame(codec.POLL, link._native.sequence + 1)
    bench.to_host = lambda data: [(0, echo + data[:9] + b"\xaa" + data[10:] + data + data)]
    assert link.read()["samples"][0] == before + 1
    assert [link.statistics()[name] for name in ("echoes", "crc_errors", "late_frames")] == [1, 1, 1]


def test_a_late_reply_is_not_taken_for_a_fresh_one():
    bench = Bench()
    link = bench.open()
    bench.to_host = lambda data: [(0.005, data)]
    link.send(np.zeros(1, COMMAND))
    bench.clock.sleep(0.002)
    bench.angle[0] = 2.0
    bench.clock.sleep(0.001)
    assert link.read()["position"][0] == pytest.approx(2.0, abs=1e-3)


def test_sequence_numbers_may_wrap():
    bench = Bench()
    bench.exchange(codec.frame(codec.POLL, 2**16 - 400))
    link = bench.open()
    bench.run(0.3, Mode.POSITION, lambda t: (1, 0, 0, 0))
    assert link._native.sequence < 300
    assert link.read()["samples"][0] > 300
    assert link.statistics()["late_frames"] == 0


def test_blocking_calls_retry_and_then_give_up_with_a_remedy():
    bench, generator = Bench(), random.Random(2)
    bench.to_device = lambda data: [(0, data)] * (generator.random() < 0.7)
    link = bench.open()
    assert link.read()["position"][0] == pytest.approx(1.0, abs=1e-3)
    bench.to_device = lambda data: []
    with pytest.raises(NoReplyError, match=r"bench: .* 921600 baud; check its power"):
        link.disable()


def test_axes_come_in_the_order_asked_for_and_the_rest_stay_off():
    bench = Bench(axes=3)
    bench.angle = [0.5, 1.0, 1.5]
    link = open_link("native", bench.port, bench.clock, [3, 1])
    link.configure([AxisSettings(1, encoder_only=True), AxisSettings(3, kd=0.1)], LinkSettings(0.001, 0.1, 0))
    commands = np.zeros(2, COMMAND)
    commands["mode"] = Mode.BRAKE
    link.send(commands)
    assert link.read()["position"] == pytest.approx([1.5, 0.5], abs=1e-3)
    assert bench.enabled == [False, False, True]


def test_three_axes_and_an_imu_fit_a_millisecond_at_921600_baud():
    bench = Bench(axes=3)
    bench.board.features = lib.FB_HAS_IMU
    link = bench.open()
    sampled_at = bench.now
    lib.fb_device_set_attitude(bench.device, bench.microseconds(), [0.5, -0.5, 0.5, 0.5], [0.25, 0, -1])
    bench.run(0.005, Mode.POSITION, lambda t: (1, 0, 0, 0))
    longest = max(len(entry.data) for entry in link.traffic()[-2:])
    assert longest * 10 / 921600 == link.cycle_time().seconds < 0.001
    assert link.attitude().tolist()[2:] == pytest.approx((0.5, -0.5, 0.5, 0.5, 0.25, 0, -1), abs=1e-4)
    assert link.attitude().tolist()[:2] == pytest.approx((1, sampled_at), abs=20_000)


def test_traffic_keeps_the_newest_bytes_in_order():
    bench = Bench()
    link = bench.open()
    bench.to_device = lambda data: []
    for number in range(9000):
        link._write(number.to_bytes(2))
    assert [int.from_bytes(entry.data) for entry in link.traffic()] == list(range(9000 - 8191, 9000))


def test_mistakes_are_named():
    bench = Bench()
    with pytest.raises(DeviceError, match=r"has axes \[1\], not \[4\]"):
        open_link("native", bench.port, bench.clock, [4])
    with pytest.raises(SettingsError, match="use native"):
        open_link("nativ", bench.port, bench.clock, [1])
    with pytest.raises(SettingsError, match="kp must be finite"):
        AxisSettings(1, kp=-1)
    with pytest.raises(SettingsError, match="longer than the period"):
        LinkSettings(0.01, 0.005, 0)
    with pytest.raises(SettingsError, match="unknown option 'jump'; this protocol has: max_jump"):
        bench.open().configure(bench.settings, LinkSettings(0.001, 0.1, 0, options={"jump": 1}))


def test_another_protocol_version_is_refused():
    bench = Bench()
    bench.to_host = lambda data: [(0, codec.frame(*codec.frames(data)[0][:2], b"\3"))]
    with pytest.raises(DeviceError, match="speaks version 3"):
        bench.open()


def test_compiled_code_cycles_the_link():
    @numba.njit(nogil=True)
    def cycle(link, clock, commands, feedback, attitude, counter):
        for _ in range(20):
            now = compiled.clock_now(clock)
            compiled.link_receive(link, now, feedback.ctypes.data)
            compiled.link_attitude(link, attitude.ctypes.data)
            commands[0].mode = Mode.BRAKE
            compiled.link_send(link, now, commands.ctypes.data)
            compiled.store_release(counter.ctypes.data, compiled.load_acquire(counter.ctypes.data) + 1)
            compiled.fence()
            compiled.clock_sleep_until(clock, now + 1_000_000)

    bench = Bench()
    link, feedback, attitude, counter = (
        bench.open(),
        np.zeros(1, FEEDBACK),
        np.zeros(1, ATTITUDE),
        np.zeros(1, int),
    )
    cycle(link.address, bench.clock.address, np.zeros(1, COMMAND), feedback, attitude, counter)
    assert (feedback["enabled"][0], attitude["w"][0], counter[0]) == (1, 1, 20)

import os
import threading
import time

import pytest

from firmware_bridge import NoReplyError, PortError, SerialPort, SystemClock, open_link, realtime
from tests.support import native_codec as codec


@pytest.fixture
def terminal():
    master, slave = os.openpty()
    with open(master, "r+b", buffering=0) as far_end:
        yield far_end, os.ttyname(slave)
    os.close(slave)


def test_wrong_paths_get_a_remedy(tmp_path):
    (tmp_path / "file").touch()
    for name, words in [
        ("none", "does not exist"),
        ("file", "not a serial port"),
        (".", "not a serial port"),
    ]:
        with pytest.raises(PortError, match=words):
            SerialPort(tmp_path / name, 115200)


def test_a_port_has_one_user_at_a_time(terminal):
    with SerialPort(terminal[1], 921600), pytest.raises(PortError, match="in use by another program"):
        SerialPort(terminal[1], 921600)
    SerialPort(terminal[1], 921600).close()


def test_silence_and_unplugging_are_told_apart(terminal):
    far_end, path = terminal
    with SerialPort(path, 921600) as port:
        with pytest.raises(NoReplyError):
            open_link("native", port, SystemClock(), [1])
        assert codec.frames(far_end.read(1000))[0] == (codec.HELLO, 1, b"\1")
        far_end.close()
        with pytest.raises(PortError, match="has gone"):
            open_link("native", port, SystemClock(), [1])


def test_the_system_clock_is_the_monotonic_one():
    clock, before = SystemClock(), time.monotonic_ns()
    clock.sleep(0.01)
    assert before + 10_000_000 <= clock.now() <= time.monotonic_ns()


def test_real_time_requests_report_what_the_thread_really_has():
    seen = {}

    def ask():
        seen["granted"] = realtime.request(priority=10, cpu=4000)
        seen["priority"] = os.sched_getparam(0).sched_priority

    thread = threading.Thread(target=ask)
    thread.start()
    thread.join()
    assert (seen["granted"].fifo_priority or 0) == seen["priority"]
    assert seen["granted"].cpu is None
    assert "CPU 4000 is not available" in seen["granted"].notes[-1]
    assert os.sched_getparam(0).sched_priority == 0

"""The C at both ends against a codec written from docs/protocol.md."""

import random
import re
import struct
from pathlib import Path

import numpy as np
import pytest

from firmware_bridge import COMMAND, Mode
from firmware_bridge._native import ffi, lib
from tests.support import native_codec as codec
from tests.support.native_bench import Bench

PAGE = Path(__file__).parents[2] / "docs/protocol.md"


def ask(bench, kind, sequence, payload=b""):
    return codec.frames(bench.exchange(codec.frame(kind, sequence, payload)))


def hold(bench):
    return codec.command(bench.microseconds(), (codec.POSITION, bench.angle[0], 0, 0, 0))


@pytest.fixture
def configured():
    bench = Bench()
    assert ask(bench, codec.CONFIGURE, 1, codec.configure()) == [(codec.RESULT, 1, b"\0")]
    return bench


def test_crc_has_the_published_check_value():
    assert lib.fb_crc32c(b"123456789", 9) == codec.crc32c(b"123456789") == 0xE3069283


def test_the_documented_conversation_is_what_the_device_says():
    rows = re.findall(r"^\| (host|device) \|.*`([0-9a-f ]+)` \|$", PAGE.read_text(), re.MULTILINE)
    bench = Bench(latency=0)
    assert len(rows) == 8
    for (_, request), (_, reply) in zip(rows[::2], rows[1::2], strict=True):
        assert bench.exchange(bytes.fromhex(request)) == bytes.fromhex(reply)


def test_frames_of_every_length_match_the_independent_codec():
    generator, writer = random.Random(0), ffi.new("fb_writer *")
    for size in range(lib.FB_MAX_FRAME - lib.FB_FRAME_OVERHEAD + 1):
        payload = bytes(generator.choice([0, 255, generator.randrange(256)]) for _ in range(size))
        lib.fb_frame_begin(writer, 5, size)
        for byte in payload:
            lib.fb_put(writer, byte, 1)
        lib.fb_frame_end(writer)
        assert bytes(writer.bytes[0 : writer.size]) == codec.frame(5, size, payload)


def test_the_handshake_describes_the_board():
    [(kind, sequence, payload)] = ask(Bench(axes=2), codec.HELLO, 77, b"\1")
    assert (kind, sequence) == (codec.INFO, 77)
    assert payload == struct.pack("<BBHI16sBBBIBBI", 1, 0, 0, 4000, b"bench", 2, 1, 11, 2**14, 2, 11, 2**14)


def test_the_host_encodes_commands_as_documented():
    bench = Bench(axes=3)
    link = bench.open()
    commands = np.zeros(3, COMMAND)
    commands[0] = (Mode.POSITION, bench.now, -1.25, 2.0, -3.0, 0.5)
    commands[2]["mode"] = Mode.BRAKE
    link.send(commands)
    [(kind, _, payload)] = codec.frames(link.traffic()[-1].data)
    assert kind == codec.COMMAND
    assert payload[4:] == codec.command(0, (2, -1.25, 2, -3, 0.5), (0,), (1,))[4:]
    assert int.from_bytes(payload[:4], "little") == pytest.approx(bench.microseconds(), abs=20)


def test_state_carries_the_sensors_and_the_attitude(configured):
    lib.fb_device_set_attitude(configured.device, configured.microseconds(), [0.6, 0, -0.8, 0], [1, -2, 100])
    state = codec.state(ask(configured, codec.POLL, 2)[0][2], 1)
    assert (state.volts, state.axes[0].temperature, state.axes[0].mode) == (24, 31, codec.OFF)
    assert state.axes[0].position == pytest.approx(1.0, abs=2e-4)
    assert state.attitude[1:] == (19660, 0, -26214, 0, 1024, -2048, 32767)


def test_no_flipped_bit_or_missing_byte_is_acted_on(configured):
    good = codec.frame(codec.COMMAND, 2, codec.command(3000, (codec.BRAKE,)))
    flipped = [good[:i] + bytes([good[i] ^ 1 << bit]) + good[i + 1 :] for i in range(len(good)) for bit in range(8)]
    shortened = [good[:i] + good[i + 1 :] for i in range(1, len(good) - 1)]
    for damaged in flipped[8:] + shortened:
        assert configured.exchange(damaged + b"\0") == b""
    assert configured.enabled == [False]
    assert configured.exchange(good)
    assert configured.enabled == [True]


def test_a_frame_straight_after_noise_is_understood(configured):
    noise = random.Random(1).randbytes(100) + b"\x55" * 300
    reply = configured.exchange(noise + codec.frame(codec.POLL, 2)) + configured.exchange(b"")
    assert [sequence for _, sequence, _ in codec.frames(reply)] == [2]


def test_duplicated_overtaken_and_echoed_frames_are_ignored(configured):
    assert ask(configured, codec.POLL, 9)
    assert ask(configured, codec.COMMAND, 9, hold(configured)) == []
    assert ask(configured, codec.COMMAND, 8, hold(configured)) == []
    assert ask(configured, codec.STATE, 10) == []
    assert configured.enabled == [False]


def test_any_sequence_number_is_accepted_after_a_silence(configured):
    assert ask(configured, codec.POLL, 60000) == []
    configured.clock.sleep(2.1)
    assert ask(configured, codec.POLL, 60000)
    assert ask(configured, codec.POLL, 3)


@pytest.mark.parametrize(
    ("kind", "payload", "result"),
    [
        (0x33, b"", 1),
        (codec.COMMAND, codec.command(0, (codec.BRAKE,), (codec.BRAKE,)), 2),
        (codec.COMMAND, codec.command(0, (7, 0, 0, 0, 0)), 2),
        (codec.CONFIGURE, codec.configure()[:-1], 2),
        (codec.CONFIGURE, codec.configure(index=1), 3),
        (codec.CONFIGURE, codec.configure(gains=(float("nan"), 0, 0)), 4),
    ],
    ids=["unknown", "too-many-axes", "unknown-mode", "short", "no-such-axis", "nan-gain"],
)
def test_a_bad_request_is_refused_with_its_reason(configured, kind, payload, result):
    assert ask(configured, kind, 2, payload) == [(codec.RESULT, 2, bytes([result]))]
    assert configured.enabled == [False]


def test_an_old_setpoint_is_flagged_and_not_followed(configured):
    payload = hold(configured)
    configured.clock.sleep(0.02)
    assert codec.state(ask(configured, codec.COMMAND, 2, payload)[0][2], 1).flags & 2
    assert configured.enabled == [False]

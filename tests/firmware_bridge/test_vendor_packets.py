"""Our bytes against the vendors' published packets, and against what their own clients write."""

import math
import struct

import dynamixel_sdk
import moteus
import pytest
import scservo_sdk
from hypothesis import given
from hypothesis import strategies as st

from firmware_bridge._native import ffi, lib
from firmware_bridge.drivers import dynamixel, feetech
from firmware_bridge.drivers.moteus import line
from tests.support.vendor_bench import Bus, example

HEADER = "FF FF FD 00 "
DYNAMIXEL = {  # from the e-Manual's page on Protocol 2.0: id, instruction, parameters, and the packet
    "ping": (1, 0x01, "", "01 03 00 01 19 4E"),
    "broadcast ping": (0xFE, 0x01, "", "FE 03 00 01 31 42"),
    "read": (1, 0x02, "84 00 04 00", "01 07 00 02 84 00 04 00 1D 15"),
    "write": (1, 0x03, "74 00 00 02 00 00", "01 09 00 03 74 00 00 02 00 00 CA 89"),
    "reboot": (1, 0x08, "", "01 03 00 08 2F 4E"),
    "clear": (1, 0x10, "01 44 58 4C 22", "01 08 00 10 01 44 58 4C 22 B1 DC"),
    "sync read": (0xFE, 0x82, "84 00 04 00 01 02", "FE 09 00 82 84 00 04 00 01 02 CE FA"),
    "sync write": (
        *(0xFE, 0x83, "74 00 04 00 01 96 00 00 00 02 AA 00 00 00"),
        "FE 11 00 83 74 00 04 00 01 96 00 00 00 02 AA 00 00 00 82 87",
    ),
    "fast sync read": (0xFE, 0x8A, "84 00 04 00 03 07 04", "FE 0A 00 8A 84 00 04 00 03 07 04 20 F2"),
    "status": (1, 0x55, "00 06 04 26", "01 07 00 55 00 06 04 26 65 5D"),
    "stuffed write": (1, 0x03, "74 00 FF FF FD FF", "01 0A 00 03 74 00 FF FF FD FD FF 23 E5"),
    # These three are as the Dynamixel2Arduino library builds them.
    "stuffed twice": (1, 0x03, "74 00 FF FF FD FF FF FD", "01 0D 00 03 74 00 FF FF FD FD FF FF FD FD 4F 39"),
    "stuffed before FD": (1, 0x03, "74 00 FF FF FD FD", "01 0A 00 03 74 00 FF FF FD FD FD 2C 65"),
    "stuffed after FF": (1, 0x03, "74 00 FF FF FF FD 00", "01 0B 00 03 74 00 FF FF FF FD FD 00 1E 10"),
    "stuffed status": (1, 0x55, "00 FF FF FF FF FD 00 00 00", "01 0D 00 55 00 FF FF FF FF FD FD 00 00 00 0F 3E"),
}
FEETECH = {
    "ping": (1, 0x01, "", "FF FF 01 02 01 FB"),
    "read": (1, 0x02, "38 02", "FF FF 01 04 02 38 02 BE"),
    "status": (1, 0x00, "00 08", "FF FF 01 04 00 00 08 F2"),
    "sync read": (0xFE, 0x82, "38 02 01 02 03", "FF FF FE 07 82 38 02 01 02 03 38"),
    "sync write": (
        *(0xFE, 0x83, "2A 02 01 00 08 02 00 08 03 00 08"),
        "FF FF FE 0D 83 2A 02 01 00 08 02 00 08 03 00 08 27",
    ),
}


def body_of(packet):
    buffer = ffi.new("uint8_t[]", len(packet))
    return bytes(buffer[0 : lib.fb_dynamixel_body(buffer, packet, len(packet))])


@pytest.mark.parametrize("name", DYNAMIXEL)
def test_dynamixel_packets_are_the_published_ones(name):
    id, instruction, parameters, published = DYNAMIXEL[name]
    packet = bytes.fromhex(HEADER + published)
    assert dynamixel.packet(id, instruction, bytes.fromhex(parameters)) == packet
    assert lib.fb_dynamixel_frame(packet, len(packet), 99) == len(packet)
    assert body_of(packet) == bytes([instruction]) + bytes.fromhex(parameters)


@pytest.mark.parametrize("name", FEETECH)
def test_feetech_packets_are_the_published_ones(name):
    id, instruction, parameters, published = FEETECH[name]
    packet = bytes.fromhex(published)
    assert feetech.packet(id, instruction, bytes.fromhex(parameters)) == packet
    assert lib.fb_feetech_frame(packet, len(packet), 99) == len(packet)


@pytest.mark.parametrize(
    ("framer", "published"),
    [(lib.fb_dynamixel_frame, HEADER + DYNAMIXEL["status"][3]), (lib.fb_feetech_frame, FEETECH["status"][3])],
)
def test_no_packet_with_a_flipped_bit_or_a_missing_end_is_accepted(framer, published):
    packet = bytes.fromhex(published)
    assert not any(framer(packet[:size], size, 99) for size in range(len(packet)))
    for bit in range(8 * len(packet)):
        flipped = (int.from_bytes(packet) ^ 1 << bit).to_bytes(len(packet))
        assert framer(flipped, len(flipped), 99) <= 0


@given(st.lists(st.sampled_from([0xFF, 0xFF, 0xFD, 0x00]), max_size=40).map(bytes))
def test_stuffing_hides_every_header_and_is_undone(parameters):
    packet = dynamixel.packet(1, 0x55, parameters)
    assert bytes.fromhex(HEADER) not in packet[1:-2]
    assert body_of(packet)[1:] == parameters
    assert packet[8:-2] == parameters.replace(b"\xff\xff\xfd", b"\xff\xff\xfd\xfd")


def parsed(text):
    frame = ffi.new("fb_moteus_frame *")
    return lib.fb_moteus_parse_line(text, len(text), frame), frame


def test_moteus_lines_are_the_published_ones():
    assert line(1, bytes.fromhex("010000"), True) == b"can send 0001 010000 BF *FE\n"
    command = "01000a07206000200150ff140400130d"
    assert line(0x8001, bytes.fromhex(command), False).lower() == f"can send 8001 {command} bf\n".encode()
    assert line(1, bytes(9), False) == b"can send 0001 000000000000000000505050 BF\n"
    assert parsed(b"OK *BD\r\n")[0] == lib.FB_MOTEUS_OK
    assert parsed(b"OK *BC\r\n")[0] == parsed(b"rcv 100 240\n")[0] == lib.FB_MOTEUS_DAMAGED

    kind, frame = parsed(b"rcv 100 2404000a005000000170ff230d181400 e B F t1234 f-1\r\n")
    reply = ffi.new("fb_moteus_reply *")
    assert (kind, frame.id) == (lib.FB_MOTEUS_RECEIVED, 0x100)
    assert lib.fb_moteus_parse_reply(frame, reply)
    assert [reply.value[number] for number in (0, 1, 2, 3, 13, 14, 15)] == [10, 80, 256, -144, 24, 20, 0]


class Tape:
    """A port for a vendor's client that only keeps what is written."""

    is_using, written = False, b""

    def writePort(self, packet):
        self.written += bytes(packet)
        return len(packet)

    def clearPort(self):
        pass

    def setPacketTimeout(self, size):
        pass


def one_cycle(protocol, position):
    """The bytes of a tick in which three running servos are sent to `position`."""
    bus = Bus(example(protocol, {"drives.all.zero": "0 deg"}))
    bus.run(0.1)
    before = len(bus.sent())
    bus.position[:] = position
    bus.run(bus.period)
    return bus.sent()[before:]


def test_a_dynamixel_cycle_is_what_the_vendors_client_would_write():
    ours, tape, handler = one_cycle("dynamixel", -math.tau / 8), Tape(), dynamixel_sdk.PacketHandler(2.0)
    write, read = (
        dynamixel_sdk.GroupSyncWrite(tape, handler, 116, 4),
        dynamixel_sdk.GroupSyncRead(tape, handler, 224, ours[-7]),
    )
    for id in (1, 2, 3):
        write.addParam(id, list(struct.pack("<i", -512)))
        read.addParam(id)
    write.txPacket()
    read.fastSyncReadTxPacket()
    assert ours == tape.written
    assert 14 <= ours[-7] <= 19


def test_a_feetech_cycle_is_what_the_vendors_client_would_write():
    ours, tape, handler = one_cycle("feetech", -math.tau * 100 / 4096), Tape(), scservo_sdk.PacketHandler(0)
    write, read = (
        scservo_sdk.GroupSyncWrite(tape, handler, 41, 7),
        scservo_sdk.GroupSyncRead(tape, handler, 40, ours[-5]),
    )
    for id in (1, 2, 3):
        write.addParam(id, [0, 0x64, 0x80, 0, 0, *struct.pack("<H", 5215)])
        read.addParam(id)
    write.txPacket()
    read.txPacket()
    assert ours == tape.written
    assert 26 <= ours[-5] <= 31


def test_the_vendors_client_reads_a_moteus_cycle_as_meant():
    text = one_cycle("moteus", -math.tau / 8).splitlines()[0]
    assert moteus.fdcanusb_device._strip_and_validate_checksum(text)[1:] == (True, True)
    parts = list(moteus.multiplex.parse_frame(bytes.fromhex(text.split()[3].decode())))
    written = {
        part.register: moteus.protocol.scale_register(part.register, part.resolution, part.value)
        for part in parts
        if part.type == moteus.multiplex.SubframeType.WRITE
    }
    R = moteus.Register
    assert written[R.MODE] == moteus.Mode.POSITION
    assert written[R.COMMAND_POSITION] == pytest.approx(-0.125)
    assert written[R.COMMAND_VELOCITY] == written[R.COMMAND_FEEDFORWARD_TORQUE] == 0
    assert written[R.COMMAND_VELOCITY_LIMIT] < 0
    assert {part.register for part in parts} >= {R.POSITION, R.TORQUE, R.FAULT, R.MILLISECOND_COUNTER}

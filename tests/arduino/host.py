"""A port and a clock that lead to mega.c. Time passes only as the emulated board runs, so a slow computer does no harm.

As a program, this is `rtkin` with that port and clock in place of the system's:
python -m tests.arduino.host READ_FD WRITE_FD KILL_AT ARGUMENTS... At KILL_AT seconds it is sent SIGKILL.
"""

import math
import os
import signal
import struct
import sys

import firmware_bridge as fb
from firmware_bridge._native import ffi


class Connection:
    def __init__(self, replies, requests, kill_at=math.inf):
        self._replies, self._requests, self._kill_at = replies, requests, kill_at * 1e9
        self._now, self._outgoing, self._incoming, self._kept = 0, b"", b"", []
        self.clock = fb.Clock(self._table("fb_clock", now=lambda _: self._now, sleep_until=self._sleep_until), self)
        self.clock.virtual = True
        self.port = fb.Port(self._table("fb_port", read=self._read, write=self._write), "mega", 115_200, self)

    def write(self, data):
        self._outgoing += data

    def _table(self, struct, **functions):
        fields = dict(ffi.typeof(struct).fields)
        callbacks = {name: ffi.callback(fields[name].type, function) for name, function in functions.items()}
        self._kept += [callbacks, ffi.new(f"{struct} *", callbacks)]
        return int(ffi.cast("intptr_t", self._kept[-1]))

    def _sleep_until(self, _, time):
        if time > self._kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        self._now = max(self._now, time)
        self._requests.write(struct.pack("qq", self._now, len(self._outgoing)) + self._outgoing)
        self._requests.flush()
        self._outgoing = b""
        self._incoming += self._replies.read(*struct.unpack("q", self._replies.read(8)))

    def _write(self, _, data, size):
        self.write(bytes(data[0:size]))
        return size

    def _read(self, _, buffer, capacity):
        data, self._incoming = self._incoming[:capacity], self._incoming[capacity:]
        ffi.memmove(buffer, data, len(data))
        return len(data)


if __name__ == "__main__":
    from rtkin.cli import main

    connection = Connection(os.fdopen(int(sys.argv[1]), "rb"), os.fdopen(int(sys.argv[2]), "wb"), float(sys.argv[3]))
    connection.clock.sleep(0.02)  # for setup() to end
    fb.SystemClock, fb.SerialPort = lambda: connection.clock, lambda path, baud: connection.port
    del sys.argv[1:4]
    main()

"""Reads a recording, even a truncated one, in constant memory."""

import csv
import functools
import io
import json
import os
import struct
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode

from rtkin.errors import FileError, InputError, suggest
from rtkin.files.text import PathLike, new_file
from rtkin.files.ticks import replay_range
from rtkin.motion.trajectory import Trajectory, replay_of
from rtkin.rig import Rig
from rtkin.rig.imports import rig_from_data

from . import schema

_LARGEST_RECORD = 2**28
"""Bytes. rtkin writes far smaller chunks, so a larger size is damage and must not be allocated."""
_DAMAGE = (McapError, struct.error, ValueError, KeyError, TypeError, zstandard.ZstdError, MemoryError, OverflowError)


def is_recording(path: PathLike) -> bool:
    try:
        if not os.path.isfile(path):
            return False
        with open(path, "rb") as file:
            return file.read(len(schema.MAGIC)) == schema.MAGIC
    except OSError:
        return False


class Recording:
    """A recorded run. `recording["q"]` is that field of `State` for every tick, as an array.

    A run on a simulator also has `recording["q_true"]`, the drives' true positions. Test for it with
    `"q_true" in recording`. Methods that return all fields leave it out unless it is named.

    A file that was cut short, by a crash or a full disk, opens with the ticks that it has.

    Args:
        path: An MCAP file that rtkin has written.

    Raises:
        FileError: If the file is missing, damaged, not a recording, or of a newer format.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = path
        if not is_recording(path):
            problem = "this is not a recording" if os.path.exists(path) else "No such file or directory"
            raise FileError(f"{path}: {problem}; give an MCAP file that rtkin has written")
        self.complete = False
        """False if the file was cut short."""
        self.summary: dict[str, Any] = {}
        """The run's final `Status`, if it was closed."""
        self._chunks: dict[int, list[tuple[int, int, int]]] = {schema.STATE_CHANNEL: [], schema.FAULT_CHANNEL: []}
        self._rig_text = ""
        self._stored: dict[str, schema.Column] = {}
        try:
            self._scan()
            self._dtype = schema.message_dtype(list(self._stored.values()))
        except FileError:
            raise
        except _DAMAGE:
            raise FileError(f"{path}: the recording is damaged; restore it from a copy") from None
        self.columns = {name: column for name, column in self._stored.items() if name != schema.TRUE_POSITION}
        """The fields of `State` by name, each with its type, shape and units."""
        if not (self.columns and self._rig_text):
            raise FileError(f"{path}: this MCAP file has no rtkin header; give one as rtkin wrote it")

    def _scan(self) -> None:
        size, chunk = os.path.getsize(self.path), None
        with open(self.path, "rb") as file:
            offset = len(schema.MAGIC)
            while offset + 9 <= size:
                file.seek(offset)
                opcode, length = struct.unpack("<BQ", file.read(9))
                if not opcode or offset + 9 + length > size or length > _LARGEST_RECORD:
                    break
                if opcode == Opcode.CHUNK:
                    chunk = (offset + 9, length)
                elif opcode == Opcode.MESSAGE_INDEX and chunk:
                    channel, entries = struct.unpack("<HI", file.read(6))
                    self._chunks.get(channel, []).append((*chunk, entries // 16))
                elif opcode in (Opcode.METADATA, Opcode.ATTACHMENT):
                    self._read_description(opcode, ReadDataStream(io.BytesIO(file.read(length))))
                self.complete = opcode == Opcode.FOOTER
                offset += 9 + length

    def _read_description(self, opcode: int, stream: ReadDataStream) -> None:
        if opcode == Opcode.ATTACHMENT:
            if (attachment := records.Attachment.read(stream)).name == schema.RIG_ATTACHMENT:
                self._rig_text = attachment.data.decode()
        elif (record := records.Metadata.read(stream)).name == schema.SUMMARY:
            self.summary = json.loads(record.metadata["json"])
        elif record.name == schema.METADATA:
            if (version := int(record.metadata["format"])) > schema.FORMAT:
                raise FileError(f"{self.path}: format {version} is newer than this rtkin reads; upgrade rtkin")
            self._stored = {column.name: column for column in schema.parse_columns(record.metadata["columns"])}

    def _contents(self, channel: int) -> Iterator[bytes]:
        decompressor = zstandard.ZstdDecompressor()
        with open(self.path, "rb") as file:
            for offset, length, count in self._chunks[channel]:
                file.seek(offset)
                try:
                    chunk = records.Chunk.read(ReadDataStream(io.BytesIO(file.read(length))))
                    fits = zstandard.frame_content_size(chunk.data) <= _LARGEST_RECORD
                    data = decompressor.decompress(chunk.data, max_output_size=_LARGEST_RECORD) if fits else b""
                except _DAMAGE:
                    data = b""
                whole = channel != schema.STATE_CHANNEL or len(data) == count * self._dtype.itemsize
                if not (data and whole and zlib.crc32(data) == chunk.uncompressed_crc):
                    raise FileError(f"{self.path}: the chunk at byte {offset} is damaged; restore the file from a copy")
                yield data

    @functools.cached_property
    def rig(self) -> Rig:
        """The rig that was run. Raises `FileError` if its mechanism is in a module that has not been imported."""
        return rig_from_data(self._rig_text, str(self.path))

    @functools.cached_property
    def faults(self) -> list[dict[str, Any]]:
        """The run's faults. Each has its `time` in s, `code`, `drive`, `message` and the last seconds of `traffic`."""
        return [schema.decode_fault(data[schema.MESSAGE_PREFIX :]) for data in self._contents(schema.FAULT_CHANNEL)]

    def __len__(self) -> int:
        return sum(count for _, _, count in self._chunks[schema.STATE_CHANNEL])

    def __contains__(self, name: str) -> bool:
        return name in self._stored

    def __getitem__(self, name: str) -> np.ndarray:
        return self.arrays([name])[name]

    def _names(self, names: Sequence[str] | None) -> list[str]:
        for name in names or ():
            if name not in self._stored:
                raise InputError(f"{self.path} has no field {name!r}; {suggest(name, self._stored)}")
        return list(dict.fromkeys(names or self.columns))

    def blocks(self, names: Sequence[str] | None = None, size: int = 20_000) -> Iterator[dict[str, np.ndarray]]:
        """Read a long recording in blocks, in constant memory.

        Args:
            names: The fields to read. By default, all those of `State`.
            size: About how many ticks a block has.

        Yields:
            An array for each field, with time as the first axis.

        Raises:
            InputError: If a field does not exist.
            FileError: If a part of the file is damaged.
        """
        names, pending = self._names(names), []
        contents = self._contents(schema.STATE_CHANNEL)
        for left, data in zip(range(len(self._chunks[schema.STATE_CHANNEL]), 0, -1), contents, strict=True):
            pending.append(np.frombuffer(data, self._dtype))
            if left == 1 or sum(map(len, pending)) >= size:
                kinds = {name: int if self._stored[name].type == "int32" else float for name in names}
                yield {name: np.concatenate([part[name] for part in pending], dtype=kinds[name]) for name in names}
                pending = []

    def arrays(self, names: Sequence[str] | None = None) -> dict[str, np.ndarray]:
        """Read the whole run.

        Args:
            names: The fields to read. By default, all those of `State`.

        Returns:
            An array for each field, with time as the first axis.

        Raises:
            InputError: If a field does not exist.
            FileError: If a part of the file is damaged.
        """
        blocks = list(self.blocks(names))
        empty = {name: [np.empty((0, *self._stored[name].shape))] for name in self._names(names)}
        return {name: np.concatenate([block[name] for block in blocks] or empty[name]) for name in empty}

    def to_csv(self, path: PathLike, names: Sequence[str] | None = None, *, overwrite: bool = False) -> None:
        """Write one row for each tick, under headers such as `q_x [rad]`.

        Args:
            path: The CSV file.
            names: The fields to write. By default, all those of `State`.
            overwrite: Whether an existing file may be replaced.

        Raises:
            InputError: If a field does not exist.
            FileError: If the file exists or cannot be written.
        """
        columns = [self._stored[name] for name in self._names(names)]
        headers = [
            "_".join(filter(None, (column.name, part))) + (f" [{unit}]" if unit else "")
            for column in columns
            for part, unit in column.parts
        ]
        formats = ["%.17g" if column.type == "float64" else "%.9g" for column in columns for _ in column.parts]
        csv.writer(header := io.StringIO(), lineterminator="\n").writerow(headers)
        with new_file(path, overwrite) as file:
            file.write(header.getvalue().encode())
            for block in self.blocks(names):
                np.savetxt(file, np.hstack([part.reshape(len(part), -1) for part in block.values()]), formats, ",")

    def trajectory(self, rig: Rig | None = None) -> Trajectory:
        """The reference that was commanded, up to the first fault or switch-off, for `Controller.play`.

        Args:
            rig: The rig that will play it. By default, the one that was recorded.

        Raises:
            FileError: If the rig has other drives, the drives were never enabled, or the reference jumps.
        """
        rig = rig or self.rig
        check_same_drives(self, rig)
        run = self.arrays(["time", "phase", "fault", "q_ref", "qd_ref", "qdd_ref"])
        ticks = replay_range(run["phase"], run["fault"], self.path)
        q, qd, qdd = (run[name][ticks].reshape(-1, len(rig.drives)) for name in ("q_ref", "qd_ref", "qdd_ref"))
        trajectory = replay_of(rig, run["time"][ticks], q, qd, qdd, str(self.path))
        if not self.complete:
            cut = (
                f"the recording was cut short (truncated), so it has only the first {run['time'][-1]:.3g} s of the run"
            )
            trajectory.notes = (cut, *trajectory.notes)
        return trajectory


def check_same_drives(recording: Recording, rig: Rig) -> None:
    """Refuse a rig for whose drives the recorded positions would mean something else."""
    recorded, own = recording.columns["q_ref"].parts, tuple((joint.name, joint.unit) for joint in rig.mechanism.inputs)
    if recorded != own:
        had, has = (", ".join(name for name, _ in drives) for drives in (recorded, own))
        raise FileError(f"{recording.path} has the drives {had}, but {rig.source} has {has}; use a rig like its own")

"""Writes a recording in constant memory, so that every chunk on the disk can be read even after a crash.

The `mcap` package serialises the records. Its own writer is not used: it takes one call for each message, and
keeps the whole index in memory.
"""

import contextlib
import json
import os
import struct
import tempfile
import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import zstandard
from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode

from rtkin.errors import FileError
from rtkin.files.text import PathLike, check_writable
from rtkin.rig import Rig

from . import schema


def _serialised(*parts: Any) -> bytes:
    builder = RecordBuilder()
    for part in parts:
        part.write(builder)
    return builder.end()


class Writer:
    """A write that fails raises `OSError` and leaves the file as it was, so a later one may succeed."""

    def __init__(self, path: PathLike, rig: Rig, columns: Sequence[schema.Column], overwrite: bool, epoch: int) -> None:
        """`epoch` is the run's time 0, in nanoseconds since 1970."""
        self.path, self._epoch, self._dtype = path, epoch, schema.message_dtype(columns)
        self._compressor = zstandard.ZstdCompressor(level=1)
        self._size, self._chunks, self._last_time = 0, 0, epoch
        self._counts = {schema.STATE_CHANNEL: 0, schema.FAULT_CHANNEL: 0}
        self._schemas = _serialised(
            records.Schema(
                id=1, name="rtkin/msg/State", encoding="ros2msg", data=schema.ros_definition(columns).encode()
            ),
            records.Schema(
                id=2, name="rtkin.Fault", encoding="jsonschema", data=json.dumps(schema.FAULT_SCHEMA).encode()
            ),
        )
        self._channels = _serialised(
            records.Channel(id=schema.STATE_CHANNEL, topic="/state", message_encoding="cdr", metadata={}, schema_id=1),
            records.Channel(
                id=schema.FAULT_CHANNEL, topic="/faults", message_encoding="json", metadata={}, schema_id=2
            ),
        )
        self._metadata_index: list[records.MetadataIndex] = []
        check_writable(path, overwrite)
        with contextlib.ExitStack() as opened:
            try:
                self._file = opened.enter_context(open(path, "wb" if overwrite else "xb", buffering=0))
                self._chunk_index = opened.enter_context(tempfile.SpooledTemporaryFile(max_size=2**16))
                self._write_preamble(rig, columns)
            except OSError as error:
                raise FileError(f"{path}: {error.strerror}; record to a place that can be written") from None
            self._files = opened.pop_all()

    def _write_preamble(self, rig: Rig, columns: Sequence[schema.Column]) -> None:
        self._append(schema.MAGIC + _serialised(records.Header(profile="", library="rtkin")))
        self._write_metadata(schema.METADATA, {"format": str(schema.FORMAT), "columns": json.dumps(columns)})
        text, times = rig.text.encode(), {"log_time": self._epoch, "create_time": self._epoch}
        described: dict[str, Any] = {"name": schema.RIG_ATTACHMENT, "media_type": "application/toml", **times}
        attachment = _serialised(records.Attachment(data=text, **described))
        offset = self._append(attachment)
        self._rig_index = records.AttachmentIndex(
            offset=offset, length=len(attachment), data_size=len(text), **described
        )
        self._append(self._schemas + self._channels)

    def _append(self, data: bytes) -> int:
        offset, rest = self._size, memoryview(data)
        try:
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError:
            with contextlib.suppress(OSError):
                self._file.seek(offset)
                self._file.truncate()
            raise
        self._size += len(data)
        return offset

    def _write_metadata(self, name: str, values: dict[str, str]) -> None:
        record = _serialised(records.Metadata(name=name, metadata=values))
        self._metadata_index.append(records.MetadataIndex(offset=self._append(record), length=len(record), name=name))

    def _write_chunk(self, channel: int, messages: bytes, times: np.ndarray) -> None:
        """Equally long messages of one channel, followed by their index."""
        data = self._compressor.compress(messages)
        span: dict[str, Any] = {"message_start_time": int(times[0]), "message_end_time": int(times[-1])}
        span |= {"compression": "zstd", "uncompressed_size": len(messages)}
        chunk = _serialised(records.Chunk(data=data, uncompressed_crc=zlib.crc32(messages), **span))
        places = np.stack([times, np.arange(len(times)) * (len(messages) // len(times))], axis=1).astype("<u8")
        index = struct.pack("<BQHI", Opcode.MESSAGE_INDEX, places.nbytes + 6, channel, places.nbytes) + places.tobytes()
        offset = self._append(chunk + index)
        self._counts[channel] += len(times)
        self._chunks, self._last_time = self._chunks + 1, max(self._last_time, int(times[-1]))
        entry = records.ChunkIndex(
            chunk_start_offset=offset,
            chunk_length=len(chunk),
            compressed_size=len(data),
            message_index_offsets={channel: offset + len(chunk)},
            message_index_length=len(index),
            **span,
        )
        self._chunk_index.write(_serialised(entry))

    def write(self, samples: Mapping[str, np.ndarray], first: int) -> None:
        """Consecutive samples, of which `first` is the first one's number in the run."""
        messages = np.empty(len(samples["time"]), self._dtype)
        for name, values in samples.items():
            messages[name] = values
        messages["_opcode"], messages["_length"] = Opcode.MESSAGE, self._dtype.itemsize - 9
        messages["_channel"], messages["_encapsulation"] = schema.STATE_CHANNEL, schema.LITTLE_ENDIAN_CDR
        messages["_sequence"] = (first + np.arange(len(messages))) % 2**32
        times = self._epoch + np.rint(samples["time"] * 1e9).astype(np.int64)
        messages["_log_time"] = messages["_publish_time"] = times
        self._write_chunk(schema.STATE_CHANNEL, messages.tobytes(), times)

    def write_fault(self, fault: dict[str, Any]) -> None:
        time, number = self._epoch + round(fault["time"] * 1e9), self._counts[schema.FAULT_CHANNEL]
        message = records.Message(
            channel_id=schema.FAULT_CHANNEL,
            log_time=time,
            publish_time=time,
            sequence=number,
            data=schema.encode_fault(fault),
        )
        self._write_chunk(schema.FAULT_CHANNEL, _serialised(message), np.array([time]))

    def close(self, summary: dict[str, Any]) -> None:
        with self._files:
            self._write_metadata(schema.SUMMARY, {"json": json.dumps(summary, default=lambda array: array.tolist())})
            self._append(_serialised(records.DataEnd(data_section_crc=0)))
            statistics = records.Statistics(
                attachment_count=1,
                channel_count=2,
                channel_message_counts=self._counts,
                chunk_count=self._chunks,
                message_count=sum(self._counts.values()),
                message_start_time=self._epoch,
                message_end_time=self._last_time,
                metadata_count=len(self._metadata_index),
                schema_count=2,
            )
            indexes = _serialised(statistics, self._rig_index, *self._metadata_index)
            start = self._append(self._schemas + self._channels + indexes)
            self._chunk_index.seek(0)
            while block := self._chunk_index.read(2**20):
                self._append(block)
            self._append(
                _serialised(records.Footer(summary_start=start, summary_offset_start=0, summary_crc=0)) + schema.MAGIC
            )
            with contextlib.suppress(OSError):  # a pipe or a device cannot be synchronised
                os.fsync(self._file.fileno())

import csv
import errno
import json
import struct
import threading

import numpy as np
import pytest
from mcap.reader import make_reader
from mcap_ros2.decoder import DecoderFactory
from numpy.testing import assert_allclose, assert_array_equal

import hil
from rtkin import Controller, FileError, InputError, Recording
from rtkin.control.controller import channel_of
from rtkin.recording.writer import Writer
from tests.support import rigs

RIG = rigs.gimbal(name='<b>"Ünï"</b>')


def record(path, **options):
    with Controller(RIG, hil.Simulator(RIG), record=path, **options) as machine:
        for target in ([0.4, -0.2, 0.1], [-0.3, 0.3, 0.3]):
            machine.move(target, drives=True, pace=0.2)
            machine.wait()
        machine.emergency_stop()
        machine.step()
    return machine


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    path = tmp_path_factory.mktemp("run") / "run.mcap"
    return path, record(path)


def test_every_tick_reads_back_with_the_rig_and_the_fault(run):
    path, machine = run
    recording, history = Recording(path), machine.history()
    assert recording.complete
    assert recording.rig.text == RIG.text
    assert len(recording) == recording.summary["ticks"] == machine.status.ticks
    assert_array_equal(recording["q"], history["q"])
    for name, values in recording.arrays().items():
        assert_allclose(values, history[name], rtol=1e-6, atol=1e-30, err_msg=name)
    [fault] = recording.faults
    assert fault["code"] == "EMERGENCY_STOP"
    assert len(fault["traffic"]["main"]) > 1000
    with pytest.raises(InputError, match="did you mean 'torque'"):
        recording["torq"]


def test_a_fault_has_only_the_plain_fields_that_its_schema_names(run):
    """Lichtblick refuses a schema without properties, and PlotJuggler makes a series of every entry of a list."""
    with run[0].open("rb") as file:
        [(schema, _, message)] = make_reader(file).iter_messages(["/faults"])
    kinds = {name: {str: "string", float: "number"}[type(value)] for name, value in json.loads(message.data).items()}
    assert kinds == {name: field["type"] for name, field in json.loads(schema.data)["properties"].items()}
    assert Recording(run[0]).faults[0]["drive"] is None


def test_the_mcap_projects_reader_and_ros_decoder_read_it(run):
    path, machine = run
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True, decoder_factories=[DecoderFactory()])
        assert reader.get_summary().statistics.message_count == machine.status.ticks + 1
        assert next(reader.iter_attachments()).data.decode() == RIG.text
        states = [item.decoded_message for item in reader.iter_decoded_messages(["/state"])]
    history = machine.history()
    assert_array_equal([state.q for state in states], history["q"])
    assert_array_equal([state.phase for state in states], history["phase"])
    assert_allclose([state.torque for state in states], history["torque"], rtol=1e-6)


def test_csv_has_units_in_its_headers(run, tmp_path):
    recording = Recording(run[0])
    recording.to_csv(tmp_path / "run.csv")
    with (tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert_array_equal([float(row["q_y [rad]"]) for row in rows], recording["q"][:, 1])
    assert_array_equal([float(row["output_23"]) for row in rows], recording["output"][:, 1, 2])
    with pytest.raises(FileError, match="exists"):
        recording.to_csv(tmp_path / "run.csv")


def test_a_replay_commands_the_same_references(run):
    recording = Recording(run[0])
    with Controller(RIG, hil.Simulator(RIG)) as machine:
        machine.play(recording.trajectory())
        machine.wait()
    replayed = machine.history()["q_ref"][machine.history()["motion_time"] >= 0]
    original = recording["q_ref"][recording["phase"] == 1]
    assert len(replayed) >= len(original) - 1 > 1000
    assert_allclose(replayed[: len(original) - 1], original[: len(original) - 1], atol=1e-9)


def test_a_file_cut_anywhere_opens_with_its_whole_chunks(run, tmp_path):
    data, whole, lengths = run[0].read_bytes(), Recording(run[0])["q"], set()
    for size in np.linspace(len(data) // 8, len(data) - 20, 15).astype(int):
        (tmp_path / "cut.mcap").write_bytes(data[:size])
        cut = Recording(tmp_path / "cut.mcap")
        assert not cut.complete
        assert_array_equal(cut["q"], whole[: len(cut)])
        lengths.add(len(cut))
    assert len(lengths) >= 3


def test_damage_and_foreign_files_are_named(run, tmp_path):
    data = bytearray(run[0].read_bytes())
    data[len(data) // 8] ^= 0x55
    newer = (
        run[0].read_bytes().replace(b"format" + struct.pack("<I", 1) + b"1", b"format" + struct.pack("<I", 1) + b"9")
    )
    for content, message in (
        (data, "damaged"),
        (b"time,q\n", "not a recording"),
        (data[:40], "no rtkin header"),
        (newer, "newer"),
    ):
        (tmp_path / "bad.mcap").write_bytes(content)
        with pytest.raises(FileError, match=message):
            Recording(tmp_path / "bad.mcap").arrays()


def test_an_existing_recording_is_kept_unless_overwriting_is_asked_for(tmp_path):
    (tmp_path / "old.mcap").write_text("precious")
    with pytest.raises(FileError, match="exists"):
        record(tmp_path / "old.mcap")
    assert (tmp_path / "old.mcap").read_text() == "precious"
    record(tmp_path / "old.mcap", overwrite=True)
    assert Recording(tmp_path / "old.mcap").complete


class FillingDisk:
    """Takes half of a write and then fails, while `full` is set."""

    def __init__(self, file):
        self.file, self.full = file, False

    def write(self, data):
        if not self.full:
            return self.file.write(data)
        self.file.write(data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    def __getattr__(self, name):
        return getattr(self.file, name)


def test_a_full_disk_drops_and_counts_samples_and_the_file_stays_readable(tmp_path):
    with Controller(RIG, hil.Simulator(RIG), record=tmp_path / "run.mcap") as machine:
        writer = channel_of(machine).opened().recorder._writer
        disk = writer._file = FillingDisk(writer._file)
        for disk.full in (False, True, False):
            machine.sleep(1.5)
    status, recording = machine.status, Recording(tmp_path / "run.mcap")
    assert 1000 <= status.dropped_samples == status.ticks - len(recording["time"])
    assert any("No space left" in note for note in status.notes)


def test_a_disk_that_hangs_does_not_hold_up_the_loop(tmp_path, monkeypatch):
    rig = rigs.gimbal(control__feedback_timeout="10 s", control__watchdog="10 s")
    hanging, release, write = threading.Event(), threading.Event(), Writer.write
    monkeypatch.setattr(Writer, "write", lambda *arguments: (hanging.set(), release.wait(), write(*arguments)))
    monkeypatch.setattr("rtkin.control.connecting.exchange._HISTORY", 0.2)
    with hil.SimulatorProcess(rig) as simulator, Controller(rig, simulator, record=tmp_path / "run.mcap") as machine:
        try:
            hanging.wait(60)
            before = machine.status.ticks
            while machine.status.ticks < before + 600:
                machine.sleep(0.05)
        finally:
            release.set()
    status = machine.status
    assert 300 < status.dropped_samples == status.ticks - len(Recording(tmp_path / "run.mcap"))

"""Sizing against the simulator, and its time and memory on long recordings: python -m benchmarks.sizing

The hour-long recording takes about 2 GB in the temporary folder.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from rtkin import Recording
from rtkin.recording.writer import Writer
from rtkin.sizing import size
from tests.support import duties

_CHUNK = 500
# The peak memory comes from /proc, since that of getrusage is inherited from the parent.
_MEASURED = """
import atexit, time, rtkin.cli
atexit.register(lambda: print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))
rtkin.cli.main()
"""


def accuracy() -> None:
    print("Largest difference of a drive's prediction from the simulator's true torque")
    for name in ("gimbal", "four_bar", "rssr", "rscr"):
        rig, motion = getattr(duties, f"{name}_case")()
        predicted = np.array([(drive.rms_torque, drive.peak_torque) for drive in size(rig, motion).drives.values()])
        for bits in (22, 14):
            truth, _ = duties.simulate(rig.edited({"simulation.drives.all.encoder_counts": 2**bits}), motion)
            torque = np.abs(truth.torque.reshape(len(truth.time), -1))
            true = np.column_stack([np.sqrt((torque**2).mean(axis=0)), torque.max(axis=0)])
            rms, peak = np.abs(predicted / true - 1).max(axis=0)
            over = "{:.3f} and {:.3f} N m".format(*(true - predicted).max(axis=0))
            print(
                f"  {name:9} {bits}-bit encoders: RMS {rms:6.2%}, peak {peak:6.2%}; at most {over} more than predicted"
            )


def repeat(short: Path, path: Path, minutes: int) -> None:
    """A simulated run over and over, in chunks like the recorder's, so that it is as hard to decompress."""
    run = Recording(short)
    fields, writer = run.arrays(), Writer(path, run.rig, list(run.columns.values()), overwrite=True, epoch=0)
    for first in range(0, minutes * 60_000, _CHUNK):
        ticks = first + np.arange(_CHUNK)
        writer.write({name: values[ticks % len(run)] for name, values in fields.items()} | {"time": ticks / 1e3}, first)
    writer.close({})


def cost(*arguments: object) -> str:
    """Of the whole command, in a process of its own."""
    began, command = time.perf_counter(), [sys.executable, "-c", _MEASURED, *map(str, arguments)]
    cpu, kilobytes = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]
    return f"{float(cpu):5.1f} s CPU, {time.perf_counter() - began:5.1f} s elapsed, {int(kilobytes) * 1024e-6:3.0f} MB"


def long_recordings(name: str, lengths: tuple[int, ...], folder: Path) -> None:
    rig, motion = getattr(duties, f"{name}_case")()
    rig = rig.edited({"simulation.drives.all.encoder_counts": 2**14})
    rig_file, short, long, page = (folder / f"{name}{end}" for end in (".toml", ".mcap", "-long.mcap", ".html"))
    rig.save(rig_file)
    duties.simulate(rig, motion, record=short)
    cost("report", short)  # fills the cache of compiled code
    for minutes in lengths:
        repeat(short, long, minutes)
        print(f"  {name:9} {minutes:2} min, {long.stat().st_size / 1e6:4.0f} MB: size   {cost('size', rig_file, long)}")
    if len(lengths) > 1:
        print(f"  {'':26} report {cost('report', long, '-o', page, '--force')}, {page.stat().st_size / 1e3:.0f} kB")
    long.unlink()


def main() -> None:
    accuracy()
    print("Recordings at 1 kHz")
    with tempfile.TemporaryDirectory() as scratch:
        long_recordings("gimbal", (15, 30, 60), Path(scratch))
        long_recordings("four_bar", (60,), Path(scratch))
        long_recordings("rscr", (60,), Path(scratch))


if __name__ == "__main__":
    main()

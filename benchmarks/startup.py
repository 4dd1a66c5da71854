"""How long it takes from starting Python to the first tick, with an empty and with a full cache."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from mcap.reader import NonSeekingReader

import rtkin

from .timing import EXAMPLES

PROGRAM = """
import json, os, sys, time
import hil, rtkin
rig = rtkin.Rig.load(sys.argv[1])
with rtkin.Controller(rig, hil.Simulator(rig)):
    used = os.times()
    print(json.dumps([time.time(), used.user + used.system, used.children_user + used.children_system]))
"""


def start_in_lockstep(name: str, rig: str, **environment: str) -> None:
    began, command = time.time(), [sys.executable, "-c", PROGRAM, EXAMPLES / rig]
    output = subprocess.run(command, env={**os.environ, **environment}, stdout=subprocess.PIPE, check=True).stdout
    ticked, own, worker = json.loads(output)
    print(f"{name:52}{ticked - began:5.1f} s  (processor time {own:.1f} s, and {worker:.1f} s in the worker)")


def start_and_kill(name: str, cache: str) -> None:
    """This is what `rtkin demo` runs. The recording's first sample tells when the first tick was."""
    path, environment = Path(cache) / "run.mcap", {**os.environ, "NUMBA_CACHE_DIR": cache}
    path.unlink(missing_ok=True)
    command = ["run", EXAMPLES / "gimbal.toml", "--port", "sim", "--motion", EXAMPLES / "scan.csv", "--record", path]
    began = time.time()
    with subprocess.Popen([sys.executable, "-m", "rtkin", *command], env=environment, stderr=subprocess.DEVNULL) as run:
        while not path.exists() and run.poll() is None:
            time.sleep(0.01)
        time.sleep(2.45)
        killed = time.time()
        run.send_signal(signal.SIGKILL)
    with path.open("rb") as file:
        first = next(NonSeekingReader(file).iter_messages(log_time_order=False))[2].log_time * 1e-9
    lost = killed - first - rtkin.Recording(path)["time"][-1]
    print(f"{name:52}{first - began:5.1f} s  (SIGKILL then lost the last {lost:.2f} s of the recording)")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        start_in_lockstep("the gimbal in lockstep, empty cache", "gimbal.toml", NUMBA_CACHE_DIR=f"{folder}/a")
        start_in_lockstep("  full cache", "gimbal.toml", NUMBA_CACHE_DIR=f"{folder}/a")
        start_in_lockstep(
            "  empty cache, one core", "gimbal.toml", NUMBA_CACHE_DIR=f"{folder}/b", NUMBA_NUM_THREADS="1"
        )
        start_in_lockstep("the antenna, which aims, empty cache", "antenna.toml", NUMBA_CACHE_DIR=f"{folder}/c")
        start_and_kill("rtkin run --port sim, empty cache", folder)
        start_and_kill("  full cache", folder)


if __name__ == "__main__":
    main()

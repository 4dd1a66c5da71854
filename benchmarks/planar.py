"""Four-bar batches beside pylinkage on the same work, and the time that each synthesis example takes."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from pylinkage.actuators import Crank
from pylinkage.components import Ground
from pylinkage.dyads import RRRDyad
from pylinkage.simulation import Linkage

from rtkin import FourBar
from rtkin.synthesis import load_spec

from .timing import EXAMPLES, best, least_cpu_times

SPECS = EXAMPLES / "specs"
LINKAGE = FourBar(100, 40, 120, 80)
STEP = 2.0**-6  # exact in binary; pylinkage adds it to the crank's angle at each pose
SPEED, ACCELERATION = 25.0, 15.0


def peer() -> Linkage:
    a, d = Ground(0, 0), Ground(LINKAGE.ground, 0)
    b = Crank(a, LINKAGE.crank, STEP)
    c = RRRDyad(b.output, d, LINKAGE.coupler, LINKAGE.rocker, *LINKAGE.joint_positions(0.0)[2])
    linkage = Linkage([a, b, c, d])
    linkage.set_input_velocity(b, SPEED, ACCELERATION)
    return linkage


def compare(count: int) -> None:
    q, theirs = STEP * np.arange(1, count + 1), peer()
    qd, qdd, out = np.full(count, SPEED), np.full(count, ACCELERATION), np.empty((3, count, 4, 2))
    rows = {
        "positions": (Linkage.step_fast, lambda out: LINKAGE.joint_positions(q, out=out), out[0]),
        "with rates": (Linkage.step_fast_with_kinematics, lambda out: LINKAGE.joint_motion(q, qd, qdd, out=out), out),
    }
    for name, (step, ours, buffer) in rows.items():
        expected, found = (np.reshape(each, (-1, count * 8)) for each in (step(peer(), count), ours(None)))
        apart = (np.abs(found - expected).max(axis=1) / np.abs(expected).max(axis=1)).max()
        if not apart < 1e-9:
            sys.exit(f"{name}: the answers differ by {apart:.1e}")
        calls = partial(step, theirs, count), partial(ours, buffer), partial(ours, None)
        peer_time, *times = np.divide(best(*calls, rounds=25 if count < 1_000_000 else 7), count)
        print(
            f"{name:>10}, {count:>9,} poses: pylinkage {peer_time * 1e9:4.0f} ns; rtkin {times[0] * 1e9:4.1f} ns "
            f"({peer_time / times[0]:.0f}×) with out=, {times[1] * 1e9:4.1f} ns ({peer_time / times[1]:.0f}×) without; "
            f"apart by {apart:.0e}"
        )


def synthesis(path: Path) -> None:
    spec = load_spec(path)
    [solving] = least_cpu_times(spec.solve, rounds=2)
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "rtkin", "synth", str(path), "-o", f"{folder}/rig.toml", "--force"]
        subprocess.run(command, check=True, capture_output=True)  # which may have to compile
        before = os.times()
        subprocess.run(command, check=True, capture_output=True)
        used = np.subtract(os.times(), before)
    print(
        f"{path.name:>20}: solving {solving:.2f} s; the command {used[2:4].sum():.1f} s of CPU, {used[4]:.1f} s in all"
    )


def main() -> None:
    for count in (10_000, 100_000, 1_000_000):
        compare(count)
    for path in sorted(SPECS.glob("*.toml")):
        synthesis(path)


if __name__ == "__main__":
    main()

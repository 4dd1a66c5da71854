"""Timing two things fairly on a noisy machine, and printing the outcome."""

import ctypes
import gc
import subprocess
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"
WALL_CLOCK = """
#include <stdint.h>
#include <time.h>
static int64_t wall(void)
{
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1000000000LL + t.tv_nsec;
}
"""


def best(*calls: Callable[[], object], rounds: int = 25) -> list[float]:
    """The least time of each call in seconds. They take turns, about 10 ms at a time."""
    timers = [timeit.Timer(call) for call in calls]
    for timer in timers:
        timer.timeit(1)
    counts = [max(1, int(0.01 / (timer.timeit(3) / 3))) for timer in timers]
    times = [[timer.timeit(count) / count for timer, count in zip(timers, counts, strict=True)] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def least_cpu_times(*calls: Callable[[], object], rounds: int = 15) -> list[float]:
    """For calls that last milliseconds or more: this thread's least CPU time for each. They take turns."""
    timers = [timeit.Timer(call, "gc.enable()", time.thread_time, {"gc": gc}) for call in calls]
    times = [[timer.timeit(1) for timer in timers] for _ in range(rounds)]
    return [min(column) for column in zip(*times, strict=True)]


def show(seconds: float) -> str:
    scale, unit = next(
        pair for pair in ((1, "s"), (1e3, "ms"), (1e6, "µs"), (1e9, "ns")) if seconds * pair[0] >= 1 or pair[1] == "ns"
    )
    return f"{seconds * scale:.3g} {unit}"


def compare(work: str, ours: float, peer: str, theirs: float, faster: float) -> None:
    """`faster` is the target for their time over ours; below 1 it is how much slower we may be."""
    ratio = theirs / ours
    found = f"{ratio:.1f}× faster" if ratio >= 1 else f"{1 / ratio:.2f}× slower"
    target = f"{faster:g}× faster" if faster > 1 else "no slower" if faster == 1 else f"within {1 / faster:.3g}×"
    verdict = "met" if ratio >= faster else "MISSED"
    print(f"{work:38}{show(ours):>9}  {peer:34}{show(theirs):>9}  {found:>13}  target {target}: {verdict}")


def build_c(source: str) -> Path:
    """Compile a shared library, which stays until the system clears its temporary files."""
    path = Path(tempfile.mkdtemp(prefix="rtkin-bench-")) / "library.so"
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "-xc", "-", "-o", path], input=source, text=True, check=True)
    return path


def load_c(source: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(build_c(source)))


def resident_megabytes() -> float:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 1e6

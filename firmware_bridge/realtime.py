"""Real-time scheduling for the calling thread, as far as the system permits it."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass

from ._native import lib

__all__ = ["Granted", "cpus_awake", "request"]


@dataclass(frozen=True)
class Granted:
    """The real-time settings that the system granted.

    Attributes:
        fifo_priority: The SCHED_FIFO priority, or None for ordinary scheduling.
        cpu: The CPU that the thread is pinned to, or None.
        memory_locked: Whether the process's memory is locked in RAM.
        notes: One line for each refused request, with what to do about it.
        cpus_awake: Whether idle CPUs are kept out of their sleep states.
    """

    fifo_priority: int | None
    cpu: int | None
    memory_locked: bool
    notes: tuple[str, ...]
    cpus_awake: bool = False


def request(priority: int | None = None, cpu: int | None = None, lock_memory: bool = False) -> Granted:
    """Ask for real-time scheduling and the smallest timer slack. A refusal is not an error.

    Args:
        priority: The SCHED_FIFO priority, from 1 to 99. None keeps ordinary scheduling.
        cpu: The CPU to pin the thread to.
        lock_memory: Lock the memory that is mapped now, so call this after allocating the loop's buffers.

    Returns:
        What was granted.
    """
    lib.fb_tighten_timers()
    no_fifo = _set_priority(priority) if priority else None
    no_cpu = _set_cpu(cpu) if cpu is not None else None
    no_lock = _lock_memory() if lock_memory else None
    return Granted(
        fifo_priority=None if no_fifo else priority or None,
        cpu=None if no_cpu else cpu,
        memory_locked=lock_memory and not no_lock,
        notes=tuple(note for note in (no_fifo, no_cpu, no_lock) if note),
    )


@contextlib.contextmanager
def cpus_awake() -> Iterator[bool]:
    """Keep idle CPUs out of sleep states, which cause most wake-up latency. Yields whether that was permitted."""
    with contextlib.ExitStack() as held:
        try:
            descriptor = os.open("/dev/cpu_dma_latency", os.O_WRONLY)
            held.callback(os.close, descriptor)
            granted = os.write(descriptor, bytes(4)) == 4
        except OSError:
            granted = False
        yield granted


def _set_priority(priority: int) -> str | None:
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))
    except OSError as error:
        return f"SCHED_FIFO priority {priority} was refused ({error.strerror}); raise rtprio in limits.conf"
    return None


def _set_cpu(cpu: int) -> str | None:
    try:
        os.sched_setaffinity(0, {cpu})
    except (OSError, ValueError, OverflowError):
        return f"CPU {cpu} is not available; choose one of {sorted(os.sched_getaffinity(0))}"
    return None


def _lock_memory() -> str | None:
    if number := lib.fb_lock_memory():
        return f"memory locking was refused ({os.strerror(number)}); raise memlock in limits.conf"
    return None

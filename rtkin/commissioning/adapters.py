"""What Linux tells about a serial adapter without opening it."""

import grp
import os
import pwd
import stat
from pathlib import Path
from typing import NamedTuple

SYSFS = Path("/sys/class/tty")


class LatencyTimer(NamedTuple):
    milliseconds: int
    file: Path


def latency_timer(path: str) -> LatencyTimer | None:
    """How long an FTDI adapter delays a short reply. Other adapters have no such timer."""
    file = SYSFS / Path(os.path.realpath(path)).name / "device" / "latency_timer"
    try:
        return LatencyTimer(int(file.read_text()), file)
    except (OSError, ValueError):
        return None


def access(path: str) -> str:
    """A device's permissions, and how to get them if they are missing, as the end of a message."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return ""
    if not stat.S_ISCHR(status.st_mode):
        return ""
    try:
        group, user = grp.getgrgid(status.st_gid), pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        return f" ({stat.filemode(status.st_mode)}, group {status.st_gid})"
    facts = f"{stat.filemode(status.st_mode)}, group {group.gr_name}"
    if os.access(path, os.R_OK | os.W_OK):
        return f" ({facts})"
    if status.st_gid == 0 or not status.st_mode & stat.S_IWGRP:
        return f" ({facts}: it needs a udev rule that gives it to a group of yours)"
    if user in group.gr_mem:
        return f" ({facts}, which you have joined since you logged in)"
    return f" ({facts}: sudo usermod -aG {group.gr_name} {user})"

"""Builds the two C extensions where that is possible. Without them, the package has the design tools only.

RTKIN_BUILD_C=1 makes a missing compiler an error, and RTKIN_BUILD_C=0 leaves the extensions out.
"""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from setuptools import setup


def compiles(source: str) -> bool:
    """Whether the compiler that setuptools will use can make a shared library from this."""
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    with tempfile.TemporaryDirectory() as folder:
        probe, library = Path(folder, "probe.c"), Path(folder, "probe.so")
        probe.write_text(source, "utf-8")
        try:
            subprocess.run([*compiler, "-shared", "-fPIC", probe, "-o", library], capture_output=True, check=True)
        except (OSError, subprocess.CalledProcessError):
            return False
        return library.exists()


def reason_to_skip() -> str | None:
    """Why the extensions cannot be built here. Any failure after this check stops the installation."""
    if sys.platform != "linux" or sys.maxsize < 2**32:
        return "this is not a 64-bit Linux system"
    if not compiles("#include <stdlib.h>\nint probe(int x) { return abs(x); }\n"):
        return "no working C compiler was found"
    return None


def builds_extensions() -> bool:
    wanted = os.environ.get("RTKIN_BUILD_C", "")
    if wanted not in ("", "0", "1"):
        sys.exit(f"error: RTKIN_BUILD_C is {wanted!r}; set it to 0 or 1, or leave it unset")
    if wanted == "0":
        return False
    if reason := reason_to_skip():
        if wanted:
            sys.exit(f"error: rtkin's C extensions cannot be built: {reason}")
        print(f"warning: {reason}, so rtkin is installed without its controller and simulator", file=sys.stderr)
        return False
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        sys.exit(
            "error: Python.h is missing; install Python's headers (python3-dev), "
            "or set RTKIN_BUILD_C=0 to install only the design tools"
        )
    return True


if builds_extensions():
    # cffi uses only Python's stable ABI, so one wheel serves 3.11 and later. Free-threaded Python lacks that ABI.
    abi = {} if sysconfig.get_config_var("Py_GIL_DISABLED") else {"py_limited_api": "cp311"}
    setup(cffi_modules=["native_build.py:bridge", "native_build.py:simulator"], options={"bdist_wheel": abi})
else:
    setup()

"""cffi builders for the two C extensions. Sources are found by folder, and declarations read from the headers."""

import os
import re
from pathlib import Path

from cffi import FFI

COMMON, DEVICE, HOST = (Path("firmware_bridge/c", name) for name in ("common", "device", "host"))
SIMULATOR = Path("hil/c")


def _files(folders: list[Path], pattern: str) -> list[Path]:
    return [path for folder in folders for path in sorted(folder.glob(pattern))]


def _declarations(headers: list[Path]) -> str:
    """The headers' text, each after those it includes, without the preprocessor lines that cffi cannot read."""
    unread = {header.name: header for header in headers}

    def text(name: str) -> str:
        if name not in unread:
            return ""
        source = unread.pop(name).read_text("utf-8")
        included = "".join(text(other) for other in re.findall(r'^#include "(.+)"', source, re.MULTILINE))
        return included + re.sub(r"^#(?!define \w+ \d+$).*", "", source, flags=re.MULTILINE)

    return "".join(text(header.name) for header in headers)


def _builder(module: str, folders: list[Path]) -> FFI:
    every_header, sources = _files(folders, "*.h"), _files(folders, "*.c")
    headers = [header for header in every_header if not header.stem.endswith("_inline")]  # cffi reads no bodies
    builder = FFI()
    builder.cdef(_declarations(headers))
    builder.set_source(
        module,
        "".join(f'#include "{header.name}"\n' for header in headers),
        sources=[os.fspath(source) for source in sources],
        depends=[os.fspath(header) for header in every_header],
        include_dirs=[os.fspath(folder) for folder in folders],
        libraries=["m"],
        extra_compile_args=["-std=gnu11", "-O2", "-g0", "-ffp-contract=off", "-fvisibility=hidden"],
    )
    return builder


def bridge() -> FFI:
    return _builder("firmware_bridge._native", [COMMON, DEVICE, HOST])


def simulator() -> FFI:
    return _builder("hil._native", [COMMON, DEVICE, HOST, SIMULATOR])

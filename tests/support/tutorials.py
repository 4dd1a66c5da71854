"""Follows a tutorial as its reader would, in the current folder.

A block with a title is saved under that name, a diff is applied to the file in its title, an `sh` block is run,
and a `text` block must appear in what it printed. A command must succeed unless its comment begins with "fails".
"""

import contextlib
import io
import re
import runpy
import shlex
import subprocess
import sys
from pathlib import Path

from rtkin.cli import _application

_BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(-?\d+(?:\.\d+)?)")


def follow(page):
    printed = ""
    for language, title, text in _BLOCK.findall(page.read_text("utf-8")):
        if language == "diff":
            _apply(text, Path(title))
        elif title:
            Path(title).write_text(text, "utf-8")
        elif language == "sh":
            printed = "".join(_run(line) for line in text.splitlines() if not line.startswith("pip install"))
        else:
            assert language == "text", f"{page.name} has a {language} block without a file name"
            missing = [line for line in text.splitlines() if line != "..." and not _appears(line, printed)]
            assert not missing, f"{page.name} shows {missing}, but the output was:\n{printed}"


def _apply(diff, path):
    before, after = ("".join(line[1:] for line in diff.splitlines(True) if line[0] != other) for other in "+-")
    assert before in path.read_text("utf-8")
    path.write_text(path.read_text("utf-8").replace(before, after), "utf-8")


def _run(line):
    """rtkin and Python run in this process, which saves seconds of imports for each."""
    program, *arguments = shlex.split(line, comments=True)
    output, code = io.StringIO(), 0
    if program == "pytest":
        done = subprocess.run([sys.executable, "-m", "pytest", *arguments], capture_output=True, text=True, check=False)
        code = done.returncode
        output.write(done.stdout)
    else:
        with contextlib.redirect_stdout(output):
            if program == "python":
                runpy.run_path(*arguments, run_name="__main__")
            else:
                code = _application()(arguments, standalone_mode=False) or 0
    assert code == ("# fails" in line), f"{line} exited with {code}:\n{output.getvalue()}"
    return output.getvalue()


def _appears(line, printed):
    """Spacing may differ. A number may differ by 5%, or by 3 in its last decimal, as on another processor."""
    parts = _NUMBER.split(" ".join(line.split()))
    pattern = _NUMBER.pattern.join(map(re.escape, parts[::2]))

    def close(shown, found):
        decimals = len(shown.partition(".")[2])
        return abs(float(shown) - float(found)) <= max(0.05 * abs(float(shown)), 3 * 10**-decimals if decimals else 0)

    matches = re.finditer(pattern, " ".join(printed.split()))
    return any(all(map(close, parts[1::2], match.groups())) for match in matches)

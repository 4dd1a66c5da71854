"""Uses an installation without the C extensions, in a copy of the examples. tests/test_install.py runs it.

Arguments: `hide-posix` or `keep-posix`, the words that each refusal must hold, and `design` to run the design tools.
Hiding removes what Windows lacks, and makes files behave as they do there.
"""

import builtins
import contextlib
import io
import json
import os
import signal
import sys
import warnings
from pathlib import Path

POSIX_MODULES = "fcntl termios pty tty resource pwd grp syslog readline"
POSIX_IN_OS = (
    "fork forkpty register_at_fork getuid geteuid getgid getegid getgroups setsid killpg nice openpty pipe2 mkfifo "
    "memfd_create chown fchown fchmod fdatasync pread pwrite getloadavg sysconf O_CLOEXEC O_NONBLOCK O_NOCTTY"
)
POSIX_SIGNALS = "SIGHUP SIGKILL SIGPIPE SIGALRM SIGUSR1 SIGUSR2 SIGCHLD SIGQUIT SIGSTOP SIGCONT alarm pthread_sigmask"
RUNTIME_COMMANDS = [
    "demo",
    "demo --port lockstep --json",
    "run press.toml --motion press.csv --port lockstep",
    "sim press.toml",
    "serve press.toml --port lockstep",
    "scan ./no-device",
    *(f"{name} press.toml --port lockstep" for name in ("check", "zero", "directions", "tune", "release")),
]
DESIGN_COMMANDS = [
    "init début",
    "firmware board",
    "draw press.toml -o press.png",
    "synth specs/two_positions.toml -o hatch.toml",
    "size press.toml press.csv --report size.html",
    "optimise press.toml press.csv -o best.csv",
    "excite press.toml -o shake.csv --duration 2",
    "identify press.toml run.mcap -o fitted.toml",
    "report run.mcap",
    "csv run.mcap -o run.csv",
    "export press.toml -o links.dxf",
    "export press.toml -o press.xml",
    "export press.toml -o press.xml --force",
    "import press.xml -o imported.toml",
]


def hide_posix():
    # Told that this is Linux, platformdirs takes its functions for granted. On Windows it uses others.
    import platformdirs

    platformdirs.user_cache_dir()
    sys.modules.update(dict.fromkeys(POSIX_MODULES.split()))
    for name in [*POSIX_IN_OS.split(), *(name for name in dir(os) if name.lower().startswith("sched_"))]:
        vars(os).pop(name, None)
    for name in POSIX_SIGNALS.split():
        vars(signal).pop(name, None)
    sys.addaudithook(refuse_to_move_open_files)
    builtins.open = io.open = open_with_stated_encoding
    sys.stdout.reconfigure(encoding="cp1252")


def refuse_to_move_open_files(event, arguments):
    if event in ("os.rename", "os.remove") and "rtkin" in sys._getframe(1).f_globals["__name__"]:
        opened = {os.path.realpath(entry.path) for entry in os.scandir("/proc/self/fd")}
        for path in arguments[: 2 if event == "os.rename" else 1]:
            assert os.path.realpath(path) not in opened, f"{path} is still open"


def open_with_stated_encoding(file, mode="r", buffering=-1, encoding=None, *more, _open=io.open, **options):
    caller = sys._getframe(1)
    while caller.f_globals["__name__"].startswith("pathlib"):
        caller = caller.f_back
    if caller.f_globals["__name__"].startswith("rtkin") and "b" not in mode:
        assert encoding not in (None, "locale"), f"{file} is opened in the system's default encoding"
    return _open(file, mode, buffering, encoding, *more, **options)


def command(line):
    """The exit code, and standard error."""
    from rtkin.cli import main

    sys.argv = ["rtkin", *line.split()]
    with contextlib.redirect_stderr(io.StringIO()) as error:
        try:
            main()
        except SystemExit as ended:
            return ended.code, error.getvalue()


def check_refusals(needs):
    import pytest

    import hil
    import rtkin

    exec("from rtkin import *", names := {})
    assert names.keys() >= set(rtkin.__all__)
    assert issubclass(rtkin.Fault, rtkin.RtkinError)
    for call in (
        rtkin.Controller,
        rtkin.Pointer,
        rtkin.Homing,
        hil.Simulator,
        hil.SimulatorProcess,
        lambda _: hil.events,
    ):
        with pytest.raises(rtkin.PlatformError, match=needs):
            call("press.toml")
    for line in ("from firmware_bridge import SerialPort", "import firmware_bridge.compiled", "import rtkin.tuning"):
        with pytest.raises(ImportError, match=needs):
            exec(line)
    assert command("--help")[0] == command("run --help")[0] == 0
    for line in RUNTIME_COMMANDS:
        code, error = command(line)
        assert (code, error.count("\n"), needs in error) == (2, 1, True), (line, error)

    Path("test_user.py").write_text("def test_plain(): pass\ndef test_machine(simulated): pass\n", "utf-8")
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    with contextlib.redirect_stdout(io.StringIO()) as out:
        pytest.main(["-q", "-s", "-p", "hil.pytest_plugin", "-p", "no:faulthandler", "test_user.py"])
    assert all(words in out.getvalue() for words in ("1 passed, 1 error", needs)), out.getvalue()


def check_design_tools():
    import numpy as np

    import rtkin

    gimbal, q = rtkin.Rig.load("gimbal.toml").mechanism, [0.2, -0.1, 0.3]
    np.testing.assert_allclose(gimbal.inverse(gimbal.forward(q)), q)
    for line in DESIGN_COMMANDS:
        before = set(os.listdir())
        code, error = command(line)
        assert code == 0, (line, error)
        assert set(os.listdir()) > before or "--force" in line, line
    with contextlib.redirect_stdout(io.StringIO()) as out:
        command("size press.toml press.csv --json")
    assert json.loads(out.getvalue())["verdict"] == "pass"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    hiding, words, *design = sys.argv[1:]
    if hiding == "hide-posix":
        hide_posix()
    if design:
        check_design_tools()
    check_refusals(words)

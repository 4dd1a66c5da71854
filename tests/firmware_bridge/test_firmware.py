"""The reference port, cross-compiled from the sources that `rtkin firmware` hands out, and run under QEMU."""

import contextlib
import re
import shlex
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import firmware_bridge as fb
from tests.support.commands import rtkin
from tests.support.tools import require

PERIOD, WATCHDOG = 0.02, 2.0  # long enough for an emulator on a busy machine


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    require("make", "arm-none-eabi-gcc")
    folder = tmp_path_factory.mktemp("firmware")
    assert rtkin("firmware", folder).returncode == 0
    subprocess.run(["make", "-C", folder / "reference", "CC=arm-none-eabi-gcc -Werror"], check=True)
    return folder / "reference/firmware.elf"


def test_the_whole_firmware_with_its_stack_fits_in_16_kb_of_flash_and_2_kb_of_ram(image):
    table = subprocess.run(["arm-none-eabi-size", image], capture_output=True, text=True, check=True).stdout
    text, data, bss = map(int, table.splitlines()[1].split()[:3])
    assert 4000 < text + data < 16_000
    assert 1000 < data + bss < 2000


def test_the_sources_never_overwrite_anything(tmp_path):
    (tmp_path / "mine.c").write_text("int mine;")
    result = rtkin("firmware", tmp_path)
    assert (result.returncode, [path.name for path in tmp_path.iterdir()]) == (2, ["mine.c"])
    assert "not an empty folder" in result.stderr


def test_the_main_loop_does_not_date_a_request_before_it_arrived(tmp_path):
    root, program = Path(fb.__file__).parent / "c", tmp_path / "firmware"
    sources = [*root.glob("common/*.c"), *root.glob("device/*.c"), root / "reference/main.c"]
    includes = [f"-I{root / folder}" for folder in ("common", "device", "reference")]
    subprocess.run(["gcc", *includes, *sources, Path(__file__).with_name("slow_board.c"), "-o", program], check=True)
    arrived, dated = map(int, subprocess.run([program], capture_output=True, check=True).stdout.split())
    assert 0 <= dated - arrived < 250


@pytest.fixture
def link(image):
    require("qemu-system-arm")
    command = shlex.split("qemu-system-arm -machine mps2-an385 -display none -monitor none -serial pty -kernel")
    with subprocess.Popen([*command, image], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as qemu:
        try:
            path = next(found[0] for line in qemu.stdout if (found := re.search(r"/dev/pts/\d+", line)))
            with fb.SerialPort(path, 921_600) as port:
                for _ in range(20):  # QEMU looks for a client once a second
                    with contextlib.suppress(fb.NoReplyError):
                        opened = fb.open_link("native", port, fb.SystemClock(), [1, 2, 3])
                        break
                else:
                    pytest.fail("the firmware does not answer")
                yield opened
        finally:
            qemu.kill()


def test_the_host_shakes_hands_moves_the_rotors_and_trips_the_watchdog(link):
    assert [(axis.id, axis.model) for axis in link.axes] == [(id, "rtkin reference") for id in (1, 2, 3)]
    axes = [fb.AxisSettings(id, kp=5, kd=0.15, max_torque=1, max_speed=10, max_acceleration=100) for id in link.ids]
    link.configure(axes, fb.LinkSettings(PERIOD, WATCHDOG, coast=WATCHDOG, stop_action="release"))
    link.clear_faults()
    commands = np.zeros(3, fb.COMMAND)
    commands["mode"], commands["position"] = fb.Mode.POSITION, link.read()["position"]
    target, deadline = commands["position"] + [0.5, -1.0, 7.0], time.monotonic() + 60
    while np.abs((feedback := link.receive())["position"] - target).max() > 0.005:
        assert not feedback["fault"].any(), link.explain_fault(feedback["vendor_code"].max())
        assert time.monotonic() < deadline
        if feedback["enabled"].all():
            commands["position"] = target
        commands["valid_at"] = link.clock.now()
        link.send(commands)
        for _ in range(25):  # commands must not pile up in front of the emulator's slow UART
            time.sleep(PERIOD)
            if link.receive()["samples"][0] > feedback["samples"][0]:
                break
    assert feedback["enabled"].all()

    time.sleep(WATCHDOG + 0.5)
    feedback = link.read()
    assert (feedback["fault"] == fb.DriveFault.WATCHDOG).all()
    assert not feedback["enabled"].any()

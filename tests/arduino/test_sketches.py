"""The Arduino library, built as the IDE builds it and run on an emulated Mega. What counts is measured at its pins."""

import json
import math
import random
import signal
import subprocess

import numpy as np
import pytest

import firmware_bridge as fb
from tests.arduino.workshop import BOOTLOADER, HERE, UNO, Workshop, sketch_of
from tests.support import native_codec as codec
from tests.support.paths import EXAMPLES
from tests.support.tools import require

MICROSECONDS_PER_DEGREE, STEPS_PER_DEGREE = 1800 / 162, 3200 / 360
RIGS = EXAMPLES / "arduino"
STACK = 600  # bytes


@pytest.fixture(scope="module")
def workshop(tmp_path_factory):
    require("gcc", "arduino-builder", "avr-gcc")
    return Workshop(tmp_path_factory.mktemp("arduino"))


@pytest.fixture(scope="module")
def steppers(workshop):
    return workshop.build("Steppers")


def motion(folder, *rows):
    (folder / "motion.csv").write_text(
        "time [s],pan [deg],tilt [deg]\n" + "".join(f"{t},{p},{q}\n" for t, p, q in rows)
    )
    return folder / "motion.csv"


def played(result):
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_rtkin_run_moves_two_hobby_servos(workshop, tmp_path):
    image, path = workshop.build("HobbyServos"), motion(tmp_path, (0, 0, -10), (0.9, 45, 20), (1.8, -30, 9))
    assert image.warnings == []
    with workshop.powered(image) as mega:
        result = played(
            mega.rtkin("run", RIGS / "hobby_servos.toml", "--motion", path, "--at", "0deg,-10deg", "--json")
        )
    for pin, first, most, last in [(9, 0, 45, -30), (10, -10, 20, 9)]:
        starts, widths = mega.pulses(pin)
        angles = (1e6 * widths - 1500) / MICROSECONDS_PER_DEGREE
        assert (angles[0], angles[-1]) == pytest.approx((first, last), abs=0.1)
        assert most - 0.1 < angles.max() < most + 2
        assert np.diff(starts) == pytest.approx(0.02, abs=1e-4)
        assert np.abs(np.diff(angles)).max() < 200 * 0.03
        assert starts[-1] < mega.log["host_gone"][0][0] + 0.05
    assert (result["tracking_source"], result["tracking_rms_deg"]) == ("none", None)
    assert mega.log["stack"][0][1] < STACK


def test_rtkin_run_moves_two_steppers(workshop, steppers, tmp_path):
    path = motion(tmp_path, (0, 0, 0), (0.9, 63, -27), (1.8, -18, 9))
    assert steppers.warnings == []
    with workshop.powered(steppers) as mega:
        played(mega.rtkin("run", RIGS / "steppers.toml", "--motion", path, "--at", "0deg,0deg", "--json"))
    times, enable = mega.edges(8)
    assert enable.tolist() == [1, 0, 1]
    for step_pin, direction_pin, farthest, last in [(4, 5, 63, -18), (6, 7, -27, 9)]:
        steps, counts = mega.steps(step_pin, direction_pin)
        assert counts[-1] == round(last * STEPS_PER_DEGREE)
        assert counts[np.abs(counts).argmax()] / STEPS_PER_DEGREE == pytest.approx(farthest, abs=2)
        assert len(counts) == 2 * np.abs(counts).max() + abs(counts[-1])  # it turns back once, and never dithers
        assert times[1] < steps[0] < steps[-1] < times[2]
        assert np.diff(mega.edges(step_pin)[0]).min() > 10e-6
        assert np.abs(steps[:, None] - mega.edges(direction_pin)[0]).min() > 10e-6
    assert mega.log["stack"][0][1] < STACK


def test_killing_the_host_stops_the_steps(workshop, steppers, tmp_path):
    path = motion(tmp_path, (0, 0, 0), (2, 160, 0))
    with workshop.powered(steppers) as mega:
        result = mega.rtkin("run", RIGS / "steppers.toml", "--motion", path, "--at", "0deg,0deg", kill_at=1.2)
    assert result.returncode == -signal.SIGKILL, result.stderr
    (steps, _), killed = mega.steps(4, 5), mega.log["host_gone"][0][0]
    speed = 20 / np.ptp(steps[steps < killed][-21:]) / STEPS_PER_DEGREE
    assert speed > 100
    assert steps[-2] - killed < 0.06 + speed / (2 * 1000)  # it coasts, and then brakes at twice the rig's limit
    assert steps[-1] - steps[-2] < 0.05  # one more step may round the position in which it has stopped
    assert steps[-1] - steps[-2] > 3 / (speed * STEPS_PER_DEGREE)  # the end of a ramp
    assert mega.edges(8)[1][-1] == 0  # the motors still hold


def follow(connection, link, amounts, seconds=0.8):
    """Move by `amounts` along a cycloid, at 50 Hz. Returns the reference as a function of the time."""
    commands, clock = np.zeros(len(link.ids), fb.COMMAND), connection.clock
    link.configure(
        [fb.AxisSettings(id, 8, 20, 0.25, 1.5, 10, 100) for id in link.ids], fb.LinkSettings(0.02, 0.2, 0.08)
    )
    began, w, scale = clock.now() * 1e-9, math.tau / seconds, np.array(amounts) / math.tau
    while (t := clock.now() * 1e-9 - began) < seconds + 0.2:
        phase, commands["mode"], commands["valid_at"] = w * min(t, seconds), fb.Mode.POSITION, clock.now()
        commands["position"], commands["velocity"] = (
            scale * (phase - math.sin(phase)),
            scale * w * (1 - math.cos(phase)),
        )
        commands["acceleration"] = scale * w**2 * math.sin(phase)
        link.send(commands)
        clock.sleep(0.02)
        assert not link.receive()["fault"].any()
    assert link.statistics()["frames_sent"] - link.statistics()["frames_received"] <= 2
    return lambda times, i: scale[i] * ((phase := w * np.clip(times - began, 0, seconds)) - np.sin(phase))


def opened(mega, ids):
    connection = mega.connect()
    connection.clock.sleep(0.02)
    return connection, fb.open_link("native", connection.port, connection.clock, ids)


def test_one_board_carries_six_axes(workshop):
    amounts = [1.0, -0.5, 0.25, 2.0, -1.0, 0.5]
    with workshop.powered(workshop.build("Six", sketch_of(servos=3, steppers=3))) as mega:
        reference = follow(*opened(mega, range(1, 7)), amounts)
    for k in range(3):
        assert mega.pulses(22 + k)[1][-10:] * 1e6 == pytest.approx(1500 + amounts[k] * 2000 / math.pi, abs=1.5)
    for k in range(3, 6):
        times, counts = mega.steps(22 + k, 4 + k)
        assert counts[-1] == round(amounts[k] * 3200 / math.tau)
        assert np.degrees(counts * math.tau / 3200 - reference(times, k)) == pytest.approx(0, abs=1)


def test_a_dc_motor_follows_by_its_encoder(workshop):
    image = workshop.build("DcMotor")
    assert image.warnings == []
    with workshop.powered(image, "--dc-motor") as mega:
        connection, link = opened(mega, [1])
        reference = follow(connection, link, [-2.0])
        reading = link.read()[0]
    times, angles = np.transpose(mega.log["motor"])
    assert angles == pytest.approx(reference(times, 0), abs=0.03)
    assert reading["position"] == pytest.approx(np.interp(reading["sampled_at"] * 1e-9, times, angles), abs=0.002)
    assert math.isnan(reading["torque"])


def test_a_sketch_that_hangs_does_not_leave_its_dc_motor_powered(workshop):
    source = (workshop.library / "examples/DcMotor/DcMotor.ino").read_text()
    hang = "board.poll(); if (millis() > 300 && digitalRead(8)) { cli(); for (;;) {} }"
    with workshop.powered(workshop.build("Hung", source.replace("board.poll();", hang)), "--dc-motor") as mega:
        connection, link = opened(mega, [1])
        with pytest.raises(AssertionError):  # the fault that the restart causes
            follow(connection, link, [-3.0])
        assert (link.read()[0]["fault"], link.read()[0]["enabled"]) == (fb.DriveFault.RESET, 0)
    (reset, _), (times, angles) = *mega.log["reset"], np.transpose(mega.log["motor"])
    speeds = np.abs(np.gradient(angles, times))
    assert 0.3 < reset < 0.39
    assert speeds[times < reset][-1] > 3
    assert (np.diff(speeds[times > reset + 0.002]) < 0.01).all()  # it coasts
    assert speeds[-1] < speeds[times < reset][-1] - 3


def test_a_mega_is_found_behind_its_own_bootloader(workshop, steppers):
    with workshop.powered(steppers, "--bootloader", BOOTLOADER) as mega:
        connection = mega.connect()
        connection.port.dtr_raised = True
        assert fb.open_link("native", connection.port, connection.clock, [1]).axes[0].model == "steppers"
    assert mega.edges(8)[0][0] > 0.5  # the sketch did start late


def test_the_largest_sketch_fits_an_uno(workshop):
    image = workshop.build("Steppers", board=UNO)
    assert (image.warnings, image.flash < 32256, image.ram + STACK < 2048) == ([], True, True)


def test_the_code_for_other_boards_steps_counts_and_survives_noise(workshop):
    """Steps are timed in poll() there, and servo pulses come from the Servo library."""
    source = (workshop.library / "examples/Steppers/Steppers.ino").read_text().replace("= false;", "= true;")
    source = "#include <RtkinHobbyServo.h>\nrtkin::HobbyServo servo(3, 10, 500, 2500, 180);\n" + source
    source = "#include <RtkinDcMotor.h>\nrtkin::DcMotor unwired(4, 400, 20, 21);\n" + source
    source = source.replace("board.add(second);", "board.add(second); board.add(servo); board.add(unwired);")
    generator = random.Random(0)
    with workshop.powered(workshop.build_for_host(source)) as board:
        connection = board.connect()
        for _ in range(300):  # runs of noise, and whole frames with any contents, in pieces of any size
            noise = bytes(generator.choices(generator.choice([b"\0\1", b"\1\2\377"]), k=generator.randrange(400)))
            frame = codec.frame(generator.choice([1, 3, 4, 7]), 1, generator.randbytes(generator.randrange(190)))
            connection.write(noise + frame * generator.randrange(4))
            connection.clock.sleep(generator.choice([1e-6, 1e-3]))
        connection.clock.sleep(0.1)
        reference = follow(connection, fb.open_link("native", connection.port, connection.clock, [1, 2, 3]), [-3, 1, 1])
        link = fb.open_link("native", connection.port, connection.clock, [1, 11, 4])
        stepper, encoder, unwired = link.read()
    times, counts = board.steps(4, 5)
    assert counts * math.tau / 3200 == pytest.approx(reference(times, 0), abs=0.005)
    assert counts[-1] == round(stepper["position"] * 3200 / math.tau) == round(encoder["position"] * 4000 / math.tau)
    assert board.log["servo10"][-1][1] == round(1500 + 2000 / math.pi)
    assert (stepper["switch_closed"], unwired["fault"]) == (1, fb.DriveFault.OTHER)


@pytest.mark.parametrize(
    "compiler",
    [
        "arm-none-eabi-gcc -mthumb -mcpu=cortex-m0plus",
        "arm-none-eabi-gcc -mthumb -mcpu=cortex-m4 -mfloat-abi=hard -mfpu=fpv4-sp-d16",
        "riscv64-unknown-elf-gcc -march=rv32imc -mabi=ilp32 -isystem /usr/include/newlib",
    ],
    ids=["cortex-m0", "cortex-m4f", "risc-v"],
)
def test_the_library_compiles_without_warnings(workshop, compiler, tmp_path):
    require(compiler.split()[0])
    sources, strict = workshop.library / "src", "-c -Os -Wall -Wextra -Wpedantic -Wshadow -Wdouble-promotion -Werror"
    sketches = [workshop.library / f"examples/{name}/{name}.ino" for name in ("HobbyServos", "Steppers", "DcMotor")]
    command = [*compiler.split(), *strict.split(), f"-I{sources}", f"-I{HERE / 'core'}"]
    subprocess.run([*command, "-std=c99", *sources.glob("*.c")], cwd=tmp_path, check=True)
    subprocess.run([*command, "-std=c++11", "-xc++", *sources.glob("*.cpp"), *sketches], cwd=tmp_path, check=True)

"""rtkin run"""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import InputError
from rtkin.files.text import one_line

from .output import (
    FAILED,
    ForceOption,
    JsonOption,
    RigArgument,
    check_output,
    compile_progress,
    json_on_fault,
    print_json,
    written,
)
from .ports import PortOption, open_ports
from .quantities import AtOption, positions
from .report import ReportOption, recording_for, report_run

if TYPE_CHECKING:
    from rtkin import Controller, Trajectory

    from .tracking import Tracking

RecordOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Record every tick to this MCAP file.")]
FeedforwardOption = Annotated[bool, typer.Option("--no-feedforward", help="Send no model torque to the drives.")]
_MIN_SLOW_FACTOR = 0.001  # no machine runs a motion 1000 times faster, and smaller factors overflow
_REFRESH = 0.1  # s between updates of the live view, which is as fast as it can be read
_INTERRUPTED = 130  # the shell's exit code for Ctrl-C
_DELAY_FAULTS = ("FEEDBACK_STALE", "WATCHDOG", "OVERRUN")


def run(
    rig: RigArgument,
    motion: Annotated[Path, typer.Option(metavar="FILE", help="A motion CSV, or a recording to replay.")],
    port: PortOption = None,
    record: RecordOption = None,
    slow: Annotated[float, typer.Option(metavar="FACTOR", help="Slow the motion down: 2 is half the speed.")] = 1.0,
    at: AtOption = None,
    home: Annotated[bool, typer.Option("--home", help="First home the drives that have a homing table.")] = False,
    no_feedforward: FeedforwardOption = False,
    report: ReportOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Check a motion, play it on a machine or the simulator, and report the tracking error."""
    if not _MIN_SLOW_FACTOR <= slow < math.inf:
        raise InputError(
            f"--slow is {slow:g}; give a factor from {_MIN_SLOW_FACTOR:g} up, such as 2 for half the speed"
        )
    with open_ports(rig, port) as ports:
        from rtkin import Controller, Homing, Recording, Rig, Trajectory
        from rtkin.control.connecting.precompiling import compile_loop, start_compiling
        from rtkin.control.connecting.wiring import PortSource
        from rtkin.control.faults import fault_figures
        from rtkin.recording.reader import is_recording

        from .display import empty_summary, print_summary, summary
        from .tracking import Tracking

        machine = Rig.load(rig)
        machine = machine.edited({"control.feedforward": False}) if no_feedforward else machine
        position = positions(machine, at)
        if home and position:
            raise InputError("--home measures the position and --at states it; give only one of them")
        check_output(record, force, rig, motion)
        check_output(report, force, rig, motion, record)
        recording = recording_for(report, record)
        with compile_progress():
            start_compiling(machine)
            trajectory = (
                Recording(motion).trajectory(machine) if is_recording(motion) else Trajectory.load(machine, motion)
            )
            trajectory = trajectory.slowed(slow)
            for note in trajectory.notes:
                print(f"note: {one_line(note)}", file=sys.stderr)
            trajectory.check(machine)
            compile_loop(machine)
        controller = Controller(machine, ports, record=recording, overwrite=force, start=Homing() if home else position)
        tracking = Tracking(controller, trajectory, ports)
        if home:
            print("Homing. Ctrl-C switches the drives off.", file=sys.stderr)
        with json_on_fault(as_json, **empty_summary(machine) | {"notes": trajectory.notes}, interrupted=False):
            interrupted = _play(controller, trajectory, tracking, quiet=as_json)

    fault = controller.fault
    result: dict[str, Any] = summary(controller, tracking)
    result |= {"interrupted": interrupted, "fault": fault and fault_figures(fault), "files": written(recording=record)}
    if not as_json:
        print_summary(machine, result)
    result["notes"] = [*trajectory.notes, *result["notes"]]
    if machine.control.on_exit == "hold" and controller.state.powered and not isinstance(ports, PortSource):
        print(f"note: the drives are still holding position; `rtkin release {rig}` switches them off", file=sys.stderr)
    if fault or interrupted:
        print(f"fault: {fault}" if fault else "interrupted: the machine made a controlled stop", file=sys.stderr)
    if fault and port == ["sim"] and fault.code.name in _DELAY_FAULTS:
        print("note: a busy computer can delay the simulator's port; --port lockstep avoids that", file=sys.stderr)
    page = report_run(recording, report, force)
    if as_json:
        print_json(result | {"files": written(recording=record, report=page)})
    if fault or page != report:
        raise typer.Exit(FAILED)
    if interrupted:
        raise typer.Exit(_INTERRUPTED)


def _play(controller: "Controller", trajectory: "Trajectory", tracking: "Tracking", quiet: bool) -> bool:
    """Returns whether the user interrupted it. A fault stays in the controller."""
    from rtkin import Fault

    from .display import progress

    interrupted = False
    try:
        with controller, progress(controller, trajectory, quiet) as show:
            try:
                controller.play(trajectory)
                while not _finished(controller):
                    tracking.update()
                    show()
            except KeyboardInterrupt:
                interrupted = True
                controller.stop()
            finally:
                tracking.update()
    except Fault as fault:
        if not fault.telemetry:  # homing has failed, so the loop never ran
            raise
    return interrupted


def _finished(controller: "Controller") -> bool:
    try:
        controller.wait(_REFRESH)
    except TimeoutError:
        return False
    return True

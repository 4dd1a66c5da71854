"""rtkin excite"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from .output import ForceOption, RigArgument, check_output, compile_progress
from .quantities import seconds, share


def excite(
    rig: RigArgument,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The motion CSV to write.")],
    duration: Annotated[str, typer.Option(metavar="TIME", help="The length of the motion, from 2 to 120 s.")] = "10 s",
    intensity: Annotated[
        str,
        typer.Option(metavar="PERCENT", help="How much of each drive's speed, acceleration and spare torque to use."),
    ] = "50%",
    travel: Annotated[str, typer.Option(metavar="PERCENT", help="How much of each drive's range to use.")] = "80%",
    force: ForceOption = False,
) -> None:
    """Write a motion for identification that stays well inside the rig's limits. Nothing is moved."""
    import numpy as np

    from rtkin import Rig
    from rtkin.estimation.multisine import excitation, save_motion

    machine = Rig.load(rig)
    check_output(output, force, rig)
    with compile_progress():
        trajectory = excitation(
            machine,
            seconds("--duration", duration),
            intensity=share("--intensity", intensity, bare=True),
            travel=share("--travel", travel, bare=True),
        )
    save_motion(machine, trajectory, output, force)
    q, qd, _ = trajectory.sample(trajectory.turning_times())
    print(f"Wrote {output}. Make sure that nothing is in the way. The drives will move as follows:")
    for i, joint in enumerate(machine.mechanism.inputs):
        low, high, speed = q[:, i].min(), q[:, i].max(), np.abs(qd[:, i]).max()
        scale, unit = joint.units.factor, joint.units.symbol
        print(
            f"  {joint.name}: {scale * low:.1f}{unit} to {scale * high:.1f}{unit}, at up to {scale * speed:.0f}{unit}/s"
        )
    its_rig, motion = shlex.quote(str(rig)), shlex.quote(str(output))
    print(f"Then: rtkin run {its_rig} --motion {motion} --record run.mcap && rtkin identify {its_rig} run.mcap")

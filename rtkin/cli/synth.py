"""`rtkin synth`: from a spec to ranked designs, and a rig for one of them."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rtkin.errors import FileError, InputError

from .output import (
    FAILED,
    ForceOption,
    JsonOption,
    check_output,
    compile_progress,
    console,
    print_json,
    same_file,
    table,
)
from .report import ReportOption

if TYPE_CHECKING:
    from rtkin.synthesis import Design, Designs
    from rtkin.synthesis.spec import Spec


def synth(
    spec: Annotated[Path, typer.Argument(metavar="SPEC", help="The spec file.", show_default=False)],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="RIG", help="The rig to write, with a motion and a picture beside it."),
    ] = None,
    picture: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The picture: .png, .svg, .pdf, or .gif for an animation.")
    ] = None,
    design: Annotated[int, typer.Option(min=1, metavar="N", help="Which of the ranked designs to write.")] = 1,
    report: ReportOption = None,
    as_json: JsonOption = False,
    force: ForceOption = False,
) -> None:
    """Design a linkage for the motion in a spec, and write a rig that runs it."""
    from rtkin.synthesis import load_spec

    wanted = load_spec(spec)
    paths = _output_paths(spec, output, picture, force)
    check_output(report, force, spec, *paths.values())
    with compile_progress():
        try:
            designs = wanted.solve()
        except InputError as error:
            raise FileError(f"{spec}: {error}") from None
        if designs.failure:
            paths = {}
        elif design > (valid := sum(not found.defects for found in designs)):
            raise InputError(f"--design is {design}; the valid designs are 1 to {valid}")
        else:
            _write(wanted, designs[design - 1], paths, force)
        if report:
            from rtkin.reports.synthesis_page import write_synthesis_report

            write_synthesis_report(wanted, designs, design, report, force)
            paths["report"] = report
    if as_json:
        listed = [_describe(found) for found in designs]
        verdict = "fail" if designs.failure else "pass"
        print_json({"verdict": verdict, "failure": designs.failure, "designs": listed, "files": paths})
    else:
        _report(designs, design, paths)
    if designs.failure:
        raise typer.Exit(FAILED)


def _output_paths(spec: Path, rig: Path | None, picture: Path | None, force: bool) -> dict[str, Path]:
    from rtkin.files.text import check_writable
    from rtkin.reports.pictures import picture_format

    paths = {}
    if rig:
        check_writable(rig, overwrite=True)
        paths = {"rig": rig, "motion": rig.with_name(f"{rig.stem}-motion.csv"), "picture": rig.with_suffix(".png")}
    if picture:
        picture_format(picture)
        paths["picture"] = picture
    taken = {"spec": spec}
    for role, path in paths.items():
        if other := next((other for other in taken if same_file(path, taken[other])), None):
            raise FileError(f"{path}: the {role} would replace the {other}; choose another name")
        taken[role] = path
        check_writable(path, force)
    return paths


def _write(spec: "Spec", design: "Design", paths: dict[str, Path], force: bool) -> None:
    from rtkin.files.text import write_text
    from rtkin.reports import save_design
    from rtkin.synthesis.rigs import motion_for, rig_for

    if "rig" in paths:
        rig = rig_for(design, spec.bars, name=spec.name, max_speed=spec.max_speed, gravity=spec.gravity)
        rig.save(paths["rig"], overwrite=force)
        write_text(paths["motion"], motion_for(design, spec.max_speed), force)
    if "picture" in paths:
        save_design(design, paths["picture"], title=spec.name, overwrite=force)


def _describe(design: "Design") -> dict[str, Any]:
    from rtkin.rig.mechanisms import mechanism_table

    return {
        **design.figures(),
        "full_turn": design.full_turn,
        "defects": [{"kind": defect.kind, "message": defect.message} for defect in design.defects],
        "warnings": list(design.warnings),
        "mechanism": design.mechanism and mechanism_table(design.mechanism),
    }


def _report(designs: "Designs[Any]", chosen: int, paths: dict[str, Path]) -> None:
    from rtkin.synthesis.wording import design_table

    out = console()
    if designs:
        out.print(table(*design_table(designs, chosen)))
    if designs.failure:
        console(stderr=True).print(designs.failure, soft_wrap=True)
    else:
        for warning in designs[chosen - 1].warnings:
            out.print(f"warning: in design {chosen}, {warning}", soft_wrap=True)
    if paths:
        what = "" if designs.failure else f"design {chosen} to "
        out.print(f"\nWrote {what}{', '.join(map(str, paths.values()))}", soft_wrap=True)
    if "rig" in paths:
        command = ["rtkin", "run", str(paths["rig"]), "--port", "sim", "--motion", str(paths["motion"])]
        out.print(f"Try it: {shlex.join(command)}", soft_wrap=True)

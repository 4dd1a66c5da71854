"""Options whose values have units. An error names the option."""

import contextlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from rtkin.errors import InputError
from rtkin.units import Unit

if TYPE_CHECKING:
    from rtkin import Rig

AtOption = Annotated[
    list[str] | None,
    typer.Option(
        "--at", metavar="POSITION", help="Each drive's position, such as '0 deg', if its encoder is not absolute."
    ),
]


def quantity(option: str, text: str, unit: Unit) -> float:
    try:
        return unit.parse(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def seconds(option: str, text: str) -> float:
    """A time with its unit, or a bare number of seconds."""
    try:
        return float(text)
    except ValueError:
        return quantity(option, text, Unit("s"))


def share(option: str, text: str, *, bare: bool = False) -> float:
    """A percentage as a fraction. `bare` also accepts a plain fraction, for options where that is unambiguous."""
    if bare:
        with contextlib.suppress(ValueError):
            return float(text)
    if "%" not in text and "percent" not in text:
        raise InputError(f"{option}: {text!r:.60} has no per cent sign; write it as in 20%")
    return quantity(option, text, Unit("percent", "%")) / 100


def positions(rig: "Rig", texts: Sequence[str] | None) -> list[float] | None:
    """One for each drive, from an --at that is repeated or has commas between them."""
    if not texts:
        return None
    texts, joints = ",".join(texts).split(","), rig.mechanism.inputs
    if len(texts) != len(joints):
        raise InputError(f"--at has {len(texts)} values; give one for each of {', '.join(j.name for j in joints)}")
    return [quantity("--at", text, joint.units.position) for joint, text in zip(joints, texts, strict=True)]

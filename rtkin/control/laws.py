"""Users' own control laws, compiled to run inside the tick."""

import typing
from collections.abc import Callable
from typing import Annotated, Any

from numba.core.errors import TypingError
from numba.extending import intrinsic

from rtkin.compiling import Struct, callback, copy_fields, indirect, kernel, scratch
from rtkin.estimation.loads import Readout
from rtkin.mechanisms.algebra import Mat3, Vec3
from rtkin.mechanisms.contract import MAX_LINKS, Output, PerDrive
from rtkin.mechanisms.vectors import NAN6, Vec6, widen

from .loop.layout import LawParameters
from .loop.sample import Sample


def _law_state(vector: Any, output: Any) -> Any:
    """The struct that a law sees: the fields of `Sample`, with these types for the drives and the outputs."""
    per_drive = Annotated[list[float], len(typing.get_args(vector))]
    readout, fields = typing.get_type_hints(Readout), {}
    for name, hint in typing.get_type_hints(Sample, include_extras=True).items():
        if name in (Sample.dtype.names or ()) and name != "link_loads":
            own = per_drive if name in readout else vector
            fields[name] = own if hint in (PerDrive, Vec6) else output if hint == Output else hint
    fields["link_force"] = fields["link_moment"] = Annotated[list[Vec3], MAX_LINKS]
    return type("LawState", (Struct,), {"__annotations__": fields})


_NARROW, _WIDE = _law_state(Vec3, Mat3), _law_state(Vec6, Output)


@intrinsic
def _as_floats(typing: Any, efforts: Any, like: Any) -> Any:
    """Converts a tuple to floats, and fails to compile unless it is as long as `like`."""
    if not typing.can_convert(efforts, like):
        raise TypingError(f"a law returns a tuple of 3 to 6 torques; {efforts} is not one of {len(like)}")
    return like(like, like), lambda context, builder, signature, arguments: arguments[0]


def _compile(law: Callable[..., Any], count: int) -> Any:
    """Raises `TypingError` unless the law returns `count` torques."""
    state_type, like = _NARROW if count == 3 else _WIDE, (0.0,) * count

    def control_law(sample: Sample, links: int, parameters: LawParameters) -> Vec6:
        state = scratch(state_type)
        copy_fields(state, sample)
        for i in range(links):
            state.link_force[i], state.link_moment[i] = sample.link_loads[i]
        try:
            return widen(_as_floats(law(state, parameters.values), like))
        except Exception:  # reporting it would enter Python; NaN is a fault in this very tick
            return NAN6

    compiled = callback(control_law)
    return compiled, compiled.address


class ControlLaw:
    """Compiles `law(state, parameters) -> (torque, ...)` for `Controller.use_law`.

    `state` has the fields of `State`. A law that returns three torques sees them three wide, and serves rigs of
    up to three drives. A law that returns four to six sees them six wide, with outputs as `rtkin.jit.forward6`
    gives them. `parameters` holds 64 floats that the law may also write, to keep state between ticks; indices are
    not checked. The law cannot allocate, so it has no arrays. If it raises, as a failed `assert` does, the
    fault `NON_FINITE` stops the machine in that tick.
    """

    def __init__(self, law: Callable[[Any, Any], tuple[float, ...]]) -> None:
        inner = kernel(getattr(law, "py_func", law))
        errors = []
        for count in (3, 6, 5, 4):
            try:
                self._callback, self.address = _compile(inner, count)
            except TypingError as error:
                errors.append(error)
            else:
                self.drives = count
                """The most that a rig may have for this law."""
                return
        errors[0].add_note(f"As a law of six torques, it fails with:\n{errors[1]}")
        raise errors[0]


@indirect
def call_law(address: int, sample: Sample, links: int, parameters: LawParameters) -> Vec6:
    raise NotImplementedError

"""Users' own control laws, compiled to run inside the tick."""

from collections.abc import Callable
from typing import Any

from rtkin.compiling import callback, indirect, kernel
from rtkin.mechanisms.algebra import Vec3

from .layout import LawParameters
from .sample import Sample


class ControlLaw:
    """Compiles `law(state, parameters) -> (torque, torque, torque)` for `Controller.use_law`.

    `state` has the fields of `State`, always three wide. `parameters` holds 64 floats that the law may also
    write, to keep state between ticks; indices are not checked. The law cannot allocate, so it has no arrays.
    """

    def __init__(self, law: Callable[[Any, Any], Vec3]) -> None:
        inner = kernel(getattr(law, "py_func", law))

        def control_law(state: Sample, parameters: LawParameters) -> Vec3:
            return inner(state, parameters.values)

        self._callback = callback(control_law)
        self.address = self._callback.address


@indirect
def call_law(address: int, state: Sample, parameters: LawParameters) -> Vec3:
    raise NotImplementedError

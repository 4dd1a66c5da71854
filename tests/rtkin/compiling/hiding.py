"""Run as a script by test_fallback.py. Imports rtkin.compiling while a part of Numba is hidden, and then uses it.

Numba needs its own internals, so the part is put back after the import.
"""

import json
import os
import pkgutil
import sys
import warnings
from pathlib import Path

import numba


def import_without(name):
    """Returns the warnings."""
    module, _, path = name.partition(":")
    parent, _, attribute = path.rpartition(".")
    owner = pkgutil.resolve_name(f"{module}:{parent}")
    owners = [each for each in getattr(owner, "__mro__", [owner]) if attribute in vars(each)]
    hidden = [(each, vars(each)[attribute]) for each in owners]
    for each in owners:
        delattr(each, attribute)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import rtkin.compiling.background  # noqa: F401
    for each, value in hidden:
        setattr(each, attribute, value)
    return [str(warning.message) for warning in caught]


def small_program():
    from rtkin.compiling import Struct, callback, compiled, indirect, kernel

    class State(Struct):
        x: float

    square = kernel(lambda x: x * x)

    @callback
    def step(state: State) -> None:
        state.x = square(state.x)

    @indirect
    def call(address: int, state: State) -> None: ...

    compiled(lambda address, state: call(address, state))(step.address, state := State(x=3.0))
    return state.x


def controller_run():
    import hil
    import rtkin

    examples = Path(__file__).parents[3] / "examples"
    rig, rows = rtkin.Rig.load(examples / "gimbal.toml"), []
    with rtkin.Controller(rig, simulator := hil.Simulator(rig)) as machine:
        for command in (lambda: machine.play(examples / "scan.csv"), lambda: machine.move((1, -0.5, 0.4), drives=True)):
            command()
            for _ in range(20):
                machine.sleep(0.1)
                rows.append([*simulator.truth.q, *machine.state.q_ref, *machine.state.feedforward])
    return rows


def main(program, *names):
    numba.njit(lambda x: x * x)(1.0)  # Numba's slow first compile, once for all the forks
    for name in names:
        if not (child := os.fork()):
            messages = import_without(name) if name != "nothing" else []
            result = globals()[program]()
            modules = [module.rpartition(".")[2] for module in sys.modules if module.startswith("rtkin.compiling.")]
            print(json.dumps({"warnings": messages, "result": result, "modules": modules}), flush=True)
            os._exit(0)
        assert os.waitpid(child, 0)[1] == 0, name


if __name__ == "__main__":
    main(*sys.argv[1:])

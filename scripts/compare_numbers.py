"""Checks that two systems compute the same numbers. It needs only an installed rtkin and the examples.

    python scripts/compare_numbers.py save reference.npz     # on one system
    python scripts/compare_numbers.py compare reference.npz  # on the other; exits with 1 if they differ

The results are not equal bit for bit, because processors fuse different multiplications and additions, and maths
libraries round differently. Each difference is divided by the largest magnitude in its array.
"""

import argparse
import platform
import sys
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import hil
import rtkin
from rtkin import sizing, synthesis

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
Results = dict[str, np.ndarray]

# Rounding alone. Second derivatives and Newton iterations lose a few of the 16 digits.
CALCULATION = 1e-10
# A last bit can change an encoder's count or a 32-bit float on the wire, and the servo then reacts to it.
# This is about one count of the coarsest encoder here (4096 a turn), over a move of 0.3 rad.
CLOSED_LOOP = 5e-3


def _motion(mechanism: rtkin.Mechanism, reach: float) -> list[np.ndarray]:
    """Positions, speeds and accelerations around home. Uniform random numbers are the same on every system."""
    shape = (200, *np.shape(mechanism.home))
    offset, qd, qdd = np.random.default_rng(1).uniform(-reach, reach, (3, *shape))
    return [mechanism.home + offset, 10 * qd, 100 * qdd]


def _mechanisms() -> dict[str, tuple[rtkin.Mechanism, float]]:
    """Two closed forms and the general solver, each with a travel that it can make in rad or m."""
    platform_ = rtkin.Stewart(0.25, 0.18, 0.35, 0.35, leg=0.38, bodies={"platform": rtkin.Body(10.0)})
    return {
        "gimbal": (rtkin.Rig.load(EXAMPLES / "gimbal.toml").mechanism, 0.5),
        "slider-crank": (rtkin.Rig.load(EXAMPLES / "press.toml").mechanism, 3.0),
        "Stewart": (platform_, 0.01),
    }


def kinematics() -> Results:
    results = {}
    for name, (mechanism, reach) in _mechanisms().items():
        q, _, _ = _motion(mechanism, reach)
        results[f"{name} forward"] = output = mechanism.forward(q)
        results[f"{name} inverse"] = mechanism.inverse(output, near=q)
        results[f"{name} Jacobian"] = mechanism.jacobian(q)
    return results


def dynamics() -> Results:
    results = {}
    for name, (mechanism, reach) in _mechanisms().items():
        q, qd, qdd = _motion(mechanism, reach)
        results[f"{name} drive loads"] = mechanism.loads(q, qd, qdd).drive
        results[f"{name} mass matrix"] = mechanism.mass_matrix(q)
    return results


def synthesis_() -> Results:
    pairs = np.radians([(40, 70), (60, 80), (80, 92), (100, 105), (120, 117)])
    results = {}
    for name, positions in (("exact", pairs[::2]), ("fitted", pairs)):
        best = synthesis.four_bar_function(positions, ground=0.1)[0]
        results[f"{name} lengths"] = np.array(
            [getattr(best.mechanism, link) for link in ("crank", "coupler", "rocker")]
        )
        results[f"{name} transmission angle"] = np.array(best.transmission_angle)
    return results


def sizing_() -> Results:
    result = sizing.size(rtkin.Rig.load(EXAMPLES / "press.toml"), EXAMPLES / "press.csv")
    return {name: np.array(check.value) for name, check in result.drives["crank"].checks.items()}


def lockstep() -> Results:
    """The controller, each protocol's C at both ends of the wire, and the plant."""
    results = {}
    for protocol in ("native", "dynamixel", "feetech", "moteus"):
        rig = rtkin.Rig.load(EXAMPLES / f"{'gimbal' if protocol == 'native' else protocol}.toml")
        with hil.Simulator(rig, seed=1, history=5.0) as simulator, rtkin.Controller(rig, simulator) as machine:
            machine.move([0.3, -0.2, 0.1], drives=True)
            machine.sleep(1.0)
            results[f"{protocol} true position"] = simulator.history.q
            results[f"{protocol} reference"] = machine.history()["q_ref"]
    return results


PARTS: dict[str, tuple[Callable[[], Results], float]] = {
    "kinematics": (kinematics, CALCULATION),
    "dynamics": (dynamics, CALCULATION),
    "synthesis": (synthesis_, 1e-6),  # a fit stops within its solver's tolerance of the optimum
    "sizing": (sizing_, CALCULATION),
    "lockstep": (lockstep, CLOSED_LOOP),
}


def difference(found: np.ndarray | None, expected: np.ndarray | None) -> float:
    """The largest difference, relative to the largest expected magnitude. Infinite if the arrays do not match up."""
    if found is None or expected is None or found.shape != expected.shape:
        return np.inf
    if not (np.isfinite(found).all() and np.isfinite(expected).all()):
        return np.inf
    return float(np.abs(found - expected).max() / (np.abs(expected).max() or 1.0))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["save", "compare"])
    parser.add_argument("file", type=Path, help="the reference results, as .npz")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", rtkin.SafetyWarning)  # the example servos have no brakes
    system = f"{platform.machine()}, Python {platform.python_version()}"
    if arguments.action == "save":
        results = {f"{part}: {name}": value for part, (run, _) in PARTS.items() for name, value in run().items()}
        with arguments.file.open("wb") as file:
            np.savez(file, system=system, **results)
        print(f"Saved {len(results)} results from {system}.")
        return 0

    reference, failures = dict(np.load(arguments.file)), 0
    print(f"{system}, against {reference['system']}\n{'result':50}{'difference':>12}{'tolerance':>12}", flush=True)
    for part, (run, tolerance) in PARTS.items():
        found = {f"{part}: {name}": np.asarray(value) for name, value in run().items()}
        for name in dict.fromkeys([*found, *(name for name in reference if name.startswith(f"{part}: "))]):
            error = difference(found.get(name), reference.get(name))
            failures += error > tolerance
            print(f"{name:50}{error:12.1e}{tolerance:12.0e}{'  FAILED' * (error > tolerance)}", flush=True)
    print(f"{failures} results differ." if failures else "All results agree.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())

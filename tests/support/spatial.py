"""The CSCC chain written out with plain matrices, to check the compiled one against."""

import itertools
from typing import NamedTuple

import numpy as np

from rtkin import SpatialFourBar
from tests.support.mechanics import random_bodies

VARIABLES = ("phi14", "b14", "phi23", "b23", "phi34", "b34")
KINDS = (
    *("CSCC", "RSCC", "PSCC", "CSRC", "CSPC", "CSCR", "CSCP"),
    *("RSCR", "RSCP", "PSCR", "PSCP", "RSRC", "RSPC", "PSRC", "PSPC", "CSRR", "CSRP", "CSPR", "CSPP"),
)
REFERENCE = {
    **{"a1": 1, "a2": 3, "a3": 2, "a4": 3.5, "b14": 0.5, "b34": 0.2},
    **{"alpha3": np.radians(20), "alpha4": np.radians(30)},
}
"""An RSCR."""
PUSH_ROD = ((0, 0, 0), (0, 0, 1), (0, 0.3, 0.1), (1.2, 0.2, -0.6), (0.1, 1, 0.2), (1.2, 0.2, 0.3))
"""An RSSR whose crank turns fully."""

_WITH_X = np.array([[59, 52, 27], [65, 46, 32], [72, 32, 11], [80, 23, 10], [89, 19, 27]])
_WITH_Y = np.array([[36, 50, 28], [43, 56, 45], [50, 8, 2], [61, 14, 57], [79, 35, 2]])
_X, _Y = (np.cos(np.radians(angles @ [1, 1 / 60, 1 / 3600])) for angles in (_WITH_X, _WITH_Y))
NORMALS = np.column_stack([_X, _Y, -np.sqrt(1 - _X**2 - _Y**2)])
"""The example of Shakhbazyan and Oganesyan."""
BETA, PHI = np.radians([60 + 2 / 60 + 46 / 3600, 45 + 29 / 60 + 34 / 3600])


def turn(axis, angle):
    i, k = (axis + 1) % 3, (axis + 2) % 3
    matrix = np.zeros((*np.shape(angle), 3, 3))
    matrix[..., axis, axis] = 1
    matrix[..., i, i] = matrix[..., k, k] = np.cos(angle)
    matrix[..., k, i], matrix[..., i, k] = np.sin(angle), -np.sin(angle)
    return matrix


def link_frames(values):
    """Each link's rotation and origin, for a mapping of the constants and the variables."""
    v = {name: np.asarray(value, dtype=float)[..., None] for name, value in values.items()}
    f1 = turn(0, -values["alpha4"]) @ turn(2, values["phi14"])
    f3 = turn(2, values["phi34"])
    f2 = f3 @ turn(0, values["alpha3"]) @ turn(2, values["phi23"])
    origin1, origin3 = v["b14"] * f1[..., 2], v["a4"] * [1, 0, 0] + v["b34"] * [0, 0, 1]
    return {"crank": (f1, origin1), "coupler": (f2, origin1 + v["a1"] * f1[..., 0]), "rocker": (f3, origin3)}


def gap(values):
    _, (f2, ball), (f3, origin3) = link_frames(values).values()
    slide = np.asarray(values["b23"])[..., None]
    return ball + values["a2"] * f2[..., 0] - origin3 - values["a3"] * f3[..., 0] - slide * f2[..., 2]


def distance(a, b, size=1.0):
    differences = (
        abs(np.exp(1j * a[n]) - np.exp(1j * b[n])) if "phi" in n else abs(a[n] - b[n]) / size for n in VARIABLES
    )
    return max(differences)


def jacobian(values, names, step=1e-6):
    columns = [gap({**values, n: values[n] + step}) - gap({**values, n: values[n] - step}) for n in names]
    return np.stack(columns, axis=-1) / (2 * step)


def brute_force(values, unknown, per_axis=5):
    """The regular roots that a damped Newton's method finds from a grid of starts. Lengths must be near 1."""
    x = np.array(list(itertools.product(np.linspace(-3, 3, per_axis, endpoint=False) + 0.37, repeat=3)))
    for _ in range(30):
        now = {**values, **dict(zip(unknown, x.T, strict=True))}
        j, g = jacobian(now, unknown), gap(now)
        step = np.linalg.solve(j.mT @ j + 1e-12 * np.eye(3), j.mT @ g[..., None])[..., 0]
        x = x - step / np.maximum(1, np.abs(step).max(axis=1, keepdims=True))
    roots = []
    for row in x[(np.abs(g).max(axis=1) < 1e-12) & (np.abs(np.linalg.det(j)) > 1e-4)]:
        root = {**values, **dict(zip(unknown, row, strict=True))}
        if all(distance(root, other) > 1e-6 for other in roots):
            roots.append(root)
    return roots


class Planted(NamedTuple):
    """A geometry that was built round a known pose."""

    kind: str
    drives: tuple
    values: dict

    @property
    def fixed(self):
        letters = zip(self.kind.replace("S", ""), ("14", "23", "34"), strict=True)
        return [{"R": "b", "P": "phi"}[letter] + pair for letter, pair in letters if letter != "C"]

    @property
    def unknown(self):
        return [name for name in VARIABLES if name not in (*self.fixed, *self.drives)]

    @property
    def q(self):
        return np.squeeze([self.values[name] for name in self.drives])[()]

    @property
    def arguments(self):
        return {name: value for name, value in self.values.items() if name not in VARIABLES or name in self.fixed}

    @property
    def regularity(self):
        return abs(np.linalg.det(jacobian(self.values, self.unknown)))

    def scaled(self, k):
        return self._replace(values={n: x if "ph" in n else k * x for n, x in self.values.items()})

    def build(self, **options):
        pose = {name: self.values[name] for name in VARIABLES}
        bodies = random_bodies(("crank", "coupler", "rocker"), size=0.3)
        return SpatialFourBar(
            self.kind, self.drives, **self.arguments, **{"assembly": pose, "bodies": bodies, **options}
        )


def plant(kind, choice, values):
    """Close the loop by solving for a2, phi23 and b23. `choice` picks the drives."""
    values = {**values, "phi23": 0.0, "a2": 0.0, "b23": 0.0}
    f3 = turn(2, values["phi34"]) @ turn(0, values["alpha3"])
    x, y, z = f3.T @ gap(values)
    values.update(a2=np.hypot(x, y), phi23=np.arctan2(-y, -x), b23=z)
    free = [name for name in VARIABLES if name not in Planted(kind, (), values).fixed]
    options = list(itertools.combinations(free, len(free) - 3))
    return Planted(kind, options[choice % len(options)], values)


def random_plant(kind, rng, special=False):
    """With `special`, most lengths are 0 or 1 and most angles are multiples of 90°."""
    lengths = {name: rng.uniform(0.3, 1.5) * rng.choice([-1, 1]) for name in ("a1", "a3", "a4", "b14", "b34")}
    angles = {name: rng.uniform(-np.pi, np.pi) for name in ("alpha3", "alpha4", "phi14", "phi34")}
    if special:
        lengths = {name: rng.choice([0, 1, x]) for name, x in lengths.items()}
        angles = {name: rng.choice([0, np.pi / 2, np.pi, x]) for name, x in angles.items()}
    return plant(kind, rng.integers(60), {**lengths, **angles})

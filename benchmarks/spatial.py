"""Position, rates and loads of each spatial four-bar, against one `mj_inverse` on a MuJoCo model of it.

MuJoCo is handed the closed pose and every joint's rates. rtkin is handed only the drives' motion, and solves for the
rest. Each member has a seeded geometry, with drives chosen at random, and 500 poses all over its assembly.
"""

import mujoco
import numpy as np

from rtkin import RSSR
from tests.support.mechanics import random_bodies
from tests.support.spatial import KINDS, PUSH_ROD, random_plant
from tests.support.spatial_mujoco import chain_model, drive_efforts, rssr_model

from .timing import least_cpu_times

POSES = 500


def compare(name: str, mechanism, model: mujoco.MjModel, data: mujoco.MjData) -> np.ndarray:
    rng, shape = np.random.default_rng(0), np.shape(mechanism.home)
    q = mechanism.home + rng.uniform(-2, 2, (100 * POSES, *shape))
    q = q[mechanism.margin(q) > 0.1][:POSES]
    qd, qdd = rng.normal(size=(2, POSES, *shape))
    rows = list(zip(*(list(x) if shape else x.tolist() for x in (q, qd, qdd)), strict=True))
    drive_efforts(model, data, [drive.name for drive in mechanism.inputs], mechanism.home, qd[0], qdd[0])
    seconds = least_cpu_times(
        lambda: mechanism.loads(q, qd, qdd),
        lambda: [mechanism.loads(*row) and None for row in rows],
        lambda: [mujoco.mj_inverse(model, data) for _ in rows],
    )
    times = 1e6 * np.array(seconds) / POSES
    print(f"{name:6}" + "".join(f"{x:12.2f}" for x in (*times, *times[:2] / times[2])))
    return times


def main() -> None:
    print(f"{'µs':6}{'batch':>12}{'one call':>12}{'mj_inverse':>12}{'ratios':>12}")
    rng, results = np.random.default_rng(1), []
    for kind in KINDS:
        while (planted := random_plant(kind, rng)).regularity < 0.5:
            pass
        mechanism = planted.build()
        results.append(compare(kind, mechanism, *chain_model(planted, mechanism.bodies)))
    bodies = random_bodies(("crank", "coupler", "rocker"))
    compare("RSSR", RSSR(*PUSH_ROD, bodies=bodies), *rssr_model(PUSH_ROD, bodies))
    ratios = np.array(results)[:, :2] / np.array(results)[:, 2:]
    for label, column in zip(("in a batch", "in one call from Python"), ratios.T, strict=True):
        print(f"The nineteen take {column.min():.2f} to {column.max():.2f} of MuJoCo's time {label}.")


if __name__ == "__main__":
    main()

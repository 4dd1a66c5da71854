"""The gimbal's kinematics and loads, beside NumPy, a plain copy, MuJoCo and Pinocchio."""

import mujoco
import numpy as np
import pinocchio
from numpy.testing import assert_allclose

import rtkin
from tests.support import mujoco_gimbal

from .timing import EXAMPLES, best, compare, show

POSES = 100_000
GIMBAL = rtkin.Rig.load(EXAMPLES / "gimbal.toml").mechanism
STATE = np.radians([20.0, -15, 30]), np.array([1, -2, 0.5]), np.array([10.0, 5, -20])


def numpy_forward(q: np.ndarray) -> np.ndarray:
    (s1, s2, s3), (c1, c2, c3) = np.sin(q.T), np.cos(q.T)
    d = c1 * c2 * c3 - s1 * s2 * s3
    n1, n2, n3 = s2 * c3 + s1 * c1 * c2 * s3, s3 * c1 + s2 * c2 * c3 * s1, s1 * c2 + s3 * c3 * c1 * s2
    if not (d > 0).all():
        raise ValueError("singular")
    r = np.empty((len(q), 3, 3))
    columns = (d * c2, n2, -d * s2), (-d * s3, d * c3, n3), (n1, -d * s1, d * c1)
    for k, (column, n) in enumerate(zip(columns, (n2, n3, n1), strict=True)):
        scale = 1 / np.sqrt(d * d + n * n)
        for i, entry in enumerate(column):
            r[:, i, k] = entry * scale
    return r


def numpy_inverse(r: np.ndarray) -> np.ndarray:
    """With the same check that each matrix is a rotation."""
    x, y, z = r[:, 0], r[:, 1], r[:, 2]
    handed = np.cross(x, y) - z
    xx, yy, xy, hh = (np.einsum("ij,ij->i", a, b) for a, b in ((x, x), (y, y), (x, y), (handed, handed)))
    if not (hh + (xx - 1) ** 2 + (yy - 1) ** 2 + xy**2 < 1e-10).all():
        raise ValueError("not a rotation")
    return numpy_inverse_unchecked(r)


def numpy_inverse_unchecked(r: np.ndarray) -> np.ndarray:
    return np.stack([np.arctan2(-r[:, i, k], r[:, k, k]) for i, k in ((1, 2), (2, 0), (0, 1))], axis=1)


def mujoco_state() -> tuple[mujoco.MjModel, mujoco.MjData]:
    """The closed loop in a consistent state, whose torques have been checked against ours."""
    model = mujoco_gimbal.gimbal_model(GIMBAL)
    data = mujoco.MjData(model)
    assert_allclose(mujoco_gimbal.drive_torques(model, data, *STATE), GIMBAL.loads(*STATE).drive, atol=1e-7)
    return model, data


def pinocchio_tree() -> pinocchio.Model:
    model = pinocchio.Model()
    for leg in ("XYZ", "YZ", "ZX"):
        parent = 0
        for axis in leg:
            joint = getattr(pinocchio, f"JointModelR{axis}")()
            parent = model.addJoint(parent, joint, pinocchio.SE3.Identity(), leg + axis)
    return model


def batches(count: int) -> None:
    q, qd, qdd = np.random.default_rng(0).uniform(-0.7, 0.7, (3, count, 3))
    r, out_r, out_q = GIMBAL.forward(q), np.empty((count, 3, 3)), np.empty((count, 3))
    assert_allclose(r, numpy_forward(q), rtol=0, atol=1e-12)
    assert_allclose(GIMBAL.inverse(r), numpy_inverse(r), rtol=0, atol=1e-12)
    assert_allclose(
        GIMBAL.drive_loads(q, qd, qdd)[:1000], GIMBAL.loads(q[:1000], qd[:1000], qdd[:1000]).drive, atol=1e-12
    )
    model, data = mujoco_state()
    *times, dynamics = best(
        lambda: GIMBAL.forward(q, out=out_r),
        lambda: numpy_forward(q),
        lambda: (np.copyto(out_r, r), np.copyto(out_q, q)),
        lambda: GIMBAL.inverse(r, out=out_q),
        lambda: numpy_inverse(r),
        lambda: numpy_inverse_unchecked(r),
        lambda: GIMBAL.drive_loads(q, qd, qdd, out=out_q),
        lambda: mujoco.mj_inverse(model, data),
        rounds=25 if count <= POSES else 7,
    )
    forward, in_numpy, copy, inverse, checked, unchecked, torques = np.divide(times, count)
    print(f"{count:,} poses, time for each")
    compare("forward", forward, "the same formulas in NumPy", in_numpy, 20)
    compare("forward", forward, "copying its input and output", copy, 1 / 3)
    compare("inverse", inverse, "the same formulas in NumPy", checked, 20)
    print(f"{'':49}{'without the check for a rotation':34}{show(unchecked):>9}")
    compare("drive torques", torques, "MuJoCo mj_inverse", dynamics, 10)
    if count > POSES:
        one, two = best(*(lambda n=n: GIMBAL.drive_loads(q, qd, qdd, out=out_q, threads=n) for n in (1, 2)), rounds=7)
        print(f"drive torques with threads=2 are {one / two:.2f}× as fast as with one")


def single_calls() -> None:
    (model, data), tree = mujoco_state(), pinocchio_tree()
    tree_data, joints, (q, qd, qdd) = tree.createData(), data.qpos.copy(), STATE
    pinocchio.forwardKinematics(tree, tree_data, joints)
    assert_allclose(tree_data.oMi[3].rotation, GIMBAL.forward(q), atol=1e-10)
    forward, theirs, loads, dynamics = best(
        lambda: GIMBAL.forward(q),
        lambda: pinocchio.forwardKinematics(tree, tree_data, joints),
        lambda: GIMBAL.loads(q, qd, qdd),
        lambda: mujoco.mj_inverse(model, data),
    )
    print("One call from Python")
    compare("forward", forward, "Pinocchio forwardKinematics", theirs, 1 / 3)
    compare("loads", loads, "MuJoCo mj_inverse", dynamics, 1)


def main() -> None:
    for count in (POSES // 10, POSES, 10 * POSES):
        batches(count)
    single_calls()


if __name__ == "__main__":
    main()

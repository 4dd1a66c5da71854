"""The gimbal in MuJoCo, written from its hinges alone: leg x carries the platform, y and z close on it."""

import mujoco
import numpy as np

from tests.support.mujoco_xml import inertial, text

DRIVEN, PASSIVE = [0, 3, 5], [1, 2, 4, 6]


def gimbal_model(gimbal):
    def link(name, axis, inside=""):
        return f'<body name="{name}"><joint axis="{axis}"/>{inertial(gimbal.bodies.get(name))}{inside}</body>'

    x, y, z = "1 0 0", "0 1 0", "0 0 1"
    return mujoco.MjModel.from_xml_string(f"""
    <mujoco>
      <option gravity="{text(gimbal.gravity)}" jacobian="dense"/>
      <worldbody>
        {link("proximal_x", x, link("distal_x", y, link("platform", z)))}
        {link("proximal_y", y, link("distal_y", z))}
        {link("proximal_z", z, link("distal_z", x))}
      </worldbody>
      <equality>
        <connect body1="distal_y" body2="platform" anchor="{x}"/>
        <connect body1="distal_z" body2="platform" anchor="{y}"/>
      </equality>
    </mujoco>""")


def _constraints(model, data):
    mujoco.mj_forward(model, data)
    return data.efc_pos.copy(), data.efc_J.reshape(-1, model.nv).copy()


def close_loops(model, data, q):
    """Newton's method on MuJoCo's constraints, in steps from home. Returns d(all joints)/d(drives)."""
    data.qpos[:] = 0
    for share in [*np.linspace(0, 1, 20), 1, 1, 1, 1, 1]:
        data.qpos[DRIVEN] = share * np.asarray(q)
        gap, jacobian = _constraints(model, data)
        data.qpos[PASSIVE] -= np.linalg.lstsq(jacobian[:, PASSIVE], gap)[0]
    gap, jacobian = _constraints(model, data)
    assert np.abs(gap).max() < 1e-12
    ratios = np.zeros((model.nv, 3))
    ratios[DRIVEN], ratios[PASSIVE] = np.eye(3), -np.linalg.lstsq(jacobian[:, PASSIVE], jacobian[:, DRIVEN])[0]
    return ratios


def drive_torques(model, data, q, qd, qdd):
    """MuJoCo's inverse dynamics of the tree, carried to the drives. Leaves `data` in that state."""
    step = 1e-5
    change = (close_loops(model, data, q + step * qd) - close_loops(model, data, q - step * qd)) / (2 * step)
    ratios = close_loops(model, data, q)
    data.qvel[:] = ratios @ qd
    mujoco.mj_forward(model, data)
    data.qacc[:] = ratios @ qdd + change @ qd
    torques = np.zeros(model.nv)
    mujoco.mj_rne(model, data, 1, torques)
    return ratios.T @ torques

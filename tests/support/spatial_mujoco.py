"""MuJoCo models of the spatial linkages, written from their geometry alone, and the drive efforts that they need."""

import mujoco
import numpy as np

from tests.support.mujoco_xml import inertial, text
from tests.support.spatial import VARIABLES, turn


def _model(bodies):
    model = mujoco.MjModel.from_xml_string(
        f"""<mujoco><compiler angle="radian"/><option gravity="0 0 -9.80665" jacobian="dense"/>
        <worldbody>{bodies}</worldbody><equality><connect site1="one" site2="other"/></equality></mujoco>"""
    )
    return model, mujoco.MjData(model)


def chain_model(planted, bodies):
    """The tree is cut at the ball. Its joints have the variables' names, and it stands in the planted pose."""
    v = planted.values

    def link(name, pair, position, twist, anchor, inside):
        rotation, origin = turn(0, twist), np.array(position, dtype=float)
        joints = "".join(
            f'<joint name="{variable}" type="{kind}" axis="0 0 1" pos="{anchor} 0 0"/>'
            for variable, kind in ((f"b{pair}", "slide"), (f"phi{pair}", "hinge"))
            if variable not in planted.fixed
        )
        if f"b{pair}" in planted.fixed:
            origin += v[f"b{pair}"] * rotation[:, 2]
        if f"phi{pair}" in planted.fixed:
            rotation = rotation @ turn(2, v[f"phi{pair}"])
        placement = f'pos="{text(origin - anchor * rotation[:, 0])}" xyaxes="{text(rotation.T[:2])}"'
        return f"<body {placement}>{joints}{inertial(bodies[name])}{inside}</body>"

    coupler = link("coupler", 23, (v["a3"], 0, 0), v["alpha3"], v["a2"], '<site name="other"/>')
    crank = link("crank", 14, (0, 0, 0), -v["alpha4"], 0, f'<site name="one" pos="{v["a1"]} 0 0"/>')
    model, data = _model(crank + link("rocker", 34, (v["a4"], 0, 0), 0, 0, coupler))
    for name in set(VARIABLES) - set(planted.fixed):
        data.joint(name).qpos = v[name]
    return model, data


def rssr_model(points, bodies):
    """The rod has a real ball at each end, so it is free to spin."""
    crank_pivot, crank_axis, crank_pin, rocker_pivot, rocker_axis, rocker_pin = map(np.array, points)

    def axes(z, towards):
        y = np.cross(z, towards)
        return np.array([each / np.linalg.norm(each) for each in (np.cross(y, z), y, z)])

    def arm(name, pivot, frame, inside):
        start = f'<body pos="{text(pivot)}" xyaxes="{text(frame[:2])}"><joint name="{name}" axis="0 0 1"/>'
        return f"{start}{inertial(bodies[name])}{inside}</body>"

    crank, rocker = axes(crank_axis, crank_pin - crank_pivot), axes(rocker_axis, rocker_pin - rocker_pivot)
    rod = crank @ (rocker_pin - crank_pin)
    coupler = f"""<body pos="{text(crank @ (crank_pin - crank_pivot))}"
        xyaxes="{text([rod, np.cross((0, 0, 1), rod)])}"><joint type="ball"/>{inertial(bodies["coupler"])}
        <site name="one" pos="{np.linalg.norm(rod)} 0 0"/></body>"""
    pin = f'<site name="other" pos="{text(rocker @ (rocker_pin - rocker_pivot))}"/>'
    return _model(arm("crank", crank_pivot, crank, coupler) + arm("rocker", rocker_pivot, rocker, pin))


def drive_efforts(model, data, drives, q, qd, qdd):
    """Creep to q, and project the tree's inverse dynamics onto the drives, all with MuJoCo's own Jacobians.

    A rod between two balls feels no torque about its axis, so if it starts without spin it stays so.
    """
    driven = [model.joint(name).dofadr[0] for name in drives]
    positions = [model.joint(name).qposadr[0] for name in drives]
    passive, sites = np.setdiff1d(np.arange(model.nv), driven), [model.site(name).id for name in ("one", "other")]

    rod = model.site_bodyid[sites[0]] if len(passive) > 3 else None

    def across_the_cut(function):
        one, other, turning = np.zeros((3, 3, model.nv))
        for site, out in zip(sites[::-1], (other, one), strict=True):
            function(model, data, out, turning, data.site_xpos[site], model.site_bodyid[site])
        return one - other if rod is None else np.vstack([one - other, data.xmat[rod, ::3] @ turning])

    start, q = data.qpos[positions].copy(), np.atleast_1d(q)
    for part in np.linspace(0, 1.2, 60).clip(max=1):
        data.qpos[positions], step = start + part * (q - start), np.zeros(model.nv)
        mujoco.mj_fwdPosition(model, data)
        jacobian = across_the_cut(mujoco.mj_jac)
        inverse = np.linalg.pinv(jacobian[:, passive])
        step[passive] = -inverse[:, :3] @ np.subtract(*data.site_xpos[sites])
        mujoco.mj_integratePos(model, data.qpos, step, 1)
    partials = np.eye(model.nv)[:, driven]
    partials[passive] = -inverse @ jacobian[:, driven]
    data.qvel = partials @ np.atleast_1d(qd)
    mujoco.mj_fwdVelocity(model, data)
    data.qacc = partials @ np.atleast_1d(qdd)
    data.qacc[passive] -= inverse @ across_the_cut(mujoco.mj_jacDot) @ data.qvel
    efforts = np.zeros(model.nv)
    mujoco.mj_rne(model, data, 1, efforts)
    return np.squeeze(partials.T @ efforts)

"""Reads MJCF. MuJoCo compiles the file, so defaults, includes and masses from shapes are the same as in MuJoCo."""

import importlib
import json
import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from rtkin.errors import InputError, suggest
from rtkin.mechanisms.body import Body
from rtkin.mechanisms.results import GROUND

from .model import DriveData, ImportedModel, ModelJoint, Spring, listing, unused

_KINDS = ("free", "ball", "slide", "hinge")
_CONNECT, _WELD, _JOINT, _TENDON = range(4)
_MOST_BODIES, _MOST_JOINTS = 2000, 300
"""Arbitrary limits, far above those of a `Linkage`. They bound the time to compile and assemble the model."""
_UNLIMITED = 1e5
"""A joint limit beyond this means no limit. Export writes a missing limit as 1e6."""
_CLOSED = 1e-10
"""The gap at which a loop is closed, in m or rad. It allows only for rounding."""
_NOTICEABLE = 1e-6
"""A larger gap in the file is reported, in m or rad. A smaller one is only rounding in the file's numbers."""
_ASSEMBLY_STEPS, _LONGEST_STEP = 200, 0.2
"""Heuristic limits for Newton's method. Short steps, in m or rad, keep it near the assembly in the file."""


def read_mjcf(text: str, path: Path, keyframe: str | None) -> ImportedModel:
    try:
        mujoco: Any = importlib.import_module("mujoco")
    except ImportError:
        raise InputError("reading MJCF needs MuJoCo; install it with `pip install mujoco`") from None
    before, warnings = mujoco.get_mju_user_warning(), list[str]()
    mujoco.set_mju_user_warning(warnings.append)  # it would otherwise write a log file into the current folder
    try:
        return _Reader(mujoco, _compile(mujoco, text, path), keyframe).result
    except mujoco.FatalError as error:
        raise InputError(f"MuJoCo reports an error: {error}") from None
    finally:
        mujoco.set_mju_user_warning(before)


def _compile(mujoco: Any, text: str, path: Path) -> Any:
    """Compile the model. If that fails, retry without meshes and textures that give no mass, which may be missing."""
    try:
        if re.search(r"<(include|model)\b", text):
            spec = mujoco.MjSpec.from_file(str(path))
        else:
            spec = mujoco.MjSpec.from_string(text)
            spec.modelfiledir = f"{path.resolve().parent}/"
        if len(spec.bodies) > _MOST_BODIES or len(spec.joints) > _MOST_JOINTS:
            raise InputError(f"it is over the limit of {_MOST_BODIES:,} bodies and {_MOST_JOINTS} joints")
        try:
            return spec.compile()
        except ValueError:
            _drop_appearance(mujoco, spec)
            return spec.compile()
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"MuJoCo refuses it: {' '.join(str(error).split()):.400}") from None


def _drop_appearance(mujoco: Any, spec: Any) -> None:
    from_shapes = spec.compiler.inertiafromgeom == mujoco.mjtInertiaFromGeom.mjINERTIAFROMGEOM_TRUE
    for body in spec.bodies:
        if body.name == "world" or (body.explicitinertial and not from_shapes):
            for geom in [geom for geom in body.geoms if geom.meshname or geom.hfieldname]:
                spec.delete(geom)
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    needed = {geom.meshname for geom in spec.geoms}
    for asset in [*spec.textures, *spec.hfields, *(mesh for mesh in spec.meshes if mesh.name not in needed)]:
        spec.delete(asset)


class _Reader:
    def __init__(self, mujoco: Any, model: Any, keyframe: str | None) -> None:
        self._mujoco, self._m, self._d = mujoco, model, mujoco.MjData(model)
        name = model.names.split(b"\0")[0].decode(errors="replace")
        has_gravity = not model.opt.disableflags & int(mujoco.mjtDisableBit.mjDSBL_GRAVITY)
        self.result = ImportedModel("" if name == "MuJoCo Model" else name, tuple(model.opt.gravity * has_gravity))
        self._links = self._names("body", model.nbody, [GROUND])
        self._links[0] = GROUND
        self._joints, self._equalities = self._names("joint", model.njnt), self._names("equality", model.neq)
        self._tendons = self._names("tendon", model.ntendon)
        self._by_id: dict[int, ModelJoint] = {}
        self._extras = self._read_extras()
        self._assemble(keyframe)
        for body in range(1, model.nbody):
            self._read_body(body)
        self._read_equalities()
        self._read_actuators()
        self._read_tendons()
        self._note_the_rest()

    def _names(self, kind: str, count: int, reserved: list[str] | None = None) -> list[str]:
        given = [getattr(self._m, kind)(i).name for i in range(count)]
        wanted = [name or f"{kind}{i}" for i, name in enumerate(given)]
        return [
            name if name == own and name not in (reserved or ()) else unused(name, [*given, *(reserved or ())])
            for name, own in zip(wanted, given, strict=True)
        ]

    def _read_extras(self) -> dict[str, Any]:
        """Read the rig data that `rtkin export` stored in the custom text."""
        m = self._m
        index = self._mujoco.mj_name2id(m, self._mujoco.mjtObj.mjOBJ_TEXT, "rtkin")
        if index < 0:
            return {}
        try:
            extras = json.loads(bytes(m.text_data[m.text_adr[index] :][: m.text_size[index] - 1]))
            self.result.output, self.result.exported_joints = extras["output"], dict(extras["joints"])
            return {
                "masses": {link: np.array(rows, float).reshape(2, 4) for link, rows in extras["masses"].items()},
                "drives": {name: (dict(drive), dict(motor)) for name, (drive, motor) in extras["drives"].items()},
            }
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError('its custom text "rtkin" is damaged; remove that element') from None

    def _gaps(self) -> tuple[np.ndarray, np.ndarray]:
        m, d = self._m, self._d
        self._mujoco.mj_fwdPosition(m, d)
        return d.efc_pos[: d.ne].copy(), d.efc_J.reshape(d.nefc, m.nv)[: d.ne].copy()

    def _assemble(self, keyframe: str | None) -> None:
        """Close the loops by Newton's method: constraints between sites need not hold at the reference position."""
        mujoco, m, d = self._mujoco, self._m, self._d
        if not m.nv:
            raise InputError("it has no joints")
        if keyframe:
            if keyframe not in (keys := [m.key(i).name for i in range(m.nkey)]):
                raise InputError(f"it has no keyframe {keyframe!r}" + (f"; {suggest(keyframe, keys)}" if keys else ""))
            d.qpos[:] = m.key(keyframe).qpos
        m.opt.jacobian, m.opt.disableflags = mujoco.mjtJacobian.mjJAC_DENSE, int(mujoco.mjtDisableBit.mjDSBL_CONTACT)
        mobility = np.ones(m.nv)
        mobility[m.jnt_dofadr[m.actuator_trnid[m.actuator_trntype <= 1, 0]]] = 1e-5  # drives move only if they must
        first = np.abs(self._gaps()[0]).max(initial=0.0)
        for _ in range(_ASSEMBLY_STEPS):
            gaps, jacobian = self._gaps()
            if np.abs(gaps).max(initial=0.0) < _CLOSED:
                break
            step = mobility * np.linalg.lstsq(jacobian * mobility, -gaps, rcond=1e-10)[0]
            mujoco.mj_integratePos(m, d.qpos, step, min(1.0, _LONGEST_STEP / max(np.abs(step).max(), 1e-300)))
        gaps = np.abs(self._gaps()[0])
        if not gaps.max(initial=0.0) < _NOTICEABLE * max(1.0, 1e2 * m.stat.extent):
            worst = self._equalities[d.efc_id[gaps.argmax()]]
            raise InputError(f"the constraint {worst!r:.70} cannot be closed: a gap of {gaps.max():.3g} remains")
        if first > _NOTICEABLE:
            self.result.notes.append(f"its loops were open by up to {first:.3g}; the joints were moved to close them")

    def _read_body(self, body: int) -> None:
        """A body with several joints becomes a chain, with a massless link between each joint and the next."""
        m, d, link = self._m, self._d, self._links[body]
        figures = np.array([m.body_mass[body], *m.body_inertia[body]])
        exported, true = self._extras.get("masses", {}).get(link, (figures, figures))
        mass, *moments = true if np.allclose(figures, exported, rtol=1e-9, atol=0) else figures
        self.result.bodies[link] = Body(mass, d.xipos[body], moments, inertia_axes=d.ximat[body].reshape(3, 3))
        parent, ids = (
            self._links[m.body_parentid[body]],
            range(m.body_jntadr[body], m.body_jntadr[body] + m.body_jntnum[body]),
        )
        if not ids:
            self.result.joints.append(ModelJoint(link, "fixed", parent, link, d.xpos[body].copy()))
        for j in ids:
            child = link if j == ids[-1] else unused(f"{link}_{self._joints[j]}", self._links)
            joint = ModelJoint(self._joints[j], _KINDS[m.jnt_type[j]], parent, child, d.xanchor[j].copy())
            if joint.kind in ("hinge", "slide"):
                joint.axis, joint.data = d.xaxis[j].copy(), self._drive_data(j)
            self.result.joints.append(joint)
            self._by_id[j], parent = joint, child

    def _drive_data(self, j: int) -> DriveData:
        m, dof = self._m, self._m.jnt_dofadr[j]
        data = DriveData(
            float(self._d.qpos[m.jnt_qposadr[j]]), damping=m.dof_damping[dof], friction=m.dof_frictionloss[dof]
        )
        data.settings, data.motor = self._extras.get("drives", {}).get(self._joints[j], ({}, {}))
        data.armature = m.dof_armature[dof] if data.settings or not self._extras else 0.0  # else export added it
        if m.jnt_limited[j]:
            data.lowest, data.highest = (
                x if abs(x) < _UNLIMITED else math.copysign(math.inf, x) for x in m.jnt_range[j]
            )
        if m.jnt_actfrclimited[j]:
            data.effort = float(np.abs(m.jnt_actfrcrange[j]).min()) or None
        return data

    def _ends(self, tendon: int) -> list[tuple[str, np.ndarray]]:
        """The link and the point at each end of a straight tendon; nothing for any other."""
        m = self._m
        wraps = slice(m.tendon_adr[tendon], m.tendon_adr[tendon] + m.tendon_num[tendon])
        if m.wrap_type[wraps].tolist() != [int(self._mujoco.mjtWrap.mjWRAP_SITE)] * 2:
            return []
        return [(self._links[m.site_bodyid[site]], self._d.site_xpos[site].copy()) for site in m.wrap_objid[wraps]]

    def _read_equalities(self) -> None:
        m, d, joints, locked, skipped = self._m, self._d, self.result.joints, [], []
        self._rods = set[int]()
        for i, name in enumerate(self._equalities):
            kind, a, b = m.eq_type[i], m.eq_obj1id[i], m.eq_obj2id[i]
            if not m.eq_active0[i]:
                skipped.append(name)
            elif kind in (_CONNECT, _WELD):
                if m.eq_objtype[i] == self._mujoco.mjtObj.mjOBJ_SITE:
                    point, a, b = d.site_xpos[a].copy(), m.site_bodyid[a], m.site_bodyid[b]
                else:
                    point = d.xpos[a] + d.xmat[a].reshape(3, 3) @ m.eq_data[i, :3]
                rigid = kind == _WELD and m.eq_data[i, 10] > 0
                joints.append(ModelJoint(name, "fixed" if rigid else "ball", self._links[b], self._links[a], point))
            elif kind == _JOINT:
                self._by_id[a].kind = "fixed"
                locked += [self._joints[a]] * int(b >= 0)
            elif kind == _TENDON and b < 0 and (ends := self._ends(a)):
                rod = unused(self._tendons[a], self._links)
                joints += [ModelJoint(f"{rod}_{k}", "ball", link, rod, at) for k, (link, at) in enumerate(ends, 1)]
                self._rods.add(a)
            else:
                skipped.append(name)
        self.result.note("a joint that is coupled to another is locked", locked)
        self.result.note("constraints that are inactive, or on tendons or flexes, are left out", skipped)

    def _read_actuators(self) -> None:
        m, skipped, servos = self._m, [], []
        for i, name in enumerate(self._names("actuator", len(m.actuator_trntype))):
            joint = self._by_id[m.actuator_trnid[i, 0]] if m.actuator_trntype[i] <= 1 else None
            if not (joint and joint.kind in ("hinge", "slide") and (gear := float(m.actuator_gear[i, 0]))):
                skipped.append(name)
                continue
            is_motor, limits = not (m.actuator_biastype[i] or m.actuator_gaintype[i]), [joint.data.effort]
            if is_motor and m.actuator_ctrllimited[i]:
                limits.append(abs(gear * m.actuator_gainprm[i, 0]) * np.abs(m.actuator_ctrlrange[i]).min())
            if m.actuator_forcelimited[i]:
                limits.append(abs(gear) * np.abs(m.actuator_forcerange[i]).min())
            joint.data.effort, joint.data.reduction = min(filter(None, limits), default=None), gear
            servos += [] if is_motor and not m.actuator_dyntype[i] else [name]
            self.result.actuated += [] if joint.name in self.result.actuated else [joint.name]
        if skipped and not self.result.actuated:
            self.result.notes.append(f"no actuator acts on a hinge or a slide: {listing(skipped)}")
        else:
            self.result.note("actuators that are not on a hinge or a slide are left out", skipped)
        self.result.note("the gains and dynamics of these actuators are left out", servos)

    def _read_tendons(self) -> None:
        m, skipped = self._m, []
        for i, name in enumerate(self._tendons):
            ends, (shortest, longest) = self._ends(i), m.tendon_lengthspring[i]
            ends.sort(key=lambda end: self._is_grounded(end[0]))
            plain = shortest == longest and not (m.tendon_limited[i] or m.tendon_damping[i] or m.tendon_frictionloss[i])
            if plain and m.tendon_stiffness[i] > 0 and [self._is_grounded(link) for link, _ in ends] == [False, True]:
                self.result.springs.append(Spring(*ends[0], ends[1][1], m.tendon_stiffness[i], shortest))
            elif i not in self._rods:
                skipped.append(name)
        self.result.note("tendons other than a plain spring to the ground, or a rigid rod, are left out", skipped)

    def _is_grounded(self, link: str) -> bool:
        return not self._m.body_weldid[self._links.index(link)]

    def _note_the_rest(self) -> None:
        m, note = self._m, self.result.note
        note("the springs in these joints are left out", (self._joints[j] for j in np.flatnonzero(m.jnt_stiffness)))
        note("gravity compensation is left out", (self._links[i] for i in np.flatnonzero(m.body_gravcomp)))
        note("mocap bodies are fixed to the ground", (self._links[i] for i in np.flatnonzero(m.body_mocapid >= 0)))
        balls = [j for j in range(m.njnt) if _KINDS[m.jnt_type[j]] == "ball"]
        restrained = [
            j
            for j in balls
            if m.jnt_limited[j] or m.dof_damping[m.jnt_dofadr[j]] or m.dof_frictionloss[m.jnt_dofadr[j]]
        ]
        note("the limits and friction of ball joints are left out", (self._joints[j] for j in restrained))
        present = {
            "contacts": m.geom_contype.any() or m.npair,
            "sensors": m.nsensor,
            "flexes": m.nflex,
            "plugins": m.nplugin,
            "fluid forces": m.opt.density or m.opt.viscosity,
        }
        if names := [name for name, found in present.items() if found]:
            self.result.notes.append(f"also left out: {', '.join(names)}")

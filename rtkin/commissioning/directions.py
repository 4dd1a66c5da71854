"""A small, slow move of each drive, to find one that is reversed or connected to the wrong joint."""

import contextlib
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.transform import Rotation

from firmware_bridge import Link
from rtkin.control.connecting.emergency import EmergencyStop
from rtkin.control.connecting.locating import position
from rtkin.control.connecting.open_loop import assume_positions, check_device_limits
from rtkin.control.connecting.wiring import Ports, Wiring
from rtkin.control.faults import FaultCode
from rtkin.control.loop.transmission import motor_scale, sensor_scale
from rtkin.errors import InputError, LimitError
from rtkin.rig import Rig
from rtkin.rig.efforts import holding_efforts
from rtkin.rig.per_drive import home, margins
from rtkin.units import ANGLE

from .direction_evidence import Sense, Stroke, by_attitude, by_encoder, by_gravity, true_pose, wirings
from .jog import Bounds, Jog
from .limits import least_margin, needed_torques, reduced_torque_limits

Ask = Callable[[int], Sense | Literal["again"] | None]
"""Takes a drive that has just moved forwards, and returns what the operator saw."""

AMOUNTS = {"rad": math.radians(5), "m": 0.002}
"""Far enough for a person to see, and more than the backlash of a usual gear."""
_MOVE_TIME = 0.5
"""Slow enough that inertia adds little to the measured torque."""
_SETTLING_TIME = 0.15
"""A few periods of a servo with the default bandwidth."""


class Finding(NamedTuple):
    drive: str
    verdict: Literal["ok", "reversed", "swapped", "mismatch", "undetermined"]
    witness: Literal["operator", "imu", "gravity", "encoder"] | None
    detail: str


class Directions(NamedTuple):
    findings: list[Finding]
    corrections: dict[str, object]
    """Changes to the rig, for those faults whose cause is certain."""


class _Evidence(NamedTuple):
    stroke: Stroke
    seen: Sense | None
    witness: Literal["operator", "imu"]
    turn: np.ndarray | None
    """Of the platform, in its own axes, by the IMU."""


def probe_directions(
    rig: Rig, ports: Ports, *, start: ArrayLike | None = None, ask: Ask | None = None, imu_on_platform: bool = False
) -> Directions:
    """Move each drive a little both ways, and switch off. Without `start`, the zeros must have been taken at home."""
    amounts = np.array([AMOUNTS[joint.unit] for joint in rig.mechanism.inputs])
    with contextlib.closing(Wiring(rig, ports)) as wiring:
        pivot = home(rig) if start is None else np.asarray(start, float)
        check_device_limits(wiring)
        assume_positions(wiring, pivot)
        readings, imu = wiring.read(), _imu(wiring) if imu_on_platform else None
        q = np.array([position(wiring, i, readings) for i in range(len(pivot))]) if start is None else pivot
        speeds = np.minimum(amounts / _MOVE_TIME, [drive.max_speed for drive in rig.drives])
        bounds = Bounds(_torques(rig, pivot, q, amounts), speeds, np.outer(amounts, [-1.5, 1.5]))
        with Jog(wiring, bounds, EmergencyStop()) as jog:
            evidence = [_probe(jog, i, amounts[i], ask, imu) for i in range(len(q))]
        wiring.disable()
    return _judge(rig, evidence, pivot, q)


def _imu(wiring: Wiring) -> Link:
    links = [link for link in wiring.links.values() if link.capabilities.imu]
    if not (links and wiring.rig.mechanism.output_kind == "orientation"):
        raise InputError("--imu-on-platform needs a gimbal whose board has an IMU; leave it out")
    return links[0]


def _torques(rig: Rig, pivot: np.ndarray, q: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Enough for the worst of the poses that the machine may really be in. Refuses if one is unsafe."""
    for joint, drive, here, centre, amount in zip(rig.mechanism.inputs, rig.drives, q, pivot, amounts, strict=True):
        if here - amount < drive.min_position or here + amount > drive.max_position:
            raise LimitError(
                f"drive {joint.name} reads {joint.brief(here)}, and has no room for {joint.show(amount)} each "
                f"way; put it near {joint.show(centre)}, or run `rtkin zero`"
            )
    steps = np.vstack([np.diag(amounts), -np.diag(amounts)])
    alike = [w for w in wirings(rig) if all(amounts[s.joint] == amounts[i] for i, s in enumerate(w))]
    poses = np.array([true_pose(rig, wiring, pivot, q - pivot) + steps for wiring in alike]).reshape(-1, len(q))
    if margins(rig, poses).min() < least_margin(rig):
        raise LimitError("if a drive is reversed, the machine is too near a singularity; put it nearer to home")
    loads = np.nanmax(np.abs(holding_efforts(rig, poses)), axis=0, initial=0)
    return reduced_torque_limits(rig, needed_torques(rig, np.array([loads[amounts == a].max() for a in amounts])))


def _orientation(imu: Link | None) -> np.ndarray | None:
    if imu is None or not (sample := imu.attitude())["samples"]:
        return None
    return Rotation.from_quat([sample[axis] for axis in "xyzw"]).as_matrix()


def _probe(jog: Jog, i: int, amount: float, ask: Ask | None, imu: Link | None) -> _Evidence:
    answer: Sense | Literal["again"] | None = "again"
    while answer == "again":
        jog.go(i, 0.0)
        jog.rest(_SETTLING_TIME)
        before = _orientation(imu)
        jog.go(i, amount)
        jog.rest(_SETTLING_TIME)
        after = _orientation(imu)
        with jog.holding():
            answer = ask(i) if ask else None
    down, up = _pass(jog, i, -amount), _pass(jog, i, amount)
    jog.go(i, 0.0)
    sensed = sum((way[-1, 2:] - way[0, 2:]) / (way[-1, 0] - way[0, 0]) for way in (down, up)) / 2
    middle = [way[np.abs(way[:, 0]) < amount / 2, 1].mean() for way in (down, up)]
    stroke = Stroke(np.asarray(sensed), (middle[0] + middle[1]) / 2, abs(middle[1] - middle[0]) / 2)
    turn = None if before is None or after is None else before.T @ after
    return _Evidence(stroke, answer if isinstance(answer, Sense) else None, "operator", turn)


def _pass(jog: Jog, i: int, to: float) -> np.ndarray:
    """Rows of the motor's travel, its effort and every sensor's travel, once the backlash has been taken up."""
    rows: list[list[float]] = []
    jog.go(i, to, lambda: rows.append([jog.moved[i], jog.efforts[i], *jog.sensed]))
    table = np.array(rows)
    table = table[table[:, 0] / to > -0.5]
    if not (len(table) and table[0, 0] / to < 0 and table[-1, 0] / to > 0.5):
        jog.fail(FaultCode.STALLED, i, f"hardly moves with {jog.torques[i]:.3g} N m; look for a collision or a brake")
    return table


def _show(rig: Rig, sense: Sense) -> str:
    return f"joint {rig.mechanism.inputs[sense.joint].name} {'forwards' if sense.sign > 0 else 'backwards'}"


def _judge(rig: Rig, evidence: list[_Evidence], pivot: np.ndarray, q: np.ndarray) -> Directions:
    for i, each in enumerate(evidence):
        if not each.seen and each.turn is not None:
            evidence[i] = each._replace(seen=by_attitude(rig, q, each.turn, AMOUNTS["rad"]), witness="imu")
    possible = by_gravity(rig, [each.stroke for each in evidence], pivot, q - pivot)
    senses = [e.seen or (next(iter(p)) if len(p) == 1 else None) for e, p in zip(evidence, possible, strict=True)]
    findings = [_finding(rig, i, evidence[i], senses[i], possible[i]) for i in range(len(senses))]
    joints = [sense.joint if sense else i for i, sense in enumerate(senses)]
    corrections: dict[str, object] = {}
    if len(set(joints)) == len(joints):
        for i, sense in enumerate(senses):
            corrections |= _corrections(rig, i, sense, evidence[i].stroke) if sense else {}
    return Directions(findings, corrections)


def _finding(rig: Rig, i: int, evidence: _Evidence, sense: Sense | None, possible: set[Sense]) -> Finding:
    names, encoder = [joint.name for joint in rig.mechanism.inputs], by_encoder(rig, evidence.stroke)
    witness: Literal["operator", "imu", "gravity"] = evidence.witness if evidence.seen else "gravity"
    if sense and sense != (i, 1):
        return Finding(names[i], "reversed" if sense.joint == i else "swapped", witness, f"moves {_show(rig, sense)}")
    if encoder and (encoder[0] != i or encoder[1] < 0):
        doubt = "the encoder is wrong" if sense else "either the drive or the encoder is wrong"
        detail = f"moves the encoder of {_show(rig, Sense(encoder[0], int(np.sign(encoder[1]))))}; {doubt}"
        return Finding(names[i], "reversed" if encoder[0] == i else "swapped", "encoder", detail)
    if rig.drives[i].encoder and abs((followed := encoder[1] if encoder else 0.0) - 1) > 0.2:
        detail = f"its encoder moves {followed:.2f} times as far as the drive; check both ratios and the coupling"
        return Finding(names[i], "mismatch", "encoder", detail)
    if sense:
        return Finding(names[i], "ok", witness, f"moves {_show(rig, sense)}")
    if encoder:
        return Finding(
            names[i], "ok", "encoder", "agrees with its encoder; this test cannot detect that both are reversed"
        )
    return Finding(names[i], "undetermined", None, _why_undetermined(rig, evidence.stroke, possible))


def _why_undetermined(rig: Rig, stroke: Stroke, possible: set[Sense]) -> str:
    if math.isnan(stroke.effort):
        return "it reports no torque, and the position that it reports always agrees with it"
    if not possible:
        return "the model's masses do not explain the torques, however the drives are connected"
    if len(possible) > 2:
        return "its gravity torque is too small, or too similar to another drive's"
    return "the torques fit " + " or ".join(
        _show(rig, sense) for sense in sorted(possible, key=lambda s: (s[0], -s[1]))
    )


def _corrections(rig: Rig, i: int, sense: Sense, stroke: Stroke) -> dict[str, object]:
    """Give the device of drive `i` to the joint that it turns. Each reading at home stays what it was."""
    drive, target, at_home = rig.drives[i], rig.drives[sense.joint], home(rig)
    key, changes = f"drives.{rig.mechanism.inputs[sense.joint].name}", dict[str, object]()
    if sense != (i, 1):
        direction = drive.direction * sense.sign
        reading = drive.zero + motor_scale(drive).gain * at_home[i]
        zero = reading - direction * target.reduction * at_home[sense.joint]
        changes |= {f"{key}.direction": direction, f"{key}.zero": ANGLE.format(zero, 7)}
    if sense.joint != i:
        changes |= {f"{key}.id": drive.id} | ({f"{key}.bus": drive.bus} if drive.bus != target.bus else {})
    encoder = by_encoder(rig, stroke)
    if target.encoder and drive.bus != target.bus:
        changes[f"{key}.encoder.bus"] = target.encoder.bus
    if target.encoder and encoder and encoder[0] == sense.joint and encoder[1] * sense.sign < 0:
        zero = target.encoder.zero + 2 * sensor_scale(target).gain * at_home[sense.joint]
        changes |= {f"{key}.encoder.direction": -target.encoder.direction, f"{key}.encoder.zero": ANGLE.format(zero, 7)}
    return changes

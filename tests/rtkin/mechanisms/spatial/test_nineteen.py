"""What must hold for every member of the chain, whichever of its variables are driven."""

import numpy as np
import pytest
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st

from rtkin import InputError, SingularityError
from tests.support.mechanics import assert_power_balances, assert_rates_match_differences
from tests.support.spatial import KINDS, VARIABLES, brute_force, distance, gap, link_frames, plant, random_plant
from tests.support.spatial_mujoco import chain_model, drive_efforts

every_kind = pytest.mark.parametrize("kind", KINDS)
LENGTHS = st.floats(0.3, 1.5) | st.floats(-1.5, -0.3) | st.just(0.0)
ANGLES = st.floats(-np.pi, np.pi) | st.sampled_from([0, np.pi / 2, np.pi])
GEOMETRIES = st.fixed_dictionaries(
    dict.fromkeys(("a1", "a3", "a4", "b14", "b34"), LENGTHS)
    | dict.fromkeys(("alpha3", "alpha4", "phi14", "phi34"), ANGLES)
)


def regular_plant(kind, rng, special=False):
    while (planted := random_plant(kind, rng, special)).regularity < 0.3:
        pass
    return planted


@every_kind
@settings(max_examples=10, phases=[Phase.generate])
@given(geometry=GEOMETRIES, choice=st.integers(0, 59))
def test_closure_rates_and_power_hold_at_a_planted_pose(kind, geometry, choice):
    planted = plant(kind, choice, geometry)
    assume(planted.regularity > 0.2)
    found = planted.build(assembly=None).assemblies(planted.q)
    assert max(np.abs(gap({**planted.values, **pose})).max() for pose in found) < 1e-10
    assert min(distance(pose, planted.values) for pose in found) < 1e-10
    assert len(found) <= 4

    mechanism, (qd, qdd) = planted.build(), np.random.default_rng(choice).normal(size=(2, *np.shape(planted.q)))
    for link, (rotation, origin) in link_frames(planted.values).items():
        frame = mechanism.frames(planted.q)[link]
        np.testing.assert_allclose([*frame.rotation, frame.origin], [*rotation, origin], atol=1e-10)
    assert_rates_match_differences(mechanism, planted.q, qd, qdd, step=2e-5)
    assert_power_balances(mechanism, planted.q, qd, qdd, step=2e-5)


@every_kind
@pytest.mark.parametrize("special", [False, True])
def test_the_assemblies_include_all_that_brute_force_finds_at_any_scale(kind, special):
    rng = np.random.default_rng(KINDS.index(kind))
    for scale in (1e-4, 1, 1e4):
        planted = regular_plant(kind, rng, special)
        scaled = planted.scaled(scale)
        found = [
            {name: x if "phi" in name else x / scale for name, x in pose.items()}
            for pose in scaled.build().assemblies(scaled.q)
        ]
        expected = brute_force(planted.values, planted.unknown, per_axis=4)
        assert len(found) <= 4
        assert max(np.abs(gap({**planted.values, **pose})).max() for pose in found) < 1e-10
        assert max(min(distance(pose, root) for pose in found) for root in expected) < 1e-7


@every_kind
def test_special_geometry_is_solved_or_refused_with_a_reason(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    for planted in (random_plant(kind, rng, special=True) for _ in range(6)):
        try:
            found = planted.build(assembly=None).assemblies(planted.q)
        except InputError as error:
            refusal = error
        else:
            assert min(distance(pose, planted.values) for pose in found) < 1e-4
            continue
        assert isinstance(refusal, SingularityError)
        assert planted.regularity < 1e-7


@every_kind
def test_an_assembly_is_kept_whatever_the_step_and_the_order(kind):
    """The reference takes the nearest of all roots at each of many small steps."""
    rng = np.random.default_rng(KINDS.index(kind))
    planted = regular_plant(kind, rng)
    mechanism = planted.build()
    direction = rng.normal(size=np.shape(planted.q))
    path = planted.q + np.multiply.outer(np.linspace(0, 3, 300), direction / np.linalg.norm(direction))
    path = path[np.logical_and.accumulate(mechanism.margin(path) > min(0.1, mechanism.margin(planted.q) / 2))]
    pose, expected = planted.values, []
    for q in path:
        pose = min(mechanism.assemblies(q), key=lambda other, pose=pose: distance(other, pose))
        expected.append(pose)
    for i in rng.permutation(len(path))[:20]:
        found = {name: motion.position for name, motion in mechanism.variables(path[i]).items()}
        assert distance(found, expected[i]) < 1e-9
    turns = [motion.position for name, motion in mechanism.variables(path).items() if "phi" in name]
    assert np.abs(np.diff(turns)).max() < 1


@every_kind
def test_the_inverse_returns_the_input_and_its_rates(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    planted = regular_plant(kind, rng)
    mechanism = planted.build()
    q = planted.q + rng.uniform(-0.5, 0.5, (40, *np.shape(planted.q)))
    q = q[mechanism.margin(q) > 0.05]
    q = q[np.abs(np.linalg.det(mechanism.jacobian(q).reshape(len(q), *[len(planted.drives)] * 2))) > 1e-3]
    assert len(q) > 3
    motion = (q, *rng.normal(size=(2, *q.shape)))
    np.testing.assert_allclose(mechanism.inverse_motion(*mechanism.forward_motion(*motion), near=q), motion, atol=1e-5)


@every_kind
def test_drive_efforts_agree_with_mujoco(kind):
    rng = np.random.default_rng(KINDS.index(kind))
    planted = regular_plant(kind, rng)
    mechanism = planted.build()
    q, (qd, qdd) = planted.q + 0.01, rng.normal(size=(2, *np.shape(planted.q)))
    model, data = chain_model(planted, mechanism.bodies)
    expected = drive_efforts(model, data, planted.drives, q, qd, qdd)
    np.testing.assert_allclose(mechanism.loads(q, qd, qdd).drive, expected, rtol=1e-7)
    for name in set(VARIABLES) - set(planted.fixed):
        joint = data.joint(name)
        np.testing.assert_allclose(
            mechanism.variables(q, qd, qdd)[name], np.ravel([joint.qpos, joint.qvel, joint.qacc]), atol=1e-8
        )

import mujoco
import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from rtkin import Body, DoubleCardan, SingularityError, TripleCardan, UnreachableError
from tests.support import mechanics, mujoco_gimbal

GIMBAL = TripleCardan(bodies=mechanics.random_bodies(TripleCardan().links), gravity=(1, -2, -9))
DOUBLE = DoubleCardan(bodies=mechanics.random_bodies(DoubleCardan().links))
Q, QD, QDD = np.radians([20, -15, 30]), np.array([1, -2, 0.5]), np.array([10.0, 5, -20])


def vectors(limit, size=3):
    return st.tuples(*[st.floats(-limit, limit)] * size).map(np.array)


def determinant(q):
    return np.cos(q).prod() - np.sin(q).prod()


anywhere = vectors(3.14).filter(lambda q: determinant(q) > 0.05)
comfortable = vectors(1.2).filter(lambda q: determinant(q) > 0.2)


def turn(axes, *angles):
    return Rotation.from_euler(axes, angles).as_matrix().reshape(3, 3)


def test_the_reference_pose_rates_and_torques():
    gimbal = TripleCardan(bodies={"platform": Body(0.5, (0.002, -0.001, 0.01), (1e-3, 1.5e-3, 2e-3))})
    expected = [
        [0.87193233, -0.48258793, -0.08272187],
        [0.43028987, 0.83586681, -0.34084793],
        [0.23363356, 0.26160194, 0.93647199],
    ]
    assert_allclose(gimbal.forward(Q), expected, atol=1e-8)
    assert_allclose(gimbal.inverse(expected), Q, atol=1e-8)
    assert gimbal.margin(Q) == pytest.approx(0.83032886, abs=1e-8)
    assert_allclose(gimbal.jacobian(Q) @ QD, [0.95537684, -1.55956410, 0.00445342], atol=1e-8)
    assert_allclose(gimbal.loads(Q, QD, QDD).drive, [0.0013754, -0.0042159, -0.0420331], atol=1e-7)


def test_the_papers_angles():
    angles = GIMBAL.paper_angles(-Q)
    assert_allclose(angles.inputs, Q)
    assert_allclose(np.degrees(angles.passive), [-27.085495, 36.248998, 30.426617], atol=1e-6)
    assert_allclose(np.degrees(angles.outputs), [20, -27.085495, 28.963189], atol=1e-6)
    assert_allclose(GIMBAL.orientation_from_paper(angles.outputs), GIMBAL.forward(-Q), atol=1e-14)


@given(comfortable)
def test_the_papers_equation_for_the_passive_angle(q):
    (a, b, c), passive, _ = GIMBAL.paper_angles(q)
    expected = (np.tan(b) - np.sin(a) * np.cos(a) * np.tan(c)) / (np.cos(a) * (1 + np.tan(a) * np.tan(b) * np.tan(c)))
    assert np.tan(passive[0]) == pytest.approx(expected, abs=1e-10)


@given(anywhere)
def test_forward_is_a_rotation_that_inverse_undoes(q):
    r = GIMBAL.forward(q)
    assert_allclose(r.T @ r, np.eye(3), atol=1e-12)
    assert np.linalg.det(r) == pytest.approx(1, abs=1e-12)
    assert_allclose(GIMBAL.inverse(r), q, rtol=0, atol=1e-12)


@given(vectors(3.0))
def test_every_orientation_clear_of_the_singular_curves_is_reached(vector):
    rotation = Rotation.from_rotvec(vector)
    q = GIMBAL.inverse(rotation, errors="nan")
    assert not determinant(q) < -1e-12
    assume(determinant(q) > 0.05)
    assert_allclose(GIMBAL.forward(q), rotation.as_matrix(), rtol=0, atol=1e-12)


@given(anywhere)
def test_all_three_legs_close_on_the_platform(q):
    frames, t = GIMBAL.frames(q), GIMBAL.passive_angles(q)
    for i, (leg, axes, hinge) in enumerate([("x", "XY", 2), ("y", "YZ", 0), ("z", "ZX", 1)]):
        assert_allclose(frames[f"proximal_{leg}"].rotation, turn(axes, q[i], 0), atol=1e-12)
        assert_allclose(frames[f"distal_{leg}"].rotation, turn(axes, q[i], t[i]), atol=1e-12)
        assert_allclose(turn(axes, q[i], t[i])[:, hinge], GIMBAL.forward(q)[:, hinge], atol=1e-12)


@given(anywhere)
def test_cycling_the_drives_cycles_the_axes(q):
    assert_allclose(GIMBAL.forward(np.roll(q, 1)), np.roll(GIMBAL.forward(q), (1, 1), (0, 1)), atol=1e-12)


@given(comfortable)
def test_the_jacobian_matches_differences(q):
    columns = [mechanics.angular_velocity(lambda t, axis=axis: GIMBAL.forward(q + t * axis)) for axis in np.eye(3)]
    assert_allclose(GIMBAL.jacobian(q), np.transpose(columns), atol=1e-8)


@given(comfortable, vectors(3), vectors(20))
def test_link_rates_match_differences_and_power_balances(q, qd, qdd):
    for mechanism, n in ((GIMBAL, 3), (DOUBLE, 2)):
        mechanics.assert_rates_match_differences(mechanism, q[:n], qd[:n], qdd[:n])
        mechanics.assert_power_balances(mechanism, q[:n], qd[:n], qdd[:n])


@given(comfortable, vectors(3), vectors(20))
def test_rates_convert_both_ways(q, qd, qdd):
    for mechanism, n in ((GIMBAL, 3), (DOUBLE, 2)):
        state = q[:n], qd[:n], qdd[:n]
        assert_allclose(mechanism.inverse_motion(*mechanism.forward_motion(*state)), state, atol=1e-9)


@given(comfortable, vectors(3), vectors(20))
def test_the_mass_matrix_gives_the_kinetic_energy_and_the_torque_of_acceleration(q, qd, qdd):
    matrix = GIMBAL.mass_matrix(q)
    assert qd @ matrix @ qd / 2 == pytest.approx(mechanics.energy(GIMBAL, q, qd) - mechanics.energy(GIMBAL, q, 0))
    assert_allclose(matrix @ qdd, GIMBAL.loads(q, qd, qdd).drive - GIMBAL.loads(q, qd, 0).drive, atol=1e-10)


def test_each_links_inertia_loads_are_the_rates_of_its_momenta():
    loads = GIMBAL.loads(Q, QD, QDD)
    for link, body in GIMBAL.bodies.items():

        def momenta(t, link=link, body=body):
            frame = GIMBAL.frames(*mechanics.along(Q, QD, QDD, t))[link]
            r, omega = frame.rotation, frame.angular_velocity
            return body.mass * np.cross(omega, r @ body.com), r @ body.inertia @ r.T @ omega

        expected = -mechanics.derivative(momenta) @ GIMBAL.frames(Q)[link].rotation
        assert_allclose([loads.force[link], loads.moment[link]], expected, atol=1e-9)


def test_torques_agree_with_mujoco():
    model = mujoco_gimbal.gimbal_model(GIMBAL)
    data, rng = mujoco.MjData(model), np.random.default_rng(1)
    for q, qd, qdd in rng.uniform(-1, 1, (10, 3, 3)) * [[0.65], [4], [40]]:
        expected = mujoco_gimbal.drive_torques(model, data, q, qd, qdd)
        assert_allclose(GIMBAL.loads(q, qd, qdd).drive, expected, atol=1e-6)
        assert_allclose(GIMBAL.drive_loads(q, qd, qdd), expected, atol=1e-6)
        assert_allclose(data.body("platform").xmat.reshape(3, 3), GIMBAL.forward(q), atol=1e-10)


@given(vectors(1.4, size=2))
def test_holding_the_third_drive_gives_the_double_cardan_and_hookes_law(q):
    t = DOUBLE.passive_angles(q)
    assert_allclose(DOUBLE.forward(q), GIMBAL.forward([*q, 0]), atol=1e-12)
    assert_allclose(DOUBLE.forward(q), turn("XY", q[0], np.arctan(np.tan(q[1]) / np.cos(q[0]))), atol=1e-12)
    assert_allclose(DOUBLE.inverse(DOUBLE.forward(q)), q, atol=1e-12)
    (alpha1, beta1), (alpha2, beta2), _ = DOUBLE.paper_angles(q)
    assert np.tan(beta2) == pytest.approx(-np.sin(beta1) * np.tan(alpha1), abs=1e-10)
    assume(abs(t[0]) > 0.01)
    assert np.tan(np.pi / 2 - alpha2) == pytest.approx(np.tan(np.pi / 2 - beta1) * np.cos(alpha1))


def test_a_wide_cone_with_twist_stays_clear_of_singularities():
    around, twist = (grid.ravel() for grid in np.meshgrid(np.linspace(0, 2 * np.pi, 181), np.radians([-30, 0, 30])))
    tilt = Rotation.from_rotvec(np.radians(70) * np.stack([np.cos(around), np.sin(around), 0 * around], axis=1))
    q = GIMBAL.inverse(tilt * Rotation.from_rotvec(np.outer(twist, [0, 0, 1])))
    assert GIMBAL.margin(q).min() > 0.33
    assert np.abs(q).max() < np.radians(75)


def test_singular_and_unreachable_poses_are_refused():
    with pytest.raises(SingularityError, match="x = 60°"):
        GIMBAL.forward(np.radians([60, 60, 60]))
    with pytest.raises(SingularityError):
        GIMBAL.inverse(Rotation.from_euler("y", 90, degrees=True))
    with pytest.raises(SingularityError):
        DOUBLE.forward(np.radians([120, 120]))
    with pytest.raises(UnreachableError, match="two drives"):
        DOUBLE.inverse(Rotation.from_euler("z", 0.1))
    with pytest.raises(UnreachableError, match="cannot give the output that velocity"):
        DOUBLE.inverse_motion(np.eye(3), [0, 0, 1])

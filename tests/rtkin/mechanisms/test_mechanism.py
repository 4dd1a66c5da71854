"""What `Mechanism` does for any kernels, shown on the gimbal."""

import pickle

import numba
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rtkin import Body, InputError, SingularityError, TripleCardan, jit
from rtkin.mechanisms import trig
from tests.support import mechanics

GIMBAL = TripleCardan(bodies=mechanics.random_bodies(TripleCardan().links))
BATCH = np.random.default_rng(0).uniform(-0.7, 0.7, (5, 7, 3))


def test_batches_equal_single_calls():
    qd, qdd = BATCH[0], BATCH[:, :1]
    loads = GIMBAL.loads(BATCH, qd, qdd)
    assert_allclose(GIMBAL.drive_loads(BATCH, qd, qdd), loads.drive, atol=1e-14)
    for i, k in np.ndindex(5, 7):
        assert_allclose(GIMBAL.forward(BATCH)[i, k], GIMBAL.forward(BATCH[i, k]), atol=1e-15)
        single = GIMBAL.loads(BATCH[i, k], qd[k], qdd[i, 0])
        assert_allclose(loads.drive[i, k], single.drive, atol=1e-14)
        assert_allclose(loads.moment["distal_y"][i, k], single.moment["distal_y"], atol=1e-14)


def test_any_layout_and_type_of_array_is_taken():
    frozen = BATCH[0].copy()
    frozen.flags.writeable = False
    for q in (frozen, np.asfortranarray(BATCH[0]), BATCH[0].tolist(), BATCH[0].astype(">f8")):
        assert_array_equal(GIMBAL.forward(q), GIMBAL.forward(BATCH[0]))
    assert_array_equal(GIMBAL.forward(np.zeros(3, int)), np.eye(3))
    assert GIMBAL.forward(np.empty((0, 3))).shape == (0, 3, 3)
    assert GIMBAL.loads(np.empty((0, 3))).drive.shape == (0, 3)


def test_a_batch_names_its_first_bad_row_or_gives_nan_there():
    q = BATCH.copy()
    q[2, 3] = q[4, 0] = 1.2
    for method in (
        GIMBAL.forward,
        GIMBAL.jacobian,
        GIMBAL.mass_matrix,
        lambda q, **k: GIMBAL.drive_loads(q, 0, 0, **k),
    ):
        with pytest.raises(SingularityError, match=r"index \(2, 3\).*must be positive") as caught:
            method(q)
        assert caught.value.index == (2, 3)
        bad = np.isnan(method(q, errors="nan")).reshape(5, 7, -1)
        assert np.argwhere(bad.any(axis=2)).tolist() == np.argwhere(bad.all(axis=2)).tolist() == [[2, 3], [4, 0]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GIMBAL.forward(np.array([0, np.nan, 0])), "finite"),
        (lambda: GIMBAL.loads([0, 0, 0], [0, np.inf, 0]), "finite"),
        (lambda: GIMBAL.drive_loads([0, 0, 0], 0, [0, np.inf, 0]), "finite"),
        (lambda: GIMBAL.forward([0, 0]), r"must end in \(3,\)"),
        (lambda: GIMBAL.forward("30 deg"), "SI units"),
        (lambda: GIMBAL.loads(BATCH, BATCH[:2]), "broadcast"),
        (lambda: GIMBAL.inverse(2 * np.eye(3)), "not a rotation"),
        (lambda: GIMBAL.inverse(np.diag([1, 1, -1])), "not a rotation"),
        (lambda: GIMBAL.forward(BATCH, out=np.empty((5, 7, 3, 3), np.float32)), "float64"),
        (lambda: GIMBAL.drive_loads(BATCH, 0, 0, out=BATCH), "overlaps"),
        (lambda: TripleCardan(bodies={"platfrom": Body(1)}), "did you mean 'platform'"),
        (lambda: Body(-1), "negative"),
        (lambda: Body(1, inertia=[[1, 1, 0], [0, 1, 0], [0, 0, 1]]), "symmetric"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_results_can_go_into_the_callers_array():
    out = np.empty((5, 7, 3, 3))
    assert GIMBAL.forward(BATCH, out=out) is out
    assert_allclose(GIMBAL.inverse(out, out=np.empty_like(BATCH)), BATCH, atol=1e-14)


def test_inverse_gives_the_turn_nearest_to_a_hint():
    near = BATCH + 2 * np.pi * np.arange(7)[:, None]
    assert_allclose(GIMBAL.inverse(GIMBAL.forward(BATCH), near), near, atol=1e-13)


def test_a_mechanism_survives_pickling():
    assert_array_equal(pickle.loads(pickle.dumps(GIMBAL)).loads(BATCH).drive, GIMBAL.loads(BATCH).drive)


def test_a_users_compiled_code_can_call_it():
    @numba.njit
    def round_trip(model, q, qd):
        _, rotation = jit.forward(model, q)
        _, omega, alpha = jit.forward_rates(model, q, qd, qd)
        _, back = jit.inverse(model, rotation, q)
        _, speeds, _ = jit.inverse_rates(model, q, omega, alpha)
        return back, speeds, jit.loads(model, q, qd, qd), jit.jacobian(model, q), jit.mass_matrix(model, q)

    q, qd = BATCH[0, 0], BATCH[0, 1]
    back, speeds, loads, jacobian, mass = round_trip(GIMBAL.model, q, tuple(qd))
    assert_allclose([back, speeds, loads[1]], [q, qd, GIMBAL.loads(q, qd, qd).drive], atol=1e-13)
    assert_allclose([jacobian[1], mass[1]], [GIMBAL.jacobian(q), GIMBAL.mass_matrix(q)], atol=1e-13)
    assert loads[0] == jit.OK
    assert round_trip(GIMBAL.model, q * 0 + 1.2, tuple(qd))[2][0] == jit.SINGULAR


_SINCOS, _ATAN2 = numba.njit(lambda x: trig.sincos(x)), numba.njit(lambda y, x: trig.atan2(y, x))


@given(st.floats(-1e14, 1e14) | st.floats(-10, 10), st.floats(-10, 10))
def test_the_polynomials_match_libm(a, b):
    assert_allclose(_SINCOS(a), (np.sin(a), np.cos(a)), rtol=0, atol=5e-16)
    assert _ATAN2(a, b) == pytest.approx(np.arctan2(a + 0.0, b + 0.0), abs=5e-16)


@given(st.floats(1e14, 1e15) | st.floats(-1e15, -1e14), st.floats(-10, 10))
@example(946122020225945.2, 0.0)  # the nearest quarter turn is misjudged
def test_the_polynomials_serve_for_angles_that_doubles_hardly_resolve(a, b):
    assert_allclose(_SINCOS(a), (np.sin(a), np.cos(a)), rtol=0, atol=1e-12)
    assert _ATAN2(a, b) == pytest.approx(np.arctan2(a, b + 0.0), abs=5e-16)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 63, 64, 65, 201])
def test_a_batch_of_any_length_fills_exactly_its_rows(count):
    q = np.random.default_rng(count).uniform(-0.7, 0.7, (count, 3))
    fenced = np.full((count + 2, 3, 3), 7.0)
    GIMBAL.forward(q, out=fenced[1:-1])
    assert_allclose(fenced[1:-1], [GIMBAL.forward(row) for row in q], atol=1e-15)
    assert_array_equal(fenced[[0, -1]], 7.0)
    assert_allclose(GIMBAL.inverse(fenced[1:-1]), q, atol=1e-14)


def test_threads_give_the_same_results_and_the_same_first_error():
    q = np.random.default_rng(0).uniform(-0.7, 0.7, (70_001, 3))
    r = GIMBAL.forward(q, threads=3)
    assert_allclose(r, GIMBAL.forward(q), atol=1e-15)
    assert_allclose(GIMBAL.inverse(r, threads=3), q, atol=1e-14)
    assert_allclose(GIMBAL.drive_loads(q, q, q, threads=3), GIMBAL.drive_loads(q, q, q), atol=1e-14)
    q[60_000] = 1.2
    with pytest.raises(SingularityError, match="index 60000"):
        GIMBAL.forward(q, threads=3)

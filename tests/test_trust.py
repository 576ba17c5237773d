"""Rounded matrices, and an `ok` that means the same plainly, under jit and online."""

import warnings

import jax
import numpy as np
import pytest

import jaxuise as ju
from tests.systems import assert_close


def turned(case, digits=None, **more):
    """The paper's system in other coordinates for y and d, and a record of it."""
    system, d, *_ = ju.examples.fault(case, steps=600)
    rng = np.random.default_rng(case)
    U, V = (np.linalg.qr(rng.normal(size=(size, size)))[0] for size in (5, 3))
    A, G, C, H, Q, R = (np.asarray(getattr(system, name)) for name in "AGCHQR")
    x, y = np.zeros(5), []
    for row in d[450:]:
        y.append(U @ (C @ x + H @ row + rng.multivariate_normal(np.zeros(5), R)))
        x = A @ x + G @ row + rng.multivariate_normal(np.zeros(5), Q)
    matrices = {"G": G @ V, "C": U @ C, "H": U @ H @ V}
    matrices = {name: M if digits is None else M.round(digits) for name, M in matrices.items()}
    return ju.System(A=A, Q=Q, R=U @ R @ U.T, **matrices, **more), np.array(y)


def distance(found, expected):
    """In standard deviations. The end is left out: there the rounded H tells a little more."""
    off = [
        (getattr(found, name) - getattr(expected, name))[:-30]
        for name in ("x", "x_std", "d", "d_std")
    ]
    scales = [expected.x_std[:-30]] * 2 + [expected.d_std[:-30]] * 2
    return max(np.max(np.abs(each) / scale) for each, scale in zip(off, scales, strict=True))


@pytest.mark.parametrize("digits", [10, 8, 6, 4])
@pytest.mark.parametrize("case", [1, 3])
def test_an_H_that_rounding_gave_a_further_rank(case, digits):
    (exact, y), (rounded, _) = turned(case), turned(case, digits)
    tolerance = min(1e4 * 10.0**-digits, 0.1)
    for P0 in [1e4, None] if case == 3 else [1e4]:  # with H1, no record determines the start
        assert distance(ju.smooth(rounded, y, P0=P0), ju.smooth(exact, y, P0=P0)) < tolerance
    best = ju.ulise(exact, y, P0=1e4)
    assert distance(ju.ulise(rounded.replace(rank_H=2), y, P0=1e4), best) < tolerance
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = ju.ulise(rounded, y, P0=1e4)
    named = [each for each in caught if "nearly of lower rank" in str(each.message)]
    assert "rank_H=2" in str(named[0].message) if named else distance(found, best) < tolerance


def test_an_H_far_from_its_stated_rank_is_refused():
    system, y = turned(3, 1, rank_H=2)
    with pytest.raises(ju.ModelError, match="rank_H is 2"):
        ju.smooth(system, y)
    assert not ju.analyze(system).ok and ju.analyze(turned(3, 4, rank_H=2)[0]).rank_H == 2


def scalar(zero, Q=0.01):
    return ju.System(A=zero - 1, G=1, C=-1, H=1, Q=Q, R=0.01)


@jax.jit
def traced(system, y):
    return ju.ulise(system, y, P0=1)


@pytest.mark.parametrize(
    ("zero", "diverges"), [(1.1, True), (1, True), (-1.02, True), (0.999, False)]
)
def test_divergence_is_found_everywhere_on_a_short_record(zero, diverges):
    system, y = scalar(zero), np.ones((12, 1))
    expected = ju.Status.DIVERGING if diverges else ju.Status.OK
    with warnings.catch_warnings(action="ignore", category=ju.EstimationWarning):
        assert ju.ulise(system, y, P0=1).status == expected
        state = ju.online.init(system, P0=1)
        for row in y:
            state, update = ju.online.step(system, state, row)
    assert update.status == traced(system, y).status == expected
    assert_close(update.x, traced(system, y).x[-1], 1e-12)


def test_a_constant_that_no_sensor_sees_is_no_divergence():
    system = ju.System(A=np.diag([0.9, 1]), C=[[1, 0]], Q=[100, 0], R=1e4)
    assert jax.jit(lambda y: ju.ulise(system, y, P0=1))(np.ones((12, 1))).ok


def test_a_single_sample_is_no_divergence():
    system = ju.examples.fault(3).system
    assert jax.jit(lambda y: ju.ulise(system, y, P0=1))(np.ones((1, 5))).ok


def test_float32_that_cannot_carry_the_readings_is_not_ok(float32):
    system, y = scalar(0.5), np.full((12, 1), 5e6)
    with pytest.warns(ju.EstimationWarning, match="float32 rounds 'y1'.*float64"):
        plain = ju.ulise(system, y, P0=1)
    with pytest.warns(ju.EstimationWarning, match="float32 rounds 'y1'"):
        _, update = ju.online.step(system, ju.online.init(system, P0=1), y[0])
    jitted = jax.jit(lambda y: ju.ulise(system, y, P0=1))
    for found in (plain, update, jitted(y)):
        assert found.status == ju.Status.IMPRECISE and np.isfinite(found.x).all()
    assert "float64" in plain.message and jitted(y / 1e4).ok

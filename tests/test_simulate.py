"""`simulate`, and the noise that it draws."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import stats

import jaxuise as ju
from jaxuise.estimators import noise
from jaxuise.estimators.simulation import triangular
from tests.compilations import compilations
from tests.systems import assert_close, random_case

KEY = jax.random.key(0)
SMALL = ju.System(A=0.9, B=0.5, G=1, C=[[1], [2]], Q=0.1, R=[1, 4])
D = np.arange(6.0)
small = partial(ju.simulate, key=KEY, d=D, u=-D, P0=1.0)


def test_the_bits_are_those_of_jax():
    key, counter = np.split(np.random.default_rng(0).integers(2**32, size=66, dtype=np.uint32), [2])
    ours = jax.jit(noise.threefry)(key, *counter.reshape(2, -1))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, counter))


def test_the_transform_is_box_and_mullers_to_the_ends_of_its_range():
    a, b = np.random.default_rng(0).integers(2**32, size=(2, 10_000), dtype=np.uint32)
    a[:4], b[:4] = [0, 0, 1, 2**32 - 1], [0, 2**31, 2**32 - 1, 2**31 - 1]
    exact = np.sqrt(-2 * np.log((a + 0.5) / 2**32)) * np.exp(2j * np.pi * b / 2**32)
    # Near a radius of zero the logarithm magnifies float32's rounding, though not its square.
    found = np.asarray(jax.jit(noise.box_muller)(a, b))
    np.testing.assert_allclose(found * np.abs(found), exact * np.abs(exact), rtol=2e-6, atol=3e-7)


def test_the_noise_is_normal_and_independent():
    runs = jnp.arange(1000, dtype=np.uint32)
    pairs = jax.jit(lambda: noise.Source.of(KEY).pairs(runs, 0, 250, 4))()
    values = np.stack([np.real(pairs), np.imag(pairs)]).astype(float)
    assert stats.kstest(values.ravel(), "norm").pvalue > 0.001
    assert stats.binomtest(np.sum(np.abs(values) > 4), 10**6, 2 * stats.norm.sf(4)).pvalue > 0.001
    for power in (1, 2):
        for axis in range(4):
            along = np.moveaxis(values**power, axis, 0)
            assert stats.pearsonr(along[1:].ravel(), along[:-1].ravel()).pvalue > 0.001


def test_the_square_root_is_choleskys_and_survives_a_singular_covariance():
    rows = np.random.default_rng(0).normal(size=(4, 4)) * [[1e-9], [1], [1e5], [1]]
    factor, white = jax.jit(triangular)(rows @ rows.T)
    np.testing.assert_allclose(factor, np.linalg.cholesky(rows @ rows.T), rtol=1e-9, atol=1e-10)
    rows[1], rows[3] = 3 * rows[0], 0
    factor, white = jax.jit(triangular)(rows @ rows.T)
    np.testing.assert_allclose(factor @ factor.T, rows @ rows.T, rtol=1e-9)
    np.testing.assert_allclose(white @ rows @ rows.T @ white.T, np.diag([1, 0, 1, 0]), atol=1e-9)
    assert np.isnan(jax.jit(triangular)(np.diag([1.0, -1, 1, 1]))[0]).all()


@pytest.mark.parametrize(
    "options",
    [{"varying": "ABCDGHQR", "n": 3, "singular": True}, {"n": 9, "l": 2, "p": 0, "m": 0}],
    ids=["varying and singular", "large and with no inputs"],
)
def test_what_the_equations_leave_over_is_white_noise_of_the_right_covariance(options):
    steps, runs = 4, 20_000
    case = random_case(0, steps=steps, rank=0 if "p" in options else 1, **options)
    system = case.system
    d = np.random.default_rng(1).normal(size=(runs, steps, system.p))
    u = np.zeros((steps, 0)) if case.u is None else case.u
    x, y = map(np.asarray, ju.simulate(system, KEY, d, case.u, **case.start))

    def at(k, name):
        return case.matrices[name][k] if name in options.get("varying", "") else case.matrices[name]

    def driven(k, names):
        signals = (x[:, k], u[k], d[:, k])
        return sum(signal @ at(k, name).T for name, signal in zip(names, signals, strict=True))

    parts = [(x[:, 0] - case.start["x0"], case.start["P0"])]
    parts += [(x[:, k + 1] - driven(k, "ABG"), at(k, "Q")) for k in range(steps - 1)]
    parts += [(y[:, k] - driven(k, "CDH"), at(k, "R")) for k in range(steps)]
    white = []
    for rest, covariance in parts:
        variances, axes = np.linalg.eigh(covariance)
        noisy = variances > 1e-12
        np.testing.assert_allclose(rest @ axes[:, ~noisy], 0, atol=1e-12)
        white.append(rest @ axes[:, noisy] / np.sqrt(variances[noisy]))
    white = np.hstack(white)
    assert np.abs(white.mean(0)).max() < 4.5 / runs**0.5
    eye = np.eye(white.shape[1])
    assert np.all(np.abs(white.T @ white / runs - eye) < 4.5 * np.sqrt((1 + eye) / runs))


def test_a_run_depends_on_the_key_and_its_index_alone():
    many = small(SMALL, runs=7)
    assert many.x.shape == (7, 6, 1) and many.y.shape == (7, 6, 2)
    assert_close(small(SMALL, d=D[:4], u=-D[:4]).y, many.y[0, :4], 1e-6)
    assert not np.any(small(SMALL, key=jax.random.key(1), runs=7).y == many.y)


def test_float32_and_an_old_style_key_give_the_same_noise():
    expected = small(SMALL, runs=7).y
    with jax.enable_x64(False):
        found = small(SMALL, key=jax.random.PRNGKey(0), runs=7).y
    assert found.dtype == np.float32
    assert_close(found, expected, 1e-6)


def test_new_values_compile_nothing():
    small(SMALL, runs=7)
    other, key = SMALL.replace(Q=0.0, A=0.5), jax.random.key(1)
    with compilations() as compiled:
        run = small(other, key=key, d=2 * D, u=0 * D, P0=0.0, runs=7)
    assert not compiled
    np.testing.assert_array_equal(np.asarray(run.x)[3, :, 0], [0, 0, 2, 5, 8.5, 12.25])


def test_the_noise_has_a_derivative():
    def state(variance):
        return small(SMALL.replace(Q=variance), d=0 * D, u=0 * D, P0=0.0).x[-1, 0]

    value, slope = jax.jit(jax.value_and_grad(state))(0.3)
    assert value != 0 and float(slope) == pytest.approx(float(value) / (2 * 0.3), rel=1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"key": 0}, "one random key"),
        ({"key": jax.random.split(KEY)}, "one random key"),
        ({"runs": 0}, "whole number"),
        ({"d": np.zeros((6, 2))}, "1 unknown input"),
        ({"d": D + np.inf}, r"d\[0"),
        ({"d": np.zeros((3, 6, 1)), "runs": 4}, "batch axes disagree"),
        ({"u": None}, "u is missing"),
        ({"u": D[:5]}, "u has 5 rows, but d has 6"),
        ({"x0": [1, 2]}, "x0 has shape"),
        ({"P0": -1}, "P0"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ju.JaxuiseError, match=message):
        small(SMALL, **change)

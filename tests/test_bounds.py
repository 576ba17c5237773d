"""`with_bounds`, against an active-set solver of the same quadratic programme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuise as ju
from tests.dense import dense, within_bounds

T = 30
PLANT = ju.System(
    A=[[0.9, 0.1], [0, 0.7]],
    B=[[0.1], [0]],
    G=[[0, 0.2], [1, 0]],
    C=[[1, 0], [0, 1], [1, 1]],
    H=[[0, 0], [0, 0], [0, 1]],
    Q=0.01,
    R=[0.02, 0.05, 0.03],
    states=["wall", "room"],
    inputs=["heat", "bias"],
)
LIMITS = {"heat": (0, 1), "bias": (None, 0.1)}


def record(seed=0, gaps=False):
    d = np.stack([(np.arange(T) // 8 % 2).astype(float), np.full(T, 0.1)], axis=1)
    u = np.sin(np.arange(T))[:, None]
    y = np.array(ju.simulate(PLANT, jax.random.key(seed), d, u).y)
    if gaps:
        y[5, 0] = y[11, 1] = y[20, 0] = np.nan
    return y, u, d


def assert_solves(system, y, u, P0, estimate, tolerance):
    x, d = within_bounds(system, dense(system, y, u, P0=P0))
    free = ju.smooth(system.with_bounds(dict.fromkeys(system.bounds)), y, u, P0=P0)
    known = np.isfinite(free.d)
    assert estimate.ok and np.array_equal(np.isfinite(estimate.d), known)
    assert np.abs(free.d - d)[known].max() > 0.05, "no bound is active"
    np.testing.assert_allclose(estimate.x, x, atol=tolerance)
    np.testing.assert_allclose(np.asarray(estimate.d)[known], d[known], atol=tolerance)
    assert (estimate.d_std <= free.d_std * (1 + tolerance)).all()


@pytest.mark.parametrize(
    "priors, limits, P0, gaps",
    [
        ({}, LIMITS, 0.1, False),
        ({0: ju.RandomWalk(0.3), 1: ju.White(0.2)}, LIMITS, None, True),
        ({1: ju.RandomWalk(0.02)}, {0: (0, None), "room": (0.2, 2.5)}, None, True),
    ],
)
def test_it_is_the_most_probable_trajectory_within_them(priors, limits, P0, gaps):
    system, (y, u, _) = PLANT.with_priors(priors).with_bounds(limits), record(gaps=gaps)
    estimate = ju.smooth(system, y, u, P0=P0)
    assert_solves(system, y, u, P0, estimate, 1e-5)
    assert np.nanmin(estimate.d[:, 0]) >= 0


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(unit):
    y, u, _ = record()
    scaled = PLANT.replace(G=PLANT.G / unit, H=PLANT.H / unit)
    found = ju.smooth(scaled.with_bounds({0: (0, unit)}), y, u)
    expected = ju.smooth(PLANT.with_bounds({0: (0, 1)}), y, u)
    np.testing.assert_allclose(found.d / unit, expected.d, atol=1e-6)
    np.testing.assert_allclose(found.d_std / unit, expected.d_std, rtol=1e-4)


def test_each_run_of_a_batch_has_its_own_band_and_the_bands_are_honest():
    system = PLANT.with_priors({1: ju.RandomWalk(0.01)})
    (_, u, d), y = record(), np.array([record(seed)[0] for seed in range(8)])
    free, held = (ju.smooth(each, y, u, P0=0) for each in (system, system.with_bounds({0: (0, 1)})))
    np.testing.assert_allclose(
        held.d[3], ju.smooth(system.with_bounds({0: (0, 1)}), y[3], u, P0=0).d
    )
    errors = [(each.d - d[None])[:, :-1, 0] for each in (free, held)]
    assert errors[1].std() < 0.75 * errors[0].std()
    assert np.mean(abs(errors[1]) <= 2 * held.d_std[:, :-1, 0]) > 0.95


def test_float32_does_not_round_across_a_bound(float32):
    y, u, _ = record()
    estimate = ju.smooth(PLANT.with_bounds({0: (0.1, 0.7)}), y, u)
    heat = np.asarray(estimate.d[:-1, 0], np.float64)
    assert estimate.ok and 0.1 <= heat.min() < 0.10001 and 0.69999 < heat.max() <= 0.7


def test_bounds_that_contradict_the_record_draw_a_remark():
    y, u, _ = record()
    assert "contradict" not in repr(ju.smooth(PLANT.with_bounds({0: (0, 1)}), y, u, P0=0))
    assert "contradict" in ju.smooth(PLANT.with_bounds({0: (3, 4)}), y, u, P0=0).advice


def test_a_bound_that_cannot_be_kept_is_not_ok():
    y, u, _ = record()
    with pytest.warns(ju.EstimationWarning, match="not converged"):
        estimate = ju.smooth(PLANT.with_bounds({"wall": (1, None)}), y, u, P0=0)
    assert estimate.status == ju.Status.NOT_CONVERGED


@pytest.mark.parametrize(
    "bounds, message",
    [
        ({"haet": (0, 1)}, "heat"),
        ({2: (0, 1)}, "no unknown input"),
        ({0: (1, 0)}, "lower one first"),
        ({0: 0}, "two numbers"),
        ({0: (np.nan, 1)}, "two numbers"),
        ({0: (0, 1), "heat": (0, 2)}, "two pairs"),
        ((0, 1), "dictionary"),
    ],
)
def test_bad_bounds(bounds, message):
    with pytest.raises(ju.ModelError, match=message):
        PLANT.with_bounds(bounds)


def test_they_follow_a_renamed_signal_and_the_filters_refuse_them():
    system, (y, u, _) = PLANT.with_bounds(LIMITS).replace(inputs=["power", "offset"]), record()
    assert system.bounds == {"power": (0, 1), "offset": (None, 0.1)}
    for estimator in (ju.ulise, ju.plise, lambda *given: ju.smooth(*given, lag=3)):
        with pytest.raises(ju.ModelError, match="'power' has bounds.*smooth"):
            estimator(system, y, u)


@pytest.mark.slow
def test_under_jit_in_float32(float32):
    system, (y, u, _) = PLANT.with_priors({1: ju.White(0.2)}).with_bounds(LIMITS), record(gaps=True)
    estimate = jax.jit(lambda y: ju.smooth(system, y, u, P0=0.1, missing=True))(y)
    assert_solves(system, y.astype(float), u, 0.1, estimate, 5e-3)


@pytest.mark.slow
def test_the_gradient():
    system, (y, u, d) = PLANT.with_priors({1: ju.White(0.2)}).with_bounds(LIMITS), record()

    def loss(theta):
        own = system.replace(Q=theta[0] * system.Q)
        estimate = ju.smooth(own, theta[1] * y, u, P0=0.1)
        return jnp.sum((estimate.d - d)[:-1] ** 2 + estimate.d_std[:-1])

    differences = [(loss(1 + h) - loss(1 - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.ones(2)), differences, rtol=2e-3)

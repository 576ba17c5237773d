"""`Sparse`, `Jumps` and `with_outliers` in the smoother, against dense EM and by simulation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats

import jaxuise as ju
from tests.dense import by_em, dense

PLANT = ju.System(
    A=[[0.9, 0.1], [0, 0.7]],
    G=[[0, 0.2], [1, 0]],
    C=[[1, 0], [0, 1], [1, 1]],
    H=[[0, 0], [0, 0], [0, 1]],
    Q=1e-4,
    R=[0.002, 0.005, 0.003],
    inputs=["blow", "bias"],
)
HEAVY = PLANT.with_priors({"blow": ju.Sparse(0.01), "bias": ju.Jumps(0.003)}).with_outliers()


def rms(errors):
    return float(np.sqrt(np.mean(np.square(errors))))


def record(steps=30, seed=0):
    k = np.arange(steps)
    d = np.stack([2.0 * (k % 50 == 8), 1.0 * ((k + 30) // 50 % 2)], axis=1)
    y = np.array(ju.simulate(PLANT, jax.random.key(seed), d).y)
    y[14::101, 0] += 3
    return y, d


@pytest.mark.parametrize("P0", [0.01, None])
def test_it_is_the_variational_optimum(P0):
    y, d = record()
    y[3, 1] = y[25] = np.nan
    estimate, problem = ju.smooth(HEAVY, y, P0=P0), dense(HEAVY, y, P0=P0)
    signals = np.concatenate([problem.x, problem.d], axis=1)
    found = np.concatenate([estimate.x, estimate.d], axis=1)
    z, covariance = by_em(problem, np.linalg.solve(signals.reshape(found.size, -1), found.ravel()))
    np.testing.assert_allclose(found, signals @ z, atol=1e-5)
    spread = np.sqrt(((problem.d @ covariance) * problem.d).sum(-1))
    assert (spread <= estimate.d_std * (1 + 1e-3)).all() and (estimate.d_std < 7 * spread).all()
    assert estimate.ok and np.argwhere(estimate.outliers).tolist() == [[14, 0]]
    assert rms(estimate.d - d) < 0.02


def test_the_likelihood_is_a_tight_lower_bound_of_a_density():
    gauge = ju.System(A=0, C=0, H=1, Q=0, R=1e-8)

    def density(system, y):
        return float(ju.log_likelihood(system, [y], P0=0))

    for y in (0, 0.7, 40):
        sparse = density(gauge.with_priors({0: ju.Sparse(2)}), y)
        assert sparse == pytest.approx(scipy.stats.cauchy(0, 2).logpdf(y), abs=1e-6)
    wild, angles = ju.System(A=0, C=0, Q=0, R=1).with_outliers(), np.linspace(0, 1.57, 41)
    heights = [np.exp(density(wild, 2 * np.tan(a))) * 2 / np.cos(a) ** 2 for a in angles]
    assert 2 * scipy.integrate.simpson(heights, x=angles) == pytest.approx(1, abs=2e-3)


def test_it_beats_the_gaussian_priors_with_honest_bands():
    runs = [record(200, seed) for seed in range(4)]
    y, d = (np.array(part) for part in zip(*runs, strict=True))
    gaussian = PLANT.with_priors({"blow": ju.White(0.28), "bias": ju.RandomWalk(0.14)})
    heavy, plain = (ju.smooth(system, y, P0=0) for system in (HEAVY, gaussian))
    assert heavy.d_std.shape == y.shape[:2] + (2,) and plain.outliers is None
    assert rms(heavy.d - d) < rms(plain.d - d) / 5
    assert np.mean(abs(heavy.d - d) <= 2 * heavy.d_std) > 0.93
    assert heavy.outliers[:, 14::101, 0].all() and heavy.outliers.mean() < 0.01


def test_bands_on_cauchy_inputs_and_the_cost_of_outliers_on_clean_data():
    rng, shape = np.random.default_rng(0), (4, 200, 2)
    noise = np.array([0.01, 0.003]) * rng.standard_cauchy(shape)
    d = np.stack([noise[..., 0], noise[..., 1].cumsum(1)], axis=-1)
    estimate = ju.smooth(HEAVY, ju.simulate(PLANT, jax.random.key(1), d).y, P0=0)
    assert 0.85 < np.mean(abs(estimate.d - d) <= 2 * estimate.d_std) < 0.99

    walks = PLANT.with_priors({0: ju.RandomWalk(0.05), 1: ju.RandomWalk(0.05)})
    d = 0.05 * rng.normal(size=shape).cumsum(1)
    y = ju.simulate(PLANT, jax.random.key(2), d).y
    plain, robust = (ju.smooth(system, y, P0=0) for system in (walks, walks.with_outliers()))
    assert rms(robust.d - d) < 1.02 * rms(plain.d - d) and robust.outliers.mean() < 0.005


@pytest.mark.parametrize("size", [1, 1e3, 1e8])
@pytest.mark.parametrize("prior", [ju.RandomWalk(0.05), ju.Jumps(0.003)])
def test_one_sensors_glitch_of_any_size_is_discounted(size, prior):
    tank = ju.System(A=0.9, G=1, C=1, Q=1e-4, R=1e-3).with_priors({0: prior})
    y = np.array(ju.simulate(tank, jax.random.key(0), 0.3 * (np.arange(200) > 100)).y)
    y[50] = np.nan
    expected = ju.smooth(tank, y)
    y[50] = size
    estimate = ju.smooth(tank.with_outliers(), y)
    assert estimate.outliers[50, 0] and estimate.outliers.sum() <= 2
    assert rms((estimate.d - expected.d) / expected.d_std) < 0.2


def test_only_the_named_sensors_are_discounted_and_the_table_says_which():
    y, _ = record()
    y[20, 1] -= 3
    table = ju.smooth(HEAVY.with_outliers(["y2"]), y, P0=0).to_pandas()
    assert table["y2_outlier"][20] and not table["y1_outlier"].any()
    with pytest.raises(ju.ModelError, match="no output 'y4'"):
        HEAVY.with_outliers("y4")


def test_the_filters_refuse_and_name_smooth():
    for estimator in (ju.ulise, ju.plise):
        with pytest.raises(ju.ModelError, match="'blow' has a Sparse prior.*smooth"):
            estimator(HEAVY, record()[0])
    with pytest.raises(ju.ModelError, match="Sparse's scale"):
        ju.Sparse(0)


def test_a_random_walk_per_unit_of_time():
    dt = np.array([0.5, 0.1, 2, 1, 0.3])
    gauge = ju.System(A=0, C=0, H=1, Q=0, R=1e-12, dt=dt)
    y = [1.0, np.nan, np.nan, np.nan, np.nan]
    spread = ju.smooth(gauge.with_priors({0: ju.RandomWalk(3, per=4)}), y).d_std[1:, 0]
    np.testing.assert_allclose(spread, 3 * np.sqrt(np.cumsum(dt)[:-1] / 4))
    spread = ju.smooth(gauge.with_priors({0: ju.RandomWalk(3)}), y).d_std[1:, 0]
    np.testing.assert_allclose(spread, 3 * np.sqrt(np.arange(1, 5)))


def test_under_jit_in_float32(float32):
    y, _ = record()
    system = HEAVY.with_bounds({"blow": (0, None)})
    traced, plain = (
        run(lambda y: ju.smooth(system, y, P0=0.01))(y) for run in (jax.jit, lambda f: f)
    )
    assert (
        traced.ok and traced.d[:, 0].min() >= 0 and np.array_equal(traced.outliers, plain.outliers)
    )
    assert abs((traced.d - plain.d) / plain.d_std).max() < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("of", ["likelihood", "estimate"])
def test_the_gradient(of):
    y, d = record()

    def loss(theta):
        own = HEAVY.replace(R=theta[0] * HEAVY.R).with_priors({0: ju.Sparse(0.01 * theta[1])})
        if of == "likelihood":
            return ju.log_likelihood(own, theta[2] * y, P0=0.01)
        estimate = ju.smooth(own, theta[2] * y, P0=0.01)
        return jnp.sum((estimate.d - d) ** 2 + estimate.d_std)

    differences = [(loss(1 + h) - loss(1 - h)) / 2e-3 for h in 1e-3 * np.eye(3)]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(np.ones(3)), differences, rtol=2e-3)

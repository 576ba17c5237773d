"""`monte_carlo`. Every new shape or function compiles, so the tests share theirs."""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import jaxuise as ju
from benchmarks.paper.filters import Model, cywz
from benchmarks.paper.published import TABLE
from jaxuise.montecarlo.moments import Moments, over_runs
from tests.compilations import compilations

KEY = jax.random.key(0)
STEPS = 40
FAULT = ju.examples.fault(3).system
D = np.random.default_rng(0).normal(size=(STEPS, 3))
START = {"x0": np.arange(5.0), "P0": np.eye(5)}
study = partial(ju.monte_carlo, chunk_size=256, **START)

CART = ju.System(
    A=[[1, 0.1], [0, 0.9]],
    G=[[0], [1]],
    B=[[0], [0.5]],
    C=np.eye(2),
    Q=[0, 0.01],
    R=[0.04, 0.01],
    states=["position", "speed"],
    inputs=["push"],
)
U = np.sin(np.arange(12.0))


def assert_calibrated(result, first=0):
    for signal in "xd":
        part = {
            name: np.asarray(getattr(result, f"{signal}_{name}"))[first:-1]
            for name in ("bias", "bias_se", "rmse", "rmse_se", "std", "nees", "nees_se", "dof")
        }
        for name, expected in (("bias", 0), ("rmse", part["std"]), ("nees", part["dof"])):
            assert np.all(np.abs(part[name] - expected) <= 4.5 * part[f"{name}_se"]), (signal, name)


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_moments_keep_their_digits_under_a_large_mean_in_float32(float32, unit):
    values = (unit * (1e4 + np.random.default_rng(0).normal(size=(8, 1, 100)))).astype(np.float32)
    of_group = jax.jit(partial(over_runs, known=np.ones((1, 1), bool), sound=np.ones(100, bool)))
    groups = zip(*map(of_group, values), strict=True)
    found = [reduce(jax.jit(Moments.joined), group).estimate() for group in groups]
    for (mean, error), exact in zip(
        found, (values.astype(float) ** k for k in (1, 2)), strict=True
    ):
        np.testing.assert_allclose(mean, exact.mean(), rtol=1e-6)
        np.testing.assert_allclose(error, stats.sem(exact, axis=None), rtol=1e-3)


def test_the_statistics_are_those_of_simulate_and_the_papers_filter():
    runs, model = 700, FAULT.replace(A=0.9 * FAULT.A, R=2 * FAULT.R)
    result = study(FAULT, KEY, D, runs=runs, model=model)
    run = ju.simulate(FAULT, KEY, D, runs=runs, **START)
    y = np.moveaxis(np.asarray(run.y), 0, -1)
    track = cywz(Model.of(model), y, START["x0"][:, None], START["P0"])
    errors = {"x": track.x - np.moveaxis(run.x, 0, -1), "d": track.d - D[:-1, :, None]}
    for signal, error in errors.items():
        cov = getattr(track, f"{signal}_cov")
        nees, rmse = np.sum(error * np.linalg.solve(cov, error), 1), np.mean(error**2, -1) ** 0.5
        expected = {
            "bias": error.mean(-1),
            "bias_se": stats.sem(error, axis=-1),
            "rmse": rmse,
            "rmse_se": stats.sem(error**2, axis=-1) / (2 * rmse),
            "std": np.diagonal(cov, axis1=1, axis2=2) ** 0.5,
            "nees": nees.mean(-1),
            "nees_se": stats.sem(nees, axis=-1),
            "dof": error.shape[1],
        }
        for name, value in expected.items():
            found = getattr(result, f"{signal}_{name}")[: len(error)]
            np.testing.assert_allclose(found, value, rtol=1e-9, atol=1e-12, err_msg=name)
    # The third input of the last step would need one more sample.
    assert np.isnan(result.d_rmse[-1]).tolist() == [False, False, True]
    assert np.isinf(result.d_std[-1, 2]) and result.d_dof[-1] == 2


def test_many_runs_match_table_1_and_show_their_progress(capsys):
    result = study(FAULT, KEY, D, runs=30_000, progress=True)
    assert "30.0k/30.0k" in capsys.readouterr().err
    assert result.ok and result.failed == 0 and result.runs == 30_000
    assert_calibrated(result)
    variances = np.concatenate([result.x_rmse[-2], result.d_rmse[-2]]) ** 2
    np.testing.assert_allclose(
        variances, TABLE[3, "ULISE"], rtol=4 * (2 / 30_000) ** 0.5, atol=5e-5
    )


def test_new_values_and_more_runs_compile_nothing():
    study(FAULT, KEY, D, runs=600)
    other, key = FAULT.replace(Q=3 * np.asarray(FAULT.Q)), jax.random.key(1)
    with compilations() as compiled:
        result = study(other, key, 2 * D, runs=5000)
    assert not compiled
    assert_calibrated(result)


def test_the_repr_and_the_picture():
    result = study(FAULT, KEY, D, runs=2000)
    lines = repr(result).splitlines()
    assert lines[0] == "MonteCarlo(2,000 runs of 40 steps, 0 failed)"
    name, _, rmse, reported = lines[-3].split()
    assert (name, reported) == ("d3", "0.625") and float(rmse) == pytest.approx(0.625, rel=0.02)
    axes = result.plot()
    assert [ax.get_ylabel() for ax in axes[-3:]] == ["d3", "NEES of x", "NEES of d"]
    np.testing.assert_array_equal(axes[1].lines[0].get_ydata(), result.x_rmse[:, 1])
    axes[0].figure.canvas.draw()
    plt.close(axes[0].figure)


def test_a_model_that_cannot_be_estimated_raises():
    blind = FAULT.replace(C=np.diag([0.0, 1, 1, 1, 1]))
    with pytest.raises(ju.ModelError, match="C2 G2|d3"):
        study(FAULT, KEY, D, runs=256, model=blind)


def test_runs_that_overflow_are_reported():
    with pytest.warns(ju.EstimationWarning, match="300 of 300 runs failed"):
        result = study(FAULT.replace(A=1e20 * np.eye(5)), KEY, D, runs=300, model=FAULT)
    assert not result.ok and np.isnan(result.x_rmse).all() and "300 failed" in repr(result)


def random_walk(key, *, failing):
    steps, fate = jax.random.split(key)
    walk = jnp.cumsum(0.1 * jax.random.normal(steps, (len(U),)))
    return jnp.where(jax.random.uniform(fate) < failing, jnp.nan, walk)


@pytest.mark.slow
def test_a_smoother_with_a_prior_random_inputs_and_failed_runs_in_float32(float32):
    def run(failing):
        return ju.monte_carlo(
            CART.with_priors({"push": ju.RandomWalk(0.1)}),
            jax.random.PRNGKey(0),
            partial(random_walk, failing=np.array(failing)),
            U,
            runs=4000,
            estimator=partial(ju.smooth, lag=None),
            chunk_size=512,
        )

    result = run(0.0)
    assert result.x_rmse.dtype == np.float32 and result.ok
    assert_calibrated(result)
    with compilations() as compiled, pytest.warns(ju.EstimationWarning, match="of 4,000 runs fail"):
        result = run(0.25)
    assert not compiled
    assert stats.binomtest(int(result.failed), 4000, 0.25).pvalue > 0.001 and not result.ok
    assert_calibrated(result)


def lossy_sensor(system, y, u, x0, P0):
    """Takes y for x. It has no covariance, and no answer where a reading is negative."""
    values, none = jnp.where(y < 0, jnp.nan, y)[..., 1:], y[..., :0]
    deviation = jnp.where(jnp.isnan(values), jnp.inf, jnp.sqrt(system.R[1, 1]))
    rest = (None, None, none, y[:, 0, 0], jnp.int32(0), None, system.states, system.inputs)
    return ju.Estimate(values, deviation, none, none[0], *rest)


SPEED = ju.System(A=0.9, B=0.5, C=[[0], [1]], Q=0.01, R=CART.R, states=["speed"])
sensed = partial(ju.monte_carlo, key=KEY, d=np.zeros(12), u=U, runs=500, P0=1.0)
sensed = partial(sensed, estimator=lossy_sensor, model=SPEED)


@pytest.mark.slow
def test_a_users_estimator_and_a_smaller_model_whatever_the_chunk_size():
    run = ju.simulate(CART, KEY, np.zeros(12), U, runs=500, P0=1.0)
    y, x = np.asarray(run.y)[..., 1], np.asarray(run.x)[..., 1]
    error = np.ma.masked_where(y < 0, y - x)
    for chunk_size in (7, None):
        result = sensed(CART, chunk_size=chunk_size)
        assert result.states == ("speed",) and result.d_rmse.shape == (12, 0)
        np.testing.assert_allclose(result.x_bias[:, 0], error.mean(0), rtol=1e-10)
        np.testing.assert_allclose(result.x_nees, (error**2).mean(0) / 0.01, rtol=1e-10)
        np.testing.assert_allclose(result.x_dof, np.mean(y >= 0, 0), rtol=1e-10)


def test_the_statistics_have_gradients():
    def loss(scale):
        return sensed(CART.replace(R=scale * CART.R), chunk_size=200).x_rmse.sum()

    both = jax.jit(jax.value_and_grad(loss))
    slope = (both(1 + 1e-7)[0] - both(1 - 1e-7)[0]) / 2e-7
    np.testing.assert_allclose(both(1.0)[1], slope, rtol=1e-6)


@pytest.mark.slow
def test_a_sweep_over_a_stack_of_systems_shares_its_noise():
    scales = np.array([1.0, 4.0, 100.0])
    systems = jax.vmap(lambda s: CART.replace(Q=s * CART.Q, R=s * CART.R))(scales)
    run = partial(ju.monte_carlo, key=KEY, d=U, u=U, runs=1000, P0=0, estimator=ju.plise)
    swept = jax.vmap(run)(systems)
    assert swept.ok.all() and "stacked (3,)" in repr(swept)
    first = jax.tree.map(lambda leaf: leaf[0], swept)
    assert_calibrated(first, 2)
    np.testing.assert_array_equal(first.x_dof[:3], [0, 1, 2])
    scaled = np.sqrt(scales)[:, None, None] * np.asarray(first.x_rmse)[None]
    np.testing.assert_allclose(swept.x_rmse, scaled, rtol=1e-9, atol=1e-14)
    with pytest.raises(ju.JaxuiseError, match="Plot one of them"):
        swept.plot()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": 1e6}, "whole number"),
        ({"runs": 2**31}, "at most"),
        ({"chunk_size": 0}, "chunk_size is 0"),
        ({"key": 0}, "one random key"),
        ({"d": D[:, :2]}, "3 unknown inputs"),
        ({"d": D[None]}, "function of a key"),
        ({"d": D * np.nan}, r"d\[0, ?0\]"),
        ({"d": lambda key: D.T}, r"d\(key\) has shape"),
        ({"u": D}, "no B or D"),
        ({"x0": np.zeros(5)}, "without P0"),
        ({"estimator": "plise"}, "Give a function"),
        ({"estimator": ju.log_likelihood}, "must return an Estimate"),
        ({"model": CART}, "model has 2 outputs"),
        ({"model": FAULT.replace(G=FAULT.G[:, :1], H=FAULT.H[:, :1])}, "Name them in both"),
        ({"model": FAULT.replace(A=np.ones((3, 5, 5)))}, "time axis of 3"),
        ({"devices": 4}, "Give a list"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ju.JaxuiseError, match=message):
        ju.monte_carlo(**{"system": FAULT, "key": KEY, "d": D} | change)


def assert_tallied(result, estimate, x, d):
    """Against the same runs, simulated and estimated by plain calls."""
    for signal, error in (("x", estimate.x - x), ("d", estimate.d - d[None])):
        std = np.broadcast_to(getattr(estimate, f"{signal}_std"), error.shape)
        for name, values in (("rmse", error), ("std", std)):
            expected = np.sqrt(np.mean(np.square(values), 0))
            np.testing.assert_allclose(getattr(result, f"{signal}_{name}"), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "system",
    [
        CART.with_priors({"push": ju.Jumps(0.02)}).with_outliers(),
        CART.with_priors({"push": ju.Sparse(0.1)}).with_bounds({"push": (0, None)}),
    ],
)
def test_a_smoother_whose_deviations_differ_from_run_to_run(system):
    d, start = np.where(np.arange(12) < 6, 0.0, 1)[:, None], {"x0": np.zeros(2), "P0": 0.1}
    result = ju.monte_carlo(system, KEY, d, U, runs=10, chunk_size=4, estimator=ju.smooth, **start)
    runs = ju.simulate(system, KEY, d, U, runs=10, **start)
    estimate = ju.smooth(system, runs.y, U, **start)
    assert result.ok and np.ptp(estimate.d_std[:, 5]) > 0
    assert_tallied(result, estimate, runs.x, d)


@pytest.mark.slow
def test_angles_are_wrapped_and_so_are_their_errors():
    names = {"states": ["heading"], "outputs": ["compass"], "angles": ["heading", "compass"]}
    system, start = ju.System(A=1, C=1, Q=1e-4, R=0.01, **names), {"x0": np.pi, "P0": 0.01}
    d = np.zeros((12, 0))
    runs, plain = (
        ju.simulate(s, KEY, d, runs=9, **start) for s in (system, system.replace(angles=[]))
    )
    for found, unwrapped in zip(runs, plain, strict=True):
        np.testing.assert_allclose(found, np.angle(np.exp(1j * unwrapped)), atol=1e-12)
        assert found.min() < -3 and found.max() > 3
    unaware = system.replace(angles=[])
    system = system.replace(angles=["heading"])  # so the truth wraps, and the estimate does not
    result = ju.monte_carlo(system, KEY, d, runs=500, model=unaware, **start)
    assert np.all(abs(result.x_rmse - result.x_std) < 4 * result.x_rmse_se)

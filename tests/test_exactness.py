"""Unbiasedness, calibration and indifference to units, by simulation and against statsmodels."""

import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, expm, solve_continuous_lyapunov
from statsmodels.tsa.statespace.initialization import Initialization
from statsmodels.tsa.statespace.kalman_smoother import (
    SMOOTHER_STATE,
    SMOOTHER_STATE_COV,
    KalmanSmoother,
)

import jaxuise as ju
from tests.systems import assert_close, random_case

RUNS = 4000


def statsmodels(y, A, C, Q, R, start, pushes=None):
    model = KalmanSmoother(k_endog=len(R), k_states=len(Q), tolerance=0)
    model.bind(np.ascontiguousarray(y))
    model["transition"], model["design"], model["state_cov"], model["obs_cov"] = A, C, Q, R
    model["selection"] = np.eye(len(Q))
    if pushes is not None:
        model["state_intercept"] = pushes.T
    model.initialize(start)
    return model.smooth(smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)


def assert_calibrated(errors, cov):
    """The errors of `RUNS` runs at one step, whitened by the reported covariance, are standard."""
    white = np.linalg.solve(np.linalg.cholesky(cov), np.asarray(errors).T)
    assert np.abs(white.mean(1)).max() < 4.5 / RUNS**0.5
    assert np.abs(white @ white.T / RUNS - np.eye(len(cov))).max() < 4.5 * (2 / RUNS) ** 0.5


def test_without_unknown_inputs_it_is_statsmodels_kalman_filter():
    case = random_case(0, p=0, steps=100)
    A, B, C, D, _, _, Q, R = case.matrices.values()
    known = {"constant": case.start["x0"], "stationary_cov": case.start["P0"]}
    start = Initialization(4, "known", **known)
    expected = statsmodels(case.y - case.u @ D.T, A, C, Q, R, start, case.u @ B.T)
    found = case.run(ju.ulise, full_cov=True)
    assert_close(found.x, expected.filtered_state.T, 1e-10)
    assert_close(found.x_cov, expected.filtered_state_cov.T, 1e-10)
    assert_close(found.log_likelihood, expected.llf, 1e-10)


def matern(std, timescale, order):
    """A, Q and the stationary covariance, from the companion form of the continuous process."""
    size, rate = int(order + 0.5), np.sqrt(2 * order) / timescale
    F = np.eye(size, k=1)
    F[-1] = -np.poly([-rate] * size)[:0:-1]
    P = solve_continuous_lyapunov(F, -np.diag(np.arange(size) == size - 1).astype(float))
    P *= std**2 / P[0, 0]
    return expm(F), P - expm(F) @ P @ expm(F).T, P


@pytest.mark.filterwarnings("ignore:The univariate filtering")
def test_priors_match_statsmodels_on_the_augmented_model():
    case = random_case(0, n=2, l=3, p=5, m=0, rank=2, steps=40, gaps=0.1)
    A, _, C, _, G, H, Q, R = case.matrices.values()
    orders = (0.5, 1.5, 2.5)
    priors = [*(ju.Matern(0.7, 4.0, order) for order in orders), ju.White(0.5), ju.RandomWalk(0.3)]
    blocks = [*(matern(0.7, 4.0, order) for order in orders), (0, 0.25, 0.25), (1, 0.09, 0)]
    moves, noises, starts = zip(*blocks, strict=True)
    inputs = np.eye(8)[[0, 1, 3, 6, 7]]
    whole = block_diag(A, *moves)
    whole[:2, 2:] = G @ inputs
    start = Initialization(10)
    P0 = block_diag(case.start["P0"], *starts[:-1])
    start.set((0, 9), "known", constant=np.pad(case.start["x0"], (0, 7)), stationary_cov=P0)
    start.set(9, "diffuse")
    expected = statsmodels(case.y, whole, np.c_[C, H @ inputs], block_diag(Q, *noises), R, start)

    system = case.system.with_priors(dict(enumerate(priors)))
    found = ju.smooth(system, case.y, **case.start, full_cov=True)
    means, cov = expected.smoothed_state.T, expected.smoothed_state_cov.T
    assert_close(found.x, means[:, :2], 1e-8)
    assert_close(found.d, means[:, 2:] @ inputs.T, 1e-8)
    assert_close(found.d_cov, inputs @ cov[:, 2:, 2:] @ inputs.T, 1e-8)


@pytest.mark.filterwarnings("ignore:.*is diverging")
@pytest.mark.parametrize("estimator", [ju.ulise, ju.plise])
def test_errors_have_the_reported_covariance_whatever_the_input(estimator):
    for seed in range(3):
        case = random_case(seed, rank=seed)
        system, d = case.system, np.random.default_rng(seed).normal(size=(8, 2))
        errors = []
        for scale in (1, 1e6):
            key = jax.random.key(seed)
            run = ju.simulate(system, key, scale * d, case.u, **case.start, runs=RUNS)
            found = estimator(system, run.y, case.u, **case.start, full_cov=True)
            errors.append(np.concatenate([found.x - run.x, found.d - scale * d[None]], axis=2))
        assert_close(errors[1], errors[0], 1e-7)
        for k in (0, 1, 6):
            assert_calibrated(errors[0][:, k, :4], found.x_cov[k])
            assert_calibrated(errors[0][:, k, 4:], found.d_cov[k])


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_units_change_nothing(gaps):
    for seed in range(12):
        case, rng = random_case(seed, rank=seed % 3, gaps=gaps), np.random.default_rng(seed)
        x, y, d = (10 ** rng.uniform(-7, 4, size) for size in (4, 4, 2))
        d = d if gaps else np.full(2, d[0])  # ULISE's d1 and d2 are at right angles in d's units
        rows = {"A": x, "B": x, "G": x, "Q": x, "C": y, "D": y, "H": y, "R": y}
        columns = {"A": 1 / x, "C": 1 / x, "G": 1 / d, "H": 1 / d, "Q": x, "R": y}
        matrices = {M: rows[M][:, None] * case.matrices[M] * columns.get(M, 1) for M in rows}
        start = {"x0": x * case.start["x0"], "P0": np.outer(x, x) * case.start["P0"]}
        scaled = case._replace(matrices=matrices, y=case.y * y, start=start)
        estimator = ju.smooth if gaps else ju.ulise
        found, expected = (one.run(estimator, missing=gaps > 0) for one in (scaled, case))
        for name, unit in (("x", x), ("x_std", x), ("d", d), ("d_std", d)):
            assert_close(getattr(found, name) / unit[None], getattr(expected, name), 1e-6)


@pytest.mark.slow
def test_covariances_stay_semidefinite_over_a_million_float32_steps(float32):
    # R varies, so that every step is computed, and one state has no noise.
    steps = 10**6
    R = (1.5 + np.sin(np.arange(steps)))[:, None, None] * np.diag([1e-6, 1e-2])
    A = [[1, 0.1, 0], [0, 0.99, 0.1], [0, 0, 0.9]]
    system = ju.System(A=A, G=[[0], [1], [0]], C=np.eye(2, 3) + 0.1, Q=[0, 1e-4, 1], R=R)
    found = ju.ulise(system, np.zeros((steps, 2)), P0=1e4, full_cov=True)
    cov = np.asarray(found.x_cov)
    assert found.ok and cov.dtype == np.float32 and (cov == cov.mT).all()
    scale = np.asarray(found.x_std, np.float64)
    lowest = np.linalg.eigvalsh(cov / (scale[:, None] * scale[..., None])).min()
    assert lowest > -4 * np.finfo(np.float32).eps


def accelerometer():
    A = [[0, 1], [-40, -1.0]]
    return ju.discretize(A=A, G=[[0], [1]], C=A[1:], H=1, Q=1e-6, R=1e-2, dt=0.02)


def unstable_zero():
    return ju.System(A=[[0.5, 0.1], [0, 0.2]], G=[[-0.8], [0]], C=[[1, 0]], H=1, Q=0.01, R=0.01)


@pytest.mark.parametrize("build", [accelerometer, unstable_zero])
def test_a_prior_bounds_the_errors_where_the_zeros_do_not(build):
    system, rng = build(), np.random.default_rng(0)
    assert not ju.analyze(system).strongly_detectable
    memory, d = np.exp(-0.2), rng.normal(size=(RUNS, 300, 1))
    for k in range(1, 300):
        d[:, k] = memory * d[:, k - 1] + np.sqrt(1 - memory**2) * d[:, k]
    run = ju.simulate(system, jax.random.key(0), d, P0=0.01)
    system = system.replace(dt=None).with_priors({0: ju.Matern(1.0, 5.0, 0.5)})
    found = ju.ulise(system, run.y, P0=0.01, full_cov=True)
    assert found.ok
    assert_close(found.x_std[-1], found.x_std[-50], 1e-3)
    assert_calibrated((found.x - run.x)[:, -2], found.x_cov[-2])
    assert_calibrated((found.d - d)[:, -2], found.d_cov[-2])

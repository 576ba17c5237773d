"""Nonlinear systems, against linear ones, a peer, a least-squares solver and simulation."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.integrate
from filterpy.kalman import ExtendedKalmanFilter

import jaxuise as ju
from jaxuise.nonlinear import smoothing
from tests.nonlinear_plants import (
    SWUNG,
    Swing,
    bob,
    distance,
    least_squares,
    pendulum,
    record,
    tanks,
    torque,
)
from tests.systems import assert_close, chain, random_case

slow = pytest.mark.slow
STEPS = 60


class Affine(eqx.Module):
    matrix: jax.Array

    def __call__(self, x, u, d):
        return self.matrix @ jnp.concatenate([x, u, d])


def disguised(system, **more):
    names = {role: getattr(system, role) for role in ("states", "inputs", "controls", "outputs")}
    return ju.NonlinearSystem(
        f=Affine(np.hstack([system.A, system.B, system.G])),
        h=Affine(np.hstack([system.C, system.D, system.H])),
        **{"Q": system.Q, "R": system.R, "dt": system.dt} | names | more,
    )


def scalar(f, h=lambda x, u, d: x, **more):
    return ju.NonlinearSystem(
        f=f, h=h, **{"Q": 1e-8, "R": 1e-6, "states": ["level"], "outputs": ["gauge"]} | more
    )


def assert_alike(found, expected, tolerance=1e-8):
    for name in ("x", "x_std", "d", "d_std", "log_likelihood"):
        assert_close(getattr(found, name), getattr(expected, name), tolerance)
    assert found.status == expected.status


def wrapped(angles):
    return np.angle(np.exp(1j * np.asarray(angles)))


def rms(errors):
    return np.sqrt(np.nanmean(np.asarray(errors) ** 2))


@pytest.fixture(scope="module")
def swung():
    return record(pendulum(), torque(STEPS), [2.6, 0])


# Linear f and h.


@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
@pytest.mark.parametrize("gaps", [0, pytest.param(0.3, marks=slow)])
@pytest.mark.parametrize("rank", [0, 1, 2])
def test_linear_functions_reproduce_the_linear_system(estimator, rank, gaps):
    case = random_case(rank, n=3, l=3, rank=rank, gaps=gaps, singular=rank == 1)
    found = estimator(disguised(case.system), case.y, case.u, **case.start, full_cov=True)
    expected = case.run(estimator, full_cov=True)
    assert_alike(found, expected)
    assert_close(found.d_cov, expected.d_cov, 1e-8)


@slow
@pytest.mark.parametrize("estimator", [ju.ulise, ju.plise, ju.smooth])
def test_so_they_do_with_priors_a_varying_R_and_a_batch(estimator):
    case = random_case(3, p=3, varying="R", gaps=0.2)
    priors = {0: ju.Matern(1.0, 3.0), 1: ju.RandomWalk(0.3)}
    y = np.stack([case.y, case.y[::-1]])
    found, expected = (
        estimator(system.with_priors(priors), y, case.u, **case.start)
        for system in (disguised(case.system), case.system)
    )
    assert_alike(found, expected)


@slow
def test_so_they_do_with_heavy_tails_bounds_and_outliers():
    case = random_case(4, n=3, l=3, steps=20)
    found, expected = (
        ju.smooth(
            system.with_priors({0: ju.Sparse(0.1)}).with_bounds({1: (0, None)}).with_outliers(),
            case.y,
            case.u,
            **case.start,
        )
        for system in (disguised(case.system), case.system)
    )
    assert_alike(found, expected, 1e-5)
    np.testing.assert_array_equal(found.outliers, expected.outliers)


@slow
def test_a_delayed_input_has_a_smoother_a_fixed_lag_and_a_likelihood():
    case = chain(0, delay=2)
    given = disguised(case.system), case.y, case.u
    for lag in (None, 3):
        assert_alike(ju.smooth(*given, **case.start, lag=lag), case.run(ju.smooth, lag=lag))
    assert_close(ju.log_likelihood(*given, **case.start), case.run(ju.log_likelihood), 1e-8)
    with pytest.raises(ju.ModelError, match=r"step 1.*rank condition.*Use smooth"):
        ju.ulise(*given, **case.start)


@slow
def test_a_continuous_linear_system_with_uneven_steps_is_the_discretised_one():
    case, dt = random_case(5, n=3, l=3), np.linspace(0.05, 0.3, 8)
    linear = ju.discretize(**case.matrices, dt=dt)
    system = disguised(case.system, dt=dt, continuous=True, substeps=40)
    for estimator in (ju.ulise, ju.smooth):
        found, expected = (estimator(s, case.y, case.u, **case.start) for s in (system, linear))
        assert_alike(found, expected)
    drawn = (ju.simulate(s, jax.random.key(0), case.y[:, :2], case.u).y for s in (system, linear))
    assert_close(*drawn, 1e-8)


# The smoother.


@pytest.mark.parametrize("Q", [[1e-6, 1e-4], [0, 1e-4]])
def test_the_smoother_finds_the_most_probable_swing(Q):
    system, d = pendulum(Q=Q), torque(STEPS)
    x, y = record(system, d, [2.6, 0])
    assert np.ptp(x[:, 0]) > 4
    estimate = ju.smooth(system, y, **SWUNG)
    z, std = least_squares(system, y, x, d, **SWUNG)
    assert estimate.ok and distance(estimate, z, std) < 1e-3
    np.testing.assert_allclose(estimate.d_std[:-1], std[:-1, 2:], rtol=1e-4)


def test_the_smoother_says_if_it_has_not_converged(swung, monkeypatch):
    advanced = smoothing.advanced

    def hurried(run, progress, target):
        return advanced(run, progress._replace(posed=progress.posed * smoothing.ITERATIONS), target)

    monkeypatch.setattr(smoothing, "advanced", hurried)
    with pytest.warns(ju.EstimationWarning, match=r"At step \d+.*not converged"):
        estimate = ju.smooth(pendulum(), swung[1], **SWUNG)
    assert estimate.status == ju.Status.NOT_CONVERGED and np.isfinite(estimate.x).all()


@slow
def test_the_smoother_with_a_prior_gaps_and_one_ambiguous_sensor():
    system = pendulum(h=lambda x, u, d: jnp.sin(x[:1]), R=0.02**2, outputs=["across"])
    system, d = system.with_priors({"torque": ju.RandomWalk(0.2)}), torque(STEPS)
    x, y = record(system, d, [2.6, 0])
    y[20:26] = np.nan
    estimate = ju.smooth(system, y, **SWUNG)
    assert estimate.ok
    assert distance(estimate, *least_squares(system, y, x, d, **SWUNG, walk=0.2)) < 1e-3


@slow
def test_the_smoother_keeps_to_bounds(swung):
    (x, y), d = swung, torque(STEPS)
    estimate = ju.smooth(pendulum().with_bounds({"torque": (-1, 2)}), y, **SWUNG)
    z, std = least_squares(pendulum(), y, x, d.clip(-0.9, 1.9), **SWUNG, bounds=(-1, 2))
    assert estimate.ok and np.nanmax(estimate.d) <= 2 and distance(estimate, z, std) < 0.01


@slow
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_a_wild_reading_is_discounted(estimator, swung):
    x, y = swung[0], swung[1].copy()
    y[30, 2] += 5
    system = pendulum().with_priors({0: ju.RandomWalk(0.3)}).with_outliers()
    estimate = estimator(system, y, **SWUNG)
    assert estimate.ok and estimate.outliers[30, 2]
    assert np.abs((estimate.x - x) / estimate.x_std).max() < 4.5


@slow
@pytest.mark.parametrize(
    ("effect", "d"),
    [
        (lambda d: 0.02 * d * abs(d), [12, 5]),  # no slope at zero
        (lambda d: 5 * jnp.tanh(d), [1.5, -1.5]),  # Newton's method overshoots
        (lambda d: 1e3 / d, [200, 300]),  # not finite at zero
    ],
)
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_an_input_that_enters_nonlinearly_and_jumps(estimator, effect, d):
    system = scalar(lambda x, u, d: 0.9 * x + 0.1 * effect(d), inputs=["drive"])
    d = np.repeat(np.tile(d, 3), 20)[:, None].astype(float)
    estimate = estimator(system, record(system, d, [0])[1], x0=0, P0=1)
    scores = ((estimate.d - d) / estimate.d_std)[:-1]
    assert estimate.ok and np.abs(scores).max() < 4.5 and rms(scores) > 0.7


@slow
@pytest.mark.parametrize(
    ("Q", "R", "step"), [(1e-3, 3e-4, 0.1), ([0, 2e-3], 1e-4, 0.3)], ids=["chosen", "as fitted"]
)
def test_the_measured_tanks_with_their_overflow(data, Q, R, step):
    bench = np.load(data / "benches" / "tanks.npz")
    y, pump = bench["y"] + bench["y_mean"], bench["d"] + bench["d_mean"]
    system = tanks(Q=Q, R=R).with_priors({"pump": ju.RandomWalk(step)})
    estimate = ju.smooth(system, y, x0=[6, y[0, 0] + 1.867], P0=[4, 0.01])
    assert estimate.ok and rms(estimate.d - pump) <= 0.45


# The filter.


def circling(x, u, d):
    speed, turn = u
    return x + 0.5 * jnp.array([speed * jnp.cos(x[2]), speed * jnp.sin(x[2]), turn])


def radar(x, u, d):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


@pytest.fixture(scope="module")
def tracked():
    """A vehicle that goes twice round a radar, so that its heading and its bearing cross π."""
    system = ju.NonlinearSystem(
        f=circling,
        h=radar,
        Q=[1e-2, 1e-2, 1e-4],
        R=[0.25, 1e-4],
        states=["east", "north", "heading"],
        controls=["speed", "turn"],
        outputs=["range", "bearing"],
        angles=["heading", "bearing"],
    )
    u, start = np.tile([10, 0.4], (STEPS, 1)), {"x0": np.array([26, 1, 1.6]), "P0": [4, 4, 0.04]}
    return system, *record(system, np.zeros((STEPS, 0)), [25, 0, 1.67], u), u, start


def test_without_unknown_inputs_it_is_a_peers_extended_kalman_filter(tracked):
    system, _, y, u, start = tracked
    estimate = ju.ulise(system, y, u, **start, full_cov=True)
    peer, likelihood = ExtendedKalmanFilter(3, 2), 0
    peer.x, peer.P, peer.R = start["x0"], np.diag(start["P0"]), np.asarray(system.R)

    def value_and_slope(g):
        both = jax.jit(lambda x: (g(x, u[0], None), jax.jacfwd(g)(x, u[0], None)))
        return lambda x: np.asarray(both(x)[0]), lambda x: np.asarray(both(x)[1])

    (f, F), (h, H) = value_and_slope(circling), value_and_slope(radar)
    for k in range(STEPS):
        peer.update(y[k], H, h, residual=lambda a, b: np.array([a[0] - b[0], wrapped(a[1] - b[1])]))
        assert_close(estimate.x[k], [*peer.x[:2], wrapped(peer.x[2])], 1e-9)
        assert_close(estimate.x_cov[k], peer.P, 1e-9)
        likelihood += peer.log_likelihood
        peer.x, peer.P = f(peer.x), F(peer.x) @ peer.P @ F(peer.x).T + np.asarray(system.Q)
    assert estimate.ok and float(estimate.log_likelihood) == pytest.approx(likelihood)


def test_the_online_filter_is_the_same(tracked):
    system, _, y, u, start = tracked
    estimate, running = (
        ju.ulise(system, y, u, **start, full_cov=True),
        ju.online.Filter(system, **start),
    )
    for k in range(STEPS):
        if k == 5:
            with pytest.raises(ju.DataError, match=r"y\[0\] is inf"):
                running.step([np.inf, 0], u[k])
        assert_close(running.step(y[k], u[k]).x, estimate.x[k], 1e-10)


def test_a_filter_that_has_lost_track_is_not_ok(tracked):
    system, _, y, u, start = tracked
    with pytest.warns(ju.EstimationWarning, match="lost track"):
        estimate = ju.ulise(system, y, -u, **start, full_cov=True)
    assert estimate.status == ju.Status.LOST_TRACK


@slow
def test_the_smoother_wraps_angles(tracked):
    system, x, y, u, start = tracked
    estimate = ju.smooth(system, y, u, **start | {"x0": start["x0"] + [0, 0, 4 * np.pi]})
    errors = np.column_stack([(estimate.x - x)[:, :2], wrapped(estimate.x[:, 2] - x[:, 2])])
    assert estimate.ok and np.abs(estimate.x[:, 2]).max() <= np.pi
    assert np.abs(errors / estimate.x_std).max() < 4.5


@slow
def test_the_online_filter_with_an_unknown_input_in_a_scan(swung):
    system, y = pendulum(), swung[1]
    estimate, state = ju.ulise(system, y, **SWUNG), ju.online.init(system, **SWUNG)
    state, updates = jax.lax.scan(lambda state, y: ju.online.step(system, state, y), state, y)
    assert_close(updates.x, estimate.x, 1e-10)
    assert_close(updates.d[1:], estimate.d[:-1], 1e-10)
    assert np.isinf(ju.online.latest(system, state)[1]).all()


@slow
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_a_sensor_comes_back_from_saturation(estimator):
    system = scalar(lambda x, u, d: 0.9 * x + d, lambda x, u, d: jnp.minimum(x, 5), inputs=["flow"])
    system = system.replace(R=1e-4).with_priors({0: ju.RandomWalk(0.05)})
    x, y = record(system, 0.4 + 0.3 * np.sin(np.arange(150) / 10)[:, None], [0])
    estimate = estimator(system, y, x0=0, P0=1)
    assert (x > 5.5).any() and estimate.ok and np.abs(estimate.x - x)[x < 4.8].max() < 0.05


@slow
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_the_bands_are_honest(estimator):
    study = ju.monte_carlo(
        pendulum(),
        jax.random.key(0),
        torque(STEPS),
        x0=[1.0, 0],
        P0=0.1**2,
        runs=1000,
        estimator=estimator,
    )
    assert study.status == ju.Status.OK and not study.failed
    for rmse, std in ((study.x_rmse, study.x_std), (study.d_rmse[:-1], study.d_std[:-1])):
        assert np.abs(rmse / std - 1).max() < 0.1


# Transformations.


@slow
def test_fit_finds_a_parameter_and_the_noise_under_a_wind_of_unknown_start():
    def model(params):
        system = scalar(
            lambda x, u, d: params["decay"] * x + u + 0.002 * d * abs(d),
            R=params["noise"] ** 2,
            controls=["kick"],
            inputs=["wind"],
        )
        return system.with_priors({"wind": ju.RandomWalk(0.1)})

    truth, rng = {"decay": 0.9, "noise": 0.01}, np.random.default_rng(1)
    u, d = rng.normal(size=(300, 1)), 15 + 0.1 * rng.normal(size=(300, 1)).cumsum(0)
    y = record(model(truth), d, [0], u)[1]
    fit = ju.fit(model, y, u, x0=0, P0=1, params={"decay": 0.7, "noise": 0.1}, positive=True)
    assert fit.converged and abs(fit.params["decay"] - 0.9) < 2e-3
    assert abs(fit.params["noise"] / 0.01 - 1) < 0.2


@slow
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_the_gradient_is_that_of_the_result(estimator, swung):
    def loss(f, noise):
        system = pendulum(f=f, h=lambda x, u, d: noise * bob(x, u, d), R=noise * 0.03**2)
        estimate = estimator(system, swung[1], **SWUNG)
        return (estimate.d[:-1] ** 2).mean() + estimate.x_std.sum() + estimate.log_likelihood / 100

    step = 1e-5
    of_f, of_noise = jax.jit(jax.grad(lambda g, r: loss(Swing(g), r), (0, 1)))(9.0, 1.02)
    for found, (g, r) in ((of_f, (step, 0)), (of_noise, (0, step))):
        up, down = (loss(Swing(np.array(9 + s * g)), np.array(1.02 + s * r)) for s in (1, -1))
        np.testing.assert_allclose(found, (up - down) / (2 * step), rtol=1e-5)


@slow
def test_the_gradient_where_the_input_makes_up_for_all_that_is_nonlinear():
    """Then x does not depend on where f is linearised."""
    system = scalar(lambda x, u, d: x - 0.1 * jnp.sin(x) + d, inputs=["push"])
    y = np.sin(np.arange(30) / 4)

    def loss(R):
        return (ju.smooth(system.replace(R=R), y, x0=0.5, P0=1).x ** 2).sum()

    # Only x[0] has a prior, so every other x is its reading.
    expected = jax.grad(lambda R: (0.5 * R / (1 + R)) ** 2)(0.1)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(0.1), expected, rtol=1e-6)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.hessian(loss), 0.1)


@slow
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_a_stack_of_systems_under_jit_and_vmap_in_float32(estimator, swung, float32):
    systems = [
        pendulum(f=Swing(jnp.array(gravity))).with_priors({0: ju.Matern(2.0, 1.0)})
        for gravity in (9.81, 9.0, np.nan)
    ]
    stack = jax.tree.map(lambda *leaves: jnp.stack(leaves), *systems)
    found = jax.jit(jax.vmap(lambda system: estimator(system, swung[1], **SWUNG)))(stack)
    assert (
        found.status.tolist() == [0, 0, ju.Status.BAD_FUNCTION] and np.isnan(found.x[2, 1:]).all()
    )
    expected = estimator(systems[1], swung[1], **SWUNG)
    assert found.x.dtype == np.float32
    assert np.abs((found.d[1] - expected.d) / expected.d_std).max() < 0.01


def test_a_system_is_a_pytree_of_its_arrays():
    system = pendulum()
    doubled = jax.jit(lambda system: eqx.tree_at(lambda s: s.f.gravity, system, 19.62))(system)
    assert doubled.f.gravity == 19.62 and doubled.f.bend is jnp.sin and doubled.h is bob
    copy = pickle.loads(pickle.dumps(system.replace(f=Swing(np.array(9.81), abs))))
    assert copy.f.gravity == 9.81 and copy.inputs == ("torque",)


def test_functions_are_told_apart_by_what_they_compute():
    def structure(gain):
        return jax.tree.structure(scalar(lambda x, u, d: gain * x))

    assert structure(0.5) == structure(0.5) != structure(0.5 + 1e-15)
    assert structure(np.array([0.5])) != structure(np.array([0.6]))


# linearize and the integrator.


def swinging(**changes):
    return pendulum(
        f=lambda x, u, d: [x[1], -9.81 * jnp.sin(x[0]) + d[0]], **{"continuous": True} | changes
    )


def test_linearize_gives_the_sampled_system_of_deviations():
    found = (
        swinging(substeps=10).with_priors({0: ju.White(1.0)}).linearize({"rate": 0, "angle": np.pi})
    )
    expected = ju.discretize(
        A=[[0, 1], [9.81, 0]],
        G=[[0], [1]],
        C=[[-1, 0], [0, 0], [0, 1]],
        Q=[1e-6, 1e-4],
        R=1,
        dt=0.05,
    )
    for name in "AGCQ":
        assert_close(getattr(found, name), getattr(expected, name), 1e-8)
    assert found.inputs == ("torque",) and found.priors[0].std == 1 and ju.analyze(found).ok


@slow
def test_the_integrator_against_scipy_and_its_status_when_it_is_too_coarse():
    dt = np.random.default_rng(0).uniform(0.1, 0.4, 40)
    times, system = np.cumsum(dt) - dt, swinging(dt=dt, Q=0, R=1e-8, substeps=32, inputs=["d"])
    run = ju.simulate(system, jax.random.key(0), np.zeros((40, 1)), x0=[2.5, 0])
    exact = scipy.integrate.solve_ivp(
        lambda t, x: [x[1], -9.81 * np.sin(x[0])],
        times[[0, -1]],
        [2.5, 0],
        t_eval=times,
        rtol=1e-12,
        atol=1e-12,
    )
    assert_close(run.x, exact.y.T, 1e-6)
    with pytest.warns(ju.EstimationWarning, match="Raise substeps"):
        estimate = ju.ulise(system.replace(substeps=1), run.y, x0=[2.5, 0], P0=1e-4)
    assert estimate.status == ju.Status.COARSE_SUBSTEPS


# What is refused.


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"f": lambda x, u, d: x[:1]}, r"f returns shape \(1,\), but the system has 2 states"),
        ({"h": lambda x, u, d: x[:, None]}, r"h returns shape \(2, 1\).*3 outputs"),
        ({"f": lambda x, d: x}, r"f\(x, u, d\) fails"),
        ({"f": lambda x, u, d: x * d[1]}, r"f reads d\[1\], but the system has 1 inputs"),
        ({"f": lambda x, u, d: x * u[0]}, "0 controls"),
        ({"f": lambda x, u, d: np.sin(x)}, "Use jax.numpy"),
        ({"f": lambda x, u, d: x if x[0] > 0 else -x}, "jnp.where"),
        ({"h": np.eye(3, 2)}, "cannot be called"),
        ({"continuous": True, "dt": None}, "needs the sample time"),
        ({"substeps": 4}, "continuous=True"),
        ({"continuous": True, "substeps": 0}, "whole number"),
        ({"states": 2}, "list of names"),
        ({"d0": [1, 2]}, "d0"),
        ({"Q": [1, 2, 3]}, "Q has shape"),
    ],
)
def test_a_bad_model_is_refused(changes, words):
    with pytest.raises(ju.ModelError, match=words):
        pendulum(**changes)


def test_a_bad_call_is_refused(swung):
    system, y = pendulum(), swung[1]
    for call in (ju.ulise, ju.smooth, ju.log_likelihood, lambda system, _: ju.online.init(system)):
        with pytest.raises(ju.ModelError, match="x0 is missing"):
            call(system, y)
    with pytest.raises(ju.ModelError, match="'torque' has bounds.*Use smooth"):
        ju.ulise(system.with_bounds({0: (0, 1)}), y, **SWUNG)
    with pytest.raises(ju.DataError, match="no controls"):
        ju.smooth(system, y, y, **SWUNG)


@pytest.mark.parametrize("estimator", [ju.ulise, pytest.param(ju.smooth, marks=slow)])
def test_a_function_that_returns_nan_is_named_with_its_step(estimator):
    system = scalar(lambda x, u, d: x / 2 + jnp.sqrt(u), controls=["valve"])
    u = pd.DataFrame({"valve": np.where(np.arange(12) == 7, -1, 1)})
    with pytest.raises(ju.ModelError, match=r"step 7: f is not finite for 'level'.*valve = -1"):
        estimator(system, np.full(12, 2), u, x0=2, P0=1)


@slow
def test_a_jacobian_that_loses_the_rank_condition_is_named_with_its_step():
    system = scalar(lambda x, u, d: x / 2 + u * d, controls=["valve"], inputs=["flow"])
    given = system, np.ones(12), np.where(np.arange(12) == 7, 0, 1)
    with pytest.raises(ju.ModelError, match=r"rank condition.*y\[8\].*'flow' at step 7"):
        ju.ulise(*given, x0=1, P0=1)
    estimate = jax.jit(lambda *given: ju.ulise(*given, x0=1.0, P0=1.0))(*given)
    assert estimate.status == ju.Status.RANK_CONDITION and "step 8" in estimate.message
    assert np.flatnonzero(np.isnan(ju.smooth(*given, x0=1, P0=1).d)).tolist() == [7, 11]

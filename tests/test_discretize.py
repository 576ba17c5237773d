import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose

import jaxuise as ju

rng = np.random.default_rng(0)
A, G, B = rng.normal(size=(3, 3)) - np.eye(3), rng.normal(size=(3, 1)), rng.normal(size=(3, 2))
Q = np.cov(rng.normal(size=(3, 8)))


def sampled(**changes):
    return ju.discretize(**dict(A=A, G=G, B=B, Q=Q, C=np.eye(3), R=0.1, dt=0.3) | changes)


def van_loan(A, Q, dt):
    n = len(A)
    block = scipy.linalg.expm(np.block([[-A, Q], [0 * A, A.T]]) * dt)
    return block[n:, n:].T @ block[:n, n:]


@pytest.mark.parametrize("dt", [1e-6, 0.05, 0.3, 2.0])
def test_matches_scipy_and_the_block_exponential(dt):
    system = sampled(dt=dt)
    Ad, drives, *_ = scipy.signal.cont2discrete((A, np.hstack([G, B]), np.eye(3), 0), dt)
    assert_allclose(system.A, Ad, rtol=1e-12)
    assert_allclose(np.hstack([system.G, system.B]), drives, rtol=1e-12)
    assert_allclose(system.Q, van_loan(A, Q, dt), rtol=1e-10)


def test_outputs_names_and_sample_time_are_kept():
    H, D = np.ones((3, 1)), np.ones((3, 2))
    system = sampled(H=H, D=D, inputs=["wind"], controls=["a", "b"])
    assert (system.dt, system.inputs, system.controls) == (0.3, ("wind",), ("a", "b"))
    for got, given in ((system.H, H), (system.D, D), (system.R, 0.1 * np.eye(3))):
        assert_allclose(got, given)


@pytest.mark.parametrize("x64", [True, False])
def test_stiff_modes_keep_their_digits(x64):
    rates, dt = np.array([1e-3, 2.0, 1e9]), 10.0
    with jax.enable_x64(x64):
        system = sampled(A=-np.diag(rates), dt=dt)
    sums, rtol = rates[:, None] + rates, 1e-13 if x64 else 2e-5
    assert_allclose(system.A, np.diag(np.exp(-rates * dt)), rtol=rtol)
    assert_allclose(system.G, G * (-np.expm1(-rates * dt) / rates)[:, None], rtol=rtol)
    assert_allclose(system.Q, Q * -np.expm1(-sums * dt) / sums, rtol=rtol)


def test_a_long_step_gives_the_stationary_covariance():
    stable = A - 2 * np.eye(3)
    system = sampled(A=stable, dt=1e6)
    assert not system.A.any()
    assert_allclose(system.Q, scipy.linalg.solve_continuous_lyapunov(stable, -Q), rtol=1e-12)
    assert_allclose(system.G, -np.linalg.solve(stable, G), rtol=1e-12)


def test_units_do_not_matter():
    units = np.array([1e-9, 1, 1e3])
    system = sampled(A=units[:, None] * A / units, Q=units[:, None] * Q * units)
    assert_allclose(system.A, units[:, None] * np.asarray(sampled().A) / units, rtol=1e-12)
    assert_allclose(system.Q, units[:, None] * np.asarray(sampled().Q) * units, rtol=1e-12)


def test_noise_that_fades_along_a_chain_stays_a_covariance(float32):
    n = 30
    chain = np.eye(n, k=1) - 2 * np.eye(n) + np.eye(n, k=-1)
    noise = np.diag(np.eye(n)[0])
    system = ju.discretize(A=chain, C=np.eye(1, n), Q=noise, R=1, dt=0.01)
    assert_allclose(system.Q[:3, :3], van_loan(chain, noise, 0.01)[:3, :3], rtol=1e-5)


def test_irregular_steps():
    steps = np.array([0.01, 0.3, 5.0])
    system = sampled(dt=steps)
    assert system.steps == 3 and system.C.ndim == 2
    for k, dt in enumerate(steps):
        for name in "ABGQ":
            assert_allclose(getattr(system, name)[k], getattr(sampled(dt=dt), name), rtol=1e-12)


def test_varying_noise_leaves_the_dynamics_constant():
    system = sampled(Q=np.stack([Q, 2 * Q]))
    assert system.A.ndim == system.G.ndim == 2
    assert_allclose(system.Q[1], 2 * van_loan(A, Q, 0.3), rtol=1e-12)


@pytest.mark.parametrize("at", [(1.0, 1.0, 2.0), (0.0, 1.0, 0.3)])
def test_gradients_match_differences(at):
    def total(theta):
        system = sampled(A=theta[0] * A, Q=theta[1] * Q, dt=theta[2])
        return jnp.sum(system.A) + jnp.sum(system.G) + jnp.sum(system.Q)

    at = np.array(at)
    differences = [(total(at + h) - total(at - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(jax.grad(total)(at), differences, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dt": None}, "needs the sample time"),
        ({"dt": [0.1, 0.0]}, r"dt\[1\] is 0"),
        ({"A": np.eye(3), "dt": 1e4}, "overflows float64"),
        ({"Q": -Q}, "Q is not positive semidefinite"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ju.ModelError, match=message):
        sampled(**changes)

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuise as ju
from tests.systems import assert_close, random_case
from tests.test_gradients import slope


@pytest.mark.parametrize("method", ["ulise", "plise"])
def test_is_the_limit_of_the_filter_and_its_gains_are_the_filter(method):
    for case in range(1, 7):
        system, d, _, x0, P0 = ju.examples.fault(case, steps=400)
        y = np.asarray(ju.simulate(system, jax.random.key(0), d).y)
        estimate = getattr(ju, method)(system, y, x0=x0, P0=P0, full_cov=True)
        steady = ju.steady_state(system, method=method)
        assert_close(steady.x_cov, estimate.x_cov[-2], 1e-10)
        assert_close(steady.d_cov, estimate.d_cov[-2], 1e-10)

        A, C, G, now, late, gain = map(
            np.asarray,
            (system.A, system.C, system.G, steady.d_gain, steady.d_late_gain, steady.x_gain),
        )
        predicted, partial = x0, np.zeros(3)
        for row in y:
            residual = row - C @ predicted
            x, d = predicted + gain @ residual, partial + late @ residual
            partial = now @ residual
            predicted = A @ x + G @ partial
        assert_close(x, estimate.x[-1], 1e-9)
        assert_close(d, estimate.d[-2], 1e-9)


def test_kalman_filter_against_python_control():
    for seed in range(5):
        matrices = random_case(seed, p=0, m=0).matrices
        A, C, Q, R = 2 * matrices["A"], *(matrices[name] for name in "CQR")
        _, predicted, poles = control.dlqe(A, np.eye(4), C, Q, R)
        steady = ju.steady_state(ju.System(A=A, C=C, Q=Q, R=R))
        assert_close(A @ steady.x_cov @ A.T + Q, predicted, 1e-10)
        assert_close(np.sort(np.abs(steady.poles)), np.sort(np.abs(poles)), 1e-6)


def test_unstable_mode_without_noise():
    steady = ju.steady_state(ju.System(A=2, C=1, Q=0, R=1))
    assert_close(steady.x_cov, [[0.75]], 1e-12)
    assert "x1 ± 0.866" in repr(steady)


def test_priors_and_extreme_units():
    system = ju.System(
        A=[[1, 1e-4], [0, 1]], G=[[5e-9], [1e-4]], C=[[1, 0]], Q=0, R=4e-16
    ).with_priors({0: ju.RandomWalk(0.01)})
    estimate = ju.ulise(system, np.zeros(2000))
    steady = ju.steady_state(system)
    np.testing.assert_allclose(steady.x_std, estimate.x_std[-1], rtol=1e-8)
    np.testing.assert_allclose(steady.d_std, estimate.d_std[-1], rtol=1e-8)


@pytest.mark.parametrize("method", ["ulise", "plise"])
@pytest.mark.slow
def test_gradient(method):
    system = ju.examples.fault(3).system
    rng = np.random.default_rng(0)
    changes = {name: rng.normal(size=getattr(system, name).shape) for name in "ACG"}
    changes |= {"Q": 1e-4 * np.eye(5), "R": 1e-2 * np.ones((5, 5)), "H": system.H}

    @jax.jit
    @jax.value_and_grad
    def loss(t):
        moved = {name: getattr(system, name) + t * change for name, change in changes.items()}
        steady = ju.steady_state(system.replace(**moved), method=method)
        return steady.x_std.sum() + jnp.trace(steady.d_cov) + steady.x_gain.sum()

    assert_close(loss(0.0)[1], slope(lambda t: loss(t)[0]), 1e-6)


@pytest.mark.parametrize(
    ("matrices", "cause"),
    [
        ({"A": 0.5, "G": -1, "H": 1}, "invariant zero"),
        ({"A": 1, "C": 0, "G": 0, "H": 1}, "no steady state"),
        ({"G": 1, "H": 0, "C": 0}, "rank condition"),
        ({"A": np.ones((3, 1, 1))}, "A varies with time"),
    ],
)
def test_no_solution(matrices, cause):
    with pytest.raises(ju.ModelError, match=cause):
        ju.steady_state(ju.System(**{"A": 1, "C": 1, "Q": 1, "R": 1} | matrices))


def test_no_solution_under_jit():
    steady = jax.jit(ju.steady_state)(ju.System(A=0.5, G=-1, C=1, H=1, Q=1, R=1))
    assert not steady.ok and np.isnan(steady.x_cov).all()

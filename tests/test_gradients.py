"""Derivatives against finite differences, of the oracle and of the square-root values."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuise as ju
from tests.blue import blue
from tests.systems import assert_close, chain, covariance, plain, random_case


def slope(function, step=1e-5):
    """At 0, to fourth order."""
    near, far = (function(h) - function(-h) for h in (step, 2 * step))
    return (8 * near - far) / (12 * step)


def along(gradient, direction):
    return sum(np.vdot(gradient[name], change) for name, change in direction.items())


def score(estimate):
    """A number that depends on every output, with what is undetermined masked after the fact."""
    parts = [estimate.x, estimate.x_std, estimate.d, estimate.d_std, estimate.innovation**2]
    waves = [part * jnp.cos(jnp.arange(part.size).reshape(part.shape)) for part in parts]
    return estimate.log_likelihood + sum(jnp.where(jnp.isfinite(w), w, 0).sum() for w in waves)


def moved(case, rng):
    """A path through the case's numbers, along which every rank stays as it is."""
    values = case.matrices | case.start | {"y": case.y, "u": case.u}

    def path(name, value):
        if name in ("Q", "R", "P0", "H"):
            left, right = (rng.normal(size=(size, size)) for size in value.shape[-2:])
            right = right if name == "H" else left.T
            return lambda t: (
                (np.eye(len(left)) + t * left) @ value @ (np.eye(len(right)) + t * right)
            )
        change = rng.normal(size=value.shape)
        return lambda t: value + t * change

    paths = {name: path(name, value) for name, value in values.items()}
    return lambda t: {name: path(t) for name, path in paths.items()}


def scoring(estimator, **options):
    def loss(values):
        system = ju.System(**{name: values[name] for name in "ABCDGHQR"})
        start = {name: values[name] for name in ("x0", "P0") if name in values}
        return score(estimator(system, values["y"], values["u"], **start, **options))

    return jax.jit(jax.value_and_grad(loss))


@pytest.mark.parametrize(
    ("estimator", "options", "shape"),
    [
        (ju.ulise, {}, {}),
        pytest.param(ju.plise, {}, {"varying": "ABCDGHQR"}, marks=pytest.mark.slow),
        pytest.param(
            ju.smooth, {"missing": True}, {"gaps": 0.3, "start": False}, marks=pytest.mark.slow
        ),
        pytest.param(ju.smooth, {"missing": True, "lag": 2}, {"gaps": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_every_argument(estimator, options, shape):
    loss = scoring(estimator, **options)
    for seed in range(6):
        case = random_case(seed, rank=seed % 3, singular=seed > 3, **shape)
        path = moved(case, np.random.default_rng(seed))
        _, gradient = loss(path(0))
        assert all(np.isfinite(part).all() for part in gradient.values())
        direction = {
            name: np.nan_to_num(slope(lambda t, name=name, path=path: path(t)[name]))
            for name in gradient
        }
        expected = slope(lambda t, path=path: loss(path(t))[0])
        assert_close(along(gradient, direction), expected, 1e-6)


@jax.jit
@jax.grad
def likelihood_gradient(values, system, y):
    noisy = system.replace(Q=values["Q"], R=values["R"])
    return ju.log_likelihood(noisy, y, x0=values["x0"], P0=values["P0"])


@pytest.mark.parametrize("case", range(1, 7))
@pytest.mark.parametrize("singular", [False, True])
def test_likelihood_against_the_oracle(case, singular):
    """The paper's H has repeated singular values. A singular Q is moved out of its range too."""
    system, d, _, x0, P0 = ju.examples.fault(case, steps=10)
    rng = np.random.default_rng(case)
    y = ju.simulate(system, jax.random.key(case), d, P0=P0).y
    Q = np.diag([1e-3, 0, 0, 1e-3, 0]) if singular else np.asarray(system.Q)
    values = {"Q": Q, "R": np.asarray(system.R), "x0": x0, "P0": P0}
    direction = {name: 1e-2 * covariance(rng, 5) for name in ("Q", "R", "P0")}
    direction["x0"] = rng.normal(size=5)
    fixed = {name: np.asarray(getattr(system, name)) for name in "ACGH"}

    def oracle(t):
        at = {name: values[name] + t * direction[name] for name in values}
        return blue(y, **fixed, **at).log_likelihood

    found = along(likelihood_gradient(values, system, y), direction)
    assert_close(found, slope(oracle, 1e-4), 1e-6)


@pytest.mark.slow
def test_forward_mode_and_second_order():
    case = random_case(0, singular=True, n=2, l=2, p=1, rank=0, steps=5)
    system = case.system

    def likelihood(t):
        changed = system.replace(Q=system.Q + t[0] * jnp.eye(2), G=system.G + t[1])
        return ju.log_likelihood(changed, case.y, case.u, **case.start)

    second = jax.jit(lambda t, v: jax.jvp(jax.value_and_grad(likelihood), (t,), (v,)))
    at, direction = np.array([0.01, 0.0]), np.array([0.5, 1.0])
    (_, gradient), (forward, curvature) = second(at, direction)
    assert_close(forward, gradient @ direction, 1e-10)
    assert_close(curvature, slope(lambda t: second(at + t * direction, direction)[0][1]), 1e-6)


@pytest.mark.parametrize("method", ["ulise", "smooth"])
@pytest.mark.slow
def test_frozen_gains_keep_the_gradient(method):
    """Also where P0 is the fixed point, whose derivative is not yet at its own."""
    system = ju.System(A=0.9, C=[[1], [1]], H=[[1], [0]], G=0.3, Q=0.02, R=[0.3, 0.5])
    y = np.random.default_rng(0).normal(size=(900, 2))
    limit = ju.ulise(system, y, P0=1).x_std[-1, 0] ** 2
    predicted = 1 / (1 / limit - 1 / 0.5)

    def loss(estimator, at):
        return score(estimator(system.replace(Q=at[0], R=at[2] * system.R, A=at[3]), y, P0=at[1]))

    tuned = jax.jit(jax.grad(functools.partial(loss, getattr(ju, method))))
    reference = jax.jit(jax.jacfwd(functools.partial(loss, functools.partial(plain, method))))
    for P0 in (1.0, float(predicted)):
        at = np.array([0.02, P0, 1, 0.9])
        for found, expected in zip(tuned(at), reference(at), strict=True):
            assert_close(found, expected, 1e-10)


def test_the_score_over_settled_segments():
    """Against the general derivative, which a moving x0 calls for."""
    system = ju.System(A=0.9, C=[[1], [1]], H=[[1], [0]], G=0.3, Q=0.02, R=[0.3, 0.5])
    y = np.random.default_rng(0).normal(size=(2, 13000, 2))

    def likelihood(Q, R, P0, x0):
        return ju.log_likelihood(system.replace(Q=Q, R=R), y, x0=x0, P0=P0) @ np.array([1.0, 2])

    at = system.Q, system.R, np.eye(1), np.ones(1)
    found, expected = (jax.jit(jax.grad(likelihood, range(count)))(*at) for count in (3, 4))
    for pair in zip(found, expected[:3], strict=True):
        assert_close(*pair, 1e-10)


@pytest.mark.slow
def test_prior_parameters():
    case = chain(0, 2, gaps=0.2)
    system = ju.System(**case.matrices | {"G": np.eye(3)[:, 1:], "H": np.zeros((2, 2))})
    system = system.with_priors({0: ju.RandomWalk(0.3), 1: ju.Matern(0.5, 4.0, 2.5)})

    @jax.jit
    @jax.value_and_grad
    def loss(priors):
        changed = eqx.tree_at(lambda system: system.priors, system, priors)
        return score(ju.ulise(changed, case.y, case.u, **case.start))

    leaves, structure = jax.tree.flatten(system.priors)
    expected = [
        slope(lambda t, e=e: loss(structure.unflatten(list(jnp.asarray(leaves + t * e))))[0])
        for e in np.eye(3)
    ]
    assert_close(jax.tree.leaves(loss(system.priors)[1]), expected, 1e-6)


def test_a_failed_model_has_no_gradient():
    system, d, _, x0, P0 = ju.examples.fault(1, steps=10)
    values = {"Q": -np.asarray(system.Q), "R": np.asarray(system.R), "x0": x0, "P0": P0}
    y = ju.simulate(system, jax.random.key(0), d).y
    assert np.isnan(likelihood_gradient(values, system, y)["R"]).any()


CART = ju.System(A=[[1, 0.1], [0, 0.9]], G=[[0], [1]], C=np.eye(2), Q=0.01, R=[0.04, 0.01])


@pytest.mark.slow
def test_the_hessian_of_records_with_their_own_gaps():
    y = np.random.default_rng(0).normal(size=(2, 20, 2)) / 5
    y[0, 5], y[1, 9, 0] = np.nan, np.nan

    def likelihood(factor):
        return ju.log_likelihood(CART.replace(R=factor * CART.R), y, P0=1).sum()

    expected = slope(lambda s: slope(lambda t: likelihood(1 + s + t), 1e-3), 1e-3)
    assert_close(jax.jit(jax.hessian(likelihood))(1.0), expected, 1e-6)


@pytest.mark.slow
def test_a_second_derivative_through_an_iteration_is_refused():
    system, y = CART.with_priors({0: ju.Sparse(0.1)}), np.ones((20, 2))
    gradient = jax.grad(lambda R: ju.log_likelihood(system.replace(R=R), y, P0=1))
    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(lambda R: jax.jvp(gradient, (R,), (R,)), CART.R)


@pytest.mark.slow
def test_it_is_refused_inside_a_scan_too():
    system = CART.with_priors({0: ju.Sparse(0.1)})

    def likelihood(factor):
        noisy = system.replace(R=factor * CART.R)
        return jax.lax.map(lambda y: ju.log_likelihood(noisy, y, P0=1), np.ones((2, 20, 2))).sum()

    with pytest.raises(NotImplementedError, match="no second derivative"):
        jax.eval_shape(jax.hessian(likelihood), 1.0)

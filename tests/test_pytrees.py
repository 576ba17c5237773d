"""Systems and results as JAX sees them: concreteness, optimisers, tree structure and export."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuise as ju
from jaxuise.estimators import arguments
from jaxuise.estimators.estimate import context
from jaxuise.estimators.simulation import Run
from jaxuise.model.augment import augment
from jaxuise.model.validation import is_traced
from jaxuise.montecarlo.result import MonteCarlo
from tests.compilations import compilations

Y = np.random.default_rng(0).normal(size=(6, 1))
TIMES = pd.date_range("2024-03-31", periods=6, freq="h", tz="Europe/Berlin", name="when")


def lag(dt=0.1):
    system = ju.System(A=0.9, G=1, B=1, C=1, Q=0.01, R=0.01, dt=dt)
    return system.with_priors({0: ju.Matern(1, 0.5, 0.5)})


def result(system, y=Y):
    """An estimate with the labels that an estimator would give it."""
    call = arguments.call(system, y, Y, None, None)
    x = jnp.asarray(call.y)
    return ju.Estimate(x, x, x, x, None, None, x, x[0, 0], 0, **context(call, smoothed=False))


def test_what_is_concrete_stays_so_inside_jit_and_grad():
    system, y, one = lag(np.full(6, 0.1)), jnp.ones(6, np.float32), jnp.ones(())

    def function(Q):
        built = ju.System(A=one, G=1, H=np.ones((1, 1)), C=[[1]], Q=Q, R=y)
        replaced = system.replace(Q=Q).with_priors({0: ju.White(1)})
        sampled = ju.discretize(A=-1, G=1, C=1, Q=1, R=Q, dt=0.1)
        call = arguments.call(replaced, y, y, one, one)
        for each in (built, replaced, sampled, call.system):
            assert not is_traced(each.A, each.G, each.C, each.H, each.dt, each.priors)
        assert not is_traced(built.R, call.y, call.u, call.start)
        return replaced.Q.sum()

    assert jax.jit(jax.grad(function))(2.0) == jax.grad(function)(2.0) == 1


def test_building_and_checking_compile_nothing():
    y, one = jax.device_put((np.ones(13, np.float32), np.ones((), np.int32)))
    with compilations() as compiled:
        system = ju.discretize(A=one, G=1, B=one, C=1, Q=one, R=y, dt=y)
        system = system.replace(Q=y).with_priors({0: ju.Matern(one, 2)})
        arguments.call(system, y, y, one, one)
        arguments.sample(system, one, [one], None)
    assert not compiled


def decay(system):
    """Of the prior's state over a step, which is exp(-dt / timescale)."""
    return augment(system).matrices.A[..., 1, 1].sum()


@pytest.mark.parametrize("dt", [0.1, np.array([0.1, 0.3])])
@pytest.mark.parametrize("optimizer", [optax.adam(0.01), optax.adamw(0.01, weight_decay=1)])
def test_an_optimiser_never_moves_dt(dt, optimizer):
    @jax.jit
    def step(system, state):
        updates, state = optimizer.update(jax.grad(decay)(system), state, system)
        return optax.apply_updates(system, updates), state

    system = lag(dt)
    state = optimizer.init(system)
    for _ in range(5):
        system, state = step(system, state)
    assert_allclose(system.dt, dt, rtol=1e-14)
    assert system.priors[0].timescale < 0.46


def test_dt_is_still_a_number_to_differentiate_stack_and_change():
    assert jax.grad(lambda dt: decay(lag(dt)))(0.1) == pytest.approx(-2 * np.exp(-0.2))
    stack = jax.tree.map(lambda *leaves: jnp.array(leaves), lag(0.1), lag(0.2))
    assert_allclose(jax.vmap(decay)(stack), np.exp([-0.2, -0.4]))
    assert eqx.tree_at(lambda system: system.dt, lag(), 0.3).dt == 0.3


@pytest.mark.parametrize("dt", [0.1, 1 / 3, 1 / 44100, 0.0123])
def test_the_time_index_survives_jit_in_float32(dt, float32):
    for estimate in (result(lag(dt)), jax.jit(result)(lag(dt))):
        assert_array_equal(estimate.to_pandas().index, dt * np.arange(6))


def test_equal_labels_give_equal_structure():
    def structure(index):
        return jax.tree.structure(result(lag(None), pd.DataFrame(Y, index)))

    estimate = result(lag(None), pd.DataFrame(Y, TIMES))
    assert jax.tree.structure(pickle.loads(pickle.dumps(estimate))) == structure(TIMES.copy())
    for other in (TIMES.shift(1), TIMES.rename("then"), TIMES.tz_convert("UTC")):
        assert structure(other) != structure(TIMES)
    system = ju.discretize(A=-1, C=1, Q=1, R=1, dt=0.1)
    for other in (pickle.loads(pickle.dumps(system)), ju.System(A=1, C=1, Q=1, R=1, dt=2)):
        assert jax.tree.structure(other) == jax.tree.structure(system)


def through_export(tree):
    exported = jax.export.export(jax.jit(lambda tree: tree))(tree)
    return jax.export.deserialize(exported.serialize()).call(tree)


def test_export_serialises_systems_priors_and_studies():
    system = ju.System(A=1, G=[[1, 1, 1]], C=pd.DataFrame({"level": [1]}), Q=1, R=1, dt=0.1)
    system = system.with_priors({0: ju.White(1), 1: ju.RandomWalk(2), 2: ju.Matern(3, 4, 2.5)})
    study = MonteCarlo(*np.arange(18.0), runs=5, states=("level",), inputs=())
    tree = system, study, Run(jnp.ones(2), jnp.zeros(3)), result(lag(), Y + 1)
    found = through_export(tree)
    assert jax.tree.structure(found) == jax.tree.structure(tree)
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(tree), strict=True):
        assert_array_equal(new, old)


@pytest.mark.parametrize(
    "index",
    [
        TIMES,
        TIMES - TIMES[0],
        pd.RangeIndex(6),
        pd.Index(list("abcdef")),
        pd.period_range("2024-03", periods=6, freq="M"),
        pd.MultiIndex.from_product([["a"], np.arange(6) / 3], names=["run", "time"]),
    ],
)
def test_export_keeps_the_index(index):
    found = through_export(result(lag(None), pd.DataFrame(Y, index))).to_pandas().index
    assert found.equals(index) and (found.names, found.dtype) == (index.names, index.dtype)

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuise as ju
from tests.systems import assert_close, random_case

pytestmark = pytest.mark.filterwarnings("ignore:.*is diverging")


def stepped(systems, state, y, u):
    updates = []
    for system, row, control in zip(systems, y, u, strict=True):
        state, update = ju.online.step(system, state, row, control, full_cov=True)
        updates.append(update)
    return state, jax.tree.map(lambda *rows: np.array(rows), *updates)


def assert_equals_batch(system, state, updates, batch):
    for name in ("x", "x_std", "x_cov"):
        assert_close(getattr(updates, name), getattr(batch, name), 1e-9)
    for name in ("d", "d_std", "d_cov"):
        assert_close(getattr(updates, name)[1:], getattr(batch, name)[:-1], 1e-9)
    assert np.isnan(updates.d[0]).all()
    np.testing.assert_array_equal(updates.d_step, np.arange(len(batch.x)) - 1)
    assert_close(updates.log_likelihood.sum(), batch.log_likelihood, 1e-9)
    assert_close(ju.online.latest(system, state), (batch.d[-1], batch.d_std[-1]), 1e-9)


@pytest.mark.parametrize("start", [True, False])
def test_equals_the_batch_filter_with_gaps_and_per_step_matrices(start):
    for seed in range(4):
        case = random_case(seed, rank=None, varying="ABCDGHQR", gaps=0.3, start=start)
        batch = case.run(ju.ulise, full_cov=True)
        each = [ju.System(**{name: M[k] for name, M in case.matrices.items()}) for k in range(8)]
        for systems in (each, [case.system] * 8):
            state = ju.online.init(systems[0], **case.start)
            assert_equals_batch(systems[0], *stepped(systems, state, case.y, case.u), batch)


def test_priors_across_a_save_and_resume(tmp_path):
    case = random_case(0, gaps=0.2)
    system = case.system.with_priors({0: ju.RandomWalk(0.1)})
    state, early = stepped(
        [system] * 3, ju.online.init(system, **case.start), case.y[:3], case.u[:3]
    )
    eqx.tree_serialise_leaves(tmp_path / "state.eqx", state)
    state = eqx.tree_deserialise_leaves(tmp_path / "state.eqx", ju.online.init(system))
    state, late = stepped([system] * 5, state, case.y[3:], case.u[3:])
    updates = jax.tree.map(lambda *parts: np.concatenate(parts), early, late)
    batch = ju.ulise(system, case.y, case.u, **case.start, full_cov=True)
    assert_equals_batch(system, state, updates, batch)


SMALL = {"A": 0.9, "B": 1, "G": 0.5, "C": [[1], [1]], "H": [[1], [0]], "Q": 0.1, "R": [0.2, 0.3]}


def test_a_state_saved_by_the_first_release_resumes():
    """The numbers are those after y[0] = (1, 2) and u[0] = 0.5, from P0 = 0.3."""
    root = [0.15**0.5, 0, -(0.15**0.5), 0.2**0.5]
    numbers = [1, 0, *root, 0.15, -0.15, -0.15, 0.35, 0, 0, 0, 0, 0.9, 1, 0.5, 0.1, 0.5, 1]
    system, y, u = ju.System(**SMALL), np.array([[1.0, 2], [3, 1]]), np.array([0.5, 0])
    state = ju.online.State(jnp.int32(1), jnp.array(numbers))
    _, update = ju.online.step(system, state, y[1], u[1])
    batch = ju.ulise(system, y, u, P0=0.3)
    assert_close(
        [update.x, update.x_std, update.d], [batch.x[1], batch.x_std[1], batch.d[0]], 1e-12
    )


@pytest.mark.slow
def test_closed_loop_in_scan_with_vmap_and_grad():
    system = ju.System(**SMALL)
    y = np.random.default_rng(0).normal(size=(12, 2))
    y[4, 1] = np.nan

    def loop(R):
        tuned = system.replace(R=R)

        def control(carry, row):
            state, update = ju.online.step(tuned, carry[0], row, previous_u=carry[1])
            u = -0.5 * update.x
            return (state, u), (update, u)

        _, (updates, u) = jax.lax.scan(control, (ju.online.init(tuned, P0=1), jnp.zeros(1)), y)
        return updates.log_likelihood.sum() + updates.x_std.sum(), u

    def batch(R, u):
        estimate = ju.ulise(system.replace(R=R), y, u, P0=1)
        return estimate.log_likelihood + estimate.x_std.sum()

    R = np.array([[0.2, 0.3], [0.2, 0.3 + 1e-6], [0.2, 0.3 - 1e-6]])
    (values, u), gradients = jax.jit(jax.vmap(jax.value_and_grad(loop, has_aux=True)))(R)
    assert_close(values[0], batch(R[0], u[0]), 1e-10)
    assert_close(gradients[0, 1], (values[1] - values[2]) / 2e-6, 1e-6)


def test_a_bad_sample_raises_and_loses_nothing():
    system = ju.System(**SMALL)
    state = ju.online.init(system, P0=1)
    for y, u, cause in [
        ([1, np.inf], 0, r"y\[1\] is inf"),
        ([1, 2], np.nan, "u is nan"),
        ([1, 2, 3], 0, r"y has shape \(3,\)"),
        ([1, 2], None, "u is missing"),
    ]:
        with pytest.raises(ju.DataError, match=cause):
            ju.online.step(system, state, y, u)
    state, update = ju.online.step(system, state, [1, 2], previous_u=0)
    assert update.ok
    with pytest.raises(ju.DataError, match="known input is missing"):
        ju.online.step(system, state, [1, 2], 0)
    _, update = jax.jit(ju.online.step)(system, state, np.array([1, np.inf]), 0.0)
    assert update.status == ju.Status.BAD_DATA and np.isnan(update.x).all()
    with pytest.raises(ju.ModelError, match="not made by init"):
        ju.online.step(system.with_priors({0: ju.Matern(1, 1)}), state, [1, 2], 0)

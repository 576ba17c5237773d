"""What the first release saved and answered is still good."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxuise as ju
from tests.released import FOLDER, PROBLEMS, SAVED_AFTER, STEPS, problem
from tests.systems import assert_close


@pytest.fixture(scope="module")
def results():
    return dict(np.load(FOLDER / "results.npz"))


@pytest.mark.parametrize("method", ["ulise", "plise", "smooth"])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_estimates_are_the_same(results, name, method):
    system, y, u, start = problem(name)
    found = getattr(ju, method)(system, y, u, **start)
    for field in ("x", "x_std", "d", "d_std", "log_likelihood"):
        assert_close(getattr(found, field), results[f"{name} {method} {field}"], 1e-12)
    innovation = results[f"{name} {method} innovation"]
    np.testing.assert_array_equal(np.isnan(found.innovation), np.isnan(innovation))
    assert_close(*(np.nansum(each[1:] ** 2, 1) for each in (found.innovation, innovation)), 1e-12)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_saved_state_resumes(results, name):
    system, y, u, _ = problem(name)
    x, x_std, d, d_std = (
        results[f"{name} ulise {field}"] for field in ("x", "x_std", "d", "d_std")
    )
    for saved in SAVED_AFTER:
        state = eqx.tree_deserialise_leaves(FOLDER / f"{name}-{saved}.eqx", ju.online.init(system))
        for k in range(saved, STEPS):
            state, update = ju.online.step(system, state, y[k], u[k])
            assert_close([update.x, update.x_std], [x[k], x_std[k]], 1e-11)
            if k:
                assert_close([update.d, update.d_std], [d[k - 1], d_std[k - 1]], 1e-11)


def test_a_key_draws_the_same_record(results):
    system, _, u, start = problem("given")
    run = ju.simulate(system, jax.random.key(7), np.ones((STEPS, 3)), u, **start, runs=2)
    assert_close(run.x, results["simulated x"], 1e-6)  # the noise is drawn in float32
    assert_close(run.y, results["simulated y"], 1e-6)

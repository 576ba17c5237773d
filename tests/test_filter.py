"""`online.Filter` against the batch filter, which shares none of its bookkeeping."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuise as ju
from tests.systems import assert_close, random_case
from tests.test_online import SMALL

pytestmark = pytest.mark.filterwarnings("ignore:.*is diverging")


def run(running, y, u=None, systems=None, **options):
    blank = [None] * len(y)
    rows = zip(y, blank if u is None else u, systems or blank, strict=True)
    updates = [running.step(y, u, system=system, **options) for y, u, system in rows]
    return jax.tree.map(lambda *rows: np.array(rows), *updates)


def assert_equals_batch(running, updates, batch, tolerance=1e-9):
    for end in ("", "_std") if updates.x_cov is None else ("", "_std", "_cov"):
        assert_close(getattr(updates, "x" + end), getattr(batch, "x" + end), tolerance)
        assert_close(getattr(updates, "d" + end)[1:], getattr(batch, "d" + end)[:-1], tolerance)
    assert np.isnan(updates.d[0]).all()
    np.testing.assert_array_equal(updates.d_step, np.arange(len(batch.x)) - 1)
    squares = (np.nansum(each.innovation**2, 1)[1:] for each in (updates, batch))
    assert_close(*squares, tolerance)
    assert_close(updates.log_likelihood.sum(), batch.log_likelihood, tolerance)
    assert_close(running.latest(), (batch.d[-1], batch.d_std[-1]), tolerance)


@pytest.mark.parametrize("start", [True, False])
@pytest.mark.parametrize(
    "priors", [{}, {0: ju.RandomWalk(0.1)}, {0: ju.Matern(1, 3), 1: ju.RandomWalk(0.1)}]
)
def test_equals_the_batch_filter_with_gaps_and_a_changing_system(start, priors):
    for seed, varying in enumerate(["", "A", "R", "ABCDGHQR"]):
        rank = None if "H" in varying else 1
        case = random_case(seed, rank=rank, varying=varying, gaps=0.3, start=start, steps=20)
        system = case.system.with_priors(priors)
        batch = ju.ulise(system, case.y, case.u, **case.start, full_cov=True)
        rows = [
            {n: M[k] if M.ndim == 3 else M for n, M in case.matrices.items()} for k in range(20)
        ]
        each = [ju.System(**row).with_priors(priors) for row in rows]
        for first, systems in ((system, None), (each[0], each)):
            running = ju.online.Filter(first, **case.start)
            assert_equals_batch(
                running, run(running, case.y, case.u, systems, full_cov=True), batch
            )


@pytest.mark.parametrize("period", [1, 7, 90])
def test_gains_that_settle_or_recur_are_worked_out_once(period):
    case = random_case(0, steps=900)
    case.y[np.arange(900) % period == 1, 0] = np.nan
    running = ju.online.Filter(case.system, **case.start)
    assert_equals_batch(running, run(running, case.y, case.u), case.run(ju.ulise), 1e-11)
    assert len(running._inner.book.moves) < 200


def test_a_slowly_settling_filter_is_not_frozen_early():
    system = ju.System(A=np.eye(2), C=[[1, -1]], Q=1e-6, R=1)
    y = np.random.default_rng(0).normal(size=(400, 1))
    y[100:200] = np.nan
    running = ju.online.Filter(system, P0=1e10)
    assert_equals_batch(running, run(running, y), ju.ulise(system, y, P0=1e10), 1e-8)


def test_goes_to_and_from_a_state_and_is_copied_and_pickled():
    case = random_case(0, gaps=0.3, start=False)
    system = case.system.with_priors({0: ju.RandomWalk(0.1)})
    batch, running = ju.ulise(system, case.y, case.u), ju.online.Filter(system)
    state = ju.online.init(system)
    for k in range(8):
        twins = [
            copy.copy(running),
            copy.deepcopy(running),
            pickle.loads(pickle.dumps(running)),
            ju.online.Filter(system, state=running.state),
            ju.online.Filter(system, state=state),
        ]
        for twin in twins:
            assert_close(run(twin, case.y[k:], case.u[k:]).x, batch.x[k:], 1e-9)
        state, update = ju.online.step(system, running.state, case.y[k], case.u[k], full_cov=True)
        own = running.step(case.y[k], case.u[k], full_cov=True)
        assert all(isinstance(part, np.ndarray | np.generic) for part in own)
        for found, expected in zip(own, update, strict=True):
            assert_close(found, expected, 1e-9)
    assert own.outliers is own.mode_probability is update.outliers is None


def test_previous_u_and_arrays_that_the_caller_writes_to():
    system, rng = ju.System(**SMALL), np.random.default_rng(0)
    y, u = rng.normal(size=(80, 2)), rng.normal(size=(80, 1))
    batch, buffer = ju.ulise(system, y, u, P0=1), np.zeros(1)
    early, late = ju.online.Filter(system, P0=1), ju.online.Filter(system, P0=1)
    for k in range(80):
        buffer[:] = u[k]
        for update in (early.step(y[k], buffer), late.step(list(y[k]), previous_u=u[k - 1, 0])):
            assert_close([update.x, update.x_std], [batch.x[k], batch.x_std[k]], 1e-11)
            update.x[:], update.d[:] = 0, 0
            assert not update.x_std.flags.writeable


def test_a_bad_sample_or_system_raises_and_loses_nothing():
    system = ju.System(**SMALL)
    running = ju.online.Filter(system, P0=1)
    running.step([1, 2], 0.5)
    before = running.state
    for y, u, other, cause in [
        ([1, np.inf], 0, None, r"y\[1\] is inf"),
        ([1, 2], np.nan, None, "u is nan"),
        ([1, 2, 3], 0, None, r"y has shape \(3,\)"),
        ([1, 2], None, None, "u is missing"),
        (None, 0, None, "y is None"),
        ([1, np.inf], 0, system.replace(A=0.5), "is inf"),
        ([1, 2], 0, system.with_priors({0: ju.White(1)}), "differs from the filter's"),
        ([1, 2], 0, system.with_bounds({0: (0, 1)}), "Use smooth"),
        ([1, 2], 0, "plant", "must be a System"),
    ]:
        with pytest.raises(ju.JaxuiseError, match=cause):
            running.step(y, u, system=other)
    with pytest.raises(ju.JaxuiseError, match="cannot be traced"):
        jax.jit(running.step)(np.ones(2), 0.0)
    np.testing.assert_array_equal(running.state.numbers, before.numbers)
    assert running.system is system and running.state.step == 1
    assert running.step([1, 2], previous_u=0).ok
    with pytest.raises(ju.DataError, match="known input is missing"):
        running.step([1, 2], 0)


def test_a_time_axis_that_ends_and_a_reading_without_a_variance():
    running = ju.online.Filter(ju.System(A=1, C=1, Q=1, R=[[1], [np.nan]]))
    running.step(1.0)
    with pytest.raises(ju.DataError, match="is NaN, but y has a reading"):
        running.step(1.0)
    assert running.step(np.nan).x_std == pytest.approx(2**0.5)
    with pytest.raises(ju.DataError, match="time axis of 2 steps"):
        running.step(1.0)


def test_divergence_is_reported():
    system = ju.System(A=0.1, G=1, C=-1, H=1, Q=0.01, R=0.01)
    with pytest.warns(ju.EstimationWarning, match="diverging"):
        updates = run(ju.online.Filter(system, P0=1), np.ones((12, 1)))
    assert updates.status[-1] == ju.Status.DIVERGING


@pytest.mark.parametrize("begin", [ju.online.init, ju.online.Filter])
def test_what_needs_the_whole_record_is_refused(begin):
    system = ju.System(**SMALL)
    heavy = [system.with_priors({0: prior}) for prior in (ju.Sparse(1), ju.Jumps(1))]
    for refused in (*heavy, system.with_bounds({0: (0, None)})):
        with pytest.raises(ju.ModelError, match="Use smooth"):
            begin(refused)
        with pytest.raises(ju.ModelError, match="Use smooth"):
            ju.online.step(refused, ju.online.init(system), [1, 2], 0)


@pytest.mark.slow
def test_a_nonlinear_and_a_switched_system():
    names = {"states": ["x"], "outputs": ["y"]}
    curved = ju.NonlinearSystem(
        f=lambda x, u, d: 0.9 * jnp.sin(x), h=lambda x, u, d: x, Q=0.1, R=0.1, **names
    )
    modes = {name: ju.System(A=0.9, C=1, Q=Q, R=0.1) for name, Q in (("calm", 0.01), ("rough", 1))}
    y, start = np.random.default_rng(0).normal(size=(6, 1)), {"x0": [0.0], "P0": 1}
    for system in (curved.with_outliers(), ju.Switched(modes, stay=0.9)):
        running, batch = ju.online.Filter(system, **start), ju.ulise(system, y, **start)
        early = run(running, y[:3])
        with pytest.raises(ju.DataError):
            running.step([np.inf])
        late = run(ju.online.Filter(system, state=copy.copy(running).state), y[3:])
        updates = jax.tree.map(lambda *parts: np.concatenate(parts), early, late)
        assert isinstance(running.step(y[3]).x, np.ndarray)
        assert_close(updates.x, batch.x, 1e-9)
        for name in ("outliers", "mode_probability"):
            found, expected = getattr(updates, name), getattr(batch, name)
            assert found is expected is None or np.allclose(found, expected)

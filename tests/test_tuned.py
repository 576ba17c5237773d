"""Frozen gains, blocks and segments against the plain recursion and the oracle."""

import functools

import jax
import numpy as np
import pytest

import jaxuise as ju
from jaxuise.engine import cycles, device, host, means, stretches, threads
from tests.blue import blue
from tests.compilations import compilations
from tests.systems import assert_close, assert_matches, assert_same, plain, random_case

SEGMENT = 40


@pytest.fixture(autouse=True, scope="module")
def short_segments():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(device, "_LONGEST", SEGMENT)
        jax.clear_caches()
        yield
    jax.clear_caches()


def record(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def both(method, system, y, u=None, **options):
    tuned = getattr(ju, method)(system, y, u, **options)
    assert tuned.ok
    assert_same(tuned, plain(method, system, y, u, **options), 1e-11)
    return tuned


@pytest.mark.parametrize(
    ("method", "options"),
    [("plise", {}), ("smooth", {}), pytest.param("smooth", {"lag": 3}, marks=pytest.mark.slow)],
)
def test_segments_in_jax_and_compiled_pieces_match_the_host(method, options, monkeypatch):
    system = ju.examples.fault(3).system.replace(B=record(5, 1))
    y, u, estimator = record(2, 8 * SEGMENT + 3, 5), record(8 * SEGMENT + 3, 1), getattr(ju, method)
    y[:, 170, 0] = y[:, 172] = np.nan
    monkeypatch.setattr(host, "_PRICE", np.inf)
    expected = estimator(system, y, u, **options)
    assert_same(jax.jit(lambda u: estimator(system, y, u, **options))(u), expected, 1e-11)
    monkeypatch.setattr(host, "_PRICE", 0)
    monkeypatch.setattr(host, "_PIECE", 64)
    monkeypatch.setattr(host, "_KEPT", 0)
    assert_same(estimator(system, y, u, **options), expected, 1e-11)


def test_a_plain_call_compiles_nothing_at_any_length():
    system = ju.examples.fault(5).system.with_priors({0: ju.Matern(1, 5)})
    with compilations() as compiled:
        found = [ju.smooth(system, record(steps, 5)) for steps in (300, 1234)]
    assert not compiled and all(each.ok for each in found)


# One step, n steps, and many, of which the last do or do not fill a block.
@pytest.mark.parametrize("steps", [1, 5, 240, 241])
def test_lengths(steps):
    both("ulise", ju.examples.fault(3).system, record(steps, 5), P0=1.0)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, SEGMENT + 8, SEGMENT + 9, 241])
@pytest.mark.parametrize("estimator", [ju.ulise, ju.smooth])
def test_lengths_at_the_edges_of_jaxs_segments(estimator, steps):
    run = functools.partial(estimator, ju.examples.fault(3).system, P0=1.0)
    assert_same(jax.jit(run)(record(steps, 5)), run(record(steps, 5)), 1e-11)


@pytest.mark.parametrize(
    ("method", "options"), [("plise", {}), ("smooth", {}), ("smooth", {"lag": 3})]
)
def test_batches_with_known_inputs(method, options):
    system = ju.examples.fault(3).system.replace(B=record(5, 2), D=record(5, 2, seed=1))
    y, u = record(3, 330, 5), record(330, 2)
    both(method, system, y, u, x0=record(3, 5), P0=1.0, **options)


def test_segments_match_the_oracle():
    case = random_case(1, steps=2 * SEGMENT + 11, gaps=0.1)
    assert_matches(case.run(ju.smooth, full_cov=True), case.oracle(blue), 1e-7)


@pytest.mark.parametrize("method", ["ulise", "smooth"])
def test_gains_settle_again_between_gaps(method):
    y = record(600, 5)
    y[[200, 201, 399], [0, 3, 2]] = y[400] = np.nan
    both(method, ju.examples.fault(3).system, y)


def test_gains_that_never_settle():
    y = record(300, 1)
    estimate = ju.ulise(ju.System(A=[[1.0]], C=[[1.0]], Q=0.0, R=4.0), y)
    count = np.arange(1, 301)[:, None]
    assert_close(estimate.x, y.cumsum(0) / count, 1e-12)
    assert_close(estimate.x_std, 2 / np.sqrt(count), 1e-12)


@pytest.mark.parametrize("estimator", [ju.ulise, pytest.param(ju.smooth, marks=pytest.mark.slow)])
def test_parallel_means(estimator):
    system, y = ju.examples.fault(3).system, record(2, 250, 5)
    found, expected = (estimator(system, y, P0=1.0, parallel=choice) for choice in (True, False))
    assert_same(found, expected, 1e-11)


def test_many_states():
    case = random_case(0, n=40, l=8, p=3, m=0, steps=200)
    both("ulise", case.system, case.y, **case.start)


def test_memory_is_that_of_the_outputs():
    steps, case = 10**6, random_case(0, n=10, m=0)
    y = jax.ShapeDtypeStruct((steps, 4), np.float64)
    call = jax.jit(lambda y: ju.ulise(case.system, y, **case.start))
    used = call.lower(y).compile().memory_analysis()
    assert used.output_size_in_bytes < 8 * steps * (2 * 10 + 2 * 2 + 2) * 1.01
    assert used.temp_size_in_bytes < 0.1 * used.output_size_in_bytes


def test_a_result_that_is_not_used_takes_no_memory():
    case, y = random_case(0, n=10, m=0), jax.ShapeDtypeStruct((10**6, 4), np.float64)
    call = jax.jit(lambda y: ju.ulise(case.system, y, **case.start).d)
    used = call.lower(y).compile().memory_analysis()
    assert used.temp_size_in_bytes < 0.5 * used.output_size_in_bytes


@pytest.mark.parametrize("forgets", [True, False])
def test_stretches_on_several_cores_join_up(forgets, monkeypatch):
    """A filter that has not forgotten its guess by the seam is run again."""
    constant = ju.System(A=1, C=np.ones((5, 1)), Q=0, R=1)
    system, y = ju.examples.fault(3).system if forgets else constant, record(2, 1600, 5)
    y[:, record(1600, 5) > 1.7] = np.nan
    monkeypatch.setattr(threads, "cores", lambda: 1)
    monkeypatch.setattr(stretches, "_SHORTEST", 400)
    monkeypatch.setattr(stretches, "_OVERLAP", 128)
    expected, agree, verdicts = ju.ulise(system, y), stretches._agree, []
    monkeypatch.setattr(threads, "cores", lambda: 3)
    monkeypatch.setattr(
        stretches, "_agree", lambda *two: verdicts.append(agree(*two)) or verdicts[-1]
    )
    assert_same(ju.ulise(system, y), expected, 1e-11)
    assert verdicts == [forgets] * 2


@pytest.mark.parametrize("shape", [(9000,), (70, 300)])
def test_settled_rows_are_written_in_tiles(shape, float32):
    system, y = ju.examples.fault(3).system, record(*shape, 5).astype(np.float32)
    found = ju.ulise(system, y, P0=1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(means, "_CACHED", 10**9)
        assert_same(found, ju.ulise(system, y, P0=1), 1e-6)
    last = (-1,) * (len(shape) - 1)
    assert_close(found.x[last][:300], plain("ulise", system, y[last][:300], None, P0=1).x, 1e-5)


@pytest.mark.parametrize("method, every", [("ulise", 10), ("plise", 3), ("ulise", 40)])
def test_gains_settle_into_the_cycle_of_a_slower_sensor(method, every, monkeypatch):
    system, y = ju.examples.fault(3).system.replace(B=record(5, 1)), record(2, 1003, 5)
    y[:, np.arange(1003) % every != 0, 4] = y[:, 700] = np.nan
    monkeypatch.setattr(host, "_PRICE", np.inf)
    settled, found = cycles.settled, []
    monkeypatch.setattr(cycles, "settled", lambda *a: found.append(settled(*a)) or found[-1])
    both(method, system, y, record(1003, 1))
    assert any(each is not None for each in found)

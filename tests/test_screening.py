"""Causal outliers and angles, against the truth and against the same record without them."""

import functools

import jax
import numpy as np
import pytest

import jaxuise as ju
from jaxuise.estimators import sifting
from tests.systems import assert_close, random_case
from tests.test_filter import assert_equals_batch, run

CAUSAL = [ju.ulise, ju.plise, functools.partial(ju.smooth, lag=3)]
CART = {"A": [[1, 0.1], [0, 1]], "G": [[0.005], [0.1]], "C": np.eye(2), "Q": 1e-6, "dt": 0.1}


@pytest.fixture(autouse=True)
def nothing_spent():
    sifting._spent.clear()


def drawn(system, d, seed=0, x0=None):
    """The states and the outputs, never wrapped."""
    A, G, C, H, Q, R = (np.asarray(getattr(system, M), float) for M in "AGCHQR")
    rng, d = np.random.default_rng(seed), np.reshape(d, (len(d), -1))
    x = [np.zeros(len(A)) if x0 is None else np.array(x0, float)]
    for push in d[:-1] @ G.T + rng.multivariate_normal(np.zeros(len(A)), Q, len(d) - 1):
        x.append(A @ x[-1] + push)
    return np.array(x), x @ C.T + d @ H.T + rng.multivariate_normal(np.zeros(len(C)), R, len(d))


def rms(error):
    return np.sqrt(np.nanmean(np.square(error), axis=0))


def cart(steps, R=(0.01, 0.04)):
    system = ju.System(**CART, R=R).with_priors({0: ju.RandomWalk(0.03)})
    push = np.cumsum(np.random.default_rng(1).normal(0, 0.03, steps))
    return system, push, *drawn(system, push)


def gauges(count, prior):
    system = ju.System(A=1, G=1, C=np.ones((count, 1)), Q=1e-4, R=0.01)
    return system.with_priors({0: prior})


@pytest.mark.parametrize("R", [(0.01, 0.04), (1e-10, 1e-9), (1e-10, 1.0)])
def test_clean_data_cost_little_and_keep_honest_bands(R):
    system, _, x, y = cart(1500, R)
    plain, robust = (ju.ulise(s, y, P0=0) for s in (system, system.with_outliers()))
    assert (rms(robust.x - x) < 1.05 * rms(plain.x - x)).all()
    assert rms((robust.x - x)[1:] / robust.x_std[1:]) == pytest.approx(1, abs=0.12)
    assert plain.outliers is None and robust.outliers.mean() < 0.005


@pytest.mark.parametrize("estimator", CAUSAL)
def test_wild_readings_are_marked_and_count_as_little_as_gaps(estimator):
    system, _, x, y = cart(300)
    wild = np.zeros(y.shape, bool)
    wild[[50, 100, 101, 150, 200, 200], [0, 1, 1, 0, 0, 1]] = True
    y[wild], y[20:25, 0] = y[wild] + [3, -9, -9, 9.9e37, -9999, -9999], np.nan
    found = estimator(system.with_outliers(), y)
    ideal = estimator(system, np.where(wild, np.nan, y))
    assert found.ok and found.outliers[wild].all() and found.outliers.sum() <= wild.sum() + 2
    assert (rms((found.x - x)[5:]) < 1.05 * rms((ideal.x - x)[5:])).all()
    assert not estimator(system.with_outliers("y2"), y).outliers[:, 0].any()


@pytest.mark.parametrize("size", [1, 30, 1000])
def test_a_real_step_is_followed(size):
    system, push, _, _ = cart(200)
    push[100:] += size
    x, y = drawn(system, push)
    found = ju.ulise(system.with_outliers(), y)
    assert found.outliers[115:].mean() < 0.02
    assert (abs(found.d[180:, 0] - push[180:]) < 4 * found.d_std[180:, 0] + 0.01 * size).all()


@pytest.mark.parametrize("prior", [None, ju.White(0.02)])
def test_a_lasting_liar_stays_out_while_the_level_jumps(prior):
    system = gauges(3, prior)
    x, y = drawn(system, 10.0 * (np.arange(200) == 99))
    y[50:150, 1] += 3
    found = ju.ulise(system.with_outliers(), y)
    settled = np.r_[50:100, 120:150]
    np.testing.assert_array_equal(found.outliers[settled].mean(0).round(1), [0, 1, 0])
    assert abs(found.x - x)[settled].max() < 0.3


def test_two_sensors_that_disagree_widen_the_band():
    system = gauges(2, None).with_outliers()
    found = ju.ulise(system, [[0, 0], [0, 5], [5, 0]])
    assert found.outliers[1:].all() and (abs(found.x) < 2.5 * found.x_std).all()


def test_each_run_of_a_batch_is_screened_alone():
    system, _, _, y = cart(30)
    y = np.stack([y, y, y])
    y[1, 10, 0], y[2, 20, 1], y[2, 5] = 50, 50, np.nan
    batch = ju.ulise(system.with_outliers(), y, P0=1, full_cov=True)
    for i in range(3):
        alone = ju.ulise(system.with_outliers(), y[i], P0=1, full_cov=True)
        for name in ("x", "x_std", "d", "d_cov", "outliers", "log_likelihood"):
            np.testing.assert_array_equal(getattr(batch, name)[i], getattr(alone, name))


def wrapped(angle):
    return np.angle(np.exp(1j * np.asarray(angle, float)))


def turning(kind):
    """A system, and its input and start. Outputs named after compasses are angles."""
    wheel = {"A": [[1, 1], [0, 1]], "G": [[0.5], [1]], "Q": 1e-6, "states": ["heading", "rate"]}
    rng = np.random.default_rng(0)
    if kind == "a prior":
        system = ju.System(**wheel, C=[[1, 0]], R=1e-3, outputs=["compass"])
        return system.with_priors({0: ju.RandomWalk(1e-3)}), np.full(150, 0.01), [3, 1.2]
    if kind == "a gyro":  # faster than a turn a step, and with jumps
        system = ju.System(**wheel, C=np.eye(2), R=1e-3, outputs=["compass", "gyro"])
        return system, rng.normal(0, 5, 150), [3, 20]
    names = {"states": ["heading"], "outputs": ["compass", "compass 2"]}
    return (
        ju.System(A=1, G=1, C=[[1], [1]], Q=1e-6, R=1e-2, **names),
        rng.uniform(-2.5, 2.5, 150),
        [3.14],
    )


def with_angles(system, y):
    angles = np.array([name.startswith("compass") for name in system.outputs])
    names = ["heading", *np.array(system.outputs)[angles]]
    return system.replace(angles=list(map(str, names))), np.where(angles, wrapped(y), y)


def assert_same_but_for_turns(found, expected, tolerance):
    assert found.ok and np.nanmax(abs(found.x[..., 0])) <= np.pi + 1e-6
    np.testing.assert_array_equal(np.isnan(found.x), np.isnan(expected.x))
    assert np.nanmax(abs(wrapped(found.x[..., 0] - np.asarray(expected.x)[..., 0]))) < tolerance
    assert_close(found.x[..., 1:], expected.x[..., 1:], tolerance)
    assert_close(found.d, expected.d, tolerance)
    assert_close(found.log_likelihood, expected.log_likelihood, tolerance)


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("kind", ["a prior", "a gyro", "two compasses"])
def test_wrapped_readings_give_what_unwrapped_ones_do(kind, known):
    system, d, x0 = turning(kind)
    _, y = drawn(system, d, x0=x0)
    y[1], y[40:48], y[60:70, 0] = np.nan, np.nan, np.nan
    start, (circular, read) = {"x0": x0, "P0": 0.01} if known else {}, with_angles(system, y)
    for estimator in (*CAUSAL, ju.smooth):
        found = estimator(circular, read, **start)
        assert_same_but_for_turns(found, estimator(system, y, **start), 1e-8)
    assert_close(ju.log_likelihood(circular, read, **start), found.log_likelihood, 1e-9)
    running = ju.online.Filter(circular, **start)
    assert_equals_batch(running, run(running, read), ju.ulise(circular, read, **start))


def test_many_turns_cost_float32_no_digits():
    system, d, x0 = turning("a gyro")
    system = system.replace(R=1e-8, Q=1e-10)
    x, y = drawn(system, 0 * np.tile(d, 8), x0=x0)
    with jax.enable_x64(False):
        circular, read = with_angles(system.replace(), y)
        found = ju.ulise(circular, read)
    assert found.ok and found.x.dtype == np.float32
    assert rms(wrapped(found.x[:, 0] - x[:, 0]) / found.x_std[:, 0]) == pytest.approx(1, abs=0.15)


def test_jumps_do_not_slip_a_turn():
    system = ju.System(A=1, G=1, C=1, Q=1e-8, R=1e-3).with_priors({0: ju.Jumps(1e-4)})
    _, y = drawn(system, np.repeat([0, 1, -1], 12))
    y[18:22] = np.nan
    found = ju.smooth(system.replace(angles=["x1", "y1"]), wrapped(y))
    assert_same_but_for_turns(found, ju.smooth(system, y), 1e-4)


def both(steps=40):
    system, d, x0 = turning("a gyro")
    system = system.with_priors({0: ju.White(0.02)}).with_outliers()
    x, y = drawn(system, d[:steps] / 250, x0=x0)
    y[10, 1], y[20, 0], y[30] = -9999, y[20, 0] + 2, np.nan
    return *with_angles(system, y), {"x0": np.array(x0, float), "P0": 0.01}, x


def test_a_wild_gyro_does_not_turn_the_compass():
    system, y, start, x = both()
    found = ju.ulise(system, y, **start)
    assert np.argwhere(found.outliers).tolist() == [[10, 1], [20, 0]]
    assert abs(wrapped(found.x - x)).max() < 0.15
    running, state = ju.online.Filter(system, **start), ju.online.init(system, **start)
    updates = run(running, y)
    assert_equals_batch(running, updates, found, 1e-7)
    np.testing.assert_array_equal(updates.outliers, found.outliers)
    for k, row in enumerate(y):
        state, update = ju.online.step(system, state, row)
        assert_close(update.x, updates.x[k], 1e-9)
        np.testing.assert_array_equal(update.outliers, found.outliers[k])
    assert len(update) == len(ju.online.Update._fields)
    assert_close(running.state.numbers, state.numbers, 1e-9)


def changing():
    """Every matrix varies, R is correlated, and one reading has no variance."""
    case = random_case(0, l=5, rank=None, varying="ABCDGHQR", gaps=0.1, steps=12)
    case.y[3, 0], case.y[6, 2] = np.nan, 500
    case.matrices["R"][3, 0], case.matrices["R"][3, :, 0] = np.nan, np.nan
    return case.system.replace(angles=["y2", "x1"]).with_outliers(), case


def test_a_changing_system_with_known_inputs():
    system, case = changing()
    found, running = (
        ju.ulise(system, case.y, case.u, **case.start),
        ju.online.Filter(system, **case.start),
    )
    assert found.outliers[6, 2]
    assert_equals_batch(running, run(running, case.y, case.u), found, 1e-7)


@pytest.mark.slow
def test_a_changing_system_under_jit():
    system, case = changing()
    traced = jax.jit(lambda system, y: ju.ulise(system, y, case.u, **case.start, missing=True))
    found = traced(system, case.y)
    assert_same_but_for_turns(found, ju.ulise(system, case.y, case.u, **case.start), 1e-7)
    spoilt = traced(system, np.where(np.arange(12)[:, None] == 5, np.inf, case.y))
    assert spoilt.status == ju.Status.BAD_DATA


def test_a_long_record_is_screened_by_a_compiled_pass(monkeypatch):
    system, y, start, _ = both()
    expected = ju.ulise(system, y, **start)
    monkeypatch.setattr(sifting, "_PRICE", 0)
    found = ju.ulise(system, y, **start)
    assert_same_but_for_turns(found, expected, 1e-9)
    np.testing.assert_array_equal(found.outliers, expected.outliers)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_jit_and_batches_with_an_unknown_input_and_start(x64):
    with jax.enable_x64(x64):
        system = ju.System(A=1, G=1, C=np.ones((3, 1)), Q=1e-6, R=1e-2, states=["heading"])
        system = system.replace(angles=["heading", "y1", "y2", "y3"]).with_outliers()
        y = wrapped(np.stack([drawn(system, np.ones(30), seed)[1] for seed in range(2)]))
        y[0, 10, 1], y[1, 15], y[1, 20, 2] = y[0, 10, 1] + 2, np.nan, y[1, 20, 2] - 2
        expected = ju.ulise(system, y)
        found = jax.jit(lambda y: ju.ulise(system, y, missing=True))(y)
        assert expected.outliers[0, 10, 1] and expected.outliers[1, 20, 2]
        assert_same_but_for_turns(found, expected, 1e-9 if x64 else 1e-4)
        np.testing.assert_array_equal(found.outliers, expected.outliers)


@pytest.mark.slow
def test_vmap_and_grad_of_a_record_and_of_a_scan():
    system, y, start, _ = both()

    def record(scale):
        found = ju.ulise(system.replace(R=scale * system.R), y, **start)
        return found.log_likelihood + found.x.sum()

    def scanned(scale):
        tuned = system.replace(R=scale * system.R)
        step = functools.partial(ju.online.step, tuned)
        updates = jax.lax.scan(step, ju.online.init(tuned, **start), y)[1]
        assert updates.outliers.shape == y.shape
        return updates.log_likelihood.sum() + updates.x.sum()

    slope = (record(0.5 + 1e-6) - record(0.5 - 1e-6)) / 2e-6
    for loss in (record, scanned):
        values, slopes = jax.vmap(jax.value_and_grad(loss))(np.array([0.5, 1]))
        assert_close(values, [record(0.5), record(1.0)], 1e-8)
        assert_close(slopes[0], slope, 1e-5)

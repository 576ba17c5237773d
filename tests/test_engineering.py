"""Ordinary engineering models, which show each further state more faintly than the last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxuise as ju
from tests.plants import GAP, STEPS, Trial, frame, shaft, slab, tanks
from tests.systems import assert_close

pytestmark = pytest.mark.usefixtures("optimised")

PLANTS = {
    "3 storeys at 1000 Hz": frame(3, 1000),
    "5 storeys at 200 Hz": frame(5, 200),
    "10 storeys at 100 Hz": frame(10, 100),
    "20 storeys at 200 Hz": frame(20, 200),
    "4 discs at 5000 Hz": shaft(4, 5000),
    "12 discs at 2000 Hz": shaft(12, 2000),
    "8 tanks at 0.2 s": tanks(8, 0.2),
    "30 tanks at 2 s": tanks(30, 2.0),
    "20 cells at 0.05 s": slab(20, 0.05),
    "40 cells at 0.5 s": slab(40, 0.5),
}
KINDS = ("plain", "walk", "gap")
BUILDING = PLANTS["5 storeys at 200 Hz"]


def joint(estimate):
    return np.hstack([estimate.x, estimate.d]), np.hstack([estimate.x_std, estimate.d_std])


def assert_honest(estimate, truth):
    """Every entry is within six of its standard deviations, and the last states are determined."""
    values, std = joint(estimate)
    assert np.all(estimate.ok) and np.isfinite(estimate.x[-40:]).all()
    assert np.nanmax(np.abs(values - truth)[std > 0] / std[std > 0]) < 6


def assert_near(found, expected, tolerance):
    """In standard deviations, on the entries that are well known."""
    (values, std), (wanted, wanted_std) = found, expected
    known = wanted_std < 3 * np.median(wanted_std, axis=0)
    known[:50] = False
    off = np.maximum(np.abs(values[known] - wanted[known]), np.abs(std[known] - wanted_std[known]))
    assert known.mean() > 0.4 and np.max(off / wanted_std[known]) < tolerance


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", PLANTS)
def test_the_errors_are_as_reported(name, kind):
    trial = Trial(PLANTS[name], kind)
    y, truth = trial.record()
    with jax.enable_x64(kind != "walk"):
        for estimator in (ju.ulise, ju.smooth):
            assert_honest(estimator(trial.system, y, **trial.start), truth)


@pytest.mark.parametrize(
    ("name", "kind", "tolerance"),
    [
        ("5 storeys at 200 Hz", "walk", 0.01),
        ("10 storeys at 100 Hz", "plain", 0.01),
        ("4 discs at 5000 Hz", "plain", 0.01),
        ("8 tanks at 0.2 s", "walk", 0.01),
        ("3 storeys at 1000 Hz", "gap", 0.01),
        ("20 cells at 0.05 s", "walk", 0.6),  # heat hides its start only by degrees
    ],
)
def test_the_smoother_is_the_best(name, kind, tolerance):
    trial = Trial(PLANTS[name], kind)
    y, _ = trial.record()
    expected = trial.oracle(y, smooth=True)
    if kind == "gap":  # how faint a trace of the lost input counts as none is a matter of choice
        expected[1][GAP.start - 10 : GAP.stop + 10] = np.inf
    assert_near(joint(ju.smooth(trial.system, y, **trial.start)), expected, tolerance)
    with jax.enable_x64(False):
        assert_near(joint(ju.smooth(trial.system, y, **trial.start)), expected, 0.6)


@pytest.mark.parametrize("kind", KINDS)
def test_plise_and_a_lag(kind):
    trial = Trial(BUILDING, kind)
    y, truth = trial.record()
    assert_honest(ju.smooth(trial.system, y, lag=12, **trial.start), truth)
    trial = Trial(PLANTS["4 discs at 5000 Hz"], kind)
    y, truth = trial.record()
    assert_honest(ju.plise(trial.system, y, **trial.start), truth)


@pytest.mark.parametrize(
    ("kind", "x64"), [pytest.param("gap", True, marks=pytest.mark.slow), ("walk", False)]
)
def test_online(kind, x64):
    trial = Trial(BUILDING, kind)
    y, truth = trial.record()
    with jax.enable_x64(x64):
        system, updates = trial.system, []
        state, whole = ju.online.init(system, **trial.start), ju.ulise(system, y, **trial.start)
        for row in y:
            state, update = ju.online.step(system, state, row)
            updates.append(update)
    found = jax.tree.map(lambda *rows: np.array(rows), *updates)
    found = found._replace(d=np.roll(found.d, -1, 0), d_std=np.roll(found.d_std, -1, 0))
    assert_honest(found, truth)
    assert_near(
        (found.x, found.x_std), (np.array(whole.x), np.array(whole.x_std)), 1e-4 if x64 else 0.2
    )


def test_all_traced_in_float32(float32):
    """Under jit and vmap, with the means in parallel, and the start and the gaps unknown."""
    trial = Trial(BUILDING, "plain")
    y, truth = Trial(BUILDING, "gap").record()
    y = np.stack([trial.record()[0], y])
    found = jax.jit(
        jax.vmap(lambda system, y: ju.smooth(system, y, missing=True, parallel=True), (None, 0))
    )(trial.system, y)
    for run in range(2):
        assert_honest(jax.tree.map(lambda leaf, run=run: leaf[run], found), truth)
    assert_near(
        tuple(part[0] for part in (found.x, found.x_std)),
        tuple(part[:, :-1] for part in trial.oracle(y[0], smooth=True)),
        0.6,
    )


@pytest.mark.slow
def test_float32_in_jax_admits_that_it_cannot_bridge_a_spinning_shafts_dropout(float32):
    trial = Trial(PLANTS["12 discs at 2000 Hz"], "gap")
    system, y = trial.system, trial.record()[0]
    assert "float64" in jax.jit(lambda P0: ju.smooth(system, y, P0=P0))(100.0).message


def likelihood(system, y, factors):
    changed = system.replace(Q=system.Q * factors[0], R=system.R * factors[1])
    return ju.log_likelihood(changed.with_priors({0: ju.RandomWalk(7e3 * factors[2])}), y)


def test_the_likelihoods_gradient():
    trial, at = Trial(BUILDING, "walk"), np.array([2.0, 1.5, 0.7])
    system, y = trial.system, trial.record()[0]
    changes = (
        likelihood(system, y, at + h) - likelihood(system, y, at - h) for h in 1e-4 * np.eye(3)
    )
    expected = np.array(list(changes)) / 2e-4
    with jax.enable_x64(False):
        system = trial.system
        found = jax.jit(jax.grad(lambda factors: likelihood(system, y, factors)))(jnp.array(at))
    assert_close(found, expected, 1e-2)


@pytest.mark.parametrize("name", ["5 storeys at 200 Hz", "20 cells at 0.05 s"])
def test_fit_finds_the_noise(name):
    trial = Trial(PLANTS[name], "walk")
    rough = trial.system.replace(R=30 * trial.system.R).with_priors(
        {0: ju.RandomWalk(trial.walk / 10)}
    )
    fit = ju.fit(rough, trial.record()[0], Q=None, R="scale")
    assert fit.converged and abs(30 * fit.values["R.scale"] - 1) < 0.2
    assert abs(fit.values["d1.std"] - trial.walk) < 3 * fit.std_errors["d1.std"]


@pytest.mark.slow
def test_monte_carlo():
    d = BUILDING.size * np.sin(np.arange(STEPS) / 10)
    study = ju.monte_carlo(Trial(BUILDING, "plain").system, jax.random.key(0), d, runs=400)
    ratio = np.asarray(study.x_rmse / study.x_std)[10:]
    assert study.ok and ratio.min() > 0.8 and ratio.max() < 1.2

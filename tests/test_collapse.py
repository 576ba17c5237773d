"""`fit` warns where its maximum loses an input or its band, and only there."""

import jax
import numpy as np
import pytest

import jaxuise as ju
from tests.compilations import compilations

STEPS = 300
LAG = ju.System(A=0.8, G=1, C=1, Q=0.1, R=0.1, inputs=["load"])


def readings(system, d, seed=0):
    """Simulated in NumPy, so that nothing here compiles."""
    rng, x, y = np.random.default_rng(seed), np.zeros(system.n), []
    A, G, C, H, Q, R = (np.asarray(getattr(system, name), float) for name in "AGCHQR")
    for now in np.reshape(d, (len(d), -1)):
        y.append(C @ x + H @ now + rng.normal(0, np.sqrt(R.diagonal())))
        x = A @ x + G @ now + rng.normal(0, np.sqrt(Q.diagonal()))
    return np.array(y)


def bench(data, name, prior):
    found = np.load(data / "benches" / f"{name}.npz")
    system = ju.System(**{M: found[M] for M in "ABGCHQR" if found[M].size}).with_priors({0: prior})
    known = {"u": found["u"] if system.m else None, "x0": found["x0"], "P0": found["P0"]}
    return system, {"y": found["y"], "progress": False} | known


def test_a_prior_that_runs_to_zero():
    y = readings(LAG, np.ones(STEPS))
    with pytest.warns(ju.EstimationWarning, match="load.std ran to zero.*Q=None, R=None"):
        fit = ju.fit(LAG.with_priors({0: ju.RandomWalk(0.1)}), y)
    assert fit.converged and len(fit.warnings) == 1 and "Warning: load.std ran" in repr(fit)
    assert not ju.fit(LAG.with_priors({0: ju.RandomWalk(0)}), y).warnings


def test_all_the_noise_runs_to_zero():
    y = readings(LAG.replace(Q=0, R=1e-12), np.sin(np.arange(STEPS) / 10))
    with pytest.warns(ju.EstimationWarning, match="All of Q and R ran to zero"):
        ju.fit(LAG.with_priors({0: ju.RandomWalk(0.1)}), y)


def test_a_band_that_rests_on_what_the_record_hardly_determines():
    # The load is read almost straight off a good sensor, whose noise drowns in a poor one's.
    system = ju.System(A=0.5, C=[[0], [0], [0]], H=[[1], [1], [1]], Q=0, R=[1e-4, 1, 1])
    y = readings(system, np.zeros(STEPS), seed=3)
    with pytest.warns(ju.EstimationWarning, match=r"band on 'd1' rests on R\[0,0\]"):
        ju.fit(system, y, P0=0)


@pytest.mark.parametrize("precision", [64, 32])
def test_a_sound_fit_is_silent_and_compiles_nothing(precision):
    d = np.sin(np.arange(STEPS) / 10)
    with jax.enable_x64(precision == 64), compilations() as seen:
        start = LAG.replace(R=1).with_priors({0: ju.Matern(1, 5, 0.5)})
        fit = ju.fit(start, y := readings(LAG, d), P0=1, Q=None, max_steps=100)
    assert fit.converged and not fit.warnings
    assert not [
        details
        for _, details in seen
        if "advance" not in str(details) and "retreat" not in str(details)
    ]
    std, timescale = fit.values["load.std"], fit.values["load.timescale"]
    for a, b in ((1.03, 1), (0.97, 1), (1, 1.03), (1, 0.97)):
        near = fit.system.with_priors({0: ju.Matern(a * std, b * timescale, 0.5)})
        assert ju.log_likelihood(near, y, P0=1) < fit.log_likelihood


def test_the_house_from_unit_noise(data):
    system, record = bench(data, "house", ju.RandomWalk(0.25))
    assert not ju.fit(system, **record).warnings
    with pytest.warns(ju.EstimationWarning, match="All of Q and R ran to zero"):
        ju.fit(system.replace(Q=1, R=1), **record)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "prior", "message"),
    [("arm", ju.White(0.16), "d1.std ran to zero"), ("hammer", ju.White(7), "sudden input")],
)
def test_the_benches_on_which_the_noise_absorbs_the_input(data, name, prior, message):
    system, record = bench(data, name, prior)
    with pytest.warns(ju.EstimationWarning, match=message):
        ju.fit(system, **record)


@pytest.mark.slow
def test_the_tanks_are_sound(data):
    system, record = bench(data, "tanks", ju.RandomWalk(0.3))
    assert not ju.fit(system, **record).warnings

"""`fit(priors="auto")` and fits with heavy tails, on simulated inputs and on measured ones."""

import jax
import numpy as np
import pytest

import jaxuise as ju
from benchmarks import measured

T = 300
K = np.arange(T)
SPRING = {"A": [[0, 1], [-4, -0.4]], "G": [[0], [1]], "Q": [0, 1e-4], "inputs": ["force"]}
PLANT = ju.discretize(**SPRING, C=[[1, 0]], R=1e-4, dt=0.1)
FORCES = {
    ju.Jumps: 2.0 * (K // 70 % 2),
    ju.Sparse: 5.0 * np.isin(K, [50, 170, 171]),
    ju.Matern: np.sin(K / 15),
    ju.White: np.random.default_rng(0).normal(size=T),
    ju.RandomWalk: 0.1 * np.random.default_rng(0).normal(size=T).cumsum(),
}


def record(d, system=PLANT):
    return np.array(ju.simulate(system, jax.random.key(1), d).y)


def errors(system, y, d):
    """Their root mean square, and the share of them within the band."""
    estimate = ju.smooth(system, y)
    error = abs(estimate.d[:, 0] - d)
    return np.sqrt(np.mean(error**2)), np.mean(error <= 2 * estimate.d_std[:, 0])


@pytest.mark.parametrize("kind", FORCES)
def test_each_kind_of_input_gets_its_prior(kind):
    fit = ju.fit(PLANT, y := record(FORCES[kind]), priors="auto")
    assert fit.converged and type(fit.system.priors[0]) is kind and not fit.system.outliers
    assert errors(fit.system, y, FORCES[kind])[1] > 0.85
    assert np.array_equal(fit.system.Q, PLANT.Q) and 1 <= fit.system.R / PLANT.R < 1.3
    assert {type(one.prior) for one in fit.candidates} == set(FORCES)
    (chosen,) = (one for one in fit.candidates if one.chosen)
    assert type(chosen.prior) is kind and f"* {kind.__name__}" in repr(fit)
    assert all(one.reason in repr(fit) for one in fit.candidates)
    assert "not white" not in repr(fit) or kind is ju.Matern  # a sine is no draw from that prior


def test_the_report_tells_of_a_model_that_the_record_contradicts():
    hum = 0.02 * np.sin(2.5 * K)[:, None]
    assert "not white" in repr(ju.fit(PLANT, record(FORCES[ju.RandomWalk]) + hum, priors="auto"))


def test_units_do_not_matter_and_glitches_are_discounted():
    y = record(d := FORCES[ju.Jumps])
    y[7::101] += 1  # with no start, a glitch in the first row could as well be the input
    scaled = PLANT.replace(G=1e-6 * PLANT.G, C=1e5 * PLANT.C, R=1e10 * PLANT.R)
    fit, other = ju.fit(PLANT, y, priors="auto"), ju.fit(scaled, 1e5 * y, priors="auto")
    assert fit.system.outliers and "Outliers are discounted" in repr(fit)
    assert errors(fit.system, y, d)[0] < 0.05
    assert other.values["force.scale"] == pytest.approx(1e6 * fit.values["force.scale"], rel=0.02)
    leads = [np.diff([one.log_evidence for one in each.candidates]) for each in (fit, other)]
    np.testing.assert_allclose(*leads, atol=1)


@pytest.mark.parametrize("factor", [1e-2, 1e3])
def test_noise_that_the_record_rejects_is_moved_unless_it_is_fixed(factor):
    wrong, y = PLANT.replace(R=factor * PLANT.R), record(FORCES[ju.RandomWalk])
    fit = ju.fit(wrong, y, priors="auto")
    assert 0.6 < fit.system.R / PLANT.R < 1.6 and "R[0,0] times" in repr(fit)
    assert ju.fit(wrong, y, priors="auto", Q=None, R=None).system.R == wrong.R


@pytest.mark.parametrize("scale, R", [(1e-5, 1e-2), (100, 1e-7)])
def test_a_stated_heavy_tail_is_fitted_from_far_off(scale, R):
    y = record(d := FORCES[ju.Jumps])
    y[7::101] -= 1
    start = PLANT.replace(R=R).with_priors({0: ju.Jumps(scale)}).with_outliers()
    fit = ju.fit(start, y, Q=None)
    assert fit.converged and fit.values["R[0,0]"] == pytest.approx(1e-4, rel=0.3)
    assert errors(fit.system, y, d)[0] < 0.05
    for factor in (0.8, 1.25):
        assert (
            ju.log_likelihood(fit.system.replace(R=factor * fit.system.R), y) < fit.log_likelihood
        )


def test_bad_requests():
    y = record(K)
    with pytest.raises(ju.JaxuiseError, match="with_priors"):
        ju.fit(PLANT, y, priors={0: ju.White(1)})
    with pytest.raises(ju.ModelError, match="no function"):
        ju.fit(lambda params: PLANT, y, params={"a": 1.0}, priors="auto")
    with pytest.raises(ju.ModelError, match="has none"):
        ju.fit(ju.System(A=1, C=1, Q=1, R=1), y, priors="auto")


@pytest.mark.slow
def test_uneven_steps_several_records_gaps_and_a_stated_prior(float32):
    dt = np.random.default_rng(0).uniform(0.05, 0.2, T)
    two = SPRING | {"G": [[0, 0], [1, 0]], "inputs": ["force", "bias"]}
    plant = ju.discretize(**two, C=np.eye(2), H=[[0, 0], [0, 1]], R=1e-4, dt=dt)
    y = record(np.c_[FORCES[ju.Sparse], np.ones(T)], plant)
    y[::7, 0] = np.nan
    stated = plant.with_priors({"bias": ju.RandomWalk(1e-3, per=1)})
    fit = ju.fit(stated, [y, y[:100]], priors="auto", frozen="priors")
    assert type(fit.system.priors[0]) is ju.Sparse and fit.system.priors[1] == stated.priors[1]
    assert errors(fit.system, y, FORCES[ju.Sparse])[0] < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("name", measured.TARGETS)
def test_the_measured_records(data, name):
    outcome = measured.recover(measured.load(data, name))
    assert outcome.rmse <= measured.TARGETS[name]
    if name == "house" and outcome.covered < measured.COVERED:
        pytest.xfail("the model's own error is an offset in d that the record cannot reveal")
    assert outcome.covered >= measured.COVERED

"""`fit`, against the truth of simulated records and against a general-purpose optimiser."""

import jax
import numpy as np
import optax
import pytest
import scipy.optimize
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jaxuise as ju
from tests.systems import assert_close

pytestmark = pytest.mark.usefixtures("optimised")

# Tests share these shapes, and so the filter's compiled gradient.
STEPS = 1024
SQUARE = 1e3 * np.sign(np.sin(np.arange(STEPS) / 20))
TRUTH = {"Q[1,1]": 0.04, "R[0,0]": 0.03, "R[1,1]": 0.05, "R[2,2]": 0.04}
START = {"P0": 1.0}


def plant(factor=1.0):
    """The input drives the first state, which all three sensors see."""
    Q, R = factor * np.array([0.03, 0.04]), factor * np.array([0.03, 0.05, 0.04])
    C = [[1, 0], [1, 0.5], [1, -0.5]]
    return ju.System(A=[[0.5, 0.3], [0, 0.9]], G=[[1], [0]], C=C, Q=Q, R=R)


def record(seed=0, system=None):
    return np.array(ju.simulate(system or plant(), jax.random.key(seed), SQUARE, **START).y)


def scores(fit):
    return np.array([(fit.values[name] - TRUTH[name]) / fit.std_errors[name] for name in TRUTH])


def diagonal_paper_case(factor):
    system = ju.examples.fault(1).system
    return system.replace(Q=factor * np.diag(system.Q), R=factor * np.diag(system.R))


@pytest.mark.parametrize("factor", [100, 0.01])
def test_the_first_paper_case_from_far_off(factor):
    truth, start, d = diagonal_paper_case(1), diagonal_paper_case(factor), np.c_[(SQUARE,) * 3]
    fit = ju.fit(start, ju.simulate(truth, jax.random.key(0), d, **START).y, **START)
    assert fit.converged
    assert fit.unidentified == tuple(f"{M}[{i},{i}]" for M in "QR" for i in range(3))
    for M in "QR":
        found, true, first = (np.diag(getattr(one, M)) for one in (fit.system, truth, start))
        assert_close(found[:3], first[:3], 1e-12)
        errors = [fit.std_errors[f"{M}[{i},{i}]"] for i in (3, 4)]
        assert (np.abs(found - true)[3:] < 3 * np.array(errors)).all()


@pytest.mark.parametrize("factor", [100, 0.01])
def test_it_finds_the_maximum(factor):
    y = record()
    fit = ju.fit(plant(factor), y, **START)

    def loss(logs):
        noisy = plant().replace(Q=np.r_[0.03 * factor, np.exp(logs[0])], R=np.exp(logs[1:]))
        return -float(ju.log_likelihood(noisy, y, **START))

    best = scipy.optimize.minimize(loss, np.log(list(TRUTH.values())), method="Nelder-Mead")
    assert fit.converged and fit.unidentified == ("Q[0,0]",) and np.abs(scores(fit)).max() < 3
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    assert fit.history[-1] == pytest.approx(-fit.log_likelihood) and fit.history[0] > best.fun + 99
    assert_close([fit.values[name] for name in TRUTH], np.exp(best.x), 2e-3)


@pytest.mark.slow
def test_the_intervals_cover_the_truth():
    covered = np.abs([scores(ju.fit(plant(), record(seed), **START)) for seed in range(200)]) < 1.96
    assert 0.93 < covered.mean() < 0.97 and covered.mean(0).min() > 0.9


def test_what_is_free():
    y, start = record(), plant(3)
    scaled = ju.fit(start, y, **START, Q="scale", R="scale")
    assert_close(scaled.system.R, scaled.values["R.scale"] * start.R, 1e-12)
    assert abs(scaled.values["R.scale"] - 1 / 3) < 3 * scaled.std_errors["R.scale"]
    masked = ju.fit(start, y, **START, Q=None, R=[False, True, False])
    assert list(masked.values) == ["R[1,1]"] and (masked.system.Q == start.Q).all()
    assert list(np.diag(masked.system.R != start.R)) == [False, True, False]


@pytest.mark.slow
def test_a_full_covariance_is_determined_only_in_combinations():
    R = np.array([[0.03, 0.02, 0], [0.02, 0.05, 0], [0, 0, 0.04]])
    y = record(system=plant().replace(R=R))
    fit = ju.fit(plant(), y, **START, R="full")
    assert fit.converged and np.linalg.eigvalsh(fit.system.R)[0] > 0
    assert fit.log_likelihood >= ju.log_likelihood(plant().replace(R=R), y, **START)
    assert len(fit.combinations) == 3 and "It does determine" in repr(fit)
    for weights, value, error in fit.combinations:
        true = sum(weight * R[int(name[2]), int(name[4])] for name, weight in weights.items())
        assert set(weights) <= set(fit.unidentified) and abs(value - true) < 3 * error


def test_a_variance_that_runs_to_zero_is_on_the_boundary():
    quiet = plant().replace(Q=[0.03, 0])
    fits = [ju.fit(plant(), record(seed, quiet), **START, R="scale") for seed in range(6)]
    bounded = [fit for fit in fits if fit.on_boundary]
    assert len(bounded) >= 2 and all(fit.converged for fit in fits)
    for fit in bounded:
        assert fit.on_boundary == ("Q[1,1]",) and fit.values["Q[1,1]"] < 1e-7
        assert "on the boundary" in repr(fit)


def test_units_do_not_matter():
    y, units = record(), np.array([1e6, 1, 1e-6])
    start = plant(10)
    scaled = start.replace(C=units[:, None] * start.C, R=np.outer(units, units) * start.R)
    found, expected = ju.fit(scaled, y * units, **START), ju.fit(start, y, **START)
    assert_close(found.system.R / np.outer(units, units), expected.system.R, 1e-3)


def test_the_users_optimiser_and_several_starts(capsys):
    y = record()
    expected = ju.fit(plant(5), y, **START).log_likelihood
    for options in ({"optimizer": optax.adam(0.1)}, {"starts": 3, "progress": True}):
        fit = ju.fit(plant(5), y, **START, **options)
        assert fit.converged and fit.log_likelihood == pytest.approx(expected, abs=1e-2)
    assert "gradients" in capsys.readouterr().err


def test_a_fit_that_is_cut_short_keeps_its_best_point():
    with pytest.warns(ju.EstimationWarning, match="max_steps=1"):
        fit = ju.fit(plant().replace(R=[1, 1e-3, 0.3]), record(), **START, max_steps=1)
    assert not fit.converged and -fit.log_likelihood == pytest.approx(fit.history.min())
    assert fit.history[-1] < fit.history[0]


def test_the_picture():
    fit = ju.fit(plant(10), record(), **START)
    history, values = fit.plot()
    assert len(history.lines[0].get_ydata()) == len(fit.history)
    assert [label.get_text() for label in values.get_yticklabels()] == list(fit.values)


def test_a_prior_from_several_records_with_gaps():
    rng = np.random.default_rng(0)
    system = ju.System(A=0.8, G=1, C=1, Q=0, R=0.25, inputs=["load"])
    d = 0.2 * rng.normal(size=(2, 120, 1)).cumsum(1)
    y = np.array(ju.simulate(system, jax.random.key(0), d).y)
    y[rng.random(y.shape) < 0.1] = np.nan
    records = [y[0], y[1, :90]]
    with pytest.raises(ju.ModelError, match="no information on the noise.*prior.*sensor"):
        ju.fit(system, records)
    start = system.replace(R=10).with_priors({"load": ju.RandomWalk(0.01)})
    fit = ju.fit(start, records)
    for name, true in (("load.std", 0.2), ("R[0,0]", 0.25)):
        assert abs(fit.values[name] - true) < 3 * fit.std_errors[name] < true
    assert list(ju.fit(start, records, frozen="priors").values) == ["R[0,0]"]


@pytest.mark.slow
def test_physical_parameters_under_the_users_loss():
    d = np.sin(np.arange(60) / 5)[:, None]

    def build(params):
        return ju.System(A=params["pole"], G=1, C=params["gain"], Q=0, R=1e-6)

    def error(system, y, u):
        return ((ju.ulise(system, y, P0=0).d - d)[:-1] ** 2).mean()

    y = ju.simulate(build({"pole": 0.7, "gain": 2.0}), jax.random.key(0), d).y
    fit = ju.fit(build, y, P0=0, params={"pole": 0.3, "gain": 0.5}, positive="gain", loss=error)
    assert fit.converged
    assert_close([fit.params["pole"], fit.params["gain"], fit.system.A[0, 0]], [0.7, 2, 0.7], 2e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"Q": "diagonl"}, "diagonal"),
        ({"Q": 0.1}, "Starting values go in the System"),
        ({"Q": None, "R": None}, "nothing to fit"),
        ({"frozen": "gain"}, "not a parameter"),
        ({"starts": 0}, "starts is 0"),
        ({"params": {"a": 1}}, "go with a function"),
        ({"y": np.full((9, 3), np.nan)}, "Every entry of y is missing"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ju.JaxuiseError, match=message):
        ju.fit(plant(), **{"y": np.ones((9, 3))} | options)


def test_a_plain_kalman_filter_whose_r_is_nan_in_a_gap():
    rng = np.random.default_rng(0)
    y = np.cumsum(rng.normal(0, 0.5, 200)) + rng.normal(0, 1, 200)
    y[50:55] = np.nan
    fit = ju.fit(ju.System(A=1, C=1, Q=1, R=np.where(np.isnan(y), np.nan, 1)), y)
    reference = UnobservedComponents(y, "llevel", use_exact_diffuse=True).fit(disp=False)
    assert [fit.values["R[0,0]"], fit.values["Q[0,0]"]] == pytest.approx(reference.params, rel=1e-3)
    assert np.array_equal(np.isnan(fit.system.R[:, 0, 0]), np.isnan(y))


@pytest.mark.slow
def test_an_optimiser_with_a_line_search_of_its_own():
    y = record()
    fit = ju.fit(plant(5), y, **START, optimizer=optax.lbfgs())
    assert fit.log_likelihood == pytest.approx(
        ju.fit(plant(5), y, **START).log_likelihood, abs=0.01
    )


@pytest.mark.slow
def test_a_function_that_moves_the_dynamics():
    def build(params):
        return plant().replace(A=[[0.5, 0.3], [0, params["pole"]]], R=params["R"])

    start = {"pole": 0.5, "R": np.ones(3)}
    fit = ju.fit(build, record(), **START, params=start, positive="R")
    assert fit.converged and abs(fit.params["pole"] - 0.9) < 3 * fit.std_errors["pole"] < 0.1


@pytest.mark.slow
def test_a_nonlinear_system_and_a_function_that_builds_one():
    def build(params):
        return ju.NonlinearSystem(
            f=lambda x, u, d: params["pole"] * x + d,
            h=lambda x, u, d: x,
            Q=0,
            R=params["R"],
            **{"states": ["x"], "inputs": ["load"], "outputs": ["y"]},
        ).with_priors({"load": ju.White(0.5)})

    linear = ju.System(A=0.8, G=1, C=1, Q=0, R=0.2, inputs=["load"])
    d = 0.5 * np.random.default_rng(0).normal(size=(300, 1))
    y, start = ju.simulate(linear, jax.random.key(0), d).y, {"x0": np.zeros(1), "P0": 1}
    expected = ju.fit(linear.with_priors({0: ju.White(0.5)}), y, **start)
    found = ju.fit(build({"pole": 0.8, "R": 5.0}), y, **start)
    assert isinstance(found.system, ju.NonlinearSystem)
    assert found.values == pytest.approx(expected.values, rel=1e-3)
    fit = ju.fit(build, y, **start, params={"pole": 0.3, "R": 1.0}, positive="R")
    assert fit.converged and abs(fit.params["pole"] - 0.8) < 3 * fit.std_errors["pole"]
    for function in (ju.analyze, ju.steady_state):
        with pytest.raises(ju.ModelError, match="NonlinearSystem.*linearize"):
            function(fit.system)

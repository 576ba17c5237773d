"""Each test fails as often as was asked when nothing is wrong, and nearly always otherwise."""

import jax
import numpy as np
import pytest

import jaxuise as ju

RUNS, STEPS = 2000, 100
SYSTEM = ju.examples.fault(3).system
QUIET = np.zeros((STEPS, 3))


def diagnosed(model=SYSTEM, d=QUIET, **options):
    run = ju.simulate(SYSTEM, jax.random.key(0), d, P0=1, runs=RUNS)
    return ju.diagnose(ju.ulise(model, run.y, P0=1, full_cov=True), x=run.x, d=d, **options)


@pytest.mark.parametrize("rate", [0.01, 0.1])
def test_false_alarms(rate):
    found = diagnosed(false_alarm=rate)
    each_step = [found.faults[:, :-1, i] for i in range(3)]
    each_step += [test.outside for test in (found.nis, found.x_nees, found.d_nees)]
    assert [np.mean(share) for share in each_step] == pytest.approx([rate] * 6, rel=0.1)
    for p in (found.size_p, found.whiteness_p):
        assert abs((p < rate).mean() - rate) < 4 * np.sqrt(rate / RUNS)
    assert rate / 3 < (found.tails_p < rate).mean() < rate + 2 * np.sqrt(rate / RUNS)


def test_a_fault_is_found_in_its_own_input_alone():
    d = QUIET.copy()
    d[40:60, 1] = 1
    found = diagnosed(d=d)
    assert found.faults[:, 40:60, 1].mean() > 0.99 and found.faults[..., ::2].mean() < 0.012
    assert found.ok.mean() > 0.96


def test_a_wrong_model_fails():
    assert (diagnosed(SYSTEM.replace(R=SYSTEM.R / 3)).size_p < 0.01).all()
    assert (diagnosed(SYSTEM.replace(Q=1e3 * SYSTEM.Q), lags=2).whiteness_p < 0.01).mean() > 0.9


def test_one_run_in_words_and_as_a_picture():
    run = ju.simulate(SYSTEM, jax.random.key(0), QUIET, P0=1)
    estimate = ju.ulise(SYSTEM.replace(R=SYSTEM.R / 3), run.y, P0=1)
    found = ju.diagnose(estimate)
    assert "too large for this Q and R" in repr(found) and not found.ok
    labels = ["NIS", "d1 / std", "d2 / std", "d3 / std", "autocorr. / std"]
    assert [ax.get_ylabel() for ax in found.plot()] == labels
    for options, message in [
        ({"x": run.x}, "full_cov=True"),
        ({"d": QUIET[1:]}, "true d has shape"),
        ({"false_alarm": 5}, "between 0 and 1"),
        ({"lags": 100}, "from 1 to 99"),
    ]:
        with pytest.raises(ju.JaxuiseError, match=message):
            ju.diagnose(estimate, **options)


def test_the_tails_fail_though_the_mean_is_right():
    steps, rng = 1000, np.random.default_rng(0)
    system = ju.System(A=0, C=1, Q=0, R=1)
    wild, uneven = rng.normal(size=(2, steps))
    wild[500], uneven = 7, uneven * np.where(rng.random(steps) < 0.2, 0.001, 1)
    for y, words in ((wild, "step 500 is wild"), (uneven, "too many")):
        found = ju.diagnose(ju.ulise(system, y / y.std(), P0=0))
        assert found.size_p > 0.5 and found.tails_p < 1e-6 and not found.ok and words in repr(found)
    discounted = ju.diagnose(ju.smooth(system.with_outliers(), wild, P0=0))
    assert discounted.tails_p > 0.01 and "discounted" in repr(discounted)


def test_the_error_of_an_angle_wraps():
    system = ju.System(A=1, C=1, Q=1e-4, R=1e-2, angles=["x1"])
    estimate = ju.ulise(system, np.full(20, 3.1), x0=3.1, P0=1)
    assert ju.diagnose(estimate, x=np.full(20, 3.1 - 2 * np.pi)).x_nees.ratio < 1e-9

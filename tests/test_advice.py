"""Advice names the worst thing first, and never what has been done already."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxuise as ju

Y = np.random.default_rng(0).normal(size=(12, 2))
NOISY = ju.System(A=0.5, G=1, C=[[1], [1]], Q=1, R=1e4)


@pytest.fixture(scope="module")
def estimate():
    return ju.ulise(NOISY, Y, P0=1)


def test_a_noisy_input(estimate):
    assert "give it a prior such as RandomWalk and use smooth" in estimate.advice
    smoothed = ju.smooth(NOISY, Y, P0=1)
    assert "prior" in smoothed.advice and "smooth" not in smoothed.advice
    assert jax.tree.structure(smoothed) == jax.tree.structure(estimate)
    system = NOISY.with_priors({0: ju.White(1)})
    filtered, smoothed = (method(system, Y, P0=1).advice for method in (ju.ulise, ju.smooth))
    assert "smooth" in filtered and "prior" not in filtered
    assert "mostly noise" in smoothed and "smooth" not in smoothed and "prior" not in smoothed


def test_an_undetermined_signal_with_a_given_start(estimate):
    advice = dataclasses.replace(estimate, d_std=np.full((12, 1), np.inf)).advice
    assert "does not determine 'd1'" in advice and "P0" not in advice


def test_large_innovations_come_before_all_else(estimate):
    advice = ju.ulise(NOISY.replace(R=1e-4), Y, P0=1).advice
    assert "as large as the model predicts" in advice and "float64" not in advice

    def with_innovations(size, count=12):
        innovation = np.where(np.arange(12)[:, None] < count, size, np.nan).astype(np.float32)
        return dataclasses.replace(estimate, innovation=innovation, d_std=np.full((12, 1), np.inf))

    assert "5.1 times" in with_innovations(5.1, 10).advice
    assert "float64" in with_innovations(1e30).advice
    for quiet in (with_innovations(4.9), with_innovations(1e3, 9)):
        assert "does not determine" in quiet.advice


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [1e300, np.inf, np.nan])
def test_no_numpy_warning_leaks(estimate, value):
    wild = np.full((12, 1), value)
    assert "not to be trusted" not in repr(dataclasses.replace(estimate, d=wild, d_std=wild))
    advice = dataclasses.replace(estimate, innovation=wild).advice
    assert ("not to be trusted" in advice) == (value > 0)

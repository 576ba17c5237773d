"""The estimators against the brute-force best linear unbiased estimate."""

import numpy as np
import pytest

import jaxuise as ju
from tests.blue import blue, with_lag
from tests.systems import assert_close, assert_matches, chain, random_case

# Some random systems diverge. Their estimates are exact all the same.
pytestmark = pytest.mark.filterwarnings("ignore:.*is diverging")

KINDS = {
    "constant": {},
    "no unknown input": {"p": 0, "m": 0},
    "as many outputs as inputs": {"l": 2, "steps": 5},
    "more outputs than states": {"n": 2, "l": 5},
    "all varying": {"varying": "ABCDGHQR"},
    "large": {"n": 24, "l": 7, "p": 3, "steps": 5},
}


@pytest.mark.parametrize("kind", KINDS)
def test_ulise_states(kind):
    shape = KINDS[kind]
    ranks = [None] if "varying" in shape else range(shape.get("p", 2) + 1)
    for seed in range(4):
        for rank in ranks:
            case = random_case(seed, rank=rank, singular=seed % 2, **shape)
            estimate = case.run(ju.ulise, full_cov=True)
            assert_matches(estimate, case.oracle(with_lag, 0), 1e-8, "x")
            np.testing.assert_array_equal(np.isnan(estimate.d), np.isnan(case.oracle(blue).d))


@pytest.mark.parametrize("start", [True, False])
def test_ulise_states_with_gaps(start):
    for seed in range(20):
        case = random_case(seed, rank=None, varying="ABCDGHQR", gaps=0.35, start=start)
        estimate = case.run(ju.ulise, full_cov=True)
        assert_matches(estimate, case.oracle(with_lag, 0), 1e-7, "x")
        np.testing.assert_array_equal(np.isnan(estimate.d), np.isnan(case.oracle(with_lag, 1).d))


def smoothed(case, lag):
    expected = case.oracle(blue) if lag is None else case.oracle(with_lag, lag)
    estimate = case.run(ju.smooth, lag=lag, full_cov=True, missing=True)
    assert_matches(estimate, expected, 1e-7)


@pytest.mark.parametrize(("lag", "start"), [(None, True), (None, False), (0, True), (2, False)])
def test_smoother_with_gaps_and_changing_ranks(lag, start):
    for seed in range(15):
        shape = {"singular": seed % 2, "gaps": [0, 0.2, 0.35][seed % 3], "start": start}
        smoothed(random_case(seed, rank=None, varying="ABCDGHQR", **shape), lag)


@pytest.mark.parametrize(("lag", "start"), [(None, False), (1, True), (3, True)])
def test_smoother_with_delays(lag, start):
    for seed in range(8):
        for delay in (2, 3):
            smoothed(chain(seed, delay, gaps=0.3 * (seed % 2), start=start), lag)


def test_large_smoother():
    for seed in range(3):
        smoothed(random_case(seed, singular=seed % 2, gaps=0.2, **KINDS["large"]), None)


def test_likelihood_differences():
    for seed in range(10):
        case = random_case(seed, rank=seed % 3, gaps=0.3 * (seed % 2))
        other = random_case(seed + 100)
        noises = {name: other.matrices[name] for name in "QR"}
        other = case._replace(matrices=case.matrices | noises, start=other.start)
        found = [one.run(ju.log_likelihood, missing=True) for one in (case, other)]
        expected = [one.oracle(blue).log_likelihood for one in (case, other)]
        assert_close(found[0] - found[1], expected[0] - expected[1], 1e-8)

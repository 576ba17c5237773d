import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from slycot import ab08nd

import jaxuise as ju
from jaxuise.model.scaling import scaled
from jaxuise.model.zeros import invariant_zeros


def zeros(A, G, C, H):
    return invariant_zeros(scaled(ju.System(A=A, G=G, C=C, H=H, Q=1, R=1)))


def slicot(A, G, C, H):
    """AB08ND, with room to see the zeros that rounding has blurred."""
    n, (l, p) = len(A), H.shape
    count, *_, M, E = ab08nd(n, p, l, A, G, C, H, tol=1e-9)
    return scipy.linalg.eigvals(M[:count, :count], E[:count, :count]) if count else np.zeros(0)


def assert_same(found, expected, tolerance):
    assert len(found) == len(expected), (found, expected)
    gaps = np.abs(found[:, None] - expected) / np.maximum(1, np.abs(expected))
    assert np.all(gaps[scipy.optimize.linear_sum_assignment(gaps)] < tolerance), (found, expected)


def random_system(rng, *, tall, planted):
    """Dense matrices. The `planted` block is a motion that an input hides from every output."""
    n, p, k = rng.integers(3, 7), rng.integers(1, 4), len(planted)
    l, rank = p + tall * rng.integers(1, 3), rng.integers(0, p + 1)
    A = scipy.linalg.block_diag(rng.normal(size=(n, n)) / np.sqrt(n), planted)
    A[n:, :n] = rng.normal(size=(k, n))
    G, H = rng.normal(size=(n + k, p)), rng.normal(size=(l, rank)) @ rng.normal(size=(rank, p))
    C = np.hstack([rng.normal(size=(l, n)), np.zeros((l, k))])
    feedback = rng.normal(size=(p, n + k)) / 2
    turn = np.linalg.qr(rng.normal(size=(n + k, n + k)))[0]
    return turn.T @ (A + G @ feedback) @ turn, turn.T @ G, (C + H @ feedback) @ turn, H


@pytest.mark.parametrize("case", range(1, 7))
def test_the_six_cases_match_slicot(case):
    system = ju.examples.fault(case).system
    matrices = [np.asarray(M) for M in (system.A, system.G, system.C, system.H)]
    assert_same(zeros(*matrices).values, control.ss(*matrices, 1).zeros(), 1e-9)


@pytest.mark.parametrize("case", range(1, 7))
def test_rounding_in_place_of_the_zero_entries_of_A_loses_no_zero(case):
    system = ju.examples.fault(case).system
    A, *others = (np.asarray(M) for M in (system.A, system.G, system.C, system.H))
    blurred = A + 1e-17 * np.random.default_rng(case).normal(size=A.shape)
    assert_same(zeros(blurred, *others).values, zeros(A, *others).values, 1e-9)


def test_a_zero_among_repeated_poles_is_found():
    found = zeros(np.eye(2), [[0], [1]], [[0, 0], [2, 2]], [[1], [0]])
    assert_same(found.values, np.ones(1), 1e-12)


@pytest.mark.parametrize("tall", [False, True])
@pytest.mark.parametrize(
    ("planted", "tolerance"),
    [
        (np.zeros((0, 0)), 1e-8),
        (np.array([[0.6, 0.9], [-0.9, 0.6]]), 1e-8),
        (0.5 * np.eye(2), 1e-8),
        # Rounding moves a defective zero of order k by its k-th root.
        (-0.7 * np.eye(2) + np.eye(2, k=1), 1e-5),
        (0.4 * np.eye(3) + np.eye(3, k=1), 1e-3),
    ],
    ids=["generic", "complex", "repeated", "double", "triple"],
)
def test_random_systems_match_slicot_in_any_units(tall, planted, tolerance):
    for seed in range(20):
        rng = np.random.default_rng([seed, tall, planted.size, int(np.trace(planted) ** 2)])
        A, G, C, H = random_system(rng, tall=tall, planted=planted)
        expected = slicot(A, G, C, H)
        assert len(expected) >= len(planted)
        assert_same(zeros(A, G, C, H).values, expected, tolerance)
        x, d, y = (10 ** rng.uniform(-8, 8, size) for size in (len(A), G.shape[1], len(C)))
        rescaled = A * x / x[:, None], G * d / x[:, None], C * x / y[:, None], H * d / y[:, None]
        assert_same(zeros(*rescaled).values, expected, tolerance)


def test_wide_systems_have_the_zeros_of_their_duals():
    rng = np.random.default_rng(1)
    A, G, C, H = random_system(rng, tall=True, planted=np.diag([0.2, 1.5]))
    found = zeros(A.T, C.T, G.T, H.T)
    assert_same(found.values, np.array([0.2, 1.5]), 1e-9)
    assert found.normal_rank == G.shape[1]


@pytest.mark.parametrize(("modulus", "on_circle"), [(1, True), (0.9999, False), (1.0001, False)])
def test_a_double_zero_is_on_the_circle_only_if_rounding_can_explain_it(modulus, on_circle):
    rng = np.random.default_rng(2)
    found = zeros(*random_system(rng, tall=True, planted=modulus * np.eye(2) + np.eye(2, k=1)))
    assert found.on_circle.tolist() == [on_circle] * 2
    assert found.outside.tolist() == [modulus > 1] * 2

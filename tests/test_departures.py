"""One test, at least, for each point of docs/departures.md."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import inv, matrix_rank, pinv
from numpy.testing import assert_allclose

import jaxuise as ju
from benchmarks.paper import filters, printed, published, table
from jaxuise.model import findings
from tests.blue import blue
from tests.test_analysis import papers_rank_test, sparse_matrices, tiled

X0, P0 = np.zeros(5), np.eye(5)
COUNTEREXAMPLE = {"A": 0.5, "G": 1, "C": [[2], [1]], "H": [[1], [0]], "Q": 0.01, "R": 0.01}


def fault(case):
    return filters.Model.of(ju.examples.fault(case).system)


def random_model(seed, n=5):
    """Five outputs, three inputs, H of rank 1 or 2, and a spectral radius of 0.9."""
    rng = np.random.default_rng(seed)
    A, rank = rng.normal(size=(n, n)), 1 + seed % 2
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    H = rng.normal(size=(5, rank)) @ rng.normal(size=(rank, 3))
    G, C = rng.normal(size=(n, 3)), rng.normal(size=(5, n))
    return filters.Model(A, G, C, H, 0.01 * np.eye(n), 0.01 * np.eye(5))


def unit_responses(model, steps):
    """x and y with one run for each independent unit noise, so errors give exact covariances."""
    A, _, C, _, Q, R = model
    noise = np.linalg.cholesky(scipy.linalg.block_diag(P0, *[Q, R] * steps))
    w, v = noise[5:].reshape(steps, 2, 5, -1).swapaxes(0, 1)
    x = [noise[:5]]
    for k in range(steps - 1):
        x.append(A @ x[k] + w[k])
    return np.array(x), C @ x + v


def test_the_best_input_at_the_same_delay_beats_ulises():
    y, system = np.zeros((table.STEPS, 5)), ju.examples.fault(3).system
    best = blue(y[:30], **fault(3)._asdict(), P0=P0)
    ulise = ju.ulise(system, y, x0=X0, P0=P0, full_cov=True)
    lagged = ju.smooth(system, y, x0=X0, P0=P0, lag=1, full_cov=True)
    assert_allclose(ulise.x_cov[29], best.x_cov[29], atol=1e-12)
    assert_allclose(lagged.d_cov[28], best.d_cov[28], atol=1e-12)
    assert_allclose([lagged.d_cov[-2, 0, 0], ulise.d_cov[-2, 0, 0]], [0.0050, 0.0097], atol=5e-5)


def test_the_gain_from_the_better_input_on_random_systems():
    ratios, y = [], np.zeros((15, 5))
    for seed in range(40):
        model = random_model(seed)
        best = blue(y, **model._asdict(), P0=P0).d_cov[-2]
        ratios.append(np.trace(best) / np.trace(filters.cywz(model, y, X0, P0).d_cov[-1]))
    assert max(ratios) <= 1
    assert_allclose(np.median(ratios), 0.64, atol=0.005)


@pytest.mark.parametrize("case", range(1, 7))
def test_algorithm_2_as_printed_gives_the_published_row(case):
    assert_allclose(table.variances(case, "Alg. 2"), published.TABLE[case, "PLISE"], atol=5e-5)


def test_the_printed_plise_misreports_its_variances_and_the_mended_one_does_not():
    misreported, below_the_optimum = [], 0
    for seed in range(30):
        model = random_model(seed)
        if not ju.analyze(ju.System(**model._asdict())).plise_stable:
            continue
        x, y = unit_responses(model, 20)
        theirs = printed.plise(model, y, np.zeros(x[0].shape), P0)
        reported = np.diag(theirs.d_cov[-1])
        misreported.append(np.abs(reported / np.sum(theirs.d[-1] ** 2, axis=1) - 1).max())
        best = blue(y[..., 0], **model._asdict(), P0=P0)
        below_the_optimum += np.any(np.diag(theirs.x_cov[-1]) < np.diag(best.x_cov[-1]))

        mended = printed.plise(model, y[:6], np.zeros(x[0].shape), P0, mended=True)
        for cov, error in ((mended.x_cov, mended.x - x[:6]), (mended.d_cov, mended.d)):
            assert_allclose(cov, error @ error.mT, atol=1e-8)
    assert len(misreported) == 20 and below_the_optimum == 3
    assert_allclose(np.median(misreported), 0.09, atol=0.005)
    assert np.count_nonzero(np.array(misreported) > 0.2) == 7


@pytest.mark.parametrize("model", [fault(3), fault(4), random_model(0), random_model(2)])
def test_the_librarys_plise_is_algorithm_2_with_the_true_covariance(model):
    y = np.random.default_rng(0).normal(size=(table.STEPS, 5))
    mended = printed.plise(model, y, X0, P0, mended=True)
    ours = table.run("PLISE", ju.examples.fault()._replace(system=ju.System(**model._asdict())), y)
    for mine, theirs in zip(ours, mended, strict=True):
        assert_allclose(mine[-50:], theirs[-50:], atol=1e-8)


def test_plise_depends_on_the_units_of_the_inputs_and_ulises_states_do_not():
    model, units, y = random_model(0), np.array([1, 10, 100]), np.zeros((table.STEPS, 5))
    rescaled = model._replace(G=model.G * units[None], H=model.H * units[None])
    systems = [ju.System(**m._asdict()) for m in (model, rescaled)]
    assert_allclose(*(ju.ulise(s, y, x0=X0, P0=P0, full_cov=True).x_std for s in systems))
    assert ju.plise(systems[0], y, x0=X0, P0=P0, full_cov=True).ok
    with pytest.warns(ju.EstimationWarning, match="PLISE is diverging"):
        deviations = ju.plise(systems[1], y, x0=X0, P0=P0, full_cov=True).d_std
    assert deviations[8].max() > 10 * deviations[7].max()


def test_algorithm_2s_line_for_L_cannot_be_multiplied_out():
    s, K = filters.decoupled(fault(1)), np.ones((5, 5))
    with pytest.raises(ValueError, match="mismatch"):
        K @ (np.eye(5) - s.U1 @ s.U1.T) @ s.U2.T


def test_plise_diverges_where_its_theorem_says_that_it_is_stable():
    system, y = ju.System(**COUNTEREXAMPLE), np.zeros((30, 2))
    report = ju.analyze(system)
    assert report.ok and report.plise_conditions and not report.plise_stable
    with pytest.warns(ju.EstimationWarning, match="PLISE is diverging"):
        variances = ju.plise(system, y, x0=[0], P0=1).d_std[:, 0] ** 2
    assert_allclose(variances[-1] / variances[-2], 4, rtol=1e-6)
    assert_allclose(ju.ulise(system, y, x0=[0], P0=1).d_std[-1] ** 2, 0.0416, atol=5e-5)


@pytest.mark.filterwarnings("ignore:.* is diverging")
@pytest.mark.slow
def test_plise_stable_agrees_with_running_plise():
    def diverges(system, P0):
        found = ju.plise(system, np.zeros((table.STEPS, 5)), x0=X0, P0=P0, full_cov=True)
        deviations = np.asarray(found.d_std)
        return not deviations[-2].max() < 2 * deviations[100].max()

    always = sometimes = 0
    for seed in range(40):
        system = ju.System(**random_model(seed)._asdict())
        report = ju.analyze(system)
        exact, vague = diverges(system, 0 * P0), diverges(system, 1e6 * P0)
        assert report.plise_conditions and report.plise_stable == (not exact and not vague), seed
        assert (findings.instability(system, "plise") is not None) == exact, seed
        always, sometimes = always + exact, sometimes + (vague and not exact)
    assert (always, sometimes) == (12, 1)


@pytest.mark.parametrize("case", range(1, 7))
def test_two_of_the_published_sets_of_zeros_are_eigenvalues(case):
    listed = np.sort(published.ZEROS[case])
    zeros = np.sort(ju.analyze(ju.examples.fault(case).system).zeros)
    assert_allclose(zeros, {2: [0.8], 6: []}.get(case, listed))
    if case in (2, 6):
        assert_allclose(np.sort(np.linalg.eigvals(filters.decoupled(fault(case)).A_hat)), listed)


def test_the_vehicles_matrices_are_the_published_ones_but_for_a_sign():
    system = ju.examples.vehicles().system
    expected = {name: np.array(M, float) for name, M in published.VEHICLES.items()}
    assert expected["A"][1, 1] == -0.999
    expected["A"][1, 1] *= -1
    for name, M in expected.items():
        assert_allclose(getattr(system, name), M, rtol=0, atol=5e-10 if name == "Q" else 5e-5)


def test_the_slips_of_index_and_transpose():
    """One step of Algorithm 1, against the exact errors, with C not square and G changing."""
    model = random_model(0, n=6)
    s, (_, _, C, _, _, R) = filters.decoupled(model), model
    M2 = filters.least_squares(s.C2 @ s.G2, s.C2 @ s.Q_hat @ s.C2.T + s.R2)[0]
    kept, leaked = np.eye(6) - s.G2 @ M2 @ s.C2, s.G2 @ M2 @ s.U2.T @ R
    sensor = np.hstack([np.zeros((5, 6)), np.linalg.cholesky(R)])
    error = kept @ np.linalg.cholesky(s.Q_hat) @ np.eye(6, 11) - s.G2 @ M2 @ s.U2.T @ sensor
    residual = C @ error + sensor

    def P_star(last_G2):
        return s.G2 @ M2 @ s.R2 @ M2.T @ last_G2.T + kept @ s.Q_hat @ kept.T

    assert_allclose(P_star(s.G2), error @ error.T)
    assert not np.allclose(P_star(2 * s.G2), error @ error.T)
    R_star = C @ P_star(s.G2) @ C.T + R - C @ leaked - leaked.T @ C.T
    assert_allclose(R_star, residual @ residual.T)
    with pytest.raises(ValueError, match="mismatch"):
        leaked.T @ C
    l, p, p_H = 5, 3, 1
    assert matrix_rank(R_star, rtol=1e-10) == l - p + p_H


def test_the_first_sample_updates_the_start():
    y = np.random.default_rng(0).normal(size=(table.STEPS, 5))
    ours = table.run("ULISE", ju.examples.fault(1), y)
    best = blue(y[:1], **fault(1)._asdict(), x0=X0, P0=P0)
    assert_allclose(ours.x[0], best.x[0], atol=1e-12)
    assert np.trace(ours.x_cov[0]) < np.trace(P0) / 2


def test_there_may_be_more_sensors_than_states():
    system = ju.System(**COUNTEREXAMPLE)
    y = np.random.default_rng(0).normal(size=(30, 2))
    ours = ju.ulise(system, y, x0=[0], P0=1)
    best = blue(y, **filters.Model.of(system)._asdict(), P0=np.eye(1))
    assert_allclose([ours.x[-1], ours.d[-1]], [best.x[-1], best.d[-1]])


def test_the_two_tests_of_strong_observability_differ_at_a_longer_delay():
    matrices = {
        "A": np.eye(2, k=1),
        "G": np.eye(2)[:, 1:],
        "C": np.eye(1, 2),
        "H": np.zeros((1, 1)),
    }
    report = ju.analyze(ju.System(**matrices, Q=1, R=1))
    assert report.strongly_observable and report.delay == 2
    assert not any(papers_rank_test(**tiled(matrices, steps)) for steps in range(1, 6))


@pytest.mark.parametrize("case", [1, 3, 4, 5])
def test_the_printed_pair_is_not_stabilizable_although_ulise_is_stable(case):
    s = filters.decoupled(fault(case))
    spent = s.G2 @ pinv(s.C2 @ s.G2) @ s.C2
    kept = np.eye(5) - spent
    A_tilde, reach = kept @ s.A_hat + spent, kept @ np.linalg.cholesky(s.Q_hat)
    assert matrix_rank(np.hstack([A_tilde - np.eye(5), reach]), tol=1e-10) < 5
    report = ju.analyze(ju.System(**tiled(fault(case)._asdict(), 40)))
    assert report.uniformly_detectable and report.uniformly_stabilizable


def test_the_second_conditions_of_both_theorems_are_one_condition():
    outcomes = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        matrices = sparse_matrices(rng)
        l, n = matrices["C"].shape
        R = np.cov(rng.normal(size=(l, 9))).reshape(l, l)
        model = filters.Model(**matrices, Q=np.diag(rng.choice([0.0, 0, 1], n)), R=R)
        report = ju.analyze(ju.System(**model._asdict()))
        if not report.rank_condition:
            continue
        s, eye = filters.decoupled(model), np.eye(n)
        spend = s.G2 @ pinv(s.C2 @ s.G2)
        N = eye - spend @ s.C2
        S = -N @ s.A_hat @ spend @ s.R2
        weight = inv(s.R2 - s.C2 @ spend @ s.R2 - s.R2 @ spend.T @ s.C2.T)
        Fs = N @ s.A_hat - S @ weight @ s.C2
        Qs = spend @ s.R2 @ spend.T + N @ s.Q_hat @ N.T - S @ weight @ S.T
        ulise = plise = True
        for pole in np.linalg.eigvals(model.A):  # a mode that feedback cannot move is one of A's
            z = np.exp(1j * np.angle(pole))
            rows = scipy.linalg.block_diag(np.hstack([s.G2, s.Q_hat]), s.R2)
            rows = np.hstack([np.vstack([s.A_hat - z * eye, z * s.C2]), rows])
            ulise &= matrix_rank(rows, tol=1e-7) == len(rows)
            plise &= matrix_rank(np.hstack([z * eye - Fs, Qs]), tol=1e-7) == n
        assert report.unit_circle_excited == ulise == plise, seed
        outcomes.append(ulise)
    assert 5 < sum(outcomes) < len(outcomes) - 5


def test_the_cywz_row_is_not_that_of_ordinary_least_squares():
    found = filters.cywz(fault(3), np.zeros((table.STEPS, 5)), X0, P0, ordinary=True)
    assert_allclose(np.diag(found.x_cov[-1]), published.TABLE[3, "CYWZ"][:5], atol=5e-5)
    assert_allclose(found.d_cov[-1, 2, 2], 0.5412, atol=5e-5)

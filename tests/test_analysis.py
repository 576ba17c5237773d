import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jaxuise as ju
from jaxuise.model import findings
from tests.blue import blue


def words(report):
    return " ".join(repr(report).split())


def sparse_matrices(rng, *steps):
    """Small integers with many zeros, so that every kind of rank defect turns up."""
    n, p, l = rng.integers(1, 4), rng.integers(1, 3), rng.integers(1, 4)
    shapes = {"A": (n, n), "G": (n, p), "C": (l, n), "H": (l, p)}
    entries = {"A": [0, 0, 0.5, -1, 1], "G": [0, 1, -1], "C": [0, 1, 2], "H": [0, 0, 0, 1]}
    return {name: rng.choice(entries[name], (*steps, *shapes[name])) * 1.0 for name in shapes}


def papers_rank_test(A, G, C, H):
    """Whether [O2, I22] has full column rank, built as printed from matrices with a time axis."""
    state, rows = np.eye(A.shape[-1]), []
    for k in range(len(A)):
        rows.append(scipy.linalg.null_space(H[k].T, 1e-9).T @ C[k] @ state)
        passed = A[k] - G[k] @ np.linalg.pinv(H[k], rtol=1e-9) @ C[k]
        state = np.hstack([passed @ state, G[k] @ scipy.linalg.null_space(H[k], 1e-9)])
    width = rows[-1].shape[1]
    matrix = np.vstack([np.pad(row, [(0, 0), (0, width - row.shape[1])]) for row in rows])
    return len(matrix) >= width and np.linalg.matrix_rank(matrix, tol=1e-9) == width


def tiled(matrices, steps):
    return {name: np.tile(M, (steps, 1, 1)) for name, M in matrices.items()}


def building(floors=8, *, strain=False, dt=0.01):
    """A shear building in SI units, pushed at the top, with an accelerometer on two floors."""
    stiffness = 2 * np.eye(floors) - np.eye(floors, k=1) - np.eye(floors, k=-1)
    stiffness[-1, -1] = 1
    forces = -np.hstack([4000 * stiffness, 4 * stiffness + 0.2 * np.eye(floors)])
    G = np.eye(2 * floors)[:, -1:] / 1e5
    C, H = forces[[2, -1]], G[floors:][[2, -1]]
    if strain:
        C, H = np.vstack([C, np.eye(1, 2 * floors)]), np.vstack([H, [[0]]])
    A = np.vstack([np.eye(floors, 2 * floors, floors), forces])
    return ju.discretize(A=A, G=G, C=C, H=H, Q=1e-12, R=1e-6, dt=dt, inputs=["wind"])


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("case", range(1, 7))
def test_the_papers_cases(case, x64):
    with jax.enable_x64(x64):
        report = ju.analyze(ju.examples.fault(case).system)
    assert report.ok and report.rank_condition and not report.problems
    assert (report.rank_H, report.delay) == ((3, 0) if case in (2, 6) else (2, 1))
    assert report.strongly_observable == (case in (3, 5, 6))
    assert report.strongly_detectable and report.ulise_converges and report.plise_stable
    assert repr(report).startswith("ULISE will work")


def test_the_matrix_and_pencil_tests_of_strong_observability_agree():
    outcomes = []
    for seed in range(150):
        matrices = sparse_matrices(np.random.default_rng(seed))
        report = ju.analyze(ju.System(**matrices, Q=1, R=1))
        expected = papers_rank_test(**tiled(matrices, len(matrices["A"]) + 1))
        assert (report.strongly_observable and report.rank_condition) == expected, seed
        outcomes.append(expected)
    assert 20 < sum(outcomes) < 130


def test_time_varying_strong_observability_is_the_papers_rank_test():
    outcomes = []
    for seed in range(150):
        matrices = sparse_matrices(np.random.default_rng(seed), 4)
        report = ju.analyze(ju.System(**matrices, Q=1, R=1))
        assert report.strongly_observable == papers_rank_test(**matrices), seed
        assert report.zeros is None and report.ulise_converges is None
        outcomes.append(report.strongly_observable)
    assert 20 < sum(outcomes) < 130


def test_the_delay_is_the_first_lag_at_which_the_oracle_has_an_estimate():
    delays = set()
    for seed in range(150):
        matrices = sparse_matrices(np.random.default_rng(seed))
        l, n = matrices["C"].shape
        model = matrices | {"Q": np.eye(n), "R": np.eye(l), "P0": np.eye(n)}
        known = (np.isfinite(blue(np.zeros((lag + 1, l)), **model).d[0]).all() for lag in range(4))
        expected = next((lag for lag, flag in enumerate(known) if flag), None)
        report = ju.analyze(ju.System(**matrices, Q=1, R=1))
        assert report.delay == expected, seed
        assert report.rank_condition == (expected in (0, 1)), seed
        delays.add(expected)
    assert delays >= {0, 1, 2, None}


def test_no_finding_about_ulise_depends_on_units():
    fields = ["ok", "rank_H", "delay", "dependent_inputs", "strongly_observable"]
    fields += ["strongly_detectable", "ulise_converges"]
    for seed in range(50):
        rng = np.random.default_rng(seed)
        A, G, C, H = sparse_matrices(rng).values()
        x, d, y = (10 ** rng.uniform(-8, 8, size) for size in (len(A), G.shape[1], len(C)))
        plain = ju.analyze(ju.System(A=A, G=G, C=C, H=H, Q=1, R=1))
        A, G, C, H = A * x / x[:, None], G * d / x[:, None], C * x / y[:, None], H * d / y[:, None]
        rescaled = ju.analyze(ju.System(A=A, G=G, C=C, H=H, Q=x**-2, R=y**-2))
        for field in fields:
            assert getattr(rescaled, field) == getattr(plain, field), (seed, field)


@pytest.mark.slow
def test_gramian_evidence_agrees_with_the_zeros_of_a_constant_system():
    outcomes = []
    for seed in range(120):
        matrices = sparse_matrices(np.random.default_rng(seed))
        constant = ju.analyze(ju.System(**matrices, Q=1, R=1))
        varying = ju.analyze(ju.System(**tiled(matrices, 101), Q=1, R=1))
        assert (varying.delay, varying.ok) == (constant.delay, constant.ok), seed
        if constant.rank_condition:
            assert varying.uniformly_detectable == constant.strongly_detectable, seed
            assert varying.uniformly_stabilizable
            outcomes.append(constant.strongly_detectable)
    assert 5 < sum(outcomes) < len(outcomes) - 5


def test_sensors_that_take_turns_suffice_until_one_stops():
    C = np.tile(np.eye(2)[:, None], (100, 1, 1))
    system = ju.System(A=1.05 * np.eye(2), C=C, Q=1, R=1)
    report = ju.analyze(system)
    assert report.ok and report.strongly_observable and report.uniformly_detectable
    assert "Evidence over these 200 steps only" in words(report)
    C[100:] = C[0]
    report = ju.analyze(system.replace(C=C))
    assert not report.ok and not report.uniformly_detectable
    assert "Add a sensor" in report.problems[0]


@pytest.mark.parametrize(("pole", "stabilizable"), [(0.9, True), (1.0, False), (1.1, False)])
def test_a_mode_without_noise_must_decay_to_be_stabilizable(pole, stabilizable):
    A = np.tile(np.diag([pole, 1.0]), (40, 1, 1))
    report = ju.analyze(ju.System(A=A, C=np.eye(2), G=[[0], [1]], Q=0, R=1))
    assert report.ok and report.uniformly_stabilizable == stabilizable


def test_a_changing_rank_and_the_step_that_fails_are_reported():
    H, C = np.zeros((6, 1, 1)), np.ones((6, 1, 1))
    H[4:] = 1
    report = ju.analyze(ju.System(A=0.5, G=1, C=C, H=H, Q=1, R=1))
    assert report.rank_H.tolist() == [0, 0, 0, 0, 1, 1]
    assert not report.ok and "fails at step 3" in report.problems[0]


def test_inputs_that_cannot_be_told_apart_are_named():
    G = [[1, 0, 2], [0, 1, 0], [1, 0, 2]]
    system = ju.System(A=np.eye(3) / 2, G=G, C=np.eye(3), Q=1, R=1, inputs=["a", "b", "c"])
    report = ju.analyze(system)
    assert report.dependent_inputs == ("a", "c") and report.delay is None
    assert not (report.ok or report.strongly_detectable or report.plise_stable)
    assert "'a' and 'c' cannot be told apart" in report.problems[0]
    assert ju.analyze(system.with_priors({"c": ju.White(1)})).ok


@pytest.mark.parametrize("x64", [True, False])
def test_accelerometers_alone_drift_and_both_remedies_work(x64):
    with jax.enable_x64(x64):
        report = ju.analyze(building())
        assert not report.ok and not report.strongly_detectable
        assert "accelerometers" in report.problems[0] and "'wind'" in report.problems[0]
        assert "On the unit circle" in words(report)
        assert ju.analyze(building(strain=True)).ulise_converges
        assert ju.analyze(building().with_priors({"wind": ju.Matern(1e3, 0.5)})).ulise_converges
        assert not ju.analyze(building().with_priors({"wind": ju.RandomWalk(10)})).ok


@pytest.mark.parametrize(("floors", "dt"), [(8, 1e-4), (30, 1e-2)])
def test_tall_and_finely_sampled_structures_keep_only_their_true_zero(floors, dt):
    system = building(floors, dt=dt)
    assert_allclose(ju.analyze(system).zeros, [1])
    assert ju.analyze(system.with_priors({"wind": ju.White(1e3)})).strongly_observable


@pytest.mark.slow
def test_irregular_samples_do_not_hide_the_drift():
    dt = np.random.default_rng(0).uniform(0.005, 0.015, 400)
    assert not ju.analyze(building(dt=dt)).ok
    assert ju.analyze(building(dt=dt, strain=True)).ok


@pytest.mark.parametrize(
    ("zero", "ok", "said"),
    [(0.5, True, "Inside"), (0.999, True, "about 999 steps"), (-1.5, False, "Outside")],
)
def test_zeros_are_placed_against_the_circle(zero, ok, said):
    system = ju.System(A=0.2, G=0.2 - zero, C=1, H=1, Q=1, R=1)
    report = ju.analyze(system)
    assert_allclose(report.zeros, [zero])
    assert report.ok == report.ulise_converges == ok and said in words(report)
    assert (findings.instability(system, "ulise") is None) == ok
    assert ju.analyze(system.replace(R=np.ones((9, 1, 1)))).ok == ok


def test_a_noiseless_mode_on_the_circle_stops_convergence_but_not_the_filter():
    report = ju.analyze(ju.System(A=np.diag([1, 0.5]), G=[[0], [1]], C=np.eye(2), Q=0, R=1))
    assert report.ok and report.strongly_detectable
    assert not report.unit_circle_excited and not report.ulise_converges
    assert "noise in Q" in words(report)


def test_a_stated_rank_of_H_is_verified():
    report = ju.analyze(ju.examples.fault(1).system.replace(rank_H=3))
    assert not report.ok and "rank_H=3" in report.problems[0]


def test_findings_are_remembered_by_content(monkeypatch):
    def build(pole):
        return ju.System(A=pole, G=1, C=1, H=1, Q=1, R=1)

    assert findings.instability(build(0.25), "ulise") is None
    assert "diverging" in findings.instability(build(-0.25), "ulise")
    monkeypatch.delattr(findings, "scaled")
    assert findings.instability(build(0.25), "ulise") is None


def test_html_escapes_names():
    system = ju.System(A=0.5, G=0, C=1, Q=1, R=1, inputs=["a<b"])
    page = ju.analyze(system)._repr_html_()
    assert "a&lt;b" in page and "a<b" not in page and "FAIL" in page


def test_the_plot_shows_each_zero():
    ax = ju.analyze(ju.examples.fault(4).system).plot()
    assert_allclose(ax.lines[1].get_xdata(), [0.3, -0.8])
    far = ju.analyze(ju.System(A=0, G=50, C=1, H=1, Q=1, R=1))
    assert far.plot(ax=ax) is ax and ax.texts[0].get_text() == "|z| = 50"
    plt.close(ax.figure)


def test_bad_arguments_are_named():
    system = ju.examples.fault().system
    with pytest.raises(ju.ModelError, match="takes a System"):
        ju.analyze(ju.examples.fault())
    with pytest.raises(ju.ModelError, match="outside jit"):
        jax.jit(ju.analyze)(system)
    with pytest.raises(ju.ModelError, match="time-varying"):
        ju.analyze(system.replace(C=np.tile(np.eye(5), (3, 1, 1)))).plot()

"""The paper's table, its special cases and its second example."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import jaxuise as ju
from benchmarks.paper import figures, filters, table
from benchmarks.paper.published import TABLE

FOUR_DECIMALS = 0.5e-4
# Pd33, where the printed PLISE reports a covariance that is not its own.
PLISE_CHANGES = {3: 0.3965, 4: 0.4926}
Y = np.random.default_rng(0).normal(size=(table.STEPS, 5))


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("name", ["ULISE", "PLISE"])
def test_the_librarys_rows_of_table_1(name, x64):
    for case in range(1, 7):
        expected = np.array(TABLE[case, name])
        if name == "PLISE":
            expected[-1] = PLISE_CHANGES.get(case, expected[-1])
        with jax.enable_x64(x64):
            found = table.variances(case, name)
        # ULISE's Pd11 on H4 is within float32's rounding of the boundary 0.03485.
        assert_allclose(found, expected, rtol=16 * np.finfo(found.dtype).eps, atol=FOUR_DECIMALS)


@pytest.mark.parametrize(("case", "name"), [r for r in TABLE if r[1] in ("CYWZ", "GDM", "YZF")])
def test_the_comparison_rows_of_table_1(case, name):
    assert_allclose(table.variances(case, name), TABLE[case, name], rtol=0, atol=FOUR_DECIMALS)


def assert_same(ours, theirs, fields=filters.Track._fields):
    for field in fields:
        mine = getattr(ours, field)
        assert_allclose(mine, getattr(theirs, field)[: len(mine)], rtol=1e-8, atol=1e-10)


def changed(**matrices):
    example = ju.examples.fault()
    return example._replace(system=example.system.replace(**matrices))


@pytest.mark.parametrize("case", range(1, 7))
def test_ulise_is_cywz_with_a_generalized_least_squares_input(case):
    example = ju.examples.fault(case)
    assert_same(table.run("ULISE", example, Y), table.run("CYWZ", example, Y))


@pytest.mark.parametrize("name", ["GDM", "YZF"])
@pytest.mark.parametrize("case", [2, 6])
def test_with_H_of_full_rank_ulise_is_gdm_and_yzf(case, name):
    example = ju.examples.fault(case)
    assert_same(table.run("ULISE", example, Y), table.run(name, example, Y))


def test_with_H_square_plise_is_gdm_too():
    example = changed(C=np.eye(5)[:3], H=4 * np.eye(3) + np.eye(3, k=1), R=[0.1, 0.2, 0.3])
    assert_same(table.run("PLISE", example, Y[:, :3]), table.run("GDM", example, Y[:, :3]))


@pytest.mark.parametrize("name", ["ULISE", "PLISE"])
def test_without_feedthrough_both_are_gillijns_de_moor_and_kitanidis(name):
    example = changed(G=np.random.default_rng(1).normal(size=(5, 3)), H=None)
    arguments = filters.Model.of(example.system), Y, example.x0, example.P0
    ours = table.run(name, example, Y)
    assert_same(ours, filters.gillijns_de_moor(*arguments))
    assert_same(ours, filters.kitanidis(*arguments), ("x", "x_cov"))


@pytest.mark.parametrize("name", ["ULISE", "PLISE"])
def test_without_unknown_inputs_both_are_the_kalman_filter(name):
    example = changed(G=None, H=None)
    A, _, C, _, Q, R = filters.Model.of(example.system)
    peer = KalmanFilter(
        5, 5, design=C, obs_cov=R, transition=A, selection=np.eye(5), state_cov=Q, tolerance=0
    )
    peer.bind(Y.copy())
    peer.initialize_known(example.x0, example.P0)
    theirs, ours = peer.filter(), table.run(name, example, Y)
    assert_allclose(ours.x, theirs.filtered_state.T, atol=1e-10)
    assert_allclose(ours.x_cov, theirs.filtered_state_cov.transpose(2, 0, 1), atol=1e-12)


@pytest.mark.parametrize("name", ["ULISE", pytest.param("PLISE", marks=pytest.mark.slow)])
def test_both_filters_track_the_vehicles_within_their_uncertainty(name):
    system, d, u, x0, _ = example = ju.examples.vehicles()
    truths = [ju.simulate(system, jax.random.key(seed), d, u, x0=x0) for seed in range(40)]
    found = [table.run(name, example, np.asarray(truth.y)) for truth in truths]
    for errors, covariances in (
        ([run.x - truth.x for run, truth in zip(found, truths, strict=True)], found[0].x_cov),
        ([run.d - d[:-1] for run in found], found[0].d_cov),
    ):
        scores = np.array(errors) / np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
        assert_allclose(scores.mean(axis=(0, 1)), 0, atol=0.1)
        assert_allclose(scores.std(axis=(0, 1)), 1, atol=0.05)
        assert np.abs(scores).max() < 6


def test_the_printed_table_stars_only_the_two_changed_entries():
    rows = [line for line in table.lines() if line.startswith("H")]
    assert len(rows) == len(TABLE) + 6
    starred = [cell for row in rows for cell in row.split() if "*" in cell]
    assert starred == ["0.3965/0.3961*", "0.4926/0.4925*"]


def test_the_four_figures_are_drawn(tmp_path):
    paths = figures.draw(tmp_path, fault_steps=table.STEPS)
    assert len(paths) == 4 and all(path.read_bytes().startswith(b"\x89PNG") for path in paths)


def test_ulises_row_of_table_1_compiled_as_users_compile(optimised):
    run = jax.jit(lambda system, P0: ju.ulise(system, Y, P0=P0))
    for case in range(1, 7):
        example = ju.examples.fault(case)
        found = run(example.system, example.P0)
        variances = np.r_[found.x_std[-2], found.d_std[-2]] ** 2
        assert_allclose(variances, TABLE[case, "ULISE"], rtol=0, atol=FOUR_DECIMALS)

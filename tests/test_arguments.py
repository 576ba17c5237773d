"""What users may pass, and what they are told when it is wrong."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxuise as ju
from tests.compilations import compilations
from tests.systems import assert_close, assert_same, chain

CART = {"A": [[1, 0.1], [0, 1]], "G": [[0], [1]], "C": np.eye(2), "Q": 0.01, "R": [0.04, 0.01]}
Y = np.round(10 * np.random.default_rng(0).normal(size=(6, 2)))


def cart(**changes):
    return ju.System(**CART | changes)


def changed(array, index, value):
    array = np.array(array, float)
    array[index] = value
    return array


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((2, 3))}, r"A has shape \(2, 3\), but must be \(2, 2\)"),
        ({"G": [[0, 1]]}, "G has shape"),
        ({"G": [0, 1]}, "one column as"),
        ({"H": np.ones((2, 2))}, "of which G has 1"),
        ({"C": changed(np.eye(2), (1, 0), np.nan)}, r"C\[1,0\] is nan"),
        ({"A": [[1, 2], [3]]}, "A is not a rectangular array"),
        ({"A": 1j * np.eye(2)}, "A is complex"),
        ({"Q": [[1, 0.5], [0, 1]]}, r"Q is not symmetric: Q\[0,1\]"),
        ({"Q": [[1, 2], [2, 1]]}, "Q is not positive semidefinite.*indefinite"),
        ({"Q": [1, 2, 3]}, "a diagonal of length 2"),
        ({"R": [1, 0]}, r"R is singular: R\[1,1\] is 0"),
        ({"R": np.ones((2, 2))}, "R is singular.*correlated"),
        ({"R": changed([np.eye(2)] * 6, (4, 0, 0), -1)}, "at step 4"),
        ({"A": [np.eye(2)] * 5, "R": [np.eye(2)] * 6}, "A has 5, R has 6"),
        ({"states": ["a", "a"]}, "'a' is used twice"),
        ({"dt": 0}, "dt is 0"),
    ],
)
def test_a_bad_system(changes, message):
    with pytest.raises(ju.ModelError, match=message):
        cart(**changes)


@pytest.mark.parametrize(
    ("system", "arguments", "message"),
    [
        ({}, {"y": Y.T}, "looks transposed"),
        ({}, {"y": Y[:0]}, "empty"),
        ({}, {"y": changed(Y, (3, 1), np.inf)}, r"y\[3,1\] is inf"),
        ({}, {"y": changed(Y, (3, 1), np.nan), "missing": False}, r"y\[3,1\] is NaN"),
        ({}, {"u": Y}, "no B or D"),
        ({}, {"x0": [0, 0, 0]}, "x0 has shape"),
        ({}, {"x0": [0, 0], "P0": None}, "x0 is given without P0"),
        ({}, {"P0": -1}, "P0 is not positive semidefinite"),
        ({}, {"y": [Y] * 3, "x0": np.zeros((2, 2))}, "batch axes disagree"),
        ({"B": [[0], [1]]}, {}, r"u is missing.*\(6, 1\)"),
        ({"B": [[0], [1]]}, {"u": np.ones(5)}, "u has 5 rows"),
        ({"B": [[0], [1]]}, {"u": changed(np.ones(6), 2, np.nan)}, r"u\[2,0\] is nan"),
        ({"A": [np.eye(2)] * 5}, {}, "A has a time axis of 5 steps, but y has 6"),
        ({"outputs": ["range", "speed"]}, {"y": pd.DataFrame({"rnage": [1]})}, "'rnage'"),
        ({"G": [[1, 2], [1, 2]], "inputs": ["wind", "slope"]}, {}, "'wind'.*'slope'"),
    ],
)
def test_a_bad_call(system, arguments, message):
    with pytest.raises(ju.JaxuiseError, match=message):
        ju.ulise(cart(**system), **{"y": Y, "P0": 1} | arguments)


def test_the_filters_error_names_the_lag_that_works():
    with pytest.raises(ju.ModelError, match="lag=3"):
        chain(0, 3).run(ju.ulise)


@pytest.mark.parametrize("lag", [-1, 1.5, True])
def test_a_bad_lag(lag):
    with pytest.raises(ju.JaxuiseError, match="lag is"):
        ju.smooth(cart(), Y, lag=lag)


def test_lists_integers_and_frames_give_the_same():
    system, start = cart(outputs=["range", "speed"]), {"x0": [0, 1], "P0": [1, 1]}
    expected = ju.ulise(system, Y, x0=np.array([0.0, 1.0]), P0=np.eye(2))
    index = pd.date_range("2024-03-01", periods=6, freq="s")
    frame = pd.DataFrame({"speed": Y[:, 1], "note": "dry", "range": Y[:, 0]}, index)
    for y in (Y.tolist(), Y.astype(int), jax.numpy.asarray(Y), frame):
        estimate = ju.ulise(system, y, **start)
        assert_same(estimate, expected, 0)
    table = estimate.to_pandas()
    assert table.index.equals(index)
    assert_close(table[["x2", "d1_std"]], np.c_[expected.x[:, 1], expected.d_std], 0)


def test_masks_and_padding_are_gaps_and_each_run_has_its_own():
    absent = np.zeros((3, 6, 2), bool)
    absent[1, 2, 0] = absent[2, 4:] = True
    batch = ju.ulise(cart(), np.ma.array([Y] * 3, mask=absent), P0=1)
    assert batch.x_std.shape == (3, 6, 2)
    for i in range(3):
        alone = ju.ulise(cart(), np.where(absent[i], np.nan, Y), P0=1, missing=True)
        for name in ("x", "x_std", "d", "d_std", "log_likelihood"):
            assert_close(getattr(batch, name)[i], getattr(alone, name), 1e-12)
    whole = ju.ulise(cart(), Y, P0=1)
    assert_close(batch.x[2, :4], whole.x[:4], 1e-12)
    innovations = np.nansum(whole.innovation[4:] ** 2)
    assert np.nansum(batch.innovation[2] ** 2) == pytest.approx(
        np.nansum(whole.innovation**2) - innovations
    )


def test_new_values_compile_nothing():
    ju.ulise(cart(), Y, P0=1)
    with compilations() as compiled:
        other = ju.ulise(cart(Q=3, H=[[0], [1]], G=[[0], [0]]), Y + 1, P0=2)
    assert other.ok and not compiled


def test_under_jit_and_vmap_a_failure_is_a_status_with_no_numbers():
    good = {"Q": np.eye(2), "R": np.eye(2), "P0": np.eye(2), "y": Y}
    good |= {"G": np.array([[0.0], [1]]), "H": np.zeros((2, 1))}
    faults = {
        ju.Status.OK: {},
        ju.Status.BAD_DATA: {"y": changed(Y, (2, 0), np.nan)},
        ju.Status.RANK_CONDITION: {"G": np.zeros((2, 1))},
        ju.Status.WRONG_RANK_H: {"H": np.ones((2, 1))},
        ju.Status.BAD_P0: {"P0": -np.eye(2)},
        ju.Status.BAD_Q: {"Q": np.array([[1.0, 2], [2, 1]])},
        ju.Status.BAD_R: {"R": np.ones((2, 2))},
        ju.Status.NOT_FINITE: {"G": np.array([[np.inf], [1]])},
    }

    @jax.jit
    @jax.vmap
    def run(values):
        y, P0 = values.pop("y"), values.pop("P0")
        return ju.ulise(cart(**values, rank_H=0), y, P0=P0)

    found = run(jax.tree.map(lambda *each: np.stack(each), *(good | f for f in faults.values())))
    assert list(found.status) == list(faults)
    assert np.isnan(found.x[1:]).all() and np.isnan(found.log_likelihood[1:]).all()
    assert_close(found.x[0], ju.ulise(cart(Q=1, R=1), Y, P0=1).x, 1e-12)


def test_a_diverging_filter_warns():
    system = ju.System(A=0.5, G=-0.6, C=1, H=1, Q=1, R=1)  # a zero at 1.1
    with pytest.warns(ju.EstimationWarning, match="zero at 1.1"):
        assert not ju.ulise(system, Y[:, 0], P0=1).ok


def test_advice():
    assert "mostly noise" in repr(ju.ulise(cart(R=1e6), Y, P0=1))
    assert ju.ulise(cart(), Y, P0=1).advice is None
    hidden = ju.ulise(ju.System(A=0.5, G=0.1, C=1, H=1, Q=1, R=1), Y[:, 0])
    assert np.isnan(hidden.x).all() and "'x1' and 'd1' at any step. Give x0 and P0" in hidden.advice


def test_float32_warns_of_map_coordinates(float32):
    with pytest.warns(ju.EstimationWarning, match="'y1'.*jax_enable_x64"):
        estimate = ju.ulise(cart(), Y + [5e6, 0], x0=[5e6, 0], P0=1)
    assert estimate.x.dtype == np.float32

"""What carries names is matched by name, at every entry point. What is masked is missing."""

import collections
import datetime

import control
import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import jaxuise as ju
from jaxuise.estimators import arguments

MATRICES = {
    "A": np.array([[1, 0.1], [0, 0.9]]),
    "B": np.array([[0.0, 1], [2, 3]]),
    "C": np.array([[1, 0], [0.5, 2]]),
    "G": np.array([[0.0], [1]]),
    "Q": np.array([[1, 0.2], [0.2, 3]]),
    "R": np.diag([0.25, 0.04]),
}
STATES, OUTPUTS, CONTROLS = ["pos", "vel"], ["gnss", "wheel"], ["motor", "brake"]
NAMES = {"states": STATES, "inputs": ["push"], "outputs": OUTPUTS, "controls": CONTROLS}
SIDES = {"A": (STATES, STATES), "B": (STATES, CONTROLS), "C": (OUTPUTS, STATES)}
SIDES |= {"G": (STATES, ["push"]), "Q": (STATES, STATES), "R": (OUTPUTS, OUTPUTS)}
Y, U = np.random.default_rng(0).normal(size=(2, 6, 2))
TIMES = pd.date_range("2024-03-01", periods=6, freq="100ms")


def cart(**changes):
    return ju.System(**MATRICES | NAMES | changes)


def door(y, u=U, system=None, **start):
    return arguments.call(system or cart(), y, u, start.get("x0"), start.get("P0"))


def swapped(values, names):
    return dict(zip(names[::-1], values.T[::-1], strict=True))


def frame(values, names, index=TIMES):
    return pd.DataFrame(swapped(values, names), index)


def named_tuple(columns):
    return collections.namedtuple("Sample", columns)(**columns)


def structured(columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


def data_array(columns):
    return xr.Dataset({name: ("time", part) for name, part in columns.items()}).to_dataarray()


RECORDS = {
    "pandas": lambda columns: pd.DataFrame(columns | {"note": "dry"}),
    "polars": lambda columns: pl.DataFrame(columns | {"note": "dry"}),
    "lazy polars": pl.LazyFrame,
    "dictionary": dict,
    "named tuple": named_tuple,
    "structured": structured,
    "Dataset": lambda columns: data_array(columns).to_dataset("variable"),
    "DataArray": lambda columns: data_array(columns).T,
    "DataArray with time last": data_array,
    "dictionaries": lambda columns: pd.DataFrame(columns).to_dict("records"),
    "Series rows": lambda columns: [row for _, row in pd.DataFrame(columns).iterrows()],
    "itertuples": lambda columns: list(pd.DataFrame(columns).itertuples()),
    "structured rows": lambda columns: list(structured(columns)),
}
ROWS = {
    "Series": lambda entries: pd.Series(entries | {"spare": 9.0}),
    "dictionary": dict,
    "named tuple": named_tuple,
    "structured": lambda entries: structured({k: [v] for k, v in entries.items()})[0],
    "DataArray": lambda entries: xr.DataArray(list(entries.values()), {"signal": list(entries)}),
}


@pytest.mark.parametrize("kind", RECORDS)
def test_a_record_alone_and_in_a_list(kind):
    y, u = RECORDS[kind](swapped(Y, OUTPUTS)), RECORDS[kind](swapped(U, CONTROLS))
    assert_array_equal(door(y, u)[1:3], [Y, U])
    assert_array_equal(door([y, Y], [U, u])[1:3], [[Y, Y], [U, U]])


@pytest.mark.parametrize("kind", ROWS)
def test_a_sample_and_a_start(kind):
    def row(values, names):
        return ROWS[kind](swapped(np.array(values), names))

    u = row(U[0], CONTROLS)
    assert_array_equal(arguments.sample(cart(), row(Y[0], OUTPUTS), u, u), [Y[0], U[0], U[0]])
    x0, P0 = door(Y, x0=row([1.0, 2], STATES), P0=row([3.0, 4], STATES)).start
    assert_array_equal(x0, [1, 2])
    assert_array_equal(P0, np.diag([3, 4]))
    assert_array_equal(cart(R=row([0.25, 0.04], OUTPUTS)).R, MATRICES["R"])


def test_the_public_functions_use_the_door(tmp_path):
    system, y, u = cart(), pl.DataFrame(swapped(Y, OUTPUTS)), swapped(U, CONTROLS)
    x0, key = {"vel": 2, "pos": 1}, jax.random.key(0)
    estimate = ju.ulise(system, y, u, x0=x0, P0=1, full_cov=True)
    assert_array_equal(estimate.x, ju.ulise(system, Y, U, x0=[1, 2], P0=1, full_cov=True).x)
    state = ju.online.init(system, x0=x0, P0=1)
    _, update = ju.online.step(system, state, y[0], frame(U, CONTROLS).iloc[0])
    assert_allclose(update.x, estimate.x[0])
    drawn = ju.simulate(system, key, {"push": Y[:, 0]}, u, x0=x0)
    assert_array_equal(drawn, ju.simulate(system, key, Y[:, 0], U, x0=[1, 2]))
    nees = [ju.diagnose(estimate, x=x).x_nees.value for x in (Y, swapped(Y, STATES))]
    assert_array_equal(*nees)
    ju.save_model(tmp_path / "cart.toml", system, x0=x0, P0=x0)
    model = ju.load_model(tmp_path / "cart.toml")
    assert_array_equal([model.x0, np.diag(model.P0)], [[1, 2], [1, 2]])


@pytest.mark.parametrize("name", SIDES)
def test_a_labelled_matrix(name):
    M, (rows, columns) = MATRICES[name], SIDES[name]
    table = pd.DataFrame(M, rows, columns)
    for given in (table.iloc[::-1], table.iloc[:, ::-1], xr.DataArray(table.iloc[::-1, ::-1])):
        assert_array_equal(getattr(cart(**{name: given}), name), M)
    steps = cart().replace(**{name: [table.iloc[::-1], 2 * table.iloc[:, ::-1]]})
    assert_array_equal(getattr(steps, name), [M, 2 * M])


def test_labels_on_one_side_of_a_square_matrix_stand_for_both():
    Q = pl.DataFrame(MATRICES["Q"][::-1, ::-1], STATES[::-1])
    assert_array_equal(cart(Q=Q).Q, MATRICES["Q"])


def test_without_names_the_first_labels_set_the_order():
    C = pd.DataFrame(MATRICES["C"], OUTPUTS)
    system = cart(C=C, R={"y2": 2, "y1": 1}, outputs=None)
    assert system.outputs == ("y1", "y2")
    system = system.replace(R=pd.Series({"wheel": 4, "gnss": 3}))
    assert_array_equal(system.R, np.diag([3, 4]))
    assert_array_equal(door(frame(Y, OUTPUTS), system=system).y, Y)
    records = [pd.DataFrame(Y, columns=OUTPUTS), frame(Y, OUTPUTS)]
    assert_array_equal(door(records, system=cart(outputs=None)).y, [Y, Y])


def test_python_controls_own_names_are_no_names():
    plant = control.ss(0.9, 1, [[1], [1]], 0, 0.1)
    system = ju.System.from_control(plant, unknown=[0], Q=1, R=1)
    assert_array_equal(door(pd.DataFrame(Y, columns=OUTPUTS), None, system).y, Y)


def test_other_labels_warn_if_the_order_may_be_right_and_raise_if_it_is_not():
    with pytest.warns(ju.EstimationWarning, match="gnss, wheel.*labelled a, b") as caught:
        assert_array_equal(door(pl.DataFrame(Y, ["a", "b"])).y, Y)
    assert caught[0].filename == __file__
    assert_array_equal(door(pl.DataFrame(Y)).y, Y)
    for y in (pl.DataFrame(Y, ["wheel", "b"]), swapped(Y, ["a", "b"]), {"wheel": Y[:, 1]}):
        with pytest.raises(ju.DataError, match="no column 'gnss'.*are gnss, wheel"):
            door(y)
    with pytest.raises(ju.ModelError, match="R has no column 'gnss'"):
        cart(R=pd.Series({"wheel": 1, "gps": 2}))
    with pytest.raises(ju.ModelError, match="rows or columns"):
        cart(A=swapped(MATRICES["A"], STATES))


def test_y_and_u_in_each_others_place_draw_a_warning():
    system = ju.System(A=1, B=1, C=1, Q=1, R=1, outputs=["gauge"], controls=["valve"])
    with pytest.warns(ju.EstimationWarning, match="y is named 'valve'"):
        door(pd.Series(Y[:, 0], name="valve"), U[:, 0], system)


def test_masks_and_nulls_are_gaps_at_any_depth():
    masked = np.ma.masked_greater(Y, 1)
    right = masked.filled(np.nan)
    assert np.isnan(right).any()
    nullable = frame(right, OUTPUTS).convert_dtypes()
    for y in (
        list(masked),
        collections.deque(masked),
        [list(row) for row in masked],
        swapped(masked, OUTPUTS),
        nullable,
        [row for _, row in nullable.astype(object).iterrows()],
        pl.DataFrame(swapped(right, OUTPUTS)).fill_nan(None),
    ):
        assert_array_equal(door(y).y, right)
    assert_array_equal(door([[masked, Y]]).y, [[right, Y]])


def test_a_dictionary_of_tracers():
    found = jax.jit(lambda y: door(y, system=cart(outputs=["z", "a"])).y)(swapped(Y, ["z", "a"]))
    assert_array_equal(found, Y)


def test_u_is_aligned_with_the_index_of_y():
    y, u = frame(Y, OUTPUTS), frame(U, CONTROLS)
    assert_array_equal(door(y, u.sort_values("motor")).u, U)
    assert_array_equal(door([y, y], [u, u[::-1]]).u, [U, U])
    assert_array_equal(door(y.to_xarray(), u[::-1]).u, U)
    assert_array_equal(door(y, u.reset_index(drop=True)).u, U)
    with pytest.warns(ju.EstimationWarning, match="index of u differs"):
        assert_array_equal(door(y, u.shift(freq="100ms")).u, U)
    with pytest.warns(ju.EstimationWarning, match="put into the order"):
        assert_array_equal(door(y.reset_index(drop=True), u.reset_index(drop=True)[::-1]).u, U)
    with pytest.raises(ju.DataError, match="differ in their index"):
        door({"gnss": y["gnss"], "wheel": y["wheel"][::-1]})


@pytest.mark.parametrize(
    ("index", "dt", "message"),
    [
        (TIMES[::-1], None, "does not advance"),
        ([0, 1, 2, 0, 1, 2], None, "does not advance from 2 to 0"),
        ([0, 1, 2, 4, 5, 6], None, "skips from 2 to 4"),
        (pd.date_range("2024-03-01", periods=7, freq="s").delete(3), 1, "skips"),
        (pd.period_range("2024-03", periods=7, freq="M").delete(3), None, "skips"),
        (TIMES, 0.05, "advances by 0.1 s a row"),
        ([0.0, 1, 2, 5, 6, 7], [1, 1, 1, 3, 1, 1], "out of proportion with dt"),
        (pd.MultiIndex.from_product([["a", "b"], range(3)]), None, "stacked"),
    ],
)
def test_an_index_that_contradicts_the_call(index, dt, message):
    with pytest.warns(ju.EstimationWarning, match=message):
        assert_array_equal(door(frame(Y, OUTPUTS, index), system=cart(dt=dt)).y, Y)


@pytest.mark.parametrize(
    ("index", "dt"),
    [
        (TIMES, 0.1),
        ([0, 100.0, 210, 290, 400, 500], 0.1),
        (pd.date_range("2024-03-01", periods=6, freq="h"), 1),
        (pd.bdate_range("2024-03-01", periods=6), 1),
        (pd.date_range("2024-01-01", periods=6, freq="MS"), None),
        ([0.0, 1, 2, 5, 6, 7], [1, 1, 3, 1, 1, 1]),
        (pd.MultiIndex.from_product([["a"], range(6)]), None),
        (list("abcdef"), 0.1),
    ],
)
def test_an_index_that_fits_is_carried_in_silence(index, dt):
    y = frame(Y, OUTPUTS, index)
    assert door(y, system=cart(dt=dt)).rows.equals(y.index)


def test_records_of_unequal_length_end_in_gaps():
    both, short = ju.smooth(cart(), [Y, Y[:4]], [U, U[:4]]), ju.smooth(cart(), Y[:4], U[:4])
    assert_allclose(both.x[1, :4], short.x)
    assert_allclose(both.log_likelihood[1], short.log_likelihood)
    with pytest.raises(ju.DataError, match="a u for each"):
        door([Y, Y[:4]])
    single = ju.System(A=1, C=1, Q=1, R=1)
    assert_array_equal(door([[1, 2, 3], [4, 5]], None, single).y[1, :, 0], [4, 5, np.nan])
    with pytest.raises(ju.DataError, match="has 1 output"):
        door(Y.tolist(), None, single)


def test_a_variance_for_each_sample():
    variances = np.abs(Y)
    for R in (variances, frame(variances, OUTPUTS), swapped(variances, OUTPUTS)):
        assert_array_equal(cart(R=R).R, variances[:, None] * np.eye(2))
    for R in (variances[:, 0], pd.Series(variances[:, 0], TIMES)):
        assert_array_equal(ju.System(A=1, C=1, Q=R, R=R).R[:, 0, 0], variances[:, 0])
    with pytest.raises(ju.ModelError, match=r"time first: \(T, 2\)"):
        cart(R=variances[:, 0])


def test_r_may_be_nan_only_where_the_reading_is():
    y, R = Y.copy(), np.tile(MATRICES["R"], (6, 1, 1))
    y[2, 0] = R[2, 0] = R[2, :, 0] = np.nan
    system, right = cart(R=R), ju.ulise(cart(), y, U, P0=1)
    assert_allclose(ju.ulise(system, y, U, P0=1).x, right.x)
    traced = jax.jit(lambda system, y: door(y, system=system).system.R)
    assert_array_equal(traced(system, y), [MATRICES["R"]] * 6)
    assert np.isnan(traced(system, Y)[2, 0, 0])
    with pytest.raises(ju.DataError, match=r"R\[2,0,0\] is NaN.*'gnss' at step 2"):
        ju.ulise(system, Y, U)
    state = ju.online.init(system, P0=1)
    for k in range(6):
        if k == 2:
            with pytest.raises(ju.DataError, match="'gnss' at step 2"):
                ju.online.step(system, state, Y[k], U[k])
        state, update = ju.online.step(system, state, y[k], U[k])
    assert_allclose(update.x, right.x[-1])
    assert_array_equal(np.isnan(ju.simulate(system, jax.random.key(0), Y[:, 0], U).y), np.isnan(y))
    with pytest.raises(ju.ModelError, match="any variance will do"):
        cart(R=R[2])
    with pytest.raises(ju.ModelError, match="complete records"):
        ju.monte_carlo(system, jax.random.key(0), Y[:, 0], U)


@pytest.mark.parametrize(
    "dt",
    [
        pd.Timedelta("100ms"),
        TIMES.freq,
        np.timedelta64(100, "ms"),
        datetime.timedelta(milliseconds=100),
        [datetime.timedelta(milliseconds=100)] * 3,
        TIMES.to_series().diff().shift(-1).ffill(),
        pl.Series(TIMES.to_numpy()).diff()[1:],
    ],
)
def test_a_duration_is_seconds(dt):
    assert_allclose(cart(dt=dt).dt, 0.1)
    assert_allclose(ju.discretize(A=-1, C=1, Q=1, R=1, dt=dt).A, np.exp(-0.1))


def test_steps_taken_from_the_times_are_refused_with_the_remedy():
    with pytest.raises(ju.ModelError, match=r"shift\(-1\)"):
        cart(dt=TIMES.to_series().diff())
    with pytest.raises(ju.DataError, match=r"dt has a time axis of 5.*np.append"):
        door(Y, system=ju.discretize(**MATRICES, dt=np.diff(TIMES)))


def test_a_new_dt_on_a_discretised_system_warns():
    system = ju.discretize(**MATRICES, dt=0.1).replace(R=1).with_priors({0: ju.White(1)})
    with pytest.warns(ju.EstimationWarning, match="keeps the A") as caught:
        assert_array_equal(system.replace(dt=0.2).A, system.A)
    assert caught[0].filename == __file__
    quiet = system.replace(dt=0.1), system.replace(dt=0.2, A=np.eye(2)), cart().replace(dt=0.2)
    assert [each.dt for each in quiet] == [0.1, 0.2, 0.2]

"""The picture of an estimate shows its numbers."""

import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxuise as ju
from jaxuise.core.angles import wrapped
from jaxuise.estimators.estimate import Estimate, Labels
from jaxuise.plot.estimate import draw


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def made(value, std, index=None):
    """An estimate whose state is `value`, and whose input is its negative."""
    value = np.asarray(value, float)[:, None]
    std = np.broadcast_to(std, len(value))[:, None]
    names = ("level",), (r"cost $\nonsense$",)
    return Estimate(value, std, -value, std, None, None, value, 0.0, 0, 0.5, *names, Labels(index))


def band(ax):
    return np.concatenate([path.vertices for path in ax.collections[0].get_paths()])


def test_lines_bands_and_truth():
    estimate = made([1, 2, 3, np.nan], [0.5, 0.5, 0.25, np.inf])
    level, cost = draw(estimate, d=[7, 8, 9, 10])
    assert_array_equal(level.lines[0].get_xydata(), [[0, 1], [0.5, 2], [1, 3], [1.5, np.nan]])
    assert set(map(tuple, band(level))) == {(0, 0), (0, 2), (0.5, 1), (0.5, 3), (1, 2.5), (1, 3.5)}
    assert len(level.lines) == 1
    assert_array_equal(cost.lines[1].get_ydata(), [7, 8, 9, 10])
    assert [text.get_text() for text in level.get_legend().texts][-1] == "truth"
    assert (level.get_ylabel(), cost.get_xlabel()) == ("level", "time")
    level.figure.savefig(io.BytesIO())  # a name read as a formula would fail here


def test_the_users_axes_and_dates():
    _, axes = plt.subplots(2)
    dates = pd.date_range("2024-03-14", periods=3, freq="s", tz="UTC", name="when")
    assert list(draw(made([1, 2, 3], 1.0, dates), axes=axes)) == list(axes)
    assert_array_equal(axes[0].lines[0].get_xdata(), dates.tz_localize(None))
    with pytest.raises(ju.JaxuiseError, match="2 panels"):
        draw(made([1, 2, 3], 1.0), axes=axes[0])
    with pytest.raises(ju.DataError, match=r"true x has shape \(2,\)"):
        draw(made([1, 2, 3], 1.0), x=[1, 2])


def test_a_long_band_keeps_its_extremes():
    value = np.zeros(100_001)
    value[54_321] = 9
    corners = band(draw(made(value, 0.5))[0])
    assert len(corners) < 10_000
    assert_allclose([corners.min(0), corners.max(0)], [[0, -1], [50_000, 10]])


def test_a_vague_start_does_not_flatten_the_rest():
    low, high = draw(made(np.ones(50), [1e4] + 49 * [0.5]))[0].get_ylim()
    assert -1 < low < 0 and 2 < high < 3


def test_lone_and_undetermined_values_are_shown():
    assert_array_equal(draw(made([np.nan, 4, np.nan], 1.0))[0].lines[1].get_xydata(), [[0.5, 4]])
    assert draw(made([np.nan] * 3, np.inf))[0].texts[0].get_text() == "not determined"


def test_a_band_stops_at_its_bound_and_a_far_bound_is_out_of_view():
    estimate = replace(made([0.1, 0.5, 2], 0.5), _bounds=(("level", (0.0, 1e6)),))
    level, cost = draw(estimate)
    assert_allclose([band(level)[:, 1].min(), band(cost)[:, 1].min()], [0, -3])
    assert [line.get_ydata()[0] for line in level.lines[1:]] == [0, 1e6]
    assert level.get_ylim()[1] < 4


@pytest.mark.parametrize("steps", [60, 20_000])
def test_nothing_is_drawn_across_the_wrap_of_an_angle(steps):
    heading = np.linspace(0, 15, steps)
    estimate = replace(made(wrapped(heading), 0.01), _angles=("level",))
    ax = draw(estimate, x=heading)[0]
    for line in ax.lines:
        values = line.get_ydata()
        assert np.isfinite(values).sum() == steps and np.nanmax(abs(np.diff(values))) < 1
    edges = [np.diff(path.vertices[:, 1]) for path in ax.collections[0].get_paths()]
    assert len(edges) == 3 and abs(np.concatenate(edges)).max() < 1


def test_outliers_are_marked_and_modes_get_a_panel():
    probability = np.array([[1, 0], [0.75, 0.25], [0, 1]])
    marked = {"outliers": np.eye(3, 2, -1, dtype=bool) & [True, False], "_outputs": ("a", "b")}
    modes = {"mode_probability": probability, "modes": ("_calm", "gusty")}
    level, _, panel = draw(replace(made([1, 2, 3], 1.0), **marked, **modes))
    assert_array_equal(level.lines[-1].get_xdata(), [0.5])
    assert level.get_legend().texts[-1].get_text() == "outlier in a"
    assert_array_equal(np.transpose([line.get_ydata() for line in panel.lines]), probability)
    assert [text.get_text() for text in panel.get_legend().texts] == ["_calm", "gusty"]
    assert panel.get_xlabel() == "time"

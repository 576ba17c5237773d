"""The tests of an estimate, each against its bounds."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxuise.plot import canvas
from jaxuise.plot.estimate import time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw(
    index: Any,
    tests: Mapping[str, Sequence[np.ndarray]],
    scores: Mapping[str, Float[np.ndarray, " T"]],
    correlations: Float[np.ndarray, "lags innovations"],
    *,
    threshold: float,
    false_alarm: float,
    axes: Any = None,
) -> np.ndarray:
    """Each test is its value and its two bounds. The rest is in standard deviations."""
    time, label = time_axis(index)
    own = axes is None
    axes = canvas.panels(len(tests) + len(scores) + 1, axes, sharex=False)
    for ax, (name, (value, low, high)) in zip(axes, tests.items(), strict=False):
        _bounded(ax, time, value, low, high)
        if np.isnan(value).all():
            ax.text(0.5, 0.5, "nothing to test", ha="center", va="center", transform=ax.transAxes)
        ax.set_ylabel(name)
    limit = np.full(len(time), threshold)
    for ax, (name, score) in zip(axes[len(tests) :], scores.items(), strict=False):
        _bounded(ax, time, score, -limit, limit)
        ax.set_ylabel(f"{canvas.literal(name)} / std")
    for ax in axes[:-1]:
        ax.set_xlabel(canvas.literal(label))
        ax.margins(x=0)
        if own and ax is not axes[0]:
            ax.sharex(axes[0])
    _autocorrelation(axes[-1], correlations, threshold)
    axes[0].set_title(f"bounds at a false-alarm rate of {false_alarm:g}", loc="right", size=9)
    return axes


def _bounded(ax: "Axes", at: np.ndarray, value: np.ndarray, low: Any, high: Any) -> None:
    beyond = (value < low) | (value > high)
    for chosen, colour in ((~beyond, canvas.ESTIMATE), (beyond, canvas.ALERT)):
        ax.plot(at[chosen], value[chosen], ".", color=colour, markersize=2.5)
    for bound in (low, high):
        ax.plot(at, bound, color=canvas.TRUTH, linewidth=0.8, drawstyle="steps-mid")


def _autocorrelation(ax: "Axes", scores: np.ndarray, threshold: float) -> None:
    lags = np.arange(1, len(scores) + 1)
    limit = np.full(len(lags), threshold)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8)
    for score in scores.T:
        ax.plot(lags, score, color=canvas.ESTIMATE, linewidth=0.6, alpha=0.5)
        _bounded(ax, lags, score, -limit, limit)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="lag", ylabel="autocorr. / std")

"""The tests of an estimate, each against its bounds."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxuise.errors import DataError
from jaxuise.plot import canvas
from jaxuise.plot.estimate import time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxuise.analysis.diagnostics import ChiSquare, Diagnostics


def draw(result: "Diagnostics", *, axes: Any = None) -> np.ndarray:
    estimate = result._estimate
    if estimate.x.ndim != 2:
        raise DataError(
            f"These are the tests of a batch of shape {estimate.x.shape[:-2]}, and a picture holds "
            "one run. Estimate the run that you want on its own."
        )
    time, label = time_axis(estimate._index())
    tests = {"NIS": result.nis, "NEES of x": result.x_nees, "NEES of d": result.d_nees}
    tests = {name: test for name, test in tests.items() if test is not None}
    own = axes is None
    axes = canvas.panels(len(tests) + len(estimate.inputs) + 1, axes, sharex=False)
    for ax, (name, test) in zip(axes, tests.items(), strict=False):
        _chi_square(ax, time, test)
        ax.set_ylabel(name)
    limit = np.full(len(time), result.fault_threshold)
    for ax, name, score in zip(
        axes[len(tests) :], estimate.inputs, result.fault_score.T, strict=False
    ):
        _bounded(ax, time, score, -limit, limit)
        ax.set_ylabel(f"{canvas.literal(name)} / std")
    for ax in axes[:-1]:
        ax.set_xlabel(canvas.literal(label))
        ax.margins(x=0)
        if own and ax is not axes[0]:
            ax.sharex(axes[0])
    _autocorrelation(axes[-1], result)
    axes[0].set_title(
        f"bounds at a false-alarm rate of {result.false_alarm:g}", loc="right", size=9
    )
    return axes


def _bounded(ax: "Axes", at: np.ndarray, value: np.ndarray, low: Any, high: Any) -> None:
    beyond = (value < low) | (value > high)
    for chosen, colour in ((~beyond, canvas.ESTIMATE), (beyond, canvas.ALERT)):
        ax.plot(at[chosen], value[chosen], ".", color=colour, markersize=2.5)
    for bound in (low, high):
        ax.plot(at, bound, color=canvas.TRUTH, linewidth=0.8, drawstyle="steps-mid")


def _chi_square(ax: "Axes", time: np.ndarray, test: "ChiSquare") -> None:
    _bounded(ax, time, test.value, test.low, test.high)
    if not test.dof.any():
        ax.text(0.5, 0.5, "nothing to test", ha="center", va="center", transform=ax.transAxes)


def _autocorrelation(ax: "Axes", result: "Diagnostics") -> None:
    """In standard deviations, as gaps give each innovation and each lag its own."""
    seen = np.isfinite(np.asarray(result._estimate.innovation))
    lags = np.arange(1, len(result.autocorrelation) + 1)
    pairs = np.array([(seen[lag:] & seen[:-lag]).sum(0) for lag in lags])
    limit = np.full(len(lags), result.fault_threshold)
    ax.axhline(0, color=canvas.GUIDE, linewidth=0.8)
    for score in (result.autocorrelation * np.sqrt(pairs)).T:
        ax.plot(lags, score, color=canvas.ESTIMATE, linewidth=0.6, alpha=0.5)
        _bounded(ax, lags, score, -limit, limit)
    ax.locator_params("x", integer=True)
    ax.set(xlabel="lag", ylabel="autocorr. / std")

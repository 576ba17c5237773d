"""The errors of a Monte Carlo study beside what the estimator claims."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxuise.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _with_band(ax: "Axes", value: np.ndarray, error: np.ndarray, colour: str, label: str) -> None:
    ax.plot(value, color=colour, linewidth=1, label=label)
    steps = np.arange(len(value))
    ax.fill_between(steps, value - 2 * error, value + 2 * error, color=colour, alpha=0.3, lw=0)


def draw(
    names: Sequence[str],
    signals: str,
    statistics: Mapping[str, Float[np.ndarray, "T columns"]],
    *,
    axes: Any = None,
) -> np.ndarray:
    """The statistics have a column for each name, and those of the NEES one for each signal."""

    def field(name: str) -> np.ndarray:
        return np.where(np.isfinite(statistics[name]), statistics[name], np.nan).T

    axes = canvas.panels(len(names) + len(signals), axes)
    rows = zip(*map(field, ("rmse", "rmse_se", "bias", "bias_se", "std")), strict=True)
    for ax, name, (rmse, rmse_se, bias, bias_se, std) in zip(axes, names, rows, strict=False):
        _with_band(ax, rmse, rmse_se, canvas.ESTIMATE, "RMSE")
        _with_band(ax, bias, bias_se, canvas.ALERT, "bias")
        ax.plot(std, "--", color=canvas.TRUTH, linewidth=1, label="reported deviation")
        ax.set_ylabel(canvas.literal(name))
    rows = zip(*map(field, ("nees", "nees_se", "dof")), strict=True)
    for ax, signal, (nees, error, dof) in zip(axes[len(names) :], signals, rows, strict=False):
        _with_band(ax, nees, error, canvas.ESTIMATE, "NEES")
        ax.plot(dof, "--", color=canvas.TRUTH, linewidth=1, label="expected")
        ax.set_ylabel(f"NEES of {signal}")
    axes[0].legend(
        title="bands: ±2 standard errors", fontsize="small", title_fontsize="small", ncols=3
    )
    axes[-1].legend(fontsize="small", ncols=2)
    canvas.label_x(axes, "step")
    return axes

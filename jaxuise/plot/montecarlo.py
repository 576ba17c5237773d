"""The errors of a Monte Carlo study beside what the estimator claims."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxuise.errors import JaxuiseError
from jaxuise.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxuise.montecarlo.result import MonteCarlo


def _with_band(ax: "Axes", value: np.ndarray, error: np.ndarray, colour: str, label: str) -> None:
    ax.plot(value, color=colour, linewidth=1, label=label)
    steps = np.arange(len(value))
    ax.fill_between(steps, value - 2 * error, value + 2 * error, color=colour, alpha=0.3, lw=0)


def draw(result: "MonteCarlo", *, axes: Any = None) -> np.ndarray:
    if result.x_rmse.ndim != 2:
        raise JaxuiseError(
            f"This result is a stack of shape {result.x_rmse.shape[:-2]}. Plot one of them: "
            "jax.tree.map(lambda leaf: leaf[0], result).plot()."
        )

    def field(name: str) -> np.ndarray:
        values = np.column_stack([np.asarray(getattr(result, f"{each}_{name}")) for each in "xd"])
        return np.where(np.isfinite(values), values, np.nan).T

    names, signals = result.states + result.inputs, "xd" if result.inputs else "x"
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

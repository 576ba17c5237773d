"""A fit: how its loss fell, and where each quantity ended."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Quantities(NamedTuple):
    names: list[str]
    value: Float[np.ndarray, " names"]
    error: Float[np.ndarray, " names"]
    start: Float[np.ndarray, " names"]
    unidentified: Bool[np.ndarray, " names"]
    on_boundary: Bool[np.ndarray, " names"]


def draw(
    history: Float[np.ndarray, " steps"], quantities: Quantities, *, axes: Any = None
) -> np.ndarray:
    if axes is None:
        import matplotlib.pyplot as plt

        height = max(3.2, 1.2 + 0.22 * len(quantities.names))
        _, axes = plt.subplots(1, 2, figsize=(9, height), layout="constrained")
        for ax in axes:
            ax.grid(alpha=0.3)
    axes = canvas.panels(2, axes)
    _history(axes[0], history)
    _values(axes[1], quantities)
    return axes


def _history(ax: "Axes", history: np.ndarray) -> None:
    finite = history[np.isfinite(history)]
    if finite.size:
        excess = history - finite.min()
        ax.plot(excess, ".-", color=canvas.ESTIMATE, linewidth=1, markersize=4)
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.ptp(finite) or 1) - 5))
    ax.locator_params("x", integer=True)
    ax.set(xlabel="step", ylabel="loss above the least")


def _values(ax: "Axes", quantities: Quantities) -> None:
    """Over their starts, as the units differ. What starts at zero is shown as it is."""
    from matplotlib.ticker import NullFormatter

    names, value, error, start, unknown, edge = quantities
    unit, rows = np.where(start == 0, 1, start), np.arange(len(names))
    ratio, reach = value / unit, np.where(np.isfinite(error), 1.96 * error / np.abs(unit), 0)
    low, high = ratio - reach, ratio + reach
    if (start != 0).all() and (ratio > 0).all():
        # An interval that reaches zero runs to the edge, where a variance that is zero is drawn.
        shown = np.concatenate([[1], ratio[~edge], high, low[~edge & (low > ratio / 10)]])
        least = shown.min() / 3
        ratio, low = np.maximum(ratio, least * 1.15), np.maximum(low, least)
        ax.set(xscale="log", xlim=(least, shown.max() * 3))
        ax.xaxis.set_minor_formatter(NullFormatter())
    ax.axvline(1, color=canvas.GUIDE, linewidth=1)
    ax.hlines(rows, low, high, color=np.where(edge, canvas.ALERT, canvas.ESTIMATE))
    kinds = (
        (~unknown & ~edge, "o", canvas.ESTIMATE, "fitted"),
        (edge, "<", canvas.ALERT, "on the boundary"),
        (unknown, "x", canvas.GUIDE, "unidentified"),
    )
    for chosen, marker, colour, label in kinds:
        if chosen.any():
            ax.plot(ratio[chosen], rows[chosen], marker, color=colour, markersize=4, label=label)
    ax.set_yticks(rows, [canvas.literal(name) for name in names])
    interval = ", with its 95% interval" * bool(reach.any())
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=f"value / start{interval}")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small")

"""An estimate against time: a panel for each state and input, with its uncertainty."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jaxuise.errors import DataError
from jaxuise.model import labels, rows
from jaxuise.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 4000  # across a panel: several to a pixel


class Tabular(Protocol):
    """Named signals that make a DataFrame, in which each is followed by its deviation."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    def to_pandas(self) -> Any: ...


def draw(estimate: Tabular, *, x: Any = None, d: Any = None, axes: Any = None) -> np.ndarray:
    """Draw the states, then the inputs, within two standard deviations. Returns the axes.

    Args:
        x, d: The true states and inputs, to draw beside the estimates. NaN is left out.
        axes: One for each state and input. By default they are made in a new figure.
    """
    frame = estimate.to_pandas()
    names = estimate.states + estimate.inputs
    truths = _truth("x", x, labels.Axis("states", estimate.states), frame.index)
    truths += _truth("d", d, labels.Axis("inputs", estimate.inputs), frame.index)
    time, label = time_axis(frame.index)
    table = frame.to_numpy(np.float64)
    axes = canvas.panels(len(names), axes)
    for i, (ax, name, truth) in enumerate(zip(axes, names, truths, strict=True)):
        _panel(ax, time, table[:, 2 * i], 2 * table[:, 2 * i + 1], truth)
        ax.set_ylabel(canvas.literal(name))
    canvas.label_x(axes, label)
    fullest = max((ax.get_legend_handles_labels() for ax in axes), key=lambda found: len(found[0]))
    axes[0].legend(*fullest, loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    return axes


def _truth(letter: str, given: Any, axis: labels.Axis, index: Any) -> list[Any]:
    names, steps = axis.names, len(index)
    if given is None:
        return [None] * len(names)
    values, own = labels.vectors(letter, given, axis, DataError, row=False)
    values, shape = np.asarray(values), values.shape
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (steps, len(names)):
        raise DataError(
            f"The true {letter} has shape {shape}, but the estimate has "
            f"{(steps, len(names))}. Give a column of NaN for a signal whose truth is not known."
        )
    return list(rows.aligned(letter, values, own, "y", index).T)


def time_axis(index: Any) -> tuple[np.ndarray, str]:
    label = "time" if index.name is None else str(index.name)
    if index.dtype.kind == "M":
        return index.tz_localize(None).to_numpy(), label
    if index.dtype.kind == "m":
        return (index - index[0]).total_seconds().to_numpy(), f"{label} (s from the start)"
    if index.dtype.kind in "iuf":
        return index.to_numpy(np.float64), "step" if index.name is None else label
    return np.arange(len(index)), "step"


def _panel(
    ax: "Axes", time: np.ndarray, value: np.ndarray, reach: np.ndarray, truth: np.ndarray | None
) -> None:
    reach = np.where(np.isfinite(reach), reach, np.nan)
    times, low, high = _envelope(time, value - reach, value + reach)
    known = np.isfinite(value)
    alone = known & ~np.append(known[1:], False) & ~np.append(False, known[:-1])
    ax.plot(time, value, color=canvas.ESTIMATE, linewidth=1, label="estimate")
    if alone.any():  # a line needs two neighbours
        ax.plot(time[alone], value[alone], ".", color=canvas.ESTIMATE, markersize=3)
    ax.fill_between(
        times, low, high, color=canvas.ESTIMATE, alpha=0.25, linewidth=0, label="± 2 std"
    )
    if truth is not None and np.isfinite(truth).any():
        ax.plot(time, truth, color=canvas.TRUTH, linewidth=1, linestyle="--", label="truth")
    if time.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.margins(x=0)
    _focus(ax, value, reach, truth)


def _envelope(time: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, ...]:
    """A long band's extremes over short stretches: matplotlib thins lines, but not areas."""
    if len(time) <= 2 * _BINS:
        return time, low, high
    starts = np.append(np.linspace(0, len(time) - 1, _BINS, False, dtype=int), len(time) - 1)
    return time[starts], np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)


def _focus(ax: "Axes", value: np.ndarray, reach: np.ndarray, truth: np.ndarray | None) -> None:
    """Keep a few very uncertain steps, as after a vague start, from flattening all the rest."""
    known = np.isfinite(value + reach)
    if not known.any():
        ax.text(0.5, 0.5, "not determined", ha="center", va="center", transform=ax.transAxes)
        return
    value, reach = value[known], reach[known]
    usual = reach <= 5 * np.quantile(reach, 0.9)
    shown = [(value - reach)[usual], (value + reach)[usual]]
    shown = np.concatenate(shown if truth is None else [*shown, truth[np.isfinite(truth)]])
    if not usual.all() and (span := np.ptp(shown)) > 0:
        ax.set_ylim(shown.min() - 0.1 * span, shown.max() + 0.1 * span)

"""An estimate against time: a panel for each state and input, with its uncertainty."""

from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from jaxuise.core.angles import wrapped
from jaxuise.errors import DataError
from jaxuise.model import labels, rows
from jaxuise.model.bounds import Limits
from jaxuise.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 4000  # across a panel: several to a pixel
_OPEN = (-np.inf, np.inf)
_ABOVE: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "frameon": False}


class Tabular(Protocol):
    """Named signals that make a DataFrame, in which each is followed by its deviation."""

    @property
    def states(self) -> tuple[str, ...]: ...
    @property
    def inputs(self) -> tuple[str, ...]: ...
    @property
    def modes(self) -> tuple[str, ...]: ...
    @property
    def mode_probability(self) -> Any: ...
    @property
    def outliers(self) -> Any: ...
    @property
    def _outputs(self) -> tuple[str, ...]: ...
    @property
    def _angles(self) -> tuple[str, ...]: ...
    @property
    def _bounds(self) -> tuple[tuple[str, Limits], ...]: ...
    def to_pandas(self) -> Any: ...


def draw(estimate: Tabular, *, x: Any = None, d: Any = None, axes: Any = None) -> np.ndarray:
    """Draw the states, then the inputs, within two standard deviations. Returns the axes.

    Args:
        x, d: The true states and inputs, to draw beside the estimates. NaN is left out.
        axes: One for each state and input, and one more for any modes. By default they are made in
            a new figure.
    """
    frame = estimate.to_pandas()
    names = estimate.states + estimate.inputs
    truths = _truth("x", x, labels.Axis("states", estimate.states), frame.index)
    truths += _truth("d", d, labels.Axis("inputs", estimate.inputs), frame.index)
    time, label = time_axis(frame.index)
    table, bounds = frame.to_numpy(np.float64), dict(estimate._bounds)
    axes, legend = canvas.panels(len(names) + bool(estimate.modes), axes), {}
    for i, (ax, name, truth) in enumerate(zip(axes, names, truths, strict=False)):
        angle = name in estimate._angles and name in estimate.states
        limits = bounds.get(name, (None, None))
        _panel(ax, time, table[:, 2 * i], 2 * table[:, 2 * i + 1], truth, limits, angle=angle)
        if estimate.outliers is not None:
            _mark_outliers(ax, time, np.asarray(estimate.outliers), estimate._outputs)
        ax.set_ylabel(canvas.literal(name))
        legend |= {
            text: handle for handle, text in zip(*ax.get_legend_handles_labels(), strict=True)
        }
    if estimate.modes:
        _modes(axes[-1], time, np.asarray(estimate.mode_probability), estimate.modes)
    canvas.label_x(axes, label)
    axes[0].legend(list(legend.values()), list(legend), ncols=min(len(legend), 4), **_ABOVE)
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
    ax: "Axes",
    time: np.ndarray,
    value: np.ndarray,
    reach: np.ndarray,
    truth: np.ndarray | None,
    limits: Limits,
    *,
    angle: bool,
) -> None:
    times, reach = time, np.where(np.isfinite(reach), reach, np.nan)
    if angle:
        times, value, reach = _cut_at_wraps(time, value, reach)
    floor, ceiling = (
        side if side is not None else end for side, end in zip(limits, _OPEN, strict=True)
    )
    low, high = np.clip([value - reach, value + reach], floor, ceiling)
    known = np.isfinite(value)
    alone = known & ~np.append(known[1:], False) & ~np.append(False, known[:-1])
    ax.plot(times, value, color=canvas.ESTIMATE, linewidth=1, label="estimate")
    if alone.any():  # a line needs two neighbours
        ax.plot(times[alone], value[alone], ".", color=canvas.ESTIMATE, markersize=3)
    band = _envelope(times, low, high, bridge=not angle)
    ax.fill_between(*band, color=canvas.ESTIMATE, alpha=0.25, linewidth=0, label="± 2 std")
    if truth is not None and np.isfinite(truth).any():
        time, truth = _cut_at_wraps(time, truth) if angle else (time, truth)
        ax.plot(time, truth, color=canvas.TRUTH, linewidth=1, linestyle="--", label="truth")
    if time.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    ax.margins(x=0)
    _focus(ax, low, high, truth)
    view = ax.get_ylim()
    for side in limits:
        if side is not None:  # a bound that is far away must not flatten the signal
            ax.axhline(side, color=canvas.GUIDE, linewidth=1, linestyle=":", label="bound")
            ax.set_ylim(view)


def _cut_at_wraps(time: np.ndarray, angle: np.ndarray, *others: np.ndarray) -> list[np.ndarray]:
    """Within ±π, and with a row of NaN wherever it passes from one end to the other."""
    angle = wrapped(np.asarray(angle, np.float64))
    cuts = np.flatnonzero(abs(np.diff(angle)) > np.pi) + 1
    rest = (np.insert(values, cuts, np.nan) for values in (angle, *others))
    return [np.insert(time, cuts, time[cuts]), *rest]


def _envelope(
    time: np.ndarray, low: np.ndarray, high: np.ndarray, *, bridge: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A long band's extremes over short stretches: matplotlib thins lines, but not areas."""
    if len(time) <= 2 * _BINS:
        return time, low, high
    starts = np.append(np.linspace(0, len(time) - 1, _BINS, False, dtype=int), len(time) - 1)
    least, most = (np.fmin, np.fmax) if bridge else (np.minimum, np.maximum)
    return time[starts], least.reduceat(low, starts), most.reduceat(high, starts)


def _focus(ax: "Axes", low: np.ndarray, high: np.ndarray, truth: np.ndarray | None) -> None:
    """Keep a few very uncertain steps, as after a vague start, from flattening all the rest."""
    known = np.isfinite(low + high)
    if not known.any():
        ax.text(0.5, 0.5, "not determined", ha="center", va="center", transform=ax.transAxes)
        return
    low, high = low[known], high[known]
    usual = high - low <= 5 * np.quantile(high - low, 0.9)
    shown = [low[usual], high[usual]]
    shown = np.concatenate(shown if truth is None else [*shown, truth[np.isfinite(truth)]])
    if not usual.all() and (span := np.ptp(shown)) > 0:
        ax.set_ylim(shown.min() - 0.1 * span, shown.max() + 0.1 * span)


def _mark_outliers(
    ax: "Axes", time: np.ndarray, outliers: np.ndarray, outputs: tuple[str, ...]
) -> None:
    """A tick along the bottom at each step where a reading was discounted."""
    if (times := time[outliers.any(1)]).size:
        sensors = [name for i, name in enumerate(outputs) if outliers[:, i].any()]
        label = "outlier" + (f" in {', '.join(sensors)}" if 0 < len(sensors) <= 3 else "")
        style = {"color": canvas.ALERT, "transform": ax.get_xaxis_transform()}
        ax.plot(times, np.full(len(times), 0.04), "|", label=canvas.literal(label), **style)


def _modes(ax: "Axes", time: np.ndarray, probability: np.ndarray, modes: tuple[str, ...]) -> None:
    lines = ax.plot(time, probability, linewidth=1)
    ax.set(ylabel="probability", ylim=(-0.05, 1.05), xmargin=0)
    ax.legend(lines, list(map(canvas.literal, modes)), ncols=min(len(modes), 4), **_ABOVE)

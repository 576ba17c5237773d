"""What every picture shares: its axes, its colours, and labels that stay as they were typed."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxuise.errors import JaxuiseError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The first two follow the user's matplotlib style.
ESTIMATE = "C0"
ALERT = "C3"
TRUTH = "0.15"
GUIDE = "0.55"

_TALLEST = 6  # panels in a column, before another column starts


def panels(
    count: int, axes: Any = None, *, sharex: bool = True, figure: "Figure | None" = None
) -> np.ndarray:
    """A flat array of `count` axes: the user's own, or new ones that run down the columns.

    New axes go in `figure`, or else in a new pyplot figure.
    """
    if axes is not None:
        given = np.asarray(axes, dtype=object).ravel()
        if len(given) != count:
            raise JaxuiseError(f"The picture has {count} panels, but axes has {len(given)}.")
        return given
    columns = math.ceil(math.sqrt(count / _TALLEST))
    rows = math.ceil(count / columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    figure.set_layout_engine("constrained")
    figure.set_size_inches(2.5 + 5 * columns, 1.2 + 1.6 * rows)
    made: list[Axes] = []
    for index in range(count):
        column, row = divmod(index, rows)
        shared = made[0] if sharex and made else None
        ax = figure.add_subplot(rows, columns, row * columns + column + 1, sharex=shared)
        ax.grid(alpha=0.3)
        if sharex and row < rows - 1 and index < count - 1:
            ax.tick_params(labelbottom=False)
        made.append(ax)
    return np.array(made, dtype=object)


def panel(ax: "Axes | None" = None, *, size: tuple[float, float] = (6, 4)) -> "Axes":
    """The user's axes, or the only axes of a new pyplot figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(figsize=size, layout="constrained")
        ax.grid(alpha=0.3)
    return ax


def label_x(axes: np.ndarray, label: object) -> None:
    """Name the horizontal axis of each panel that shows its tick labels."""
    for ax in axes:
        if any(tick.label1.get_visible() for tick in ax.xaxis.majorTicks):
            ax.set_xlabel(literal(label))


def literal(name: object) -> str:
    """A user's name, such that matplotlib does not read it as a formula."""
    return str(name).replace("$", r"\$")

"""Invariant zeros against the unit circle."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex

from jaxuise.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FARTHEST = 4.0  # a zero beyond this would shrink the circle to a dot, so it is drawn at the edge
_CLOSE = 1e-4  # nearer than this to the circle, or to each other, zeros look the same


def plot_zeros(zeros: Complex[np.ndarray, " zeros"], *, ax: "Axes | None" = None) -> "Axes":
    ax = canvas.panel(ax, size=(5, 5))
    circle = np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax.plot(np.real(circle), np.imag(circle), color=canvas.GUIDE, linewidth=1)
    moduli = np.abs(zeros)
    shown = zeros * _FARTHEST / np.maximum(moduli, _FARTHEST)
    inside = moduli < 1 - _CLOSE
    for which, colour, label in (
        (inside, canvas.ESTIMATE, "inside the circle"),
        (~inside, canvas.ALERT, "on or outside it"),
    ):
        if which.any():
            points = shown[which]
            ax.plot(points.real, points.imag, "o", color=colour, fillstyle="none", label=label)
    for index, point in enumerate(shown):
        same = np.flatnonzero(np.abs(zeros - zeros[index]) < _CLOSE)
        notes = [f"×{len(same)}"] * (len(same) > 1)
        notes += [f"|z| = {moduli[index]:.3g}"] * bool(moduli[index] > _FARTHEST)
        if notes and same[0] == index:
            place = (point.real, point.imag)
            ax.annotate(" ".join(notes), place, (0, 7), textcoords="offset points", ha="center")
    reach = 1.25 * np.abs(shown).max(initial=1)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="real part", ylabel="imaginary part")
    ax.set_title("Invariant zeros" if len(zeros) else "No invariant zeros")
    if len(zeros):
        ax.legend(loc="upper right")
    return ax

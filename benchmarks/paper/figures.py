"""The paper's four figures: for each example, the estimates and the traces of the covariances."""

from pathlib import Path

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxuise as ju
from benchmarks.paper.filters import Track
from benchmarks.paper.table import run
from jaxuise.plot import canvas

# The filters nearly coincide, so each is drawn thinner than the one beneath it.
_STYLES = {"ULISE": ("C0", 2.4), "PLISE": ("C1", 1.2), "CYWZ": ("C2", 0.5)}


def draw(folder: Path, *, fault_steps: int = 1000) -> list[Path]:
    figures = {}
    for name, example, names, shown in (
        ("fault", ju.examples.fault(1, steps=fault_steps), ("ULISE", "PLISE", "CYWZ"), 50),
        ("vehicles", ju.examples.vehicles(), ("ULISE", "PLISE"), 26),
    ):
        system, d, u, x0, _ = example
        truth = ju.simulate(system, jax.random.key(0), d, u, x0=x0)
        tracks = {label: run(label, example, np.asarray(truth.y)) for label in names}
        figures[f"{name}_estimates"] = _estimates(system, np.hstack([truth.x, d]), tracks)
        figures[f"{name}_traces"] = _traces(system, tracks, shown)
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{number}_{name}.png" for number, name in enumerate(figures, 1)]
    for path, figure in zip(paths, figures.values(), strict=True):
        figure.savefig(path, dpi=110)
    return paths


def _estimates(system: ju.System, truth: np.ndarray, tracks: dict[str, Track]) -> Figure:
    figure = Figure()
    axes = canvas.panels(system.n + system.p, figure=figure)
    for column, (ax, signal) in enumerate(zip(axes, system.states + system.inputs, strict=True)):
        for name, track in tracks.items():
            _line(ax, system, np.hstack([track.x[:-1], track.d])[:, column], name)
        time = np.arange(len(truth)) * (system.dt or 1)
        ax.plot(time, truth[:, column], color=canvas.TRUTH, linewidth=0.8, label="true")
        ax.set_ylabel(signal)
    return _finished(figure, axes, system)


def _traces(system: ju.System, tracks: dict[str, Track], steps: int) -> Figure:
    figure = Figure()
    axes = canvas.panels(2, figure=figure)
    for ax, letter in zip(axes, "xd", strict=True):
        for name, track in tracks.items():
            covariances = getattr(track, f"{letter}_cov")[:steps]
            _line(ax, system, np.trace(covariances, axis1=1, axis2=2), name)
        ax.set(ylabel=f"tr $P^{letter}$", yscale="log")
    return _finished(figure, axes, system)


def _line(ax: Axes, system: ju.System, values: np.ndarray, name: str) -> None:
    colour, width = _STYLES[name]
    time = np.arange(len(values)) * (system.dt or 1)
    ax.plot(time, values, color=colour, linewidth=width, label=name)


def _finished(figure: Figure, axes: np.ndarray, system: ju.System) -> Figure:
    canvas.label_x(axes, "time (s)" if system.dt else "step")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure

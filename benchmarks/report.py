"""Results as Markdown, as JSON and as one figure."""

import dataclasses
import importlib.metadata
import json
import os
import platform
import re
from pathlib import Path
from typing import Any

import jax

from benchmarks.measure import OURS, Figure, Result

_PACKAGES = "jaxuise jax numpy dynamax cuthbert statsmodels simdkalman filterpy".split()  # noqa: SIM905
_CURVES = {
    "runs": ("runs", "seconds"),
    "steps": ("steps", "seconds"),
    "states": ("states", "seconds"),
    "accuracy": ("variance of the wide prior", "largest error of x, in standard deviations"),
}
_COLOURS = {OURS: "C0", "dynamax": "C1", "cuthbert": "C2", "statsmodels": "C4"}


def machine() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    names = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    installed = {found.name.lower(): found.version for found in importlib.metadata.distributions()}
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "versions": {"Python": platform.python_version()}
        | {name: installed[name] for name in _PACKAGES if name in installed},
    }


def heading(about: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in about["versions"].items())
    return f"{about['processor']}, {about['cores']} cores, device {about['device']}. {versions}."


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return ""
    seconds = float(f"{seconds:.3g}")  # round first, or 0.9999 ms prints as 1e+03 µs
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{seconds * scale:g} {unit}"


def _bound(figure: Figure, bound: float | None) -> str:
    if bound is None:
        return ""
    verdict = "met" if figure.reaches(bound) else "missed"
    return f"{'≥' if figure.higher_is_better else '≤'} {bound:g}{figure.unit}, {verdict}"


def _table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) if rows else ""


def targets(results: dict[str, Result]) -> str:
    rows = []
    for result in results.values():
        for index, figure in enumerate(result.figures):
            work = ["", ""] if index else [result.work, _duration(result.timings[OURS].seconds)]
            bounds = [_bound(figure, bound) for bound in (figure.target, figure.aim)]
            rows.append([*work, figure.what, f"{figure.value:.3g}{figure.unit}", *bounds])
    return _table(["work", OURS, "measure", "result", "target", "aim"], rows)


def details(results: dict[str, Result]) -> str:
    rows = []
    for result in results.values():
        for index, (name, timing) in enumerate(result.timings.items()):
            notes = [f"scaled from {100 * timing.share:.2g}% of the work"] * (timing.share < 1)
            if timing.log_likelihood is not None:
                notes.append(f"log-likelihood {timing.log_likelihood:.3f}")
            times = (timing.seconds, timing.cpu_seconds, timing.compile_seconds)
            peak = "" if timing.peak_bytes is None else f"{timing.peak_bytes / 1e6:.0f} MB"
            error = "" if timing.error is None else f"{timing.error:.1g}"
            work = "" if index else result.work
            rows.append([work, name, *map(_duration, times), peak, error, "; ".join(notes)])
        rows += [["", name, *[""] * 5, f"not timed: {why}"] for name, why in result.refused.items()]
    header = ["work", "library", "time", "CPU time", "compilation", "peak memory", "error", "note"]
    return _table(header, rows)


def _lines(result: Result) -> dict[tuple[str, str], list[dict[str, Any]]]:
    lines: dict[tuple[str, str], list[dict[str, Any]]] = {}
    for point in result.points:
        lines.setdefault((point["contender"], point["precision"]), []).append(point)
    return lines


def curve(name: str, result: Result) -> str:
    def cell(point: dict[str, Any]) -> str:
        if "right" not in point:
            return f"{point['value']:.1g}"
        return _duration(point["value"]) + ("" if point["right"] else " (wrong)")

    lines = _lines(result)
    rows = [[f"{row[0]['size']:g}", *map(cell, row)] for row in zip(*lines.values(), strict=True)]
    return _table([f"{_CURVES[name][0]} ({result.work})", *map(", ".join, lines)], rows)


def markdown(results: dict[str, Result]) -> str:
    curves = [curve(name, result) for name, result in results.items() if result.points]
    return "\n\n".join(filter(None, [targets(results), details(results), *curves]))


def _draw_ratios(ax: Any, results: list[Result]) -> None:
    bars = [
        (f"{result.work}\n{figure.what}".replace("`", ""), figure)
        for result in results
        for figure in result.figures
        if figure.higher_is_better
    ]
    for row, (_, figure) in enumerate(bars):
        ax.barh(row, figure.value - 1, left=1, color="C0")
        ax.annotate(
            f"{figure.value:.3g}×", (1.01, row), xycoords=("axes fraction", "data"), va="center"
        )
        if figure.target is not None:
            ax.plot(figure.target, row, "k|", markersize=16, markeredgewidth=2)
    ax.set_yticks(range(len(bars)), [label for label, _ in bars], fontsize=8)
    ax.set(xscale="log", xlabel="times as fast as the peer (the mark is the target)")
    ax.invert_yaxis()


def _draw_curve(ax: Any, name: str, result: Result) -> None:
    for (contender, precision), points in _lines(result).items():
        style = {"color": _COLOURS.get(contender, "0.6"), "label": f"{contender}, {precision}"}
        sizes, values = ([point[key] for point in points] for key in ("size", "value"))
        ax.loglog(sizes, values, ".-" if precision == "float64" else ".--", **style)
        for point in points:
            if not point.get("right", True):
                ax.plot(point["size"], point["value"], "x", color="C3", label="wrong answer")
    ax.set(xlabel=_CURVES[name][0], ylabel=_CURVES[name][1], title=result.work)
    ax.grid(alpha=0.3)
    handles = dict(zip(*ax.get_legend_handles_labels()[::-1], strict=True))
    ax.legend(handles.values(), handles.keys(), fontsize=7)


def draw(results: dict[str, Result], path: Path) -> None:
    from matplotlib.figure import Figure as Picture

    picture = Picture(figsize=(16, 8.5), layout="constrained")
    layout = [["ratios", "runs", "steps"], ["ratios", "states", "accuracy"]]
    for name, ax in picture.subplot_mosaic(layout).items():
        if name == "ratios":
            _draw_ratios(ax, list(results.values()))
        elif name in results:
            _draw_curve(ax, name, results[name])
        else:
            ax.set_axis_off()
    picture.savefig(path, dpi=100)


def save(results: dict[str, Result], about: dict[str, Any], folder: Path) -> None:
    plain = {name: dataclasses.asdict(result) for name, result in results.items()}
    # Strict JSON has no NaN: a filter that broke down gets null.
    plain = json.loads(json.dumps(plain), parse_constant=lambda _: None)
    text = json.dumps({"machine": about, "results": plain}, indent=1, ensure_ascii=False)
    (folder / "benchmarks.json").write_text(text + "\n", "utf-8")
    (folder / "benchmarks.md").write_text(f"{heading(about)}\n\n{markdown(results)}\n", "utf-8")

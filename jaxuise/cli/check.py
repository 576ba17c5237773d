"""`jaxuise check`: whether a model can be estimated, and how well."""

import argparse
import dataclasses
from typing import Any, Literal

import jaxuise as ju
from jaxuise.analysis.conditions import needs_the_smoother
from jaxuise.analysis.report import Report
from jaxuise.cli import terminal
from jaxuise.errors import ModelError
from jaxuise.io.files import blamed


def run(arguments: argparse.Namespace) -> bool:
    with terminal.working("Checking"):
        model = ju.load_model(arguments.model)
        with blamed(arguments.model, ModelError):
            report = ju.analyze(model.system)
        works, accuracy = _verdict(model.system, report, arguments.estimator)
    # Reworded before the report wraps its lines.
    lines = tuple(line._replace(text=terminal.reworded(line.text)) for line in report._lines)
    terminal.say(f"{dataclasses.replace(report, _lines=lines)}\n\n{accuracy}")
    return works


def _verdict(system: ju.System, report: Report, method: Any) -> tuple[bool, str]:
    """`method` is None if the user has named no filter."""
    if method is None and needs_the_smoother(system):
        if not report.ok:
            return False, "The smoother will not work."
        return True, "'jaxuise estimate' will smooth. Its accuracy depends on the record."
    method = method or "ulise"
    unstable = method == "plise" and report.plise_stable is False
    if unstable or needs_the_smoother(system) or not report.ok:
        return False, f"{method.upper()} will not work."
    return True, _accuracy(system, method)


def _accuracy(system: ju.System, method: Literal["ulise", "plise"]) -> str:
    try:
        steady = ju.steady_state(system, method=method)
    except ModelError as cause:
        return f"{method.upper()} will work, but its accuracy has no steady value. {cause}"
    heads = ("signal", "standard deviation")
    table = terminal.table(heads, system.states + system.inputs, [*steady.x_std, *steady.d_std])
    return f"{method.upper()} will work. Once it has settled, expect:\n\n{table}"

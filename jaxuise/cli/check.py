"""`jaxuise check`: whether a model can be estimated, and how well."""

import argparse
import dataclasses
from typing import Literal

import jaxuise as ju
from jaxuise.cli import terminal
from jaxuise.errors import ModelError
from jaxuise.io.files import blamed


def run(arguments: argparse.Namespace) -> bool:
    method = arguments.estimator
    with terminal.working("Checking"):
        model = ju.load_model(arguments.model)
        with blamed(arguments.model, ModelError):
            report = ju.analyze(model.system)
        works = report.ok and (method == "ulise" or report.plise_stable is not False)
        accuracy = _accuracy(model.system, method) if works else f"{method.upper()} will not work."
    # Reworded before the report wraps its lines.
    lines = tuple(line._replace(text=terminal.reworded(line.text)) for line in report._lines)
    terminal.say(f"{dataclasses.replace(report, _lines=lines)}\n\n{accuracy}")
    return works


def _accuracy(system: ju.System, method: Literal["ulise", "plise"]) -> str:
    try:
        steady = ju.steady_state(system, method=method)
    except ModelError as cause:
        return f"{method.upper()} will work, but its accuracy has no steady value. {cause}"
    heads = ("signal", "standard deviation")
    table = terminal.table(heads, system.states + system.inputs, [*steady.x_std, *steady.d_std])
    return f"{method.upper()} will work. Once it has settled, expect:\n\n{table}"

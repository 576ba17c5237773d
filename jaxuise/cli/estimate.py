"""`jaxuise estimate`: from a model file and a record to a table and a picture."""

import argparse
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxuise as ju
from jaxuise.analysis.conditions import needs_the_smoother
from jaxuise.cli import files, fit, terminal
from jaxuise.errors import JaxuiseError
from jaxuise.estimators.estimate import Estimate
from jaxuise.io.files import replacing
from jaxuise.io.record import Record
from jaxuise.io.results import write_csv


def run(arguments: argparse.Namespace) -> bool:
    _require_options(arguments)
    output = None if arguments.output == "-" else arguments.output
    inputs, picture = (arguments.model, arguments.data), arguments.plot
    if output is not None:
        files.require_output(output, (".csv", ".tsv", ".txt", ".dat", ""), inputs)
    if picture is True:
        picture = str(Path(output or "estimate").with_suffix(".png"))
    if picture is not None:
        files.require_output(picture, files.PICTURES, inputs)

    model, record = files.read(arguments)
    system, sound = record.system, True
    if arguments.auto:
        result = fit.fitted(arguments, model, record)
        terminal.say(repr(result), aside=output is None)
        system, sound = result.system, result.converged
    smooths = arguments.auto or arguments.lag is not None or needs_the_smoother(system)
    name = arguments.estimator or ("smooth" if smooths else "ulise")
    lag = {} if arguments.lag is None else {"lag": arguments.lag}
    with terminal.working("Estimating"):
        estimate = getattr(ju, name)(system, record.y, record.u, x0=model.x0, P0=model.P0, **lag)
        jax.block_until_ready(estimate)
    frame = estimate.to_pandas()
    frame = frame if arguments.all_steps else frame[record.recorded]
    _write(output, frame)
    if picture is not None:
        files.save_picture(picture, estimate)

    if estimate.ok and estimate.advice:
        terminal.warn(estimate.advice)
    files.report(record)
    written = " and ".join(filter(None, (output, picture)))
    summary = f"{name}: {_summary(record)}.{_outliers(system, estimate)}"
    terminal.note(summary + (f" Wrote {written}." if written else ""))
    determined = len(estimate._undetermined()) < len(estimate.states + estimate.inputs)
    return sound and bool(estimate.ok) and determined


def _require_options(arguments: argparse.Namespace) -> None:
    if (name := arguments.estimator) in ("ulise", "plise"):
        if arguments.lag is not None:
            raise JaxuiseError(f"{name} has no lag. Leave out --lag, or --estimator.")
        if arguments.auto:
            raise JaxuiseError(
                f"--auto may choose a prior that {name} refuses. Leave out --estimator."
            )
    if (arguments.Q or arguments.R) and not arguments.auto:
        raise JaxuiseError("--Q and --R say what --auto fits. Add it, or run 'jaxuise fit' first.")


def _outliers(system: ju.System, estimate: Estimate) -> str:
    if estimate.outliers is None:
        return ""
    counts = zip(system.outputs, np.sum(estimate.outliers, 0).tolist(), strict=True)
    found = ", ".join(f"{count} of {name!r}" for name, count in counts if count)
    return f" Readings discounted as outliers: {found or 'none'}."


def _write(output: str | None, frame: Any) -> None:
    if output is None:
        write_csv(sys.stdout.buffer, frame, ",", lambda _: None)
        return
    with terminal.working("Writing", len(frame)) as bar, replacing(output) as file:
        write_csv(file, frame, "\t" if output.lower().endswith(".tsv") else ",", bar.update)


def _summary(record: Record) -> str:
    timed = record.y.index.name != "step"
    source = f"timed by {record.y.index.name!r}" if timed else "a step apart (no time column)"
    return f"{record.recorded.sum()} rows {source}{record._gaps()}"

"""`jaxuise estimate`: from a model file and a record to a table and a picture."""

import argparse
import functools
import sys
from pathlib import Path
from typing import Any

import jax

import jaxuise as ju
from jaxuise.cli import files, terminal
from jaxuise.errors import JaxuiseError
from jaxuise.io.files import replacing
from jaxuise.io.record import Record
from jaxuise.io.results import write_csv


def run(arguments: argparse.Namespace) -> bool:
    name = arguments.estimator or ("ulise" if arguments.lag is None else "smooth")
    estimator = getattr(ju, name)
    if arguments.lag is not None:
        if name != "smooth":
            raise JaxuiseError(f"{name} has no lag. Leave out --lag, or --estimator.")
        estimator = functools.partial(estimator, lag=arguments.lag)
    output = None if arguments.output == "-" else arguments.output
    inputs, picture = (arguments.model, arguments.data), arguments.plot
    if output is not None:
        files.require_output(output, (".csv", ".tsv", ".txt", ".dat", ""), inputs)
    if picture is True:
        picture = str(Path(output or "estimate").with_suffix(".png"))
    if picture is not None:
        files.require_output(picture, files.PICTURES, inputs)

    model, record = files.read(arguments)
    with terminal.working("Estimating"):
        estimate = estimator(record.system, record.y, record.u, x0=model.x0, P0=model.P0)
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
    terminal.note(f"{name}: {_summary(record)}." + (f" Wrote {written}." if written else ""))
    return bool(estimate.ok) and len(estimate._undetermined()) < len(
        estimate.states + estimate.inputs
    )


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

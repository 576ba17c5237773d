"""`jaxuise fit`: from a model file and a record to a model file with fitted noise."""

import argparse
import dataclasses
import functools

import numpy as np

import jaxuise as ju
from jaxuise.cli import files, terminal
from jaxuise.errors import ModelError
from jaxuise.io.formats import EXTENSIONS
from jaxuise.io.model import sampled


def run(arguments: argparse.Namespace) -> bool:
    files.require_output(arguments.output, EXTENSIONS, (arguments.model, arguments.data))
    model, record = files.read(arguments)
    Q, R = (None if choice == "fixed" else choice for choice in (arguments.Q, arguments.R))
    fit = functools.partial(
        ju.fit, y=record.y, u=record.u, x0=model.x0, P0=model.P0, Q=Q, R=R, progress=False
    )
    with terminal.working("Fitting"):
        if model.continuous:  # the file keeps continuous matrices, so that it serves any steps
            steps = record.system.dt
            result = fit(lambda written: sampled(written, steps), params=model._written)
            # R and a random walk's std belong to the usual step, which ends an irregular dt.
            written, dt = result.params, np.asarray(steps).flat[-1]
        else:
            result = fit(record.system)
            written, dt = result.system, model._written.dt
    terminal.say(repr(result))
    try:
        written = written.replace(dt=dt)
    except ModelError as cause:
        raise ModelError(
            "The fit ended at a model that cannot be used, so none was written. Fit fewer "
            f"entries, with --Q and --R. {str(cause).split('. ')[0]}."
        ) from None
    ju.save_model(arguments.output, dataclasses.replace(model, _written=written))
    files.report(record)
    terminal.say(f"\nWrote {arguments.output}.")
    return result.converged

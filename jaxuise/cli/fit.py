"""`jaxuise fit`: from a model file and a record to a model file with fitted noise."""

import argparse
import dataclasses
import functools
import sys

import numpy as np

import jaxuise as ju
from jaxuise.cli import files, terminal
from jaxuise.errors import ModelError
from jaxuise.fitting.result import Fit
from jaxuise.io.formats import EXTENSIONS
from jaxuise.io.model import Model, sampled
from jaxuise.io.record import Record


def run(arguments: argparse.Namespace) -> bool:
    files.require_output(arguments.output, EXTENSIONS, (arguments.model, arguments.data))
    model, record = files.read(arguments)
    result = fitted(arguments, model, record)
    terminal.say(repr(result))
    try:
        model = _updated(model, record, result)
    except ModelError as cause:
        raise ModelError(
            "The fit ended at a model that cannot be used, so none was written. Fit fewer "
            f"entries, with --Q and --R. {str(cause).split('. ')[0]}."
        ) from None
    ju.save_model(arguments.output, model)
    files.report(record)
    terminal.say(f"\nWrote {arguments.output}.")
    return result.converged


def fitted(arguments: argparse.Namespace, model: Model, record: Record) -> Fit:
    given = {name: form for name in "QR" if (form := getattr(arguments, name))}
    free = {name: None if form == "fixed" else form for name, form in given.items()}
    fit = functools.partial(ju.fit, y=record.y, u=record.u, x0=model.x0, P0=model.P0, **free)
    if arguments.auto:
        terminal.note("Choosing priors and fitting them.")
        return fit(record.system, priors="auto", progress=sys.stderr.isatty())
    with terminal.working("Fitting"):
        if not model.continuous:
            return fit(record.system, progress=False)
        # The file keeps continuous matrices, so that it serves any steps.
        build = functools.partial(sampled, dt=record.system.dt)
        return fit(build, params=model._written, progress=False)


def _updated(model: Model, record: Record, result: Fit) -> Model:
    """The model with what was fitted, and still continuous if that can hold it."""
    if not model.continuous:
        return dataclasses.replace(model, _written=result.system.replace(dt=model._written.dt))
    # R and a random walk's std belong to the usual step, which ends an irregular dt.
    usual, written = np.asarray(record.system.dt).flat[-1], result.params
    if written is None:  # the sampled Q was fitted, and it is proportional to the intensity
        before, after = np.asarray(record.system.Q), np.asarray(result.system.Q)
        factor = np.abs(after).sum() / (np.abs(before).sum() or 1)
        if not np.allclose(after, factor * before, rtol=1e-9, atol=0):
            terminal.note("The fitted Q is no multiple of the given one, so the model is discrete.")
            return dataclasses.replace(model, _written=result.system.replace(), continuous=False)
        written = model._written.replace(Q=factor * np.asarray(model._written.Q), R=result.system.R)
        written = written.with_priors(dict(enumerate(result.system.priors)))
        written = written.with_outliers(result.system.outliers)
    return dataclasses.replace(model, _written=written.replace(dt=usual))

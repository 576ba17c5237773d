"""`jaxuise fit`: from a model file and a record to a model file with fitted noise."""

import argparse

import jaxuise as ju
from jaxuise.cli import files, terminal
from jaxuise.io.formats import EXTENSIONS


def run(arguments: argparse.Namespace) -> bool:
    files.require_output(arguments.output, EXTENSIONS, (arguments.model, arguments.data))
    model, record = files.read(arguments)
    Q, R = (None if choice == "fixed" else choice for choice in (arguments.Q, arguments.R))
    result = ju.fit(record.system, record.y, record.u, x0=model.x0, P0=model.P0, Q=Q, R=R)
    ju.save_model(arguments.output, result.system, x0=model.x0, P0=model.P0, offsets=model.offsets)
    terminal.say(f"{result}\n\nWrote {arguments.output}.")
    return bool(result.converged)

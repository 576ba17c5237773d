"""Reading a record for a model that is given by little more than its names."""

import json
import re
import shlex
import warnings

import numpy as np

import jaxuise as ju
from jaxuise.cli.arguments import parse


def read(folder, source, names="a", dt=None, *, known="", continuous=True, **options):
    """`source` is a path or a file's content. The model is continuous, so that it needs no dt."""
    names, known = names.split(","), known.split()
    model = {"format": 1, "continuous": continuous, "A": 0, "G": 1, "Q": 1, "R": 1}
    model |= {"C": [[1]] * len(names), "outputs": names} | ({"dt": dt} if dt else {})
    model |= {"B": [[1] * len(known)], "controls": known} if known else {}
    (folder / "model.json").write_text(json.dumps(model))
    if isinstance(source, str):
        (folder / "log.csv").write_bytes(source.encode())
        source = folder / "log.csv"
    return ju.read_record(source, ju.load_model(folder / "model.json"), **options)


def warned(*arguments, **options):
    """The record, and the text of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        record = read(*arguments, **options)
    return record, " ".join(str(w.message) for w in caught if w.category is ju.EstimationWarning)


def seconds(record):
    """The times of the recorded rows, as an estimator will take them."""
    steps = np.broadcast_to(record.system.dt, len(record.y))
    return np.append(0, np.cumsum(steps[:-1]))[record.recorded]


def options_of(line):
    """The arguments of `read_record` that the command line makes of these options."""
    given, usual = (vars(parse(["estimate", "m", "d", *shlex.split(s)])) for s in (line, ""))
    return {name: value for name, value in given.items() if value != usual[name]}


def advice(error):
    """A message as the command line prints it."""
    return re.sub(r" \(\w+=.*? in Python\)", "", str(error.value))

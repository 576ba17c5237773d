"""The files of a command: reading its inputs, guarding them, and saving a picture."""

import argparse
import inspect
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from jaxuise.cli import terminal
from jaxuise.errors import JaxuiseError
from jaxuise.estimators.estimate import Estimate
from jaxuise.io.files import replacing
from jaxuise.io.model import Model, load_model
from jaxuise.io.record import Record, read_record

PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def require_output(path: str, endings: Collection[str], inputs: Sequence[str] = ()) -> None:
    """Refuse an output that could not be written, or must not be, before any work is done."""
    target = Path(path)
    for source in inputs:
        if os.path.isfile(source) and target.exists() and target.samefile(source):
            raise JaxuiseError(
                f"{path} is an input, and would be overwritten. Choose another name."
            )
    if target.is_dir() or path.endswith(("/", os.sep)):
        raise JaxuiseError(f"{path} is a folder. Give the name of a file.")
    if not target.parent.is_dir():
        raise JaxuiseError(f"{path}: the folder {target.parent} does not exist. Create it first.")
    if target.suffix.lower() not in endings:
        raise JaxuiseError(f"{path}: end this file's name in {', '.join(filter(None, endings))}.")
    if not os.access(target if target.exists() else target.parent, os.W_OK):
        raise JaxuiseError(f"{path}: there is no permission to write it. Choose another place.")


def read(arguments: argparse.Namespace) -> tuple[Model, Record]:
    with terminal.working("Reading"):
        model = load_model(arguments.model)
        names = inspect.getfullargspec(read_record).kwonlyargs
        options = {name: getattr(arguments, name) for name in names}
        record = read_record(arguments.data, model, **options)
    return model, record


def report(record: Record) -> None:
    """Say what was taken from the record's file."""
    for line in str(record.reading).splitlines():
        terminal.note(line)


def save_picture(path: str, estimate: Estimate, *, x: Any = None, d: Any = None) -> None:
    with terminal.working("Drawing"):
        import matplotlib
        from matplotlib.figure import Figure

        from jaxuise.plot import canvas
        from jaxuise.plot.estimate import draw

        figure = Figure()
        # In pieces, or a long noisy line is more than the renderer can hold.
        with matplotlib.rc_context({"agg.path.chunksize": 2000}):
            axes = canvas.panels(len(estimate.states + estimate.inputs), figure=figure)
            draw(estimate, x=x, d=d, axes=axes)
            with replacing(path) as file:
                figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)

"""What the readers' errors and warnings have in common."""

import contextlib
import importlib
import inspect
import os
import shlex
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from jaxuise.errors import EstimationWarning, JaxuiseError


def option(name: str, value: str | int | None = None) -> str:
    """How a message names an option of `read_record`, which is also one of the command line."""
    flag = name.replace("_", "-")
    if value is None:
        return f"--{flag} ({name}= in Python)"
    if isinstance(value, bool):
        typed = flag if value else f"no-{flag}"
    else:
        typed = flag + ("=" if str(value).startswith("-") else " ") + shlex.quote(str(value))
    return f"--{typed} ({name}={value!r} in Python)"


def spans(rows: Iterable[int], most: int = 8) -> str:
    """Row numbers as `skip_rows` takes them, such as 1-3,9."""
    runs: list[list[int]] = []
    for row in sorted(rows):
        if runs and row <= runs[-1][1] + 1:
            runs[-1][1] = row
        else:
            runs.append([row, row])
    shown = ",".join(str(a) if a == b else f"{a}-{b}" for a, b in runs[:most])
    return shown + ",..." * (len(runs) > most)


def warn(message: str) -> None:
    """Warn at the line that called the reader."""
    frame, level = inspect.currentframe(), 1
    while frame and os.path.dirname(frame.f_code.co_filename) == os.path.dirname(__file__):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EstimationWarning, stacklevel=level)


@contextlib.contextmanager
def damage(kind: str, remedy: str = "Save it again, or correct its extension.") -> Iterator[None]:
    """Around a parser, in which damage surfaces as an exception of any type."""
    try:
        yield
    except (JaxuiseError, EstimationWarning, MemoryError):
        raise
    except Exception as cause:
        raise JaxuiseError(f"This is not {kind}, or it is damaged ({cause}). {remedy}") from None


def library(module: str, kind: str, extra: str) -> Any:
    """The optional library that reads a format."""
    try:
        return importlib.import_module(module)
    except ImportError as cause:
        package = module.partition(".")[0]
        raise JaxuiseError(
            f"{kind} files are read by {package}, which cannot be imported ({cause}). Install it "
            f"with 'pip install {package}'. It is the extra jaxuise[{extra}]."
        ) from None

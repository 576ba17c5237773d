"""What the commands say: one-line messages, tables, and signs of progress."""

import contextlib
import io
import re
import sys
import threading
from collections.abc import Iterator, Sequence
from typing import Any

# The library's remedies are written for Python.
_REMEDIES = {
    r"smooth\(system, y, lag=(\d+)\)": r"--lag \1",
    r"smooth\(system, y\)|(?<=[Uu]se\s)smooth\b": "--estimator smooth",
    r"with system\.with_priors": "under [priors] in the model file",
    r"Q=None,\s+R=None": "--Q fixed --R fixed",
    r'priors="auto"': "--auto",
    r"RandomWalk\(0\)": "a random_walk with std = 0",
    r"system\.with_outliers\(\)": "outliers = true in the model file",
    r"analyze\(system\)": "'jaxuise check'",
    r" \(\w+=(\w*|'[^']*'|\"[^\"]*\") in Python\)": "",
}


def tolerate_any_name() -> None:
    """A name that the terminal's encoding lacks is escaped, instead of ending the command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def reworded(text: str) -> str:
    """The text with remedies for the command line, and no control codes from a file."""
    for pattern, replacement in _REMEDIES.items():
        text = re.sub(pattern, replacement, text)
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, *, aside: bool = False) -> None:
    """On standard output, or `aside` on standard error, when the former holds a table."""
    print(reworded(text), file=sys.stderr if aside else sys.stdout)


def note(text: str) -> None:
    """One line on standard error, which leaves standard output to the result."""
    wipe = "\r" + " " * 40 + "\r" if sys.stderr.isatty() else ""  # a progress line may be there
    print(wipe + " ".join(reworded(text).split()), file=sys.stderr)


def warn(text: str) -> None:
    note(f"jaxuise: warning: {text}")


def error(text: str) -> None:
    note(f"jaxuise: error: {text}")


def table(heads: Sequence[str], names: Sequence[str], *columns: Any) -> str:
    """A row for each name, with its numbers."""
    rows = [list(heads)]
    rows += [[name, *(f"{float(c[i]):.4g}" for c in columns)] for i, name in enumerate(names)]
    first, *rest = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "   ".join([row[0].ljust(first), *map(str.rjust, row[1:], rest)]) for row in rows
    )


@contextlib.contextmanager
def working(task: str, rows: int | None = None) -> Iterator[Any]:
    """On a terminal, after a second: a bar over `rows`, or else the task and its running time."""
    from tqdm import tqdm

    shape = None if rows else "{desc} [{elapsed}]"
    done = threading.Event()
    with tqdm(
        desc=task, total=rows, unit=" rows", bar_format=shape, delay=1, leave=False, disable=None
    ) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.update(0)

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield bar
        finally:
            done.set()
            ticker.join()

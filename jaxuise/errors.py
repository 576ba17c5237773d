"""The exceptions and the warning that the library raises."""

import difflib
from collections.abc import Iterable


class JaxuiseError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class ModelError(JaxuiseError):
    """The system or its start is malformed, or cannot be estimated as asked."""


class DataError(JaxuiseError):
    """The record is malformed, or does not fit the system."""


class EstimationWarning(UserWarning):
    """The result is returned, but there is a reason to distrust it."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence to follow "unknown name": the nearest known one, or all of them."""
    known = list(known)
    folded = {option.casefold(): option for option in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from: {', '.join(known)}." if known else "There are none to choose from."

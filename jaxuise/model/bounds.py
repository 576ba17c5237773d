"""Limits on inputs and states, as the user states them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxuise.errors import ModelError, suggestion
from jaxuise.model.validation import is_traced

Limits = tuple[float | None, float | None]  # None: that side is open


def limits(name: str, given: Any) -> Limits | None:
    """None if neither side is closed."""
    if given is None:
        return None
    if is_traced(given):
        raise ModelError(f"The bounds of {name!r} are traced. Call with_bounds outside jit.")
    try:
        low, high = (None if side is None else float(side) for side in given)
        if isinstance(given, str) or any(math.isnan(side or 0) for side in (low, high)):
            raise ValueError
    except (TypeError, ValueError):
        raise ModelError(
            f"The bounds of {name!r} are {given!r}. Give two numbers, (lower, upper), with None "
            "for a side that is open."
        ) from None
    if not (-math.inf if low is None else low) < (math.inf if high is None else high):
        raise ModelError(
            f"The bounds of {name!r} are {given!r}, which leaves no room. Put the lower one first. "
            "An input whose value is known belongs in u."
        )
    found = None if low == -math.inf else low, None if high == math.inf else high
    return None if found == (None, None) else found


def named(key: Any, names: Sequence[str], kind: str, counted: Sequence[str] | None = None) -> str:
    """One of `names`, or else an index into `counted`, which by default is `names` too."""
    counted = names if counted is None else counted
    if isinstance(key, int | np.integer) and -len(counted) <= key < len(counted):
        return counted[int(key)]
    if isinstance(key, str) and key in names:
        return key
    raise ModelError(f"There is no {kind} {key!r}. {suggestion(str(key), names)}")

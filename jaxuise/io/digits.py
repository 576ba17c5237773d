"""The digits of a model file that float32 drops, kept so that saving can put them back."""

import weakref
from typing import Any

import numpy as np
from jaxtyping import Array, Float

Exact = Float[np.ndarray, "..."]

# By the identity of the rounded array, so a System that is taken out of its model keeps them.
_LOADED: dict[int, Exact] = {}


def remember(rounded: Float[Array, "..."], exact: Exact) -> None:
    _LOADED[id(rounded)] = exact
    weakref.finalize(rounded, _LOADED.pop, id(rounded), None)


def restored(value: Any, exact: Exact | None = None) -> Exact:
    """In float64, with the digits that were loaded for each entry that has not changed since."""
    array, exact = np.asarray(value), _LOADED.get(id(value), exact)
    if exact is None or exact.shape != array.shape:
        return array.astype(np.float64)
    return np.where(exact.astype(array.dtype) == array, exact, array)

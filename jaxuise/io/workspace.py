"""From the variables of an .npz or .mat file to the keys of a model file.

These files hold only arrays, and MATLAB's have at least two axes. One without a format number
may be a whole workspace, written by someone who has never seen a model file.
"""

import difflib
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxuise.errors import EstimationWarning, ModelError
from jaxuise.io.formats import Document, from_json
from jaxuise.io.variables import require_readable

_NAMES = ("states", "inputs", "controls", "outputs", "angles", "outliers")
_TABLES = ("priors", "bounds", "offsets")
_COMMON_WORDS = ("angles", "outliers", "bounds")  # which a workspace may have for its own ends
_SCALARS = ("format", "continuous", "rank_H")


def document(variables: dict[str, Any], keys: Collection[str], *, matlab: bool) -> Document:
    saved_by_hand, flag = "format" not in variables, variables.get("outliers")
    if (
        matlab
        and isinstance(flag, np.ndarray)
        and flag.dtype == np.uint8
        and _plain(flag) in (0, 1)
    ):
        variables = variables | {"outliers": flag.astype(bool)}  # how a logical is stored
    if saved_by_hand:
        variables = _model_part(variables, keys)
    found: Document = {}
    for key, value in variables.items():
        require_readable(key, value)
        if isinstance(value, np.ndarray) and value.size == 0:  # MATLAB's [] means "none"
            continue
        if key in _NAMES + _TABLES + _SCALARS:
            value = _plain(value)
        elif matlab and isinstance(value, np.ndarray):
            value = _without_padding(key, value)
        found[key] = from_json(value) if key in _TABLES and isinstance(value, str) else value
    if matlab and saved_by_hand:
        _turn_vectors(found)
        _put_time_first(found)
    return found


def _model_part(variables: dict[str, Any], keys: Collection[str]) -> dict[str, Any]:
    """A workspace without the variables that have nothing to do with the model."""
    if "A" not in variables:
        models = [v for v in variables.values() if isinstance(v, dict) and "A" in v]
        if len(models) == 1:  # the model is a struct
            variables = {k: v for k, v in variables.items() if v is not models[0]} | models[0]
        else:
            for name, value in variables.items():
                require_readable(name, value)
    variables = dict(variables)
    step = _plain(variables.pop("Ts", -1))  # MATLAB's sample time: 0, -1 or a step
    if step == 0:
        variables.setdefault("continuous", True)
    elif step != -1 and _plain(variables.setdefault("dt", step)) != step:
        raise ModelError("dt and Ts give different sample times. Keep one.")

    keys = [key for key in keys if key not in _COMMON_WORDS or _is_stated(variables.get(key))]
    absent = {key.casefold(): key for key in keys if key not in variables}
    others = [name for name in variables if name not in keys]
    for name in others:
        # d and the like are a user's signals, not a matrix in the wrong case.
        close = difflib.get_close_matches(name.casefold(), absent, n=1, cutoff=0.8)
        if close and (len(name) > 1 or absent[close[0]] in "ACQR"):
            raise ModelError(
                f"A model has no {name!r}. Did you mean {absent[close[0]]!r}? Rename the variable, "
                "or leave it out of the file."
            )
    if others:
        warnings.warn(
            f"These variables are not part of a model, and were ignored: {', '.join(others)}.",
            EstimationWarning,
            stacklevel=5,
        )
    return {key: value for key, value in variables.items() if key in keys}


def _is_stated(value: Any) -> bool:
    """Whether it holds names, a table or a truth value, and not a user's numbers."""
    value = _plain(value)
    first = value[0] if isinstance(value, list) and value else value
    return isinstance(first, str | dict) or isinstance(value, bool)


def _plain(value: Any) -> Any:
    """Python's own numbers, strings and lists in place of arrays."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        value = value.astype(str) if value.dtype.kind == "S" else value
        return value.item() if value.size == 1 else value.ravel().tolist()
    return value


def _without_padding(key: str, array: np.ndarray) -> np.ndarray:
    """Scalars and vectors as such, where a matrix is not what is meant."""
    if key == "dt" and array.shape == (1, 1, 1):
        return array.ravel()
    if key not in ("dt", "x0", "Q", "R", "P0") or array.ndim != 2 or 1 not in array.shape:
        return array
    return array.reshape(()) if array.size == 1 and key != "x0" else array.ravel()


def _turn_vectors(found: Document) -> None:
    """Transpose a row that can only be a column, and the reverse."""

    def turn(key: str, axis: int, size: int) -> None:
        shape = getattr(found.get(key), "shape", ())
        if len(shape) == 2 and 1 in shape and shape[axis] != size == shape[1 - axis]:
            found[key] = found[key].T

    if all(getattr(found.get(key), "ndim", 0) == 2 for key in "AC"):
        n = len(found["A"])
        turn("C", 1, n)
        for key, rows in {"B": n, "G": n, "D": len(found["C"]), "H": len(found["C"])}.items():
            turn(key, 0, rows)


def _put_time_first(found: Document) -> None:
    """MATLAB's habit is A(:, :, k). Take that or time first, whichever the shapes allow."""
    shapes = {key: found[key].shape for key in "ABCDGHQR" if getattr(found.get(key), "ndim", 0) > 1}
    varying = [key for key, shape in shapes.items() if len(shape) == 3]
    axes = {"A": "nn", "B": "nm", "C": "ln", "D": "lm", "G": "np", "H": "lp", "Q": "nn", "R": "ll"}

    def fits(time_last: bool) -> bool:
        sizes: dict[str, int] = {}
        for key, shape in shapes.items():
            letters = axes[key] + "T" if time_last or len(shape) == 2 else "T" + axes[key]
            if any(sizes.setdefault(a, b) != b for a, b in zip(letters, shape, strict=False)):
                return False
        return True

    if varying and fits(time_last=True):
        if fits(time_last=False):
            raise ModelError(
                f"{varying[0]} has shape {shapes[varying[0]]}, so time could be its first axis or "
                "its last. Put time first, with permute(M, [3 1 2]), and add format = 1."
            )
        found |= {key: np.moveaxis(found[key], -1, 0) for key in varying}

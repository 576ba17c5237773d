"""The Markov chain of the modes, as the user states it."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxuise.core.arrays import Numbers, namespace
from jaxuise.errors import DataError, ModelError, suggestion
from jaxuise.model import labels, validation
from jaxuise.model.labels import Axis, Matrix

_SLACK = 1e-3  # by which probabilities may miss a sum of 1, as after rounding


class _Modes(Axis):
    @property
    def named(self) -> bool:
        return True


def transition_matrix(modes: tuple[str, ...], stay: Any, given: Any) -> Float[Numbers, "M M"]:
    """Entry (i, j) is the probability that mode j follows mode i."""
    count, axis = len(modes), _Modes("modes", modes)
    if (stay is None) == (given is None) and (count > 1 or stay is not None):
        raise ModelError(
            "Give one of stay, the probability that a mode lasts another step, and transition, a "
            "matrix. stay=1 is for a mode that never changes."
        )
    if given is not None:
        matrix = Matrix.of("transition", given).arranged(axis, axis, square=True)
        if matrix.shape != (count, count):
            raise ModelError(
                f"transition has shape {matrix.shape}, but there are {count} modes. Give it a row "
                "and a column for each."
            )
        return _distribution("transition", matrix)
    stay = labels.vectors("stay", 1 if stay is None else stay, axis, ModelError)[0]
    if stay.shape not in ((), (count,)):
        raise ModelError(f"stay has shape {stay.shape}. Give one number, or one for each mode.")
    _require_probabilities("stay", stay)
    xp, stay = namespace(stay), stay.reshape(-1, 1)
    if count == 1:
        return np.ones((1, 1))
    return xp.where(np.eye(count, dtype=bool), stay, (1 - stay) / (count - 1))


def initial_probabilities(modes: tuple[str, ...], given: Any) -> Float[Numbers, " M"]:
    count = len(modes)
    if given is None:
        return np.full(count, 1 / count)
    if isinstance(given, str):
        return np.eye(count)[_index(modes, given, ModelError)]
    if isinstance(given, dict):
        for name in given:
            _index(modes, name, ModelError)
        given = [given.get(name, 0.0) for name in modes]
    values = labels.vectors("initial", given, _Modes("modes", modes), ModelError)[0]
    if values.shape != (count,):
        raise ModelError(
            f"initial has shape {values.shape}, but there are {count} modes. Give a probability "
            "for each, or the name of one."
        )
    return _distribution("initial", values)


def sequence(modes: tuple[str, ...], given: Any, steps: int) -> Int[Numbers, " T"]:
    """The index of the mode at each step. One name or index stands for all the steps."""
    if validation.is_traced(given):
        found = validation.numbers("modes", given, DataError).astype(np.int32)
    else:
        names = np.asarray(given, dtype=object)
        known = {name: _index(modes, name, DataError, counted=True) for name in _distinct(names)}
        found = np.array([known[name] for name in names.flat], np.int32).reshape(names.shape)
    if found.shape not in ((), (steps,)):
        raise DataError(
            f"modes has shape {found.shape}, but d has {steps} rows. Give one for each."
        )
    return namespace(found).broadcast_to(found, (steps,))


def _distinct(names: np.ndarray) -> list[Any]:
    try:
        return list(dict.fromkeys(names.flat))
    except TypeError:
        raise DataError("modes is not a flat list. Give one name or index for each step.") from None


def _index(modes: tuple[str, ...], key: Any, error: type, *, counted: bool = False) -> int:
    if isinstance(key, str) and key in modes:
        return modes.index(key)
    if counted and isinstance(key, int | float | np.number) and key in range(len(modes)):
        return int(key)  # pyright: ignore[reportArgumentType]
    raise error(f"There is no mode {key!r}. {suggestion(str(key), modes)}")


def _require_probabilities(name: str, values: Numbers) -> None:
    if validation.is_traced(values):
        return
    values = np.asarray(values)
    if len(bad := np.argwhere(~((values >= 0) & (values <= 1 + _SLACK * (name != "stay"))))):
        raise ModelError(
            f"{validation.entry(name, bad[0])} is {values[tuple(bad[0])]:g}, which is no "
            "probability. Give a number from 0 to 1."
        )


def _distribution(name: str, values: Numbers) -> Numbers:
    """With each row's sum made exactly 1."""
    _require_probabilities(name, values)
    if validation.is_traced(values):
        return values
    values = np.asarray(values, np.float64)
    sums = values.sum(-1, keepdims=True)
    if len(bad := np.flatnonzero(abs(sums - 1) > _SLACK * values.shape[-1])):
        what = f"Row {bad[0]} of {name}" if values.ndim == 2 else name
        remedy = "Make it 1."
        if values.ndim == 2:
            remedy = "Row i holds the probabilities of the modes that follow mode i."
            remedy += " It looks transposed." * np.allclose(values.sum(0), 1, atol=_SLACK)
        raise ModelError(f"{what} sums to {sums.flat[bad[0]]:g}, and not to 1. {remedy}")
    return values / sums

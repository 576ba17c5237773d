"""Put labelled values into the order of a system's signals."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxuise.errors import JaxuiseError, ModelError, suggestion
from jaxuise.model import tables, validation
from jaxuise.model.tables import Table
from jaxuise.model.validation import Numbers

Error = type[JaxuiseError]

_NUMBERED = re.compile(r"(column_|f|_)?\d+")  # what polars, NumPy and pandas call a nameless column


class Axis(NamedTuple):
    """One kind of signal of a system."""

    role: str  # "states", "inputs", "controls" or "outputs"
    names: tuple[str, ...]
    aliases: tuple[str, ...] = ()  # for signals without names, the labels that they first came with

    @property
    def named(self) -> bool:
        """False for the names that this library and python-control make up."""
        made_up = validation.default_names(validation.LETTERS[self.role], len(self.names))
        return self.names != made_up and not all(
            re.fullmatch(r"[xuy]\[\d+\]", name) for name in self.names
        )

    def learning(self, labels: Sequence[Any] | None) -> "Axis":
        """With these labels as its aliases, if it has neither names nor aliases yet."""
        if labels is None or self.aliases or self.named or _meaningless(labels):
            return self
        found = tuple(map(str, labels))
        fit = len(set(found)) == len(found) == len(self.names) and set(found) != set(self.names)
        return self._replace(aliases=found) if fit else self

    def following(self, first: Any) -> "Axis":
        """For the items of a list, which must agree with the first."""
        found = tables.table(first, self.names, row=None)
        return self.learning(found.labels) if found and found.ordered else self


def _meaningless(labels: Sequence[Any]) -> bool:
    return all(not isinstance(label, str) or _NUMBERED.fullmatch(label) for label in labels)


def _positions(
    name: str, found: Table, axis: Axis, error: Error, *, strict: bool = False, part: str = "column"
) -> list[int]:
    """Where each signal is among the labels.

    Labels that are not the signals' names may yet be in the right order. They then draw a warning,
    or with `strict` an error.
    """
    labels = [str(label) for label in found.labels]
    for names in (axis.names, axis.aliases or axis.names):
        if set(names) <= set(labels):
            if twice := [wanted for wanted in names if labels.count(wanted) > 1]:
                raise error(f"{name} has two {part}s named {twice[0]!r}. Drop one.")
            return [labels.index(wanted) for wanted in names]
    absent = next(wanted for wanted in axis.names if wanted not in labels)
    cause = f"{name} has no {part} {absent!r}. {suggestion(absent, labels)}"
    wanted = f"The system's {axis.role} are {', '.join(axis.names)}"
    if found.ordered and len(labels) == len(axis.names):
        shared = [i for i, label in enumerate(labels) if label in axis.names]
        if not shared and (not axis.named or (_meaningless(found.labels) and not strict)):
            return list(range(len(labels)))
        if not strict and (not axis.named or all(labels[i] == axis.names[i] for i in shared)):
            validation.warn(
                f"{wanted}, but the {part}s of {name} are labelled {', '.join(labels)}. They are "
                "taken in that order. Rename them, or pass a plain array."
            )
            return list(range(len(labels)))
    remedy = "" if axis.named else f", as it was built without {axis.role}=[...]"
    raise error(f"{cause} {wanted}{remedy}.")


def stacked(name: str, parts: Sequence[Numbers], axis: int, error: Error) -> Numbers:
    if len(shapes := list(dict.fromkeys(part.shape for part in parts))) > 1:
        raise error(
            f"The parts of {name} have the shapes {shapes[0]} and {shapes[1]}. Give them all one "
            "length, with NaN for a reading that is missing."
        )
    return (jnp if validation.is_traced(parts) else np).stack(parts, axis)


def _joined(name: str, found: Table, chosen: Sequence[int], error: Error) -> tuple[Numbers, Any]:
    """The chosen columns along the last axis, and the index that they share."""
    columns = [found.column(i) for i in chosen]
    indexes = [index for index in map(tables.index, columns) if index is not None]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise error(
            f"The columns of {name} differ in their index. Join them with pd.DataFrame({name}), "
            "which leaves NaN where one has no row."
        )
    parts = [
        validation.numbers(f"{name}[{found.labels[i]!r}]", column, error)
        for i, column in zip(chosen, columns, strict=True)
    ]
    return stacked(name, parts, -1, error), next(iter(indexes), None)


def vectors(
    name: str,
    value: Any,
    axis: Axis,
    error: Error,
    *,
    row: bool | None = True,
    strict: bool = False,
) -> tuple[Numbers, Any]:
    """An array with the signals along its last axis, and the pandas index of its rows or None.

    `row` is as for `tables.table`. With `strict`, labels other than the names are refused.
    """
    if tables.is_labelled_list(value):
        axis = axis.following(value[0])
        parts = [vectors(name, item, axis, error, row=row or None)[0] for item in value]
        return stacked(name, parts, 0, error), None
    found = tables.table(value, axis.names, row=row) if axis.names else None
    if found is None:
        return validation.numbers(name, value, error), tables.index(value)
    return _joined(name, found, _positions(name, found, axis, error, strict=strict), error)


class Matrix(NamedTuple):
    """A matrix or a diagonal as it was given, before the system's signals are known."""

    name: str
    values: Numbers
    rows: Table | None = None
    columns: Table | None = None

    @staticmethod
    def of(name: str, value: Any) -> "Matrix":
        if tables.is_labelled_list(value):
            return Matrix._of_list(name, value)
        if tables.is_a(value, "xarray", "DataArray") and value.ndim > 1:
            values, rows, columns = tables.matrix_labels(value)
            return Matrix(name, validation.numbers(name, values), _words(rows), _words(columns))
        found = tables.table(value)
        if found is None or not found.labels:
            return Matrix(name, validation.numbers(name, value))
        if tables.is_series(value):
            return Matrix(name, validation.numbers(name, value), None, _words(found.labels))
        values, index = _joined(name, found, range(len(found.labels)), ModelError)
        if isinstance(value, tuple) and values.ndim == 2:  # like any tuple, it lists the rows
            return Matrix(name, values.T, found, _words(index))
        return Matrix(name, values, _words(index), _words(found.labels) and found)

    @staticmethod
    def _of_list(name: str, items: Sequence[Any]) -> "Matrix":
        """Rows or steps. Each is put into the order of the first that has labels."""
        parts = [Matrix.of(name, item) for item in items]
        rows = next((part.rows for part in parts if part.rows), None)
        columns = next((part.columns for part in parts if part.columns), None)
        values = [
            _like(name, _like(name, part.values, part.rows, rows, -2), part.columns, columns, -1)
            for part in parts
        ]
        return Matrix(name, stacked(name, values, 0, ModelError), rows, columns)

    def arranged(self, rows: Axis, columns: Axis, *, square: bool = False) -> Numbers:
        """The values in the order of these signals.

        If a `square` matrix has labels on one side only, they stand for both.
        """
        values, sides = self.values, {"row": self.rows, "column": self.columns}
        if square and values.ndim > 1 and values.shape[-1] == values.shape[-2]:
            sides = {"row": self.rows or self.columns, "column": self.columns or self.rows}
        elif square:
            sides["row"] = None
        for (part, found), axis, at in zip(sides.items(), (rows, columns), (-2, -1), strict=True):
            if found is not None and axis.names:
                order = _positions(self.name, found, axis, ModelError, part=part)
                values = values.take(np.array(order), axis=at)
        return values


def _like(name: str, values: Numbers, own: Table | None, first: Table | None, at: int) -> Numbers:
    if own is None or first is None or list(own.labels) == list(first.labels):
        return values
    if set(own.labels) != set(first.labels):
        raise ModelError(
            f"One part of {name} is labelled {list(first.labels)} and another {list(own.labels)}. "
            "Give them all the same labels."
        )
    return values.take(np.array([list(own.labels).index(label) for label in first.labels]), axis=at)


def _words(labels: Any) -> Table | None:
    """Labels that could be names. Numbers and times are not."""
    if labels is None or getattr(labels, "dtype", np.dtype(object)).kind in "iufmM":
        return None
    labels = list(labels)
    return None if _meaningless(labels) else Table(labels, labels.__getitem__)


def covariance(given: Matrix, axis: Axis, *, definite: bool = False, steps: bool = True) -> Numbers:
    """A checked covariance of these signals. With `steps` it may vary with time."""
    values = given.arranged(axis, axis, square=True)
    size = len(axis.names)
    return validation.covariance(
        given.name, values, size, axis.role[:-1], definite=definite, steps=steps
    )

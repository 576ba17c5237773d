"""Which entries of Q, R and the priors are free, and the system that their factors give."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.errors import ModelError, suggestion
from jaxuise.fitting.coordinates import Coordinates, Correlations, Entry
from jaxuise.model import validation
from jaxuise.model.system import System
from jaxuise.model.validation import Numbers

_FORMS = ("scale", "diagonal", "full")
_LEAST_EIGENVALUE = 0.01  # of the correlations that a fit of them starts from


class Noise(NamedTuple):
    coordinates: Coordinates
    template: System  # which `scaled` multiplies by the factors
    zeros: tuple[str, ...]  # the variances that were asked for, but start at zero


def scaled(template: System, factors: Float[Numbers, " factors"]) -> System:
    """Q, R and the priors' parameters, each entry times its factor."""
    changed, at = [], 0
    for leaf in jax.tree.leaves(_noise(template)):
        shape = (1,) * (leaf.ndim - 2) + leaf.shape[-2:]
        changed.append(leaf * factors[at : (at := at + int(np.prod(shape)))].reshape(shape))
    noise = jax.tree.structure(_noise(template)).unflatten(changed)
    return eqx.tree_at(_noise, template, noise)


def _noise(system: System) -> list[Any]:
    return [system.Q, system.R, system.priors]


def _where(flags: Bool[np.ndarray, " size"]) -> tuple[int, ...]:
    return tuple(map(int, np.flatnonzero(flags)))


def choose(system: System, Q: Any, R: Any) -> Noise:
    entries: list[Entry] = []
    blocks, templates, zeros, at = [], [], [], 0
    for name, form in (("Q", Q), ("R", R)):
        matrix = np.asarray(getattr(system, name), np.float64)
        size = matrix.shape[-1]
        variances = np.diagonal(matrix.reshape(-1, size, size).mean(0))
        if isinstance(form, str) and form == "scale":
            powers = dict.fromkeys(range(at, at + size**2), 1.0)
            sensors = tuple(range(size)) * (name == "R")
            if variances.any():
                entries.append(Entry(f"{name}.scale", "noise", at, 1.0, powers, sensors=sensors))
            else:
                zeros.append(name)
        else:
            free = _mask(name, form, variances)
            empty = variances == 0
            zeros += [validation.entry(name, (i, i)) for i in _where(empty & free.diagonal())]
            free &= ~(empty[:, None] | empty)
            entries += [_variance(name, i, variances, at) for i in _where(free.diagonal())]
            if np.tril(free, -1).any():
                block, matrix, more = _correlations(name, matrix, free, len(entries), at)
                blocks.append(block)
                entries += more
        templates.append(validation.on_device(matrix))
        at += size**2

    for signal, prior in zip(system.inputs, system.priors, strict=True):
        for (field,), value in jax.tree.leaves_with_path(prior):
            name, spread = f"{signal}.{field.name}", field.name == "std"
            if value == 0:
                zeros.append(name)
            else:
                kind, power = ("noise", 0.5) if spread else ("positive", 1.0)
                entries.append(Entry(name, kind, at, float(value), {at: power}))
            at += 1
    template = eqx.tree_at(lambda system: [system.Q, system.R], system, templates)
    return Noise(Coordinates(tuple(entries), at, tuple(blocks)), template, tuple(zeros))


def _mask(name: str, form: Any, variances: np.ndarray) -> Bool[np.ndarray, "size size"]:
    size = len(variances)
    if form is None:
        return np.zeros((size, size), bool)
    if isinstance(form, str):
        if form not in _FORMS:
            raise ModelError(
                f"{name}={form!r} is not a way to fit {name}. {suggestion(form, _FORMS)} "
                "None keeps it fixed."
            )
        return np.eye(size, dtype=bool) | (form == "full")
    mask = np.asarray(validation.numbers(f"The mask for {name}", form))
    if mask.shape not in ((size,), (size, size)) or not np.isin(mask, (0, 1)).all():
        raise ModelError(
            f"{name} says which entries to fit: None, {', '.join(map(repr, _FORMS))}, or a mask of "
            f"True and False with shape ({size},) or ({size}, {size}). Starting values go in the "
            "System."
        )
    mask = (np.diag(mask) if mask.ndim == 1 else mask).astype(bool)
    mask |= mask.T
    if (stuck := np.flatnonzero(mask.any(1) & (variances == 0))).size:
        raise ModelError(
            f"The mask frees an entry in row {stuck[0]} of {name}, whose variance starts at zero "
            f"and so has no scale. Give {validation.entry(name, [stuck[0]] * 2)} a positive start."
        )
    return mask


def _variance(name: str, i: int, variances: np.ndarray, at: int) -> Entry:
    """It scales its row and its column, which keeps the correlations."""
    size = len(variances)
    own = at + i * (size + 1)
    crossing = [at + k for j in range(size) for k in (i * size + j, j * size + i)]
    powers = dict.fromkeys(crossing, 0.5) | {own: 1.0}
    sensors = (i,) * (name == "R")
    return Entry(
        validation.entry(name, (i, i)), "noise", own, variances[i], powers, sensors=sensors
    )


def _correlations(
    name: str, matrix: np.ndarray, free: np.ndarray, first_coordinate: int, at: int
) -> tuple[Correlations, np.ndarray, list[Entry]]:
    if matrix.ndim == 3:
        raise ModelError(
            f"{name} varies with time, so its entries off the diagonal have no one value. Fit it "
            'with "diagonal" or "scale", or give fit a function that builds the system.'
        )
    size, variances = len(matrix), matrix.diagonal()
    units = np.sqrt(np.outer(variances, variances))
    held = matrix / np.where(units > 0, units, 1)
    np.fill_diagonal(held, 1)
    if np.linalg.eigvalsh(held)[0] < _LEAST_EIGENVALUE:
        held = (1 - _LEAST_EIGENVALUE) * held + _LEAST_EIGENVALUE * np.eye(size)
    columns = tuple(_where(free[i, :i]) for i in range(size))
    pairs = [(j, i) for i in range(size) for j in columns[i]]
    entries = [
        Entry(
            validation.entry(name, (j, i)),
            "correlation",
            at + j * size + i,
            units[j, i],
            {},
            start,
            between=tuple(validation.entry(name, (k, k)) for k in (j, i)),
        )
        for (j, i), start in zip(pairs, Correlations.coordinates(held, columns), strict=True)
    ]
    return Correlations(validation.on_device(held), columns, first_coordinate, at), units, entries

"""What is fitted, as unconstrained coordinates θ that are free of units.

θ gives a vector of factors, and the fitted arrays are their templates times these.
"""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.errors import ModelError, suggestion
from jaxuise.estimators.extension import Extension
from jaxuise.model import validation
from jaxuise.model.system import System

Model = System | Extension
Vector = Float[np.ndarray, " P"]
Flags = Bool[np.ndarray, " P"]
Matrix = Float[np.ndarray, "rows columns"]
# A "noise" is the logarithm of a variance, and a "positive" that of any other quantity.
Kind = Literal["noise", "positive", "correlation", "real"]

_FORMS = ("scale", "diagonal", "full")
_LEAST_EIGENVALUE = 0.01  # of the correlations that a fit of them starts from


class Entry(NamedTuple):
    """One coordinate, and the quantity that it is reported as."""

    name: str
    kind: Kind
    factor: int  # the position of the quantity among the factors
    unit: float  # the quantity is its factor times this
    powers: dict[int, float]  # these factors are multiplied by exp(power θ)
    start: float = 0.0
    between: tuple[str, ...] = ()  # the variances that a correlation joins
    sensors: tuple[int, ...] = ()  # whose noise it scales


class Correlations(NamedTuple):
    """A correlation matrix with some entries free, built from its Cholesky factor row by row.

    Each row is a unit vector: the shortest one that gives the held correlations, plus a free part
    at right angles to the rows that those are with.
    """

    held: Matrix
    rows: list[dict[int, int]]  # for each row, the coordinate of each free column
    first_factor: int

    def matrix(self, theta: Vector) -> Matrix:
        factor = np.eye(len(self.held), dtype=theta.dtype)
        for i, (row, free) in enumerate(zip(factor, self.rows, strict=True)):
            row[list(free)] = np.sinh(theta[list(free.values())])
            others = [j for j in range(i) if j not in free]
            inverse = np.linalg.solve(factor[others] @ factor[others].T, factor[others])
            given, own = self.held[i, others] @ inverse, row - factor[others] @ row @ inverse
            row[:] = given + own * np.sqrt((1 - given @ given) / (own @ own))
        chosen = np.array([[j in free for j in range(len(factor))] for free in self.rows])
        return np.where(chosen | chosen.T, factor @ factor.T, self.held)

    def start(self, i: int) -> Vector:
        """Row i's coordinates, where the matrix is `held`."""
        factor, free = np.linalg.cholesky(self.held)[:, : i + 1], list(self.rows[i])
        others = [j for j in range(i) if j not in free]
        basis = np.vstack([np.eye(i + 1)[[*free, i]], factor[others]])
        weights = np.linalg.solve(basis.T, factor[i])
        return np.arcsinh(weights[: len(free)] / weights[len(free)])


@dataclasses.dataclass
class Coordinates:
    entries: list[Entry] = dataclasses.field(default_factory=list)
    templates: list[np.ndarray] = dataclasses.field(default_factory=list)
    factors: list[np.ndarray] = dataclasses.field(default_factory=list)  # each template's
    correlations: list[Correlations] = dataclasses.field(default_factory=list)
    zeros: list[str] = dataclasses.field(default_factory=list)  # asked for, but zero at the start

    def add(self, template: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """One more array to fit. Returns the positions of its factors, which have this shape."""
        first = sum(each.size for each in self.factors)
        self.templates.append(template)
        self.factors.append(first + np.arange(np.prod(shape, dtype=int)).reshape(shape))
        return self.factors[-1]

    def field(self, name: str) -> np.ndarray:
        """That field of each entry."""
        return np.array([getattr(entry, name) for entry in self.entries])

    @property
    def start(self) -> Vector:
        return self.field("start")

    @property
    def sizes_of_priors(self) -> Flags:
        """The noises that are reported as the root of a variance."""
        return np.array([entry.powers.get(entry.factor) == 0.5 for entry in self.entries], bool)

    def are(self, *kinds: Kind) -> Flags:
        return np.array([entry.kind in kinds for entry in self.entries], bool)

    def joining(self, variances: Flags) -> Flags:
        """The correlations that involve any of these variances."""
        names = set(self.field("name")[variances])
        return np.array([not names.isdisjoint(entry.between) for entry in self.entries])

    def singular(self, theta: Vector) -> Flags:
        """The correlations in a row whose noise is all but a mix of those before it."""
        found = np.zeros(len(theta), bool)
        for row in (list(free.values()) for block in self.correlations for free in block.rows):
            found[row] = np.linalg.norm(np.sinh(theta[row])) > 30
        return found

    @functools.cached_property
    def _powers(self) -> Matrix:
        powers = np.zeros((sum(each.size for each in self.factors), len(self.entries)))
        for i, entry in enumerate(self.entries):
            powers[list(entry.powers), i] = list(entry.powers.values())
        return powers

    def mapped(self, theta: Vector) -> tuple[Vector, Matrix]:
        """The factors, and their Jacobian."""
        base, slopes = np.ones(len(self._powers)), np.zeros_like(self._powers)
        real = np.flatnonzero(self.are("real"))
        base[real], slopes[real, real] = theta[real], 1
        for block in self.correlations:
            at = slice(block.first_factor, block.first_factor + block.held.size)
            base[at] = block.matrix(theta).ravel()
            for i in (i for free in block.rows for i in free.values()):  # by a complex step
                nudged = theta + 1e-20j * (np.arange(len(theta)) == i)
                slopes[at, i] = np.imag(block.matrix(nudged)).ravel() * 1e20
        growth = np.exp(self._powers @ theta)
        return base * growth, (slopes + base[:, None] * self._powers) * growth[:, None]

    def arrays(self, factors: Vector) -> list[np.ndarray]:
        pairs = zip(self.templates, self.factors, strict=True)
        return [np.asarray(template * factors[own]) for template, own in pairs]

    def pulled(self, slopes: Sequence[Any]) -> Vector:
        """From the slopes of a loss in the arrays to those in the factors."""
        parts = zip(slopes, self.templates, self.factors, strict=True)
        return np.concatenate(
            [(np.asarray(a) * b).reshape(-1, own.size).sum(0) for a, b, own in parts if own.size]
        )


def parts(model: Model) -> dict[str, System]:
    """The linear systems that hold a model's noise, by the prefix of their quantities' names."""
    return {"": model} if isinstance(model, System) else model._parts()


def with_parts(model: Model, changed: dict[str, System]) -> Model:
    return changed[""] if isinstance(model, System) else model._with_parts(changed)


def noise_of(model: Model) -> list[Any]:
    """Q, R and the priors of each part. Its leaves are the arrays that `of_noise` fits."""
    return [(part.Q, part.R, part.priors) for part in parts(model).values()]


def with_noise(model: Model, arrays: Sequence[Any]) -> Any:
    noises = jax.tree.structure(noise_of(model)).unflatten(arrays)
    pairs = zip(parts(model).items(), noises, strict=True)
    changed = {name: part._with(Q=Q, R=R, priors=priors) for (name, part), (Q, R, priors) in pairs}
    return with_parts(model, changed)


def of_noise(model: Model, Q: Any, R: Any) -> Coordinates:
    """The free entries of Q and R, and the parameters of the priors."""
    found = Coordinates()
    for prefix, part in parts(model).items():
        prefix = prefix and f"{prefix.removesuffix('.')}."
        _add_covariance(found, prefix, "Q", np.asarray(part.Q, np.float64), Q)
        _add_covariance(found, prefix, "R", np.asarray(part.R, np.float64), R)
        for signal, prior in zip(part.inputs, part.priors, strict=True):
            for (field,), leaf in jax.tree.leaves_with_path(prior):
                name, value = f"{prefix}{signal}.{field.name}", float(leaf)
                at = int(found.add(np.array(value), ()))
                if value == 0:
                    found.zeros.append(name)
                elif field.name in ("std", "scale"):
                    found.entries.append(Entry(name, "noise", at, value, {at: 0.5}))
                else:
                    found.entries.append(Entry(name, "positive", at, value, {at: 1.0}))
    return found


def _add_covariance(found: Coordinates, prefix: str, letter: str, M: np.ndarray, form: Any) -> None:
    name, size = prefix + letter, M.shape[-1]
    at, variances = found.add(M, (size, size)), M.reshape(-1, size, size).mean(0).diagonal()
    sensors = tuple(range(size)) * (letter == "R")
    if isinstance(form, str) and form == "scale":
        powers = dict.fromkeys(at.flat, 1.0)
        if variances.any():
            scale = Entry(f"{name}.scale", "noise", at[0, 0], 1.0, powers, sensors=sensors)
            found.entries.append(scale)
        else:
            found.zeros.append(name)
        return
    free, empty = _mask(letter, form, variances), variances == 0
    names = [validation.entry(name, (i, i)) for i in range(size)]
    found.zeros += [names[i] for i in np.flatnonzero(empty & free.diagonal())]
    free &= ~(empty[:, None] | empty)
    for i in np.flatnonzero(free.diagonal()):
        # A variance scales its row and its column, which keeps the correlations.
        powers = dict.fromkeys([*at[i], *at[:, i]], 0.5) | {at[i, i]: 1.0}
        own = Entry(names[i], "noise", at[i, i], variances[i], powers, sensors=sensors[i : i + 1])
        found.entries.append(own)
    if not np.tril(free, -1).any():
        return
    if M.ndim == 3:
        raise ModelError(
            f"{name} varies with time, so its entries off the diagonal have no one value. Fit it "
            'with "diagonal" or "scale", or give fit a function that builds the system.'
        )
    found.templates[-1] = units = np.sqrt(np.outer(variances, variances))
    held = M / np.where(units > 0, units, 1)
    np.fill_diagonal(held, 1)
    if np.linalg.eigvalsh(held)[0] < _LEAST_EIGENVALUE:
        held = (1 - _LEAST_EIGENVALUE) * held + _LEAST_EIGENVALUE * np.eye(size)
    found.correlations.append(block := Correlations(held, [], at[0, 0]))
    for i in range(size):
        columns = map(int, np.flatnonzero(free[i, :i]))
        block.rows.append({j: len(found.entries) + k for k, j in enumerate(columns)})
        for j, start in zip(block.rows[i], block.start(i), strict=True):
            own, between = validation.entry(name, (j, i)), (names[j], names[i])
            found.entries.append(
                Entry(own, "correlation", at[j, i], units[j, i], {}, start, between)
            )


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


def of_params(params: Any, positive: bool | str | Iterable[str]) -> Coordinates:
    """Each number is measured in its starting size, or in ones if it starts at zero."""
    found, names, starts = Coordinates(), [], []
    for path, leaf in jax.tree.leaves_with_path(params):
        keys = (f"[{k.idx}]" if hasattr(k, "idx") else f".{_key(k)}" for k in path)
        stem = "".join(keys)
        stem = stem[1:] if stem.startswith(".") else f"params{stem}"
        array = np.asarray(validation.numbers(stem, leaf), np.float64)
        validation.require_finite(stem, array)
        found.add(np.where(array == 0, 1, np.abs(array)), array.shape)
        names += [validation.entry(stem, index) for index in np.ndindex(array.shape)]
        starts += list(array.ravel())
    validation.require_distinct("parameters", names)
    if isinstance(positive, bool):
        positive = names if positive else []
    logarithmic = matching("positive", positive, names)
    for i, (name, start) in enumerate(zip(names, starts, strict=True)):
        if not logarithmic[i]:
            found.entries.append(Entry(name, "real", i, abs(start) or 1.0, {}, np.sign(start)))
        elif start > 0:
            found.entries.append(Entry(name, "positive", i, start, {i: 1.0}))
        else:
            raise ModelError(f"{name} is to stay positive, but starts at {start:g}. Start above 0.")
    return found


def _key(key: Any) -> str:
    return jax.tree_util.keystr((key,), simple=True)


def matching(argument: str, wanted: str | Iterable[str], names: Sequence[str]) -> Flags:
    """The names that are wanted, in whole or by their stem: "k" stands for "k[0]" and "k.std"."""
    if not isinstance(wanted, Iterable):
        raise ModelError(f"{argument} is {wanted!r}. Give a name or a list of names.")
    found = np.zeros(len(names), bool)
    for one in [wanted] if isinstance(wanted, str) else wanted:
        hits = [name == one or name.startswith((f"{one}[", f"{one}.")) for name in names]
        if not any(hits):
            raise ModelError(
                f"{argument} names {one!r}, which is not a parameter. {suggestion(str(one), names)}"
            )
        found |= hits
    return found

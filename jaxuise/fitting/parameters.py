"""The user's own parameters: their names, their coordinates, and the tree that they go back in."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxuise.errors import ModelError, suggestion
from jaxuise.fitting.coordinates import Coordinates, Entry
from jaxuise.model import validation
from jaxuise.model.validation import Numbers


class Parameters(NamedTuple):
    coordinates: Coordinates
    template: Any  # the user's tree, holding the unit of each number

    def tree(self, factors: Float[Numbers, " factors"]) -> Any:
        units, structure = jax.tree.flatten(self.template)
        leaves, at = [], 0
        for unit in units:
            leaves.append(factors[at : (at := at + unit.size)].reshape(unit.shape) * unit)
        return structure.unflatten(leaves)


def choose(params: Any, positive: bool | str | Iterable[str]) -> Parameters:
    """Each number is measured in its starting size, or in ones if it starts at zero."""
    leaves, structure = jax.tree.flatten_with_path(params)
    names, starts, units = [], [], []
    for path, leaf in leaves:
        stem = _name(path)
        array = np.asarray(validation.numbers(stem, leaf), np.float64)
        validation.require_finite(stem, array)
        names += [validation.entry(stem, index) for index in np.ndindex(array.shape)]
        starts += list(array.ravel())
        units.append(np.where(array == 0, 1, np.abs(array)))
    validation.require_distinct("parameters", names)
    if isinstance(positive, bool):
        logarithmic = np.full(len(names), positive)
    else:
        logarithmic = matching("positive", positive, names)
    entries = []
    for i, (name, start) in enumerate(zip(names, starts, strict=True)):
        if not logarithmic[i]:
            entries.append(Entry(name, "real", i, abs(start) or 1.0, {}, np.sign(start)))
        elif start > 0:
            entries.append(Entry(name, "positive", i, start, {i: 1.0}))
        else:
            raise ModelError(f"{name} is to stay positive, but starts at {start:g}. Start above 0.")
    template = structure.unflatten([validation.on_device(unit) for unit in units])
    return Parameters(Coordinates(tuple(entries), len(entries)), template)


def _name(path: Sequence[Any]) -> str:
    parts = (
        f"[{key.idx}]" if hasattr(key, "idx") else f".{jax.tree_util.keystr((key,), simple=True)}"
        for key in path
    )
    name = "".join(parts)
    return name[1:] if name.startswith(".") else f"params{name}"


def matching(
    argument: str, wanted: str | Iterable[str], names: Sequence[str]
) -> Bool[np.ndarray, " names"]:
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

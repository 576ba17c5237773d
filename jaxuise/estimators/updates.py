"""What an online filter remembers, and what it hands over at each step."""

from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.arrays import Numbers
from jaxuise.core.status import Status
from jaxuise.engine.beliefs import Found
from jaxuise.model.export import exportable


@exportable
class State(NamedTuple):
    """What the filter remembers. `step` counts the samples so far; `numbers` is opaque."""

    step: Int[Array, ""]
    numbers: Float[Array, " numbers"]


@exportable
class Update(NamedTuple):
    """What y[k] brings: x[k], and d[k - 1], which has waited for it.

    Attributes:
        d_step: The time that `d` belongs to, k - 1. At the first step it is -1, and `d` is NaN.
        innovation: As in `Estimate`, with l entries of which the unused ones are NaN.
        log_likelihood: This step's share.
        outliers, mode_probability: As in `Estimate`. They are attributes, but not in the tuple.
    """

    x: Float[Array, " n"]
    x_std: Float[Array, " n"]
    d: Float[Array, " p"]
    d_std: Float[Array, " p"]
    d_step: Int[Array, ""]
    innovation: Float[Array, " l"]
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    x_cov: Float[Array, "n n"] | None
    d_cov: Float[Array, "p p"] | None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value

    @property
    def outliers(self) -> Bool[Array, " l"] | None:
        return getattr(self, "_more", (None, None))[0]

    @property
    def mode_probability(self) -> Float[Array, " modes"] | None:
        return getattr(self, "_more", (None, None))[1]


class FullUpdate(Update):
    """The same tuple, with outliers or modes as further leaves of the pytree."""

    _more: tuple[Any, Any]

    @staticmethod
    def of(fields: Any, outliers: Any, mode_probability: Any) -> "FullUpdate":
        update = tuple.__new__(FullUpdate, fields)
        update._more = outliers, mode_probability
        return update

    def _replace(self, **changes: Any) -> "FullUpdate":  # pyright: ignore
        return FullUpdate.of(Update(*self)._replace(**changes), *self._more)


jax.tree_util.register_pytree_node(
    FullUpdate,
    lambda update: ((*update, *update._more), None),
    lambda _, leaves: FullUpdate.of(leaves[:-2], *leaves[-2:]),
)
jax.export.register_pytree_node_serialization(
    FullUpdate,
    serialized_name="jaxuise.FullUpdate",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=lambda _: None,
)


def update_of(k: Int[Numbers, ""], found: Found) -> Update:
    """What step k has found, as users get it."""
    assert found.x is not None and found.d is not None
    x, d = found.x.signal(), found.d._replace(undetermined=found.d.undetermined | (k == 0)).signal()
    fields = x.value, x.std, d.value, d.std, k - 1, *found[2:5], x.cov, d.cov
    if found.outliers is None and found.mode_probability is None:
        return Update(*fields)
    return FullUpdate.of(fields, found.outliers, found.mode_probability)

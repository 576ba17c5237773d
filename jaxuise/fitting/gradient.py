"""The loss and its gradient with respect to the factors: the only part that runs the filter.

The filter is kept apart from the small function that builds the system. If only noise moves, its
gradient is the score, from the host. Any other takes seconds to compile, and one program then
serves every fit with the same shapes and moving matrices.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxuise.core.precision import working_dtype
from jaxuise.core.score import Score
from jaxuise.errors import ModelError
from jaxuise.estimators import dispatch
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.offline import log_likelihood
from jaxuise.fitting.records import Records
from jaxuise.model.augment import augment
from jaxuise.model.system import System
from jaxuise.model.validation import Numbers, is_traced

Loss = Callable[[System, Any, Any], Any]
Factors = Float[Numbers, " factors"]
Leaves = dict[int, Array]  # some of a System's, by position


def negative_log_likelihood(system: System, records: Records, missing: bool) -> Float[Array, ""]:
    y, u, x0, P0 = records
    return -log_likelihood(system, y, u, x0=x0, P0=P0, missing=missing).sum()


def _replaced(system: System, moved: Leaves) -> System:
    leaves, structure = jax.tree.flatten(system)
    return structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)])


@functools.partial(jax.jit, static_argnums=3)
@jax.value_and_grad
def _likelihood(moved: Leaves, system: System, records: Records, missing: bool) -> Array:
    return negative_log_likelihood(_replaced(system, moved), records, missing)


def _by_the_score(moved: Leaves, system: System, records: Records) -> tuple[Any, Leaves]:
    (y, u, x0, P0), system = records, _replaced(system, moved)
    start = None if x0 is None or P0 is None else Start(x0, P0)
    value, slopes = dispatch.score(Call(system, y, y[..., :0] if u is None else u, start, None))
    return -value, _noise_pulled(moved, system, jax.tree.map(np.negative, slopes))


@jax.jit
def _noise_pulled(moved: Leaves, system: System, slopes: Score) -> Leaves:
    def noise(moved: Leaves) -> Score:
        model = augment(_replaced(system, moved))
        return Score(model.matrices.Q, model.matrices.R, model.started(None)[2])

    return jax.vjp(noise, moved)[1](slopes)[0]


def _picked(build: Partial, moving: tuple[int, ...], factors: Factors) -> Leaves:
    leaves = jax.tree.leaves(build(factors))
    return {i: leaves[i] for i in moving}


def _pulled(build: Partial, moving: tuple[int, ...], factors: Factors, slopes: Leaves) -> Factors:
    return jax.vjp(functools.partial(_picked, build, moving), factors)[1](slopes)[0]


def _moving(build: Partial, factors: Factors, system: System) -> tuple[int, ...]:
    """The leaves that depend on the factors. The noise always counts, so that fits share more."""
    noise = {id(leaf) for leaf in jax.tree.leaves((system.Q, system.R, system.priors))}
    found = {i for i, leaf in enumerate(jax.tree.leaves(system)) if id(leaf) in noise}
    watch = jax.custom_jvp(lambda leaves: jnp.zeros(()))

    @functools.partial(watch.defjvp, symbolic_zeros=True)
    def rule(_: Any, tangents: Any) -> Any:
        found.update(i for i, one in enumerate(tangents[0]) if not isinstance(one, SymbolicZero))
        return jnp.zeros(()), jnp.zeros(())

    def watched(factors: Factors) -> Array:
        return watch(jax.tree.leaves(build(factors)))

    jax.eval_shape(lambda factors: jax.jvp(watched, (factors,), (factors,)), factors)
    return tuple(sorted(found))


def _only_noise(system: System, moving: tuple[int, ...]) -> bool:
    """Whether nothing moves but constant Q and R, and the sizes of priors."""
    noise = [system.Q, system.R, *(prior.std for prior in system.priors if prior is not None)]
    leaves = jax.tree.leaves(system)
    constant = system.Q.ndim == system.R.ndim == 2
    return constant and {id(leaves[i]) for i in moving} <= set(map(id, noise))


_SHARED = [jax.jit(part, static_argnums=1) for part in (_picked, _pulled)]


class Gradient:
    def __init__(
        self,
        build: Partial,
        system: System,
        size: int,
        records: Records,
        loss: Loss | None,
        *,
        pure: bool,
    ) -> None:
        """`build` makes a system like `system` from `size` factors.

        Unless it is `pure` it is traced afresh, as what it closes over may have changed.
        """
        self.build, self.system, self.records, self.loss = build, system, records, loss
        dtype = working_dtype()
        self.moving = _moving(build, jax.ShapeDtypeStruct((size,), dtype), system)  # pyright: ignore
        self._scored = loss is None and _only_noise(system, self.moving)
        self._missing = records.missing
        self._on_device = jax.tree.map(lambda array: jax.device_put(array.astype(dtype)), records)
        self._picked, self._pulled = _SHARED if pure else map(_afresh, (_picked, _pulled))
        self._own = jax.jit(jax.value_and_grad(self._value))

    def _value(self, moved: Leaves) -> Float[Array, ""]:
        system = _replaced(self.system, moved)
        if self.loss is None:
            return negative_log_likelihood(system, self._on_device, self._missing)
        value = self.loss(system, self.records.y, self.records.u)
        if not isinstance(value, jax.Array | float) or jnp.shape(value) != ():
            found = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__  # pyright: ignore
            raise ModelError(f"loss returned {found}. Return one number, such as a mean.")
        return jnp.asarray(value, working_dtype())

    def value(self, factors: Factors) -> Float[Array, ""]:
        """The loss alone, for tracing."""
        return self._value(_picked(self.build, self.moving, factors))

    def built(self, factors: Factors) -> System:
        return _replaced(self.system, self._picked(self.build, self.moving, factors))

    def __call__(self, factors: Factors) -> tuple[Float[Array, ""], Factors]:
        moved = self._picked(self.build, self.moving, factors)
        if self._scored and not is_traced(moved):
            value, slopes = _by_the_score(moved, self.system, self.records)
        elif self.loss is None:
            value, slopes = _likelihood(moved, self.system, self._on_device, self._missing)
        else:
            value, slopes = self._own(moved)
        return value, self._pulled(self.build, self.moving, factors, slopes)


def _afresh(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(lambda *operands: function(*operands), static_argnums=1)

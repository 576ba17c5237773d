"""JAX's control flow, as the recursions need it: tight on the CPU, and at home in `shard_map`."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.custom_batching import sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Array, ArrayLike, Bool, Int

Carry = TypeVar("Carry")
Out = TypeVar("Out")

_LARGEST_STEP = 4096  # entries; XLA hands more to a library, which one kernel cannot call
_LIBRARY = {"dot_general", "qr", "cholesky", "triangular_solve", "gather", "scatter", "cumsum"}


def choose(which: Bool[ArrayLike, ""], first: Carry, second: Carry) -> Carry:
    """`jnp.where` for pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


def take(stacked: Carry, index: Int[ArrayLike, ""]) -> Carry:
    """One entry of each leaf's first axis. An index out of range is clamped."""
    pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: pick(leaf, index), stacked)


def put(stacked: Carry, index: Int[ArrayLike, ""], value: Carry) -> Carry:
    write = functools.partial(lax.dynamic_update_index_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf, new: write(leaf, new, index, 0), stacked, value)


def zeros(like: Carry, *leading: int) -> Carry:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), like)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Out]], carry: Carry, xs: Any, *, reverse: bool = False
) -> tuple[Carry, Out]:
    carry = _varying(lambda carry: step(carry, take(xs, 0))[0], carry)
    return lax.scan(lambda c, x: _matched(step(c, x), carry), carry, xs, reverse=reverse)


def while_loop(
    going: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    carry = _varying(step, carry)
    return lax.while_loop(going, lambda c: _as_varying_as(step(c), carry), carry)


def repeat(count: Int[ArrayLike, ""], step: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`fori_loop` from 0. It has a reverse derivative if `count` is a Python integer."""
    if isinstance(count, int):
        if count == 0:
            return carry
        return scan(lambda c, k: (step(k, c), None), carry, jnp.arange(count, dtype=jnp.int32))[0]
    advance = lambda c: (c[0] + 1, step(*c))  # noqa: E731
    return while_loop(lambda c: c[0] < count, advance, (jnp.int32(0), carry))[1]


def cond(which: Any, first: Callable[..., Out], second: Callable[..., Out], *operands: Any) -> Out:
    if not _manual():
        return lax.cond(which, first, second, *operands)
    both = jax.eval_shape(lambda: choose(which, first(*operands), second(*operands)))
    return lax.cond(
        which,
        lambda *args: _as_varying_as(first(*args), both),
        lambda *args: _as_varying_as(second(*args), both),
        *operands,
    )


class Rows(NamedTuple):
    """A pytree for each step, stacked. Those after step `last` repeat it, and are not stored."""

    stack: Any
    last: Int[Array, ""] | None = None

    def of(self, part: Callable[[Any], Any]) -> "Rows":
        return Rows(part(self.stack), self.last)

    def at(self, k: Int[Array, ""]) -> Any:
        return take(self.stack, k if self.last is None else jnp.minimum(k, self.last))

    def filled(self) -> Any:
        """The stack with every step in it."""
        if (last := self.last) is None:
            return self.stack
        fill = lambda leaf: leaf.at[jnp.minimum(jnp.arange(len(leaf)), last)].get(mode="clip")  # noqa: E731
        return jax.tree.map(fill, self.stack)


def until(
    step: Callable[[Carry, Int[Array, ""]], tuple[Carry, Out, Bool[Array, ""]]],
    carry: Carry,
    length: int,
    valid: Int[Array, ""],
    *,
    differentiable: bool,
) -> tuple[Carry, Rows]:
    """A scan over `range(length)` whose carry stops changing after `valid` steps.

    A step returns its carry, its output, and whether every later output will be the same. Then the
    rest need not be computed. Outputs beyond `valid` mean nothing.
    """
    if differentiable:

        def held(carry: Carry, k: Array) -> tuple[Carry, Out]:
            after, out, _ = step(carry, k)
            return choose(k < valid, after, carry), out

        carry, stack = scan(held, carry, jnp.arange(length, dtype=jnp.int32))
        return carry, Rows(stack)

    step = jax.jit(step)  # traced once, for its shapes and for the loop

    def advance(state: Any) -> Any:
        k, carry, stack, _ = state
        carry, out, done = step(carry, k)
        return k + 1, carry, put(stack, k, out), done

    def loop() -> Any:
        stack = zeros(jax.eval_shape(step, carry, jnp.int32(0))[1], length)
        start = (jnp.int32(0), carry, stack, jnp.bool_(False))
        return while_loop(lambda state: (state[0] < valid) & ~state[3], advance, start)

    count, after, stack, _ = one_kernel(loop)
    return after, Rows(stack, jnp.maximum(count - 1, 0))


def one_kernel(function: Callable[..., Out], *args: Any) -> Out:
    """Call a loop over tiny matrices. On the CPU it is compiled as one kernel, if it can be.

    XLA would otherwise dispatch each operation of each step apart, which takes five times as long
    as the arithmetic. The result has no derivative.
    """
    if jax.default_backend() != "cpu" or jax.__version_info__ >= (0, 13):
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [*closed.consts, *jax.tree.leaves(args)]
    count = len(closed.consts)

    def evaluate(*flat: Any) -> Any:
        return eval_jaxpr(closed.jaxpr, flat[:count], *flat[count:])

    # XLA aborts on a kernel that has an unused parameter. So each is handed back, with barriers
    # that keep it from being folded or dropped. An empty one would be even so, and is made inside.
    @jax.jit
    def kernel(*given: Any) -> Any:
        rest = iter(given)
        flat = [next(rest) if np.size(leaf) else zeros(leaf) for leaf in operands]
        return lax.optimization_barrier((evaluate(*flat), given))

    @sequential_vmap  # a batch would outgrow the kernel
    def hinted(*given: Any) -> Any:
        both = kernel(*map(lax.optimization_barrier, given))
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    if _self_contained(closed.jaxpr):
        results = hinted(*(leaf for leaf in operands if np.size(leaf)))
    else:
        results = evaluate(*operands)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _self_contained(jaxpr: core.Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        inner = list(core.jaxprs_in_params(equation.params))
        if name in _LIBRARY or not all(map(_self_contained, inner)):
            return False
        shapes = [getattr(variable.aval, "shape", ()) for variable in equation.invars]
        moves = inner or name.startswith("dynamic_")
        if not moves and any(math.prod(shape) >= _LARGEST_STEP for shape in shapes):
            return False
    return True


# Inside shard_map a carry must be typed as varying across devices from the start, if it ever will.


def _manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(leaf: Any) -> frozenset[Any]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return frozenset(getattr(getattr(kind, "manual_axis_type", None), "varying", ()))


def _as_varying_as(tree: Carry, like: Any) -> Carry:
    def cast(leaf: Any, other: Any) -> Any:
        lacking = tuple(_axes(other) - _axes(leaf))
        return lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree, like) if _manual() else tree


def _matched(result: tuple[Carry, Out], like: Carry) -> tuple[Carry, Out]:
    return _as_varying_as(result[0], like), result[1]


def _varying(step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    while _manual():
        before = list(map(_axes, jax.tree.leaves(carry)))
        carry = _as_varying_as(carry, jax.eval_shape(step, carry))
        if before == list(map(_axes, jax.tree.leaves(carry))):
            break
    return carry

"""`lax`'s control flow, at home in `shard_map`, and as plain Python for NumPy arrays."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Int

from jaxuise.core.arrays import Numbers, namespace, on_host

Carry = TypeVar("Carry")
Out = TypeVar("Out")


def choose(which: Bool[Numbers, ""], first: Carry, second: Carry) -> Carry:
    """`where` for pytrees."""
    if on_host(which):
        return first if which else second
    return jax.tree.map(lambda a, b: jnp.where(which, a, b), first, second)


def take(stacked: Carry, index: Int[Numbers, ""]) -> Carry:
    """One entry of each leaf's first axis."""
    if on_host(index):
        return jax.tree.map(lambda leaf: leaf[index], stacked)
    pick = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: pick(leaf, index), stacked)


def window(stacked: Carry, start: Int[Numbers, ""], length: int, axis: int = 0) -> Carry:
    """Consecutive entries of each leaf."""
    if on_host(start, stacked):
        return jax.tree.map(
            lambda leaf: leaf[(slice(None),) * axis + (slice(start, start + length),)], stacked
        )
    cut = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
    return jax.tree.map(lambda leaf: cut(leaf, start, length, axis), stacked)


def put(stacked: Carry, index: Int[Numbers, ""], value: Carry) -> Carry:
    """With one entry replaced. A NumPy array is changed in place."""

    def write(leaf: Any, new: Any) -> Any:
        if isinstance(leaf, np.ndarray):
            leaf[index] = new
            return leaf
        return lax.dynamic_update_index_in_dim(leaf, new, index, 0, allow_negative_indices=False)

    return jax.tree.map(write, stacked, value)


def zeros(like: Carry, *leading: int) -> Carry:
    return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), like)


def stacked(trees: list[Carry]) -> Carry:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def scan(
    step: Callable[[Carry, Any], tuple[Carry, Out]], carry: Carry, xs: Any, *, reverse: bool = False
) -> tuple[Carry, Out]:
    if on_host(carry, xs):
        (leaves, structure), way, outs = jax.tree.flatten(xs), -1 if reverse else 1, []
        for now in zip(*(leaf[::way] for leaf in leaves), strict=True):
            carry, out = step(carry, structure.unflatten(now))
            outs.append(out)
        return carry, stacked(outs[::way])
    carry = _varying(lambda carry: step(carry, take(xs, 0))[0], carry)
    return lax.scan(lambda c, x: _matched(step(c, x), carry), carry, xs, reverse=reverse)


def while_loop(
    going: Callable[[Carry], Any], step: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    if on_host(carry):
        while going(carry):
            carry = step(carry)
        return carry
    carry = _varying(step, carry)
    return lax.while_loop(going, lambda c: _as_varying_as(step(c), carry), carry)


def repeat(count: Int[Numbers, ""], step: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
    """`fori_loop` from 0. It has a reverse derivative if `count` is a Python integer."""
    if on_host(count, carry) or (isinstance(count, int) and count == 0):
        return functools.reduce(lambda carry, k: step(k, carry), range(count), carry)
    if isinstance(count, int):
        return scan(lambda c, k: (step(k, c), None), carry, jnp.arange(count, dtype=np.int32))[0]
    advance = lambda c: (c[0] + 1, step(*c))  # noqa: E731
    return while_loop(lambda c: c[0] < count, advance, (namespace(count).int32(0), carry))[1]


def cond(which: Any, first: Callable[..., Out], second: Callable[..., Out], *operands: Any) -> Out:
    if on_host(which):
        return (first if which else second)(*operands)
    if not manual():
        return lax.cond(which, first, second, *operands)
    both = jax.eval_shape(lambda: choose(which, first(*operands), second(*operands)))
    return lax.cond(
        which,
        lambda *args: _as_varying_as(first(*args), both),
        lambda *args: _as_varying_as(second(*args), both),
        *operands,
    )


# Inside shard_map a carry must be typed as varying across devices from the start, if it ever will.


def manual() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(leaf: Any) -> frozenset[Any]:
    kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
    return frozenset(getattr(getattr(kind, "manual_axis_type", None), "varying", ()))


def _as_varying_as(tree: Carry, like: Any) -> Carry:
    def cast(leaf: Any, other: Any) -> Any:
        lacking = tuple(_axes(other) - _axes(leaf))
        return lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree, like) if manual() else tree


def _matched(result: tuple[Carry, Out], like: Carry) -> tuple[Carry, Out]:
    return _as_varying_as(result[0], like), result[1]


def _varying(step: Callable[[Carry], Carry], carry: Carry) -> Carry:
    while manual():
        before = list(map(_axes, jax.tree.leaves(carry)))
        carry = _as_varying_as(carry, jax.eval_shape(step, carry))
        if before == list(map(_axes, jax.tree.leaves(carry))):
            break
    return carry

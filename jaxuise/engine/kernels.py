"""Loops over tiny matrices, made tight on the CPU."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jaxtyping import Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, on_host
from jaxuise.core.loops import Carry, Out, zeros
from jaxuise.core.problem import Options

_LARGEST_STEP = 4096  # entries; XLA hands more to a library, which one kernel cannot call
_LIBRARY = {
    "dot_general",
    "qr",
    "cholesky",
    "lu",
    "triangular_solve",
    "gather",
    "scatter",
    "cumsum",
}


class Table(NamedTuple):
    """A pytree for each step, of which only the distinct ones are stored."""

    rows: Any
    places: Int[Numbers, " steps"] | None = None  # None: each step has its own row

    def of(self, part: Callable[[Any], Any]) -> "Table":
        return Table(part(self.rows), self.places)

    def at(self, k: Int[Numbers, ""]) -> Any:
        return loops.take(self.rows, k if self.places is None else loops.take(self.places, k))

    def filled(self) -> Any:
        """With a row for every step."""
        if (index := self.places) is None:
            return self.rows
        if on_host(index):
            in_order = np.array_equal(index, np.arange(len(index)))  # then nothing need be copied
            return jax.tree.map(
                lambda leaf: leaf[: len(index)] if in_order else leaf[index], self.rows
            )
        return jax.tree.map(lambda leaf: leaf.at[index].get(mode="clip"), self.rows)


def until(
    options: Options, step: Callable[[Carry, Any], Any], carry: Carry, length: int, valid: Numbers
) -> tuple[Carry, Table]:
    """A scan over `range(length)` whose carry stops changing after `valid` steps.

    A step returns its carry, its output, and whether every later output will be the same. Then the
    rest need not be computed. Outputs beyond `valid` mean nothing.
    """
    if on_host(carry, valid):
        outs, done = [], False
        while len(outs) < valid and not done:
            carry, out, done = step(carry, len(outs))
            outs.append(out)
        return carry, Table(loops.stacked(outs), np.minimum(np.arange(length), len(outs) - 1))

    steps = jnp.arange(length, dtype=np.int32)
    if options.differentiable:

        def held(carry: Carry, k: Numbers) -> Any:
            after, out, _ = step(carry, k)
            return loops.choose(k < valid, after, carry), out

        carry, rows = loops.scan(held, carry, steps)
        return carry, Table(rows)

    step = jax.jit(step)  # traced once, for its shapes and for the loop

    def advance(state: Any) -> Any:
        k, carry, rows, _ = state
        carry, out, done = step(carry, k)
        return k + 1, carry, loops.put(rows, k, out), done

    def loop() -> Any:
        rows = zeros(jax.eval_shape(step, carry, np.int32(0))[1], length)
        start = (jnp.int32(0), carry, rows, jnp.bool_(False))
        return loops.while_loop(lambda state: (state[0] < valid) & ~state[3], advance, start)

    count, after, rows, _ = one_kernel(options, loop)
    return after, Table(rows, jnp.minimum(steps, count - 1))


def scan(options: Options, step: Any, carry: Any, xs: Any, *, reverse: bool = False) -> Any:
    def loop(carry: Any, xs: Any) -> Any:
        return loops.scan(step, carry, xs, reverse=reverse)

    return one_kernel(options, loop, carry, xs)


def one_kernel(options: Options, function: Callable[..., Out], *args: Any) -> Out:
    """Call a loop over tiny matrices. On the CPU it is compiled as one kernel, if it can be.

    XLA would otherwise dispatch each operation of each step apart, which takes several times as
    long as the arithmetic. A kernel has no derivative.
    """
    hinting = jax.default_backend() == "cpu" and jax.__version_info__ < (0, 13)
    hinting &= jax.device_count() == 1 or loops.manual()  # a kernel cannot talk to other devices
    if options.differentiable or not hinting or (args and on_host(args)):
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    operands = [*closed.consts, *jax.tree.leaves(args)]
    count = len(closed.consts)

    def evaluate(*flat: Any) -> Any:
        return eval_jaxpr(closed.jaxpr, flat[:count], *flat[count:])

    def plain(*given: Any) -> Any:
        rest = iter(given)
        return evaluate(*(next(rest) if np.size(leaf) else zeros(leaf) for leaf in operands))

    # XLA aborts on a kernel that has an unused parameter. So each is handed back, with barriers
    # that keep it from being folded or dropped. An empty one would be even so, and is made inside.
    @jax.jit
    def kernel(*given: Any) -> Any:
        return lax.optimization_barrier((plain(*given), given))

    @custom_vmap
    def hinted(*given: Any) -> Any:
        both = kernel(*map(lax.optimization_barrier, given))
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    @hinted.def_vmap
    def in_turn(_: int, batched: list[bool], *given: Any) -> Any:
        """A batch would outgrow the kernel."""
        if not any(batched):  # only tangents are, as in the Hessian of a scan
            results = plain(*given)
        else:
            results = lax.map(
                lambda own: hinted(*(own.get(i, leaf) for i, leaf in enumerate(given))),
                {i: leaf for i, leaf in enumerate(given) if batched[i]},
            )
        return results, [any(batched)] * len(results)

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

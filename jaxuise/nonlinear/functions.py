"""The user's f or h as a pytree: its arrays are leaves, and the rest is traced once and kept.

So a system passes through `jit` whatever its functions are made of, and two functions that compute
the same share their compiled estimators.
"""

import dataclasses
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr
from jaxtyping import Array, Float

from jaxuise.core.arrays import broadcasting
from jaxuise.core.precision import working_dtype
from jaxuise.errors import ModelError
from jaxuise.model.validation import is_traced

Signals = dict[str, Sequence[str]]  # the names in x, u and d, by role


@dataclasses.dataclass(frozen=True)
class _Program:
    """What is no array in a function. Two are equal if they compute the same."""

    digest: bytes  # of the operations
    values: bytes  # and of the constants
    reads_u: bool
    affine: bool  # in x and d together
    affine_in_d: bool
    rest: Any = dataclasses.field(compare=False)  # None if it has closed over traced values
    jaxpr: core.Jaxpr | None = dataclasses.field(compare=False)
    constants: Sequence[Any] = dataclasses.field(compare=False)  # None for each that is traced

    def __reduce__(self) -> Any:
        form = self.reads_u, self.affine, self.affine_in_d
        return _Program, (self.digest, self.values, *form, self.rest, None, ())

    def __repr__(self) -> str:
        return (self.digest[:4] + self.values[:4]).hex()


class Function(eqx.Module):
    """g(x, u, d), which returns a vector in the precision of x."""

    arrays: Any  # of an Equinox module, with None for its other fields
    captured: tuple[Array, ...]  # the traced values that it has closed over
    program: _Program = eqx.field(static=True)

    @staticmethod
    def of(name: str, given: Any, signals: Signals, role: str, size: int) -> "Function":
        """Check that it returns `size` entries, one for each of the system's `role`."""
        if not callable(given):
            raise ModelError(
                f"{name} is of type {type(given).__name__}, which cannot be called. Give a "
                f"function {name}(x, u, d), or an Equinox module with such a __call__."
            )
        arrays, rest = eqx.partition(given, eqx.is_array)
        closed = _traced(name, arrays, rest, signals)
        if (shape := closed.out_avals[0].shape) != (size,):  # pyright: ignore[reportAttributeAccessIssue]
            raise ModelError(
                f"{name} returns shape {shape}, but the system has {size} {role}. Return a vector "
                f"of shape ({size},)."
            )
        _require_indices(name, closed.jaxpr, signals)
        form = dce_jaxpr(closed.jaxpr, True)[1][-2], *_affinity(name, closed)
        jaxpr, constants = _without_literals(closed)
        captured = tuple(filter(is_traced, constants))
        constants = [None if is_traced(each) else each for each in constants]
        digests = _digest([str(jaxpr), *_embedded(jaxpr)]), _digest(constants)
        program = _Program(*digests, *form, None if captured else rest, jaxpr, constants)
        return Function(arrays, captured, program)

    def lifted(self) -> "Function":
        """With its constants as leaves too, so that other values of them compile nothing."""
        program = self.program
        if self.captured or not program.constants or program.jaxpr is None:
            return self
        if program.jaxpr.invars[-1].aval.dtype != working_dtype():  # pyright: ignore[reportAttributeAccessIssue]
            return self
        blank = {"values": b"", "rest": None, "constants": [None] * len(program.constants)}
        return Function(
            self.arrays, tuple(program.constants), dataclasses.replace(program, **blank)
        )

    @property
    def given(self) -> Callable[..., Any]:
        """As the user gave it, with the present arrays."""
        return self if self.program.rest is None else eqx.combine(self.arrays, self.program.rest)

    def __call__(
        self, x: Float[Array, " n"], u: Float[Array, " m"], d: Float[Array, " p"]
    ) -> Float[Array, " size"]:
        jaxpr, operands = self.program.jaxpr, [*jax.tree.leaves(self.arrays), x, u, d]
        if jaxpr is None or not (self.captured or _suits(jaxpr, operands)):
            return _vector(self.given, x, u, d)
        captured = iter(self.captured)
        constants = [next(captured) if each is None else each for each in self.program.constants]
        return eval_jaxpr(jaxpr, constants, *operands)[0]


@broadcasting
def _vector(function: Callable[..., Any], x: Array, u: Array, d: Array) -> Array:
    with jax.default_matmul_precision("highest"):
        value = function(x, u, d)
    if value is None:
        raise TypeError("it returns None")
    if isinstance(value, list | tuple):
        value = jnp.hstack(value)
    if jnp.iscomplexobj(value):
        raise TypeError("it returns complex numbers")
    return jnp.atleast_1d(jnp.asarray(value, x.dtype))


def _traced(name: str, arrays: Any, rest: Any, signals: Signals) -> core.ClosedJaxpr:
    def call(arrays: Any, x: Array, u: Array, d: Array) -> Array:
        return _vector(eqx.combine(arrays, rest), x, u, d)

    shapes = [jax.ShapeDtypeStruct((len(names),), working_dtype()) for names in signals.values()]
    try:
        return jax.make_jaxpr(call)(arrays, *shapes)
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as cause:
        raise ModelError(
            f"JAX cannot trace {name}, so it cannot differentiate it. Use jax.numpy in place of "
            "numpy and math, and jnp.where in place of if."
        ) from cause
    except (TypeError, ValueError, IndexError) as cause:
        sizes = ", ".join(f"{len(names)} {role}" for role, names in signals.items())
        raise ModelError(
            f"{name}(x, u, d) fails for {sizes}: {cause}. It takes those three vectors, also where "
            "one is empty, and their sizes are those of the names."
        ) from cause


def _affinity(name: str, closed: core.ClosedJaxpr) -> tuple[bool, bool]:
    """Whether the derivative is computed without x and d, and that along d without d."""

    def changes(constants: Any, arrays: Any, u: Array, along: Any, x: Array, d: Array) -> Any:
        def g(x: Array, d: Array) -> Array:
            return eval_jaxpr(closed.jaxpr, constants, *arrays, x, u, d)[0]

        return jax.jvp(g, (x, d), along)[1], jax.jvp(lambda d: g(x, d), (d,), along[1:])[1]

    *arrays, x, u, d = closed.in_avals
    try:
        jaxpr = jax.make_jaxpr(changes)(closed.consts, arrays, u, (x, d), x, d).jaxpr
    except (TypeError, ValueError, NotImplementedError) as cause:
        raise ModelError(f"JAX cannot differentiate {name} in forward mode: {cause}") from cause
    whole, along_d = (dce_jaxpr(jaxpr, kept)[1] for kept in ([True, False], [False, True]))
    return not any(whole[-2:]), not along_d[-1]


def _require_indices(name: str, jaxpr: core.Jaxpr, signals: Signals) -> None:
    """JAX reads x[5] of three entries as x[2]. It traces such an index as a choice of two."""
    chosen = {
        each.outvars[0]: each.invars[1].val
        for each in jaxpr.eqns
        if each.primitive.name == "select_n" and isinstance(each.invars[1], core.Literal)
    }
    for each in jaxpr.eqns:
        if each.primitive.name != "dynamic_slice" or isinstance(each.invars[-1], core.Literal):
            continue
        for letter, variable, role in zip("xud", jaxpr.invars[-3:], signals, strict=True):
            index, size = int(chosen.get(each.invars[-1], 0)), len(signals[role])
            if each.invars[0] is variable and not -size <= index < size:
                raise ModelError(
                    f"{name} reads {letter}[{index}], but the system has {size} {role}. Name each "
                    f"in `{role}`."
                )


def _embedded(jaxpr: core.Jaxpr) -> Iterator[Any]:
    """The numbers that its text may leave out or round."""
    for equation in jaxpr.eqns:
        yield from (each.val for each in equation.invars if isinstance(each, core.Literal))
        for each in jax.tree.leaves(equation.params):
            yield from each.consts if isinstance(each, core.ClosedJaxpr) else ()
        for inner in core.jaxprs_in_params(equation.params):
            yield from _embedded(inner)


def _without_literals(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """The same program, in which the floating numbers of the source are among the constants."""
    jaxpr, constants = closed.jaxpr, dict(zip(closed.jaxpr.constvars, closed.consts, strict=True))

    def named(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or atom.aval.dtype != working_dtype():  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        constants[variable := core.Var(atom.aval)] = np.asarray(atom.val, working_dtype())
        return variable

    equations = [each.replace(invars=list(map(named, each.invars))) for each in jaxpr.eqns]
    return jaxpr.replace(constvars=list(constants), eqns=equations), list(constants.values())


def _digest(parts: Sequence[Any]) -> bytes:
    digest = hashlib.sha256()
    for part in parts:
        if part is None or is_traced(part):
            part = str(id(part))
        elif isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        digest.update(np.asarray(part).tobytes())
    return digest.digest()


def _suits(jaxpr: core.Jaxpr, operands: Sequence[Any]) -> bool:
    """It does not if the precision has changed, or inside `shard_map`."""
    return [each.aval for each in jaxpr.invars] == list(map(jax.typeof, operands))

"""What the core is given: matrices, a start, and the choices that are fixed at compile time."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import loops


class Matrices(NamedTuple):
    """A system whose p inputs are all wholly unknown. Priors have become states."""

    A: Float[Array, "*steps n n"]
    B: Float[Array, "*steps n m"]
    C: Float[Array, "*steps l n"]
    D: Float[Array, "*steps l m"]
    G: Float[Array, "*steps n p"]
    H: Float[Array, "*steps l p"]
    Q: Float[Array, "*steps n n"]
    R: Float[Array, "*steps l l"]

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """n, p, l and m."""
        return self.A.shape[-1], self.G.shape[-1], self.C.shape[-2], self.B.shape[-1]

    def varies(self, names: str = "ABCDGHQR") -> bool:
        """Whether any of these matrices has a time axis."""
        return any(getattr(self, name).ndim == 3 for name in names)

    def arriving(self) -> "Matrices":
        """Row k holds what leads to y[k]: A, B, G and Q of step k - 1, and C, D, H, R of step k."""
        late = {name: getattr(self, name) for name in "ABGQ" if self.varies(name)}
        return self._replace(**{name: jnp.roll(M, 1, axis=0) for name, M in late.items()})

    def at(self, k: Int[Array, ""], first: Bool[Array, ""]) -> "Matrices":
        """Row k of `arriving`. Nothing leads to the first step, so there the state stands still."""
        now = jax.tree.map(lambda M: loops.take(M, k) if M.ndim == 3 else M, self)
        still = {name: jnp.where(first, 0, getattr(now, name)) for name in "BGQ"}
        eye = jnp.eye(len(now.A), dtype=now.A.dtype)
        return now._replace(A=jnp.where(first, eye, now.A), **still)


class Layout(NamedTuple):
    """Where the user's signals are in the core's joint vector s = (x, d)."""

    states: int  # the user's states come first
    inputs: tuple[int, ...]  # the position of each of the user's inputs
    unknown_start: tuple[int, ...]  # the states of which nothing is known at step 0


class Options(NamedTuple):
    """The static choices. Each distinct value compiles its own program."""

    layout: Layout
    method: Literal["ulise", "plise", "smooth", "likelihood"]
    lag: int | None = None  # for "smooth"; None is the whole record
    full_cov: bool = False
    missing: bool = False  # whether the record may have gaps
    parallel: bool = False  # whether the means use an associative scan
    settle: bool = True  # whether settled gains are frozen; off, it is the plain recursion
    differentiable: bool = False  # covariances and fixed trip counts, in place of square roots

    @property
    def filters(self) -> bool:
        return self.method in ("ulise", "plise")

    @property
    def regular(self) -> bool:
        """Whether x[k] is always determined by y[k], which is the paper's setting."""
        return self.filters and not self.missing and not self.layout.unknown_start


class Problem(NamedTuple):
    """A system, its start and a batch of records that share their gaps."""

    matrices: Matrices
    x0: Float[Array, "#runs n"]
    P0: Float[Array, "n n"]
    y: Float[Array, "#runs T l"]
    u: Float[Array, "#runs T m"]
    observed: Bool[Array, "T l"] | None


class Segment(NamedTuple):
    """Consecutive steps of a problem."""

    matrices: Matrices  # as they arrive, with Q and R in the form that the algebra keeps
    data: Float[Array, "runs steps known"]  # u[k - 1], u[k] and y[k]
    observed: Bool[Array, "steps l"] | None
    first: Bool[Array, ""]  # whether it starts the record
    valid: Int[Array, ""]  # how many of its steps count

    @property
    def length(self) -> int:
        return self.data.shape[1]

    @property
    def complete_from(self) -> Int[Array, ""]:
        """The step after its last gap."""
        if self.observed is None:
            return jnp.int32(0)
        ends = jnp.arange(1, self.length + 1, dtype=jnp.int32)
        return jnp.where(self.observed.all(1) | (ends > self.valid), 0, ends).max()

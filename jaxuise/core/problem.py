"""What the core is given: matrices, a start, and the choices that are fixed at compile time."""

from typing import Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import side_by_side

Method = Literal["ulise", "plise", "smooth", "likelihood", "score"]


class Matrices(NamedTuple):
    """A system whose p inputs are all wholly unknown. Priors have become states.

    In a step that leads to y[k], A, B, G and Q are those of time k - 1, and the rest of time k.
    """

    A: Float[Numbers, "*steps n n"]
    B: Float[Numbers, "*steps n m"]
    C: Float[Numbers, "*steps l n"]
    D: Float[Numbers, "*steps l m"]
    G: Float[Numbers, "*steps n p"]
    H: Float[Numbers, "*steps l p"]
    Q: Float[Numbers, "*steps n n"]
    R: Float[Numbers, "*steps l l"]

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """n, p, l and m."""
        return self.A.shape[-1], self.G.shape[-1], self.C.shape[-2], self.B.shape[-1]

    @property
    def motion(self) -> Float[Numbers, "n N"]:
        """[A G], which acts on s = (x, d)."""
        return side_by_side(self.A, self.G)

    @property
    def sensors(self) -> Float[Numbers, "l N"]:
        """[C H], which acts on s = (x, d)."""
        return side_by_side(self.C, self.H)

    def varies(self, names: str = "ABCDGHQR") -> bool:
        """Whether any of these matrices has a time axis."""
        return any(getattr(self, name).ndim == 3 for name in names)

    def as_steps(self) -> "Matrices":
        """From rows by time to rows by step. Step 0 uses none of its A, B, G and Q."""
        late = {name: getattr(self, name) for name in "ABGQ" if self.varies(name)}
        return self._replace(**{name: namespace(M).roll(M, 1, axis=0) for name, M in late.items()})

    def at(self, k: Int[Numbers, ""]) -> "Matrices":
        if not self.varies():
            return self
        return jax.tree.map(lambda M: loops.take(M, k) if M.ndim == 3 else M, self)


class Layout(NamedTuple):
    """Where the user's signals are in the core's joint vector s = (x, d)."""

    states: int  # the user's states come first
    inputs: tuple[int, ...]  # the position of each of the user's inputs
    unknown_start: tuple[int, ...]  # the states of which nothing is known at step 0


class Options(NamedTuple):
    """The static choices. Each distinct value compiles its own program."""

    layout: Layout
    method: Method
    precision: np.dtype  # to which the matrices are known
    lag: int | None = None  # for "smooth"; None is the whole record
    full_cov: bool = False
    parallel: bool = False  # whether the means use an associative scan
    settle: bool = True  # whether settled gains are frozen; off, it is the plain recursion
    differentiable: bool = False  # covariances and fixed trip counts, in place of square roots
    unrolled: bool = False  # whether there are steps enough to pay for compiling them unrolled
    host: bool = False  # whether the record is swept in NumPy
    pulls: bool = False  # whether the score comes with each step's `Pulls`, for another pass

    @property
    def arithmetic(self) -> np.dtype:
        return np.dtype(np.float64) if self.host else self.precision

    def for_pulls(self) -> "Options":
        return self._replace(method="score", pulls=True, full_cov=False)

    @property
    def filters(self) -> bool:
        return self.method in ("ulise", "plise")


class Problem(NamedTuple):
    """A system, its start and a batch of records that share their gaps."""

    matrices: Matrices
    x0: Float[Numbers, "#runs n"]
    P0: Float[Numbers, "n n"]
    y: Float[Numbers, "#runs T l"]
    u: Float[Numbers, "#runs T m"]
    observed: Bool[Numbers, "T l"] | None
    stretch: Float[Numbers, "T n"] | None = None  # row k scales the noise that leads to x[k]

"""What the core is given: matrices, a start, and the choices that are fixed at compile time."""

from typing import Literal, NamedTuple

from jaxtyping import Array, Float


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
    missing: bool = False  # whether NaN in y marks a gap
    rank_H: int | None = None
    parallel: bool = False  # whether the means use an associative scan
    settle: bool = True  # whether settled gains are frozen; off, it is the plain recursion

"""Input priors as extra states, so that the core sees wholly unknown inputs only."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Layout, Matrices
from jaxuise.model.system import MATRICES, System


class Augmented(NamedTuple):
    """The system's states, then each prior's. G and H keep the inputs that have no prior."""

    matrices: Matrices
    layout: Layout  # as for a known x[0]: only random walks start unknown
    prior_P0: Float[Array, "added added"]  # of the added states; zero where they start unknown

    def start_covariance(self, P0: Float[Array, "n n"]) -> Float[Array, "all all"]:
        return _diagonal([P0, self.prior_P0]) if self.prior_P0.size else P0


def augment(system: System) -> Augmented:
    dtype = working_dtype()
    plain = Matrices(*(getattr(system, name).astype(dtype) for name in MATRICES))
    n, p, _, _ = plain.sizes
    dt = jnp.asarray(1.0 if system.dt is None else system.dt, dtype)
    shapings = {i: prior._shaping(dt) for i, prior in enumerate(system.priors) if prior is not None}
    if not shapings:
        return Augmented(plain, Layout(n, tuple(range(n, n + p)), ()), jnp.zeros((0, 0), dtype))

    position, size = {}, n
    for i, shaping in shapings.items():
        position[i] = size
        size += shaping.A.shape[-1]
    unknown_start = tuple(position[i] for i, shaping in shapings.items() if shaping.P0 is None)
    free = [i for i in range(p) if i not in shapings]
    position |= {i: size + j for j, i in enumerate(free)}

    def from_states(matrix: Array) -> Array:
        """G or H, as it acts on the priors' states."""
        columns = [
            _pad(matrix[..., i : i + 1], columns=(0, shaping.A.shape[-1] - 1))
            for i, shaping in shapings.items()
        ]
        return jnp.concatenate(columns, axis=-1)

    def without_prior(matrix: Array) -> Array:
        return jnp.concatenate([matrix[..., :0], *(matrix[..., i : i + 1] for i in free)], axis=-1)

    added = (0, size - n)
    A = _diagonal([plain.A, *(shaping.A for shaping in shapings.values())])
    matrices = Matrices(
        A=_sum([A, _pad(from_states(plain.G), added, (n, 0))]),
        B=_pad(plain.B, added),
        C=_sum([_pad(plain.C, columns=added), _pad(from_states(plain.H), columns=(n, 0))]),
        D=plain.D,
        G=_pad(without_prior(plain.G), added),
        H=without_prior(plain.H),
        Q=_diagonal([plain.Q, *(shaping.Q for shaping in shapings.values())]),
        R=plain.R,
    )
    starts = [jnp.zeros((1, 1), dtype) if s.P0 is None else s.P0 for s in shapings.values()]
    layout = Layout(n, tuple(position[i] for i in range(p)), unknown_start)
    return Augmented(matrices, layout, _diagonal(starts))


def _pad(matrix: Array, rows: tuple[int, int] = (0, 0), columns: tuple[int, int] = (0, 0)) -> Array:
    return jnp.pad(matrix, [(0, 0)] * (matrix.ndim - 2) + [rows, columns])


def _sum(matrices: list[Array]) -> Array:
    """A sum that has a time axis if any term has."""
    first, *rest = jnp.broadcast_arrays(*matrices)
    return sum(rest, first)


def _diagonal(blocks: list[Array]) -> Array:
    sizes = [block.shape[-1] for block in blocks]
    margins = [(sum(sizes[:i]), sum(sizes[i + 1 :])) for i in range(len(blocks))]
    return _sum([_pad(block, pad, pad) for block, pad in zip(blocks, margins, strict=True)])

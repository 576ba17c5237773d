"""From a System to the core's form: priors become states, and H gets its stated rank."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxuise.core import checks
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.barrier import Bound
from jaxuise.core.linalg import padded, pick, side_by_side
from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Layout, Matrices
from jaxuise.core.status import Status, worst
from jaxuise.core.tails import Tails
from jaxuise.core.units import natural_units
from jaxuise.engine.iterated import Assumptions
from jaxuise.model.priors import HeavyTailed
from jaxuise.model.system import MATRICES, System


class Augmented(NamedTuple):
    """The system's states, then each prior's. G and H keep the inputs that have no prior."""

    matrices: Matrices
    layout: Layout  # as for a known x[0]: only random walks start unknown
    prior_P0: Float[Numbers, "added added"]  # of the added states; zero where they start unknown
    status: Int[Numbers, ""]

    def layout_for(self, start: Any) -> Layout:
        """Without a start, all the user's states begin unknown."""
        unknown = tuple(range(self.layout.states)) if start is None else ()
        return self.layout._replace(unknown_start=unknown + self.layout.unknown_start)

    def started(self, start: tuple[Numbers, Numbers] | None) -> tuple[Layout, Numbers, Numbers]:
        """The layout, x0 and P0 of all the states, from the user's (x0, P0) or from nothing."""
        xp, layout, dtype = namespace(self.matrices), self.layout_for(start), self.matrices.A.dtype
        start = start or (np.zeros(layout.states), np.zeros((layout.states, layout.states)))
        x0, P0 = (xp.asarray(part, dtype) for part in start)
        x0 = padded(x0[None], columns=(0, len(self.prior_P0)))[0]
        return layout, x0, _diagonal([P0, self.prior_P0])


def in_numpy(tree: Any) -> Any:
    """With every concrete array in NumPy's float64, which makes the core run on the host."""
    return jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), tree)


def augment(system: System) -> Augmented:
    xp = namespace(system)
    dtype = np.float64 if xp is np else working_dtype()
    plain, status = (
        Matrices(*(xp.asarray(getattr(system, M), dtype) for M in MATRICES)),
        xp.int32(0),
    )
    n, p, _, _ = plain.sizes
    if system.rank_H is not None:
        units = natural_units(plain)
        H, near = checks.at_rank(units.applied(plain).H, system.rank_H, working_dtype())
        plain = plain._replace(H=xp.where(near, H * (units.y[:, None] / units.s[n:]), plain.H))
        status = worst((~near, Status.WRONG_RANK_H))
    dt = xp.asarray(1.0 if system.dt is None else system.dt, dtype)
    priors = jax.tree.map(lambda leaf: xp.asarray(leaf, dtype), system.priors)
    shapings = {i: prior._shaping(dt) for i, prior in enumerate(priors) if prior is not None}
    if not shapings:
        return Augmented(
            plain, Layout(n, tuple(range(n, n + p)), ()), xp.zeros((0, 0), dtype), status
        )

    position, size = {}, n
    for i, shaping in shapings.items():
        position[i] = size
        size += shaping.A.shape[-1]
    unknown_start = tuple(position[i] for i, shaping in shapings.items() if shaping.P0 is None)
    free = tuple(i for i in range(p) if i not in shapings)
    position |= {i: size + j for j, i in enumerate(free)}

    def from_states(matrix: Numbers) -> Numbers:
        """G or H, as it acts on the priors' states."""
        widths = {i: shaping.A.shape[-1] for i, shaping in shapings.items()}
        return side_by_side(
            *(padded(matrix[..., i : i + 1], columns=(0, widths[i] - 1)) for i in widths)
        )

    added = (0, size - n)
    A = _diagonal([plain.A, *(shaping.A for shaping in shapings.values())])
    matrices = Matrices(
        A=_sum([A, padded(from_states(plain.G), added, (n, 0))]),
        B=padded(plain.B, added),
        C=_sum([padded(plain.C, columns=added), padded(from_states(plain.H), columns=(n, 0))]),
        D=plain.D,
        G=padded(pick(plain.G, free, -1), added),
        H=pick(plain.H, free, -1),
        Q=_diagonal([plain.Q, *(shaping.Q for shaping in shapings.values())]),
        R=plain.R,
    )
    starts = [xp.zeros((1, 1), dtype) if s.P0 is None else s.P0 for s in shapings.values()]
    layout = Layout(n, tuple(position[i] for i in range(p)), unknown_start)
    return Augmented(matrices, layout, _diagonal(starts), status)


def assumptions(system: System, layout: Layout) -> Assumptions:
    """The system's heavy tails and bounds, by their places in the core's form."""
    priors = zip(layout.inputs, system.priors, strict=True)
    driven = tuple(entry for entry, prior in priors if isinstance(prior, HeavyTailed))
    entries = dict(
        zip(system.states + system.inputs, (*range(system.n), *layout.inputs), strict=True)
    )
    bounds = tuple(
        Bound(entries[name], sign, limit)
        for name, limits in system.bounds.items()
        for sign, limit in zip((1, -1), limits, strict=True)
        if limit is not None
    )
    return Assumptions(Tails(driven, tuple(map(system.outputs.index, system.outliers))), bounds)


def has_tails(system: System) -> bool:
    return bool(system.outliers) or any(isinstance(prior, HeavyTailed) for prior in system.priors)


def _sum(matrices: list[Numbers]) -> Numbers:
    """A sum that has a time axis if any term has."""
    first, *rest = namespace(matrices).broadcast_arrays(*matrices)
    return sum(rest, first)


def _diagonal(blocks: list[Numbers]) -> Numbers:
    sizes = [block.shape[-1] for block in blocks]
    margins = [(sum(sizes[:i]), sum(sizes[i + 1 :])) for i in range(len(blocks))]
    return _sum([padded(block, pad, pad) for block, pad in zip(blocks, margins, strict=True)])

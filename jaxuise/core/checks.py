"""The checks of a model that hold for traced arguments too."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxuise.core import decomposition, loops
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.factors import Factored, factorise
from jaxuise.core.linalg import diagonal, dot, padded
from jaxuise.core.precision import NEARLY_LOWER_RANK, epsilon, unchanged_below
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.ranks import Inexact, eliminate
from jaxuise.core.status import Status, worst
from jaxuise.core.units import Units


def _roots(precision: np.dtype, *covariances: Numbers) -> list[Factored]:
    """In JAX those without a time axis are factored in one batch, which compiles once."""
    if namespace(covariances) is np or any(M.ndim == 3 for M in covariances):
        return [factorise(M, precision) for M in covariances]
    size = max(map(len, covariances))
    margins = [(0, size - len(M)) for M in covariances]
    factor, *rest = factorise(jnp.stack(list(map(padded, covariances, margins, margins))))
    return [
        Factored(factor[i, : len(M), : len(M)], *(part[i] for part in rest))
        for i, M in enumerate(covariances)
    ]


def square_roots(
    options: Options, matrices: Matrices, P0: Float[Numbers, "n n"]
) -> tuple[Matrices, Float[Numbers, "n n"], Int[Numbers, ""]]:
    """Q, R and P0 as square roots, and what is wrong with the numbers of the model."""
    xp = namespace(matrices)
    start, Q, R = _roots(options.precision, P0, matrices.Q, matrices.R)
    numbers = xp.concatenate([M.ravel() for M in (*matrices, P0) if M.ndim == 2])
    finite = [xp.isfinite(M).all() for M in (numbers, *(M for M in matrices if M.ndim == 3))]
    status = worst(
        (~start.semidefinite, Status.BAD_P0),
        (~Q.semidefinite.all(), Status.BAD_Q),
        (~R.semidefinite.all() | (R.rank.min() < matrices.sizes[2]), Status.BAD_R),
        (~functools.reduce(xp.logical_and, finite), Status.NOT_FINITE),
    )
    return matrices._replace(Q=Q.factor, R=R.factor), start.factor, status


def rank_status(options: Options, steps: Matrices, units: Units) -> Int[Numbers, ""]:
    """The filters' rank condition: complete outputs determine each input within a step."""
    xp = namespace(steps)
    if not options.filters:
        return xp.int32(0)
    steps = units.applied(steps._replace(A=steps.at(0).A))  # A plays no part
    direct = decomposition.feedthrough(options, steps.H)
    V2 = xp.roll(direct.null.cleaned, 1, axis=0) if steps.varies("H") else direct.null.cleaned
    holds = decomposition.delayed(options, steps, direct.left_null, V2)[1]
    return worst((~(holds[1:] if holds.ndim else holds).all(), Status.RANK_CONDITION))


def at_rank(
    H: Float[Numbers, "*steps l p"], rank: int, precision: np.dtype
) -> tuple[Float[Numbers, "*steps l p"], Bool[Numbers, ""]]:
    """H, in natural units, brought to this rank, and whether it was that near to having it."""
    found = eliminate(Inexact.given(H, precision), precision, most=rank, differentiable=True)
    excess = dot(found.left_null.values, H)
    size = abs(H).max((-2, -1), initial=0) if rank else 1
    near = abs(excess).max((-2, -1), initial=0) <= NEARLY_LOWER_RANK * size
    return H - excess, (near & (found.rank == rank)).all()


def rounding(sizes: Float[Numbers, " l"], R: Float[Numbers, "*steps l l"]) -> Float[Numbers, " l"]:
    """float32's spacing at outputs of these sizes, as a share of each sensor's least noise."""
    variances = diagonal(R).reshape(-1, len(sizes)).min(0)
    return epsilon(np.float32) * sizes / namespace(R).sqrt(variances)


def grew(root: Float[Numbers, "N N"], growth: Float[Numbers, " N"]) -> Bool[Numbers, " N"]:
    """Which variances a step has raised by more than rounding."""
    return growth > unchanged_below(root.dtype) * (root**2).sum(1)


def grows_unseen(
    transfer: Float[Numbers, "rows _"],
    units: Units,
    root: Float[Numbers, "N N"],
    growth: Float[Numbers, " N"],
) -> Bool[Numbers, ""]:
    """Whether the errors have a mode that never decays, and that no innovation sees.

    That is an invariant zero on or outside the unit circle, and shows on a record of any length.
    On the circle it does harm only if it is excited, so that a variance has `growth`.
    """
    xp, l, size, tiny = namespace(transfer), len(units.y), len(root), epsilon(root.dtype)
    white, closed = (
        rows[:, :size] * units.s
        for rows in (transfer[:l], transfer[l : l + size] / units.s[:, None])
    )

    def squared(_: Numbers, state: tuple[Numbers, Numbers]) -> tuple[Numbers, Numbers]:
        power = dot(state[0], state[0])
        scale = abs(power).max() + tiny**2
        return power / scale, 2 * state[1] + xp.log(scale)

    start = closed, xp.zeros((), root.dtype)
    mode, log_size = loops.repeat(round(-0.7 * np.log2(tiny)), squared, start)
    unseen = (abs(dot(white, mode)).max(1) <= 100 * tiny * abs(white).sum(1)).all()
    return (
        unseen
        & (log_size > -1)
        & ((log_size > 60) | (grew(root, growth) & (abs(mode).max(1) > 0.1)).any())
    )

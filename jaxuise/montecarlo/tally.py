"""What is kept of a group of runs. Its size does not depend on their number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.status import Status
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.simulation import UNROLLED, in_one_turn, triangular
from jaxuise.montecarlo.moments import Moments, over_runs


class Errors(NamedTuple):
    """Of x or of d, at each step."""

    error: Moments
    square: Moments
    variance: Moments  # as the estimator reports it
    nees: Moments
    dof: Moments

    def packed(self) -> Moments:
        """As the columns of one table, which takes far less time to compile than five."""
        return jax.tree.map(lambda *columns: jnp.column_stack(columns), *self)

    @staticmethod
    def unpacked(table: Moments) -> "Errors":
        size = (table.mean.shape[1] - 2) // 3
        columns = [slice(i * size, (i + 1) * size) for i in range(3)] + [-2, -1]
        return Errors(*(Moments(*(part[:, each] for part in table)) for each in columns))


class _Scored(NamedTuple):
    """The errors of a chunk, with the runs last. What the runs share has length one there."""

    error: Float[Array, "T size runs"]
    known: Bool[Array, "T size #runs"]
    variance: Float[Array, "T size #runs"]
    nees: Float[Array, "T runs"]
    dof: Float[Array, "T #runs"]

    @staticmethod
    def of(error: Float[Array, "T size runs"], std: Array, cov: Array | None) -> "_Scored":
        def runs_last(array: Array, rank: int) -> Array:
            return array[..., None] if array.ndim == rank else jnp.moveaxis(array, 0, -1)

        known, size = ~jnp.isinf(std), std.shape[-1]
        std = jnp.where(known, std, 0)
        error = jnp.where(runs_last(known, 2), error, 0)
        if cov is None or size == 0:
            counted = runs_last(std != 0, 2)
            nees = (
                jnp.where(counted, error / runs_last(jnp.where(std == 0, 1, std), 2), 0) ** 2
            ).sum(1)
        else:
            cov = jnp.where(known[..., None] & known[..., None, :], cov, 0)
            white = jnp.vectorize(lambda P: triangular(P)[1], signature="(n,n)->(n,n)")(cov)
            counted = runs_last((white != 0).any(-1), 2)
            nees = _squared_norm(runs_last(white, 3), error)
        dof = counted.sum(1).astype(error.dtype)
        return _Scored(error, runs_last(known, 2), runs_last(std, 2) ** 2, nees, dof)

    def over(self, sound: Bool[Array, " runs"]) -> Moments:
        variance = over_runs(self.variance, self.known, sound)[0]
        error, square = over_runs(self.error, self.known, sound, variance.mean)
        nees = over_runs(self.nees, self.dof > 0, sound)[0]
        dof = over_runs(self.dof, self.dof >= 0, sound)[0]
        return Errors(error, square, variance, nees, dof).packed()


def _squared_norm(
    lower: Float[Array, "T size size #runs"], error: Float[Array, "T size runs"]
) -> Float[Array, "T runs"]:
    size = error.shape[1]
    if size <= UNROLLED:
        rows = (sum(lower[:, i, j] * error[:, j] for j in range(i + 1)) for i in range(size))
        return jnp.asarray(sum(row**2 for row in rows))
    return (jnp.einsum("kijr,kjr->kir", lower, error, precision=lax.Precision.HIGHEST) ** 2).sum(1)


class Tally(NamedTuple):
    x: Moments  # packed Errors
    d: Moments
    failed: Int[Array, ""]
    status: Int[Array, ""]

    @staticmethod
    def of(
        estimate: Estimate,
        x: Float[Array, "T n runs"],
        d: Float[Array, "T p #runs"],
        wanted: Bool[Array, " runs"],
        angles: tuple[str, ...],
    ) -> "Tally":
        """A run has failed if it has an error that is not finite where the estimator claims one."""
        x, d = jnp.moveaxis(estimate.x, 0, -1) - x, jnp.moveaxis(estimate.d, 0, -1) - d
        scores = (
            _Scored.of(in_one_turn(x, estimate.states, angles), estimate.x_std, estimate.x_cov),
            _Scored.of(d, estimate.d_std, estimate.d_cov),
        )
        finite = jnp.isfinite((scores[0].nees + scores[1].nees).sum(0))
        failed = (wanted & ~finite).sum(dtype=jnp.int32)
        status = jnp.max(estimate.status).astype(jnp.int32)
        status = jnp.where(_mild(status) & (failed > 0), Status.BAD_DATA.value, status)
        return Tally(
            scores[0].over(wanted & finite), scores[1].over(wanted & finite), failed, status
        )


def _mild(status: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether it yields to every other."""
    return jnp.isin(status, np.array([Status.OK, Status.IMPRECISE, Status.NOT_CONVERGED], np.int32))


@jax.jit
def merged(first: Tally, second: Tally) -> Tally:
    low, high = jnp.sort(jnp.stack([first.status, second.status]))
    status = jnp.where(_mild(high) & ~_mild(low), low, high)
    return Tally(
        first.x.joined(second.x), first.d.joined(second.d), first.failed + second.failed, status
    )

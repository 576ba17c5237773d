"""What `monte_carlo` returns."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.linalg import root
from jaxuise.core.status import Status
from jaxuise.errors import JaxuiseError
from jaxuise.model.export import exportable
from jaxuise.model.validation import is_traced
from jaxuise.montecarlo.moments import positive
from jaxuise.montecarlo.tally import Errors, Tally
from jaxuise.plot.montecarlo import draw

_LISTED = 12  # signals in the repr
FAILED_RUNS = (
    "In those runs the estimate is not finite. Check that d is finite, that Q, R and P0 are "
    "covariances, and that an unstable system does not overflow."
)


@exportable
class MonteCarlo(eqx.Module):
    """Statistics of the error (the estimate less the truth) over the runs. Row k is time k.

    Failed runs are left out. An entry that the records cannot determine is NaN.

    Attributes:
        x_bias, d_bias: The mean error.
        x_rmse, d_rmse: The root mean square error.
        x_std, d_std: The standard deviation that the estimator reports, to compare with the RMSE.
            Where it differs from run to run, this is its root mean square.
        x_nees, d_nees: The mean of eᵀ P⁻¹ e, where P is the reported covariance of the error e.
        x_dof, d_dof: What the NEES should be: the number of determined entries, or P's rank.
        x_bias_se, x_rmse_se, x_nees_se, and the same for d: The standard errors of those.
        runs: The number of runs that were made.
        failed: The number of them whose estimate was not finite.
        status: The worst `Status` of any run.
    """

    x_bias: Float[Array, "T n"]
    x_bias_se: Float[Array, "T n"]
    x_rmse: Float[Array, "T n"]
    x_rmse_se: Float[Array, "T n"]
    x_std: Float[Array, "T n"]
    x_nees: Float[Array, " T"]
    x_nees_se: Float[Array, " T"]
    x_dof: Float[Array, " T"]
    d_bias: Float[Array, "T p"]
    d_bias_se: Float[Array, "T p"]
    d_rmse: Float[Array, "T p"]
    d_rmse_se: Float[Array, "T p"]
    d_std: Float[Array, "T p"]
    d_nees: Float[Array, " T"]
    d_nees_se: Float[Array, " T"]
    d_dof: Float[Array, " T"]
    failed: Int[Array, ""]
    status: Int[Array, ""]
    runs: int = eqx.field(static=True)
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether no run failed and the estimator did not diverge."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The status in words, with the remedy."""
        status = Status(int(np.max(np.asarray(self.status))))
        return FAILED_RUNS if status == Status.BAD_DATA else status.message

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the RMSE, bias and reported deviation of each signal, then the NEES of x and d.

        Returns the matplotlib axes.
        """
        if self.x_rmse.ndim != 2:
            raise JaxuiseError(
                f"This result is a stack of shape {self.x_rmse.shape[:-2]}. Plot one of them: "
                "jax.tree.map(lambda leaf: leaf[0], result).plot()."
            )
        kinds = ("rmse", "rmse_se", "bias", "bias_se", "std", "nees", "nees_se", "dof")
        statistics = {kind: self._columns(kind) for kind in kinds}
        return draw(self.states + self.inputs, "xd" if self.inputs else "x", statistics, axes=axes)

    def _columns(self, kind: str) -> np.ndarray:
        """One statistic of x and of d, side by side."""
        parts = [np.asarray(getattr(self, f"{each}_{kind}"), np.float64) for each in "xd"]
        return np.column_stack(parts)

    def __repr__(self) -> str:
        if not isinstance(self.x_rmse, jax.Array | np.ndarray) or is_traced(self):
            return f"MonteCarlo({self.runs:,} runs)"
        *stack, steps, _ = self.x_rmse.shape
        head = f"MonteCarlo({self.runs:,} runs of {steps:,} steps, {np.sum(self.failed):,} failed"
        lines = [head + (f", stacked {tuple(stack)})" if stack else ")")]
        if np.any(np.asarray(self.status)):
            lines.append(self.message)
        return "\n".join(lines if stack else lines + self._table(steps // 2))

    def _table(self, first: int) -> list[str]:
        def mean(rows: Any) -> Any:
            return np.ma.masked_invalid(rows[first:]).mean(0)

        field = self._columns
        bias, nees = (np.ma.filled(mean(field(f)), np.nan) for f in ("bias", "nees"))
        dof = np.ma.filled(mean(np.where(np.isnan(field("nees")), np.nan, field("dof"))), np.nan)
        rmse, std = (np.ma.filled(mean(field(f) ** 2), np.nan) ** 0.5 for f in ("rmse", "std"))
        names, title = self.states + self.inputs, f"from step {first} on"
        width = max(map(len, (*names, title)))
        lines = [f"{title:{width}}{'bias':>11}{'RMSE':>11}{'reported':>11}"]
        for name, *values in zip(names[:_LISTED], bias, rmse, std, strict=False):
            lines.append(f"{name:{width}}" + "".join(f"{value:11.3g}" for value in values))
        lines += [f"... {len(names) - _LISTED} more"] * (len(names) > _LISTED)
        for i, signal in enumerate("xd" if self.inputs else "x"):
            lines.append(f"NEES of {signal}: {nees[i]:.3g}, where {dof[i]:.3g} is right")
        return lines


def _statistics(errors: Errors) -> dict[str, Array]:
    bias, bias_se = errors.error.estimate()
    square, square_se = errors.square.estimate()
    nees, nees_se = errors.nees.estimate()
    rmse = root(square)
    return {
        "bias": bias,
        "bias_se": bias_se,
        "rmse": rmse,
        "rmse_se": square_se / (2 * positive(rmse)),
        "std": jnp.where(errors.variance.count > 0, root(errors.variance.mean), jnp.inf),
        "nees": nees,
        "nees_se": nees_se,
        "dof": errors.dof.mean,
    }


@jax.jit
def fields(tally: Tally) -> dict[str, Array]:
    """The arrays of a `MonteCarlo`."""
    found = {"failed": tally.failed, "status": tally.status}
    for signal, table in (("x", tally.x), ("d", tally.d)):
        errors = Errors.unpacked(table)
        found |= {f"{signal}_{name}": value for name, value in _statistics(errors).items()}
    return found

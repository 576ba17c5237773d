"""What a filter settles to, without a record."""

import functools
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxuise.analysis.conditions import require_linear
from jaxuise.core import checks
from jaxuise.core.arrays import broadcasting
from jaxuise.core.linalg import dot, pick, root
from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Options
from jaxuise.core.stationary import stationary
from jaxuise.core.status import Status, worst
from jaxuise.errors import JaxuiseError, ModelError
from jaxuise.estimators import arguments, diagnosis
from jaxuise.model import findings
from jaxuise.model.augment import augment
from jaxuise.model.export import exportable
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced


@exportable
class SteadyState(eqx.Module):
    """A filter's stationary error covariances, gains and poles.

    Without priors, the gains make up the whole filter:

        r      = y[k] - C x̄ - D u[k]
        x̂[k]   = x̄ + x_gain r
        d̂[k-1] = d̃ + d_late_gain r
        d̃      = d_gain r
        x̄      = A x̂[k] + B u[k] + G d̃
    """

    x_cov: Float[Array, "n n"]
    d_cov: Float[Array, "p p"]
    x_gain: Float[Array, "n l"]
    d_gain: Float[Array, "p l"]
    d_late_gain: Float[Array, "p l"]
    status: Int[Array, ""]
    _closed_loop: Float[Array, "all all"]
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)

    @property
    def x_std(self) -> Float[Array, " n"]:
        return root(jnp.diagonal(self.x_cov, axis1=-2, axis2=-1))

    @property
    def d_std(self) -> Float[Array, " p"]:
        return root(jnp.diagonal(self.d_cov, axis1=-2, axis2=-1))

    @property
    def poles(self) -> Complex[Array, " all"]:
        """Of the errors' recursion: one for each state, and for each state that a prior adds."""
        return jnp.linalg.eigvals(self._closed_loop)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value

    def __repr__(self) -> str:
        if not isinstance(self.x_cov, jax.Array) or is_traced(self) or self.x_cov.ndim != 2:
            return "SteadyState(...)"
        pairs = zip(self.states + self.inputs, np.r_[self.x_std, self.d_std], strict=True)
        shown = [f"{name} ± {std:.3g}" for name, std in pairs]
        shown = shown if len(shown) <= 12 else [*shown[:4], "...", *shown[-4:]]
        return f"SteadyState({', '.join(shown)}; slowest pole {np.abs(self.poles).max():.3g})"


def steady_state(system: System, *, method: Literal["ulise", "plise"] = "ulise") -> SteadyState:
    """The covariances and gains that a filter reaches on a long record without gaps.

    It is differentiable, so sensors or noise levels can be chosen by gradient. For a system
    `with_outliers` it is that of a record which has none.

    Raises:
        ModelError: If there is no steady state. Under `jit`, `vmap` or `grad`, the numbers are NaN
            and `ok` is false.
    """
    require_linear("steady_state", system)
    arguments.require_system(system)
    diagnosis.require_gaussian(system, "A steady state")
    if method not in ("ulise", "plise"):
        raise JaxuiseError(f'method is {method!r}. Choose "ulise" or "plise".')
    result = _steady_state(system, method)
    if is_traced(system, result):
        return result
    status = Status(int(result.status))
    if status > Status.DIVERGING:
        diagnosis.fail(system, status)
    if (cause := findings.instability(system, method)) or status:
        raise ModelError(
            "There is no steady state. "
            + (
                cause
                or "The gains do not settle on a stable filter, as when no noise reaches a mode on "
                "the unit circle. Give that mode some noise in Q, and see analyze(system)."
            )
        )
    return result


@functools.partial(jax.jit, static_argnums=1)
@broadcasting
def _steady_state(system: System, method: Literal["ulise", "plise"]) -> SteadyState:
    matrices, layout, _, faulty = augment(system)
    if varying := [name for name in "AGCHQR" if matrices.varies(name)]:
        raise ModelError(
            f"There is no steady state, as {varying[0]} varies with time. Pass the matrices of one "
            "step, or run the filter and read x_std and d_std."
        )
    n, p, l, _ = matrices.sizes
    options = Options(layout._replace(unknown_start=()), method, working_dtype(), full_cov=True)
    made, determined, converged = stationary(options, matrices)
    fixed = lax.stop_gradient(matrices)
    status = worst((~converged, Status.DIVERGING), (~determined, Status.RANK_CONDITION))
    status = jnp.maximum(status, checks.square_roots(options, fixed, fixed.Q)[2])
    status = jnp.maximum(status, faulty)

    joint, late = made.transfer[l : l + n + p], made.transfer[l + n + p + layout.states :]
    numbers = (
        *(uncertainty.covariance for uncertainty in made.extra),
        joint[: layout.states, -l:],
        pick(joint, layout.inputs)[:, -l:],
        late[:, -l:],
        dot(matrices.motion, joint[:, n + p : 2 * n + p]),
    )
    *numbers, closed = jax.tree.map(lambda leaf: leaf * jnp.where(status, jnp.nan, 1), numbers)
    return SteadyState(*numbers, status, closed, system.states, system.inputs)  # pyright: ignore

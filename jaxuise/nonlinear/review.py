"""The flaws that only a finished estimate shows: coarse substeps, a lost track, and divergence."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from jaxuise.core.arrays import broadcasting
from jaxuise.core.precision import epsilon
from jaxuise.core.status import Status
from jaxuise.estimators import sequential
from jaxuise.estimators.arguments import Call
from jaxuise.estimators.estimate import Estimate
from jaxuise.model import findings, validation
from jaxuise.model.system import at_step
from jaxuise.model.validation import is_traced
from jaxuise.nonlinear.findings import of_run
from jaxuise.nonlinear.linearisation import linearised
from jaxuise.nonlinear.model import Model

_GROSS, _STRETCH = 10, 20  # an innovation's size, and by how many such steps outnumber the rest
_INTEGRATION_ERROR = 0.05  # in one step, as a share of the standard deviation


def reviewed(model: Model, call: Call, estimate: Estimate) -> Estimate:
    """With the status of such a flaw, unless it has one already."""
    status, step = estimate.status, estimate._failed_at
    if model.substeps is not None or not model.affine:
        found = model, call.u, estimate.x, estimate.d, estimate.x_std, estimate.innovation
        status, step = _flaws(*jax.lax.stop_gradient(found), status, step)
        if not is_traced(status) and status != estimate.status:
            sequential.report(status, step)
    if not is_traced(status, estimate.x, model) and not status and _diverges(model, call, estimate):
        status, step = jnp.int32(Status.DIVERGING), jnp.int32(-1)
    return dataclasses.replace(estimate, status=status, _failed_at=step)


@jax.jit
@broadcasting
def _flaws(
    model: Model, u: Array, x: Array, d: Array, std: Array, innovation: Array, *found: Array
) -> tuple[Array, Array]:
    """The status and its step. One that was `found` before stays."""
    status, step = found
    flaws = {} if model.substeps is None else {Status.COARSE_SUBSTEPS: _coarse(model, u, x, d, std)}
    flaws |= {} if model.affine else {Status.LOST_TRACK: _lost(innovation)}
    for flaw, steps in flaws.items():
        steps = steps.reshape(-1, steps.shape[-1]).any(0)
        new = steps.any() & (status == 0)
        status = jnp.where(new, np.int32(flaw), status)
        step = jnp.where(new, steps.argmax().astype(np.int32), step)
    return status, step


def _lost(innovation: Float[Array, "*batch T l"]) -> Bool[Array, "*batch T"]:
    """Where a stretch begins in which most steps have gross innovations.

    In a linear system that can only be the model's fault. Here it may be the linearisation's.
    """
    counts = jnp.isfinite(innovation).sum(-1)
    gross = (jnp.nan_to_num(innovation) ** 2).sum(-1) > _GROSS**2 * counts
    lead = jnp.cumsum(jnp.where(gross, 1, -jnp.sign(counts)), axis=-1)
    gained = jax.lax.cummax(lead, axis=lead.ndim - 1, reverse=True) - lead
    return gross & (gained >= _STRETCH)


def _coarse(
    model: Model, u: Array, x: Array, d: Array, std: Float[Array, "*batch T n"]
) -> Bool[Array, "*batch T"]:
    """Where twice the substeps would make a difference."""
    finer = dataclasses.replace(model, substeps=2 * (model.substeps or 0))

    def error(k: Array, x: Array, d: Array, u: Array) -> Array:
        z = jnp.concatenate([x, d])
        return abs(model.motion(k, z, u) - finer.motion(k, z, u))

    steps = jnp.arange(x.shape[-2], dtype=np.int32)
    errors = jnp.vectorize(error, signature="(),(n),(p),(m)->(n)")(steps, x, d, u.astype(x.dtype))
    finite = jnp.isfinite(std)
    usual = jnp.where(finite, std, 0).sum(-2, keepdims=True) / finite.sum(-2, keepdims=True)
    rounding = max(1e-6, 100 * epsilon(x.dtype)) * abs(jnp.nan_to_num(x)).max(-2, keepdims=True)
    allowed = _INTEGRATION_ERROR * jnp.maximum(std, usual) + rounding
    return (errors > jnp.roll(allowed, -1, axis=-2)).any(-1) & (steps < len(steps) - 1)


def _diverges(model: Model, call: Call, estimate: Estimate) -> bool:
    """Warn if errors are still growing at the end, and the tangents there make them do so."""
    steps, batch = estimate.x.shape[-2], estimate.x.shape[:-2]
    if steps < 8 or model.outline.priors.count(None) == 0:
        return False
    x, d, std, u = (
        of_run(a, batch, 2, 0) for a in (estimate.x, estimate.d, estimate.x_std, call.u)
    )
    third, late = steps // 3, slice(steps - steps // 3, steps)
    growing = (std[late].min(0) > std[third:-third].max(0)) & (std[-1] > 1.2 * std[steps // 2])
    if not growing.any() or not np.isfinite([*x[-2], *d[-2]]).all():
        return False
    with eval_context():
        now = model.with_outline(at_step(model.outline, steps - 2))
        cause = findings.instability(linearised(now, x[-2], u[-2], d[-2]), "ulise")
    if cause:
        validation.warn(cause.replace("ULISE", "The estimator", 1))
    return cause is not None

"""What is wrong with a concrete nonlinear call, in words that name the cause and the step."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array, Bool, Float

from jaxuise.core.arrays import broadcasting
from jaxuise.core.precision import epsilon, working_dtype
from jaxuise.core.status import Status
from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import diagnosis, sequential
from jaxuise.estimators.arguments import Call, Sample
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.sequential import Swept
from jaxuise.model import findings, validation
from jaxuise.model.system import at_step, time_axes
from jaxuise.model.validation import is_traced
from jaxuise.nonlinear.linearisation import linearised
from jaxuise.nonlinear.model import Model, Tangent

_GUARD = "Guard its roots, logarithms and divisions, or give a better x0"
_GROSS, _STRETCH = 10, 20  # an innovation's size, and by how many such steps outnumber the rest
_INTEGRATION_ERROR = 0.05  # in one step, as a share of the standard deviation


def report(model: Model, call: Call, status: Any, step: Any, swept: Swept | None) -> None:
    """Raise or warn for a filter's status, unless it is traced."""
    if is_traced(status):
        return
    if int(status) == Status.BAD_FUNCTION and swept and swept.x and swept.d and call.start:
        k = int(step)
        x, d = (np.asarray(each.value).reshape(-1, *each.value.shape[-2:]) for each in swept[:2])
        run = int(np.isnan(x[:, k]).all(1).argmax())
        u = _of_run(call.u, swept.log_likelihood.shape, 2, run)
        x = x[run, k - 1] if k else _of_run(call.start.x0, swept.log_likelihood.shape, 1, run)
        d = d[run, k - 2] if k > 1 else model.first_input(jnp.asarray(x), jnp.asarray(u[0]))
        if np.isfinite(z := np.concatenate([x, d])).all():
            if k:
                _require_finite(model, "f", k - 1, z, u[k - 1])
                z[: len(x)] = model.motion(jnp.int32(k - 1), jnp.asarray(z), jnp.asarray(u[k - 1]))
            _require_finite(model, "h", k, z, u[k])
    _report_of_filter(model, Status(int(status)), int(step))


def report_of_step(model: Model, sample: Sample, status: Any, step: Any) -> None:
    """The same for one sample."""
    if is_traced(status) or not (found := Status(int(status))):
        return
    if found == Status.BAD_DATA:
        if (steps := model.outline.steps) is not None and step >= steps:
            raise DataError(
                f"This is step {step}, but {next(iter(time_axes(model.outline)))} has a time axis "
                f"of {steps} steps. Pass a system that has this step's."
            )
        diagnosis.require_measurements(np.asarray(sample.y), gaps=True)
        for name, value in zip(("u", "previous_u"), sample[1:], strict=True):
            if value is not None:
                validation.require_finite(name, value, DataError)
        if model.outline.m and sample.previous_u is None:
            raise DataError("A known input is missing. Pass u, or previous_u a step later.")
    _report_of_filter(model, found, int(step))


def _report_of_filter(model: Model, status: Status, k: int) -> None:
    if status == Status.RANK_CONDITION:
        free = zip(model.outline.inputs, model.outline.priors, strict=True)
        names = findings.joined([name for name, prior in free if prior is None])
        raise ModelError(
            f"At step {k}: The Jacobians fail the rank condition on C2 G2, so the outputs up to "
            f"y[{k}] do not determine {names} at step {k - 1}. Use smooth, or add a sensor or a "
            "prior. analyze(system.linearize(x, u, d)) has the details."
        )
    if status == Status.NOT_CONVERGED:
        validation.warn(
            f"At step {k}: The filter's iteration for the unknown inputs has not converged. Give "
            "them a prior or a nearer d0, or use smooth."
        )
    elif status == Status.BAD_FUNCTION:
        raise ModelError(f"At step {k}: {status.message}{_stiff(model)}")
    else:
        sequential.report(status, k)


def report_of_smoother(
    model: Model, call: Call, status: Any, step: Any, points: Any, run: Any
) -> None:
    """The same for the smoother. `run` is the one that has the status."""
    if is_traced(status):
        return
    if int(status) == Status.BAD_FUNCTION:
        k, batch = int(step), points.shape[:-2]
        z, u = (_of_run(each, batch, 2, int(run))[k] for each in (points, call.u))
        for name in "fh":
            _require_finite(model, name, k, z, u)
        raise ModelError(
            f"At step {k}: The record leads to where f or h is not finite. {_GUARD}, or keep the "
            f"estimate away with system.with_bounds.{_stiff(model)}"
        )
    if int(status) == Status.IMPRECISE and diagnosis.warn_of_rounding(call.system, call.y):
        return
    sequential.report(status, step)


def _of_run(array: Any, batch: tuple[int, ...], rank: int, run: int) -> np.ndarray:
    own = array.shape[array.ndim - rank :]
    whole = np.broadcast_to(np.asarray(array, working_dtype()), batch + own)
    return whole[np.unravel_index(run, batch)]


def _require_finite(model: Model, name: str, k: int, z: np.ndarray, u: np.ndarray) -> None:
    outline = model.outline

    def g(z: Array) -> Array:
        if name == "h":
            return model.sensors(z, jnp.asarray(u))
        return model.motion(jnp.int32(k), z, jnp.asarray(u))

    value, slope = map(np.asarray, jax.jit(broadcasting(lambda z: Tangent.of(g, z)))(z))
    bad = ~np.isfinite(value if not np.isfinite(value).all() else slope.sum(1))
    if not bad.any():
        return
    what = "is not finite" if not np.isfinite(value).all() else "has no finite derivative"
    rows = np.array(outline.states if name == "f" else outline.outputs)[bad]
    signals = zip(outline.states + outline.inputs + outline.controls, [*z, *u], strict=True)
    raise ModelError(
        f"At step {k}: {name} {what} for {findings.joined(rows.tolist())} (NaN or inf), where "
        f"{', '.join(f'{signal} = {each:.4g}' for signal, each in signals)}. {_GUARD}."
        + _stiff(model)
        * (name == "f")
    )


def _stiff(model: Model) -> str:
    return " If the system is stiff, raise substeps." * (model.substeps is not None)


def delayed(model: Model) -> bool:
    """Whether the filter's rank condition fails everywhere, as it then does at an arbitrary point.

    What is traced is given arbitrary values too, so a traced call decides as a plain one does.
    """
    outline = model.outline
    if all(prior is not None for prior in outline.priors):
        return False
    random = np.random.default_rng(0)

    def arbitrary(leaf: Any) -> Any:
        return random.uniform(0.5, 1, leaf.shape).astype(leaf.dtype) if is_traced(leaf) else leaf

    with eval_context():
        model = jax.tree.map(arbitrary, model.with_outline(outline._with(Q=None, R=None)))
        noise = {"Q": np.zeros((outline.n,) * 2), "R": np.eye(outline.l)}
        model = model.with_outline(at_step(model.outline._with(**noise), 0))
        point = (random.uniform(0.5, 1, size) for size in (outline.n, outline.m, outline.p))
        try:
            return findings.rank_failure(linearised(model, *point)) is not None
        except ModelError:  # f or h is not defined there
            return False


def reviewed(model: Model, call: Call, estimate: Estimate) -> Estimate:
    """With the status of a flaw that only the finished estimate shows."""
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
        _of_run(a, batch, 2, 0) for a in (estimate.x, estimate.d, estimate.x_std, call.u)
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

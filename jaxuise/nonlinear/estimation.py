"""The way from a public call to the extended filter or the iterated smoother."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.precision import working_dtype
from jaxuise.core.problem import Method
from jaxuise.core.status import Status
from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import arguments, diagnosis, sequential
from jaxuise.estimators.arguments import Call
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.estimate import Estimate, context
from jaxuise.estimators.updates import State, Update
from jaxuise.model import unread
from jaxuise.model.priors import HeavyTailed
from jaxuise.model.validation import is_traced
from jaxuise.nonlinear import findings, review, runs
from jaxuise.nonlinear.filtering import Extended, options_for
from jaxuise.nonlinear.model import Model


def estimate(
    request: Request, model: Model, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
) -> Estimate:
    model, call = _checked(model, y, u, x0, P0)
    if request.method == "smooth":
        found = _smoothed(request, model, call, missing)
    else:
        diagnosis.require_gaussian(model.outline)
        found = _filtered(request.method, request.full_cov, model, call, missing)
    return review.reviewed(model, call, found)


def log_likelihood(
    request: Request, model: Model, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
) -> Float[Array, "*batch"]:
    """The filter's, or where it has no points to linearise at, that of the smoother's tangents."""
    model, call = _checked(model.with_outline(model.outline._with(_bounds=())), y, u, x0, P0)
    heavy = any(isinstance(prior, HeavyTailed) for prior in model.outline.priors)
    if heavy or model.outline.outliers or findings.delayed(model):
        return _smoothed(request._replace(method="smooth"), model, call, missing).log_likelihood
    options = options_for(model.outline, "likelihood")
    swept, codes = sequential.sweep(options, _filter(model), call, missing)
    findings.report(model, call, codes.status, codes.failed_at, None)
    return swept.log_likelihood


def _checked(model: Model, y: Any, u: Any, x0: Any, P0: Any) -> tuple[Model, Call]:
    _require_start(x0, P0)
    _require_controls(model, u)
    call = arguments.call(model.outline, y, u, x0, P0)
    if not is_traced(model, call.y, call.u, call.start):
        model = dataclasses.replace(model, f=model.f.lifted(), h=model.h.lifted())
    return model.with_outline(call.system), call


def _require_start(x0: Any, P0: Any) -> None:
    if x0 is None or P0 is None:
        raise ModelError(
            f"{'x0' if x0 is None else 'P0'} is missing. A nonlinear system is first linearised at "
            "x0, so give your best guess of the state at step 0, and its covariance P0."
        )


def _require_controls(model: Model, u: Any) -> None:
    if u is None and model.outline.m:
        raise DataError(f"u is missing, but the system has the controls {model.outline.controls}.")
    if u is not None and not model.outline.m and np.size(u):
        raise DataError("u is given, but the system has no controls. Name them, or leave u out.")


def _filter(model: Model) -> Extended:
    """With dt as an array, so that another value compiles nothing."""
    dt = jax.tree.map(
        lambda leaf: np.asarray(leaf, working_dtype()) if isinstance(leaf, float) else leaf,
        model.outline._dt,
    )
    return Extended(model.with_outline(model.outline._with(_dt=dt)))


def _filtered(
    method: Method, full_cov: bool, model: Model, call: Call, missing: bool | None
) -> Estimate:
    options = options_for(model.outline, method, full_cov)
    swept, codes = sequential.sweep(options, _filter(model), call, missing)
    findings.report(model, call, codes.status, codes.failed_at, swept)
    if method == "plise":  # its own innovations are not white
        best = sequential.sweep(options_for(model.outline, "ulise"), _filter(model), call, missing)
        swept = swept._replace(innovation=best[0].innovation, log_likelihood=best[0].log_likelihood)
    return sequential.assembled(call, swept, codes, width=model.outline.l)


def _smoothed(request: Request, model: Model, call: Call, missing: bool | None) -> Estimate:
    smoothed, failed_at, points = runs.smooth(request, model, call, missing)
    xp = jnp if is_traced(smoothed.status) else np
    codes = xp.ravel(xp.asarray(smoothed.status))
    run = (codes + len(Status) * xp.asarray(runs.SPOILING, np.int32)[codes]).argmax()
    status, failed_at = codes[run], xp.ravel(xp.asarray(failed_at))[run]
    findings.report_of_smoother(model, call, status, failed_at, points, run)
    return Estimate(
        **smoothed._replace(status=jax.device_put(status))._asdict(),
        _failed_at=jax.device_put(failed_at),
        **context(call, smoothed=request.lag != 0),
    )


def init(model: Model, x0: Any, P0: Any) -> State:
    _require_start(x0, P0)
    diagnosis.require_gaussian(model.outline)
    outline, start = arguments.opening(model.outline, x0, P0)
    options = options_for(outline, "ulise")
    return sequential.init(options, _filter(model.with_outline(outline)), start, outline.m)


def step(
    model: Model, state: State, y: Any, u: Any, previous_u: Any, full_cov: bool
) -> tuple[State, Update]:
    diagnosis.require_gaussian(model.outline)
    if u is None and model.outline.m and model.h.program.reads_u:
        raise DataError("u is missing, but h depends on it. Pass this step's u.")
    _require_controls(model, previous_u if u is None else u)
    sample = arguments.sample(model.outline, y, u, previous_u)
    if model.outline.R.ndim == 3:
        read = jnp.arange(len(model.outline.R))[:, None] == state.step
        model = model.with_outline(unread.filled(model.outline, jnp.where(read, sample.y, np.nan)))
    options = options_for(model.outline, "ulise", full_cov)
    after, update = sequential.step(options, _filter(model), state, *sample)
    findings.report_of_step(model, sample, update.status, state.step)
    return after, update


def latest(model: Model, state: State) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    model = model.with_outline(unread.filled(model.outline))
    options = options_for(model.outline, "ulise")
    return sequential.latest(options, _filter(model), state, model.outline.m)

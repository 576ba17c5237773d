"""What is wrong with a concrete nonlinear call, in words that name the cause and the step."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_context
from jaxtyping import Array

from jaxuise.core.arrays import broadcasting
from jaxuise.core.precision import working_dtype
from jaxuise.core.status import Status
from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import diagnosis, sequential
from jaxuise.estimators.arguments import Call, Sample
from jaxuise.estimators.sequential import Swept
from jaxuise.model import findings, validation
from jaxuise.model.system import at_step, time_axes
from jaxuise.model.validation import is_traced
from jaxuise.nonlinear.linearisation import linearised
from jaxuise.nonlinear.model import Model, Tangent

_GUARD = "Guard its roots, logarithms and divisions, or give a better x0"


def report(model: Model, call: Call, status: Any, step: Any, swept: Swept | None) -> None:
    """Raise or warn for a filter's status, unless it is traced."""
    if is_traced(status):
        return
    if int(status) == Status.BAD_FUNCTION and swept and swept.x and swept.d and call.start:
        k, batch = int(step), swept.log_likelihood.shape
        run = int(np.isnan(np.asarray(swept.x.value)[..., k, :]).all(-1).argmax())
        x, d, u = (of_run(each, batch, 2, run) for each in (swept.x.value, swept.d.value, call.u))
        x = x[k - 1] if k else of_run(call.start.x0, batch, 1, run)
        d = d[k - 2] if k > 1 else model.first_input(jnp.asarray(x), jnp.asarray(u[0]))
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
        z, u = (of_run(each, batch, 2, int(run))[k] for each in (points, call.u))
        for name in "fh":
            _require_finite(model, name, k, z, u)
        raise ModelError(
            f"At step {k}: The record leads to where f or h is not finite. {_GUARD}, or keep the "
            f"estimate away with system.with_bounds.{_stiff(model)}"
        )
    if int(status) == Status.IMPRECISE and diagnosis.warn_of_rounding(call.system, call.y):
        return
    sequential.report(status, step)


def of_run(array: Any, batch: tuple[int, ...], rank: int, run: int) -> np.ndarray:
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
    point = ", ".join(f"{signal} = {each:.4g}" for signal, each in signals)
    raise ModelError(
        f"At step {k}: {name} {what} for {findings.joined(rows.tolist())} (NaN or inf), where "
        f"{point}. {_GUARD}.{_stiff(model) if name == 'f' else ''}"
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

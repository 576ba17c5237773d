"""The matrices of a sampled system: zero-order hold for the inputs, and the noise's integral."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.precision import working_dtype
from jaxuise.errors import ModelError
from jaxuise.model import validation
from jaxuise.model.timing import Step
from jaxuise.model.validation import Numbers

# Over a step with ‖A h‖ <= 1/4, this many Taylor terms and Gauss nodes are exact in float64.
_SHORT, _TERMS, _NODES = 0.25, 13, 6
_MOST_DOUBLINGS = 64

_Square = Float[Numbers, "*steps n n"]


def sampled_matrices(
    A: Float[Array, "*steps n n"],
    Q: Float[Array, "*steps n n"],
    dt: Step,
    drives: dict[str, Float[Array, "*steps n inputs"]],
) -> dict[str, Any]:
    """The discrete A and Q, and the `drives` B and G, by name. Concrete ones compile nothing."""
    step, dtype = validation.numbers("dt", dt), working_dtype()
    if validation.is_traced(A, Q, step, drives):
        return _traced(A, Q, validation.on_device(step), drives)
    A64, Q64, step = (np.asarray(part, np.float64) for part in (A, Q, step))
    # A record's clock has few distinct steps.
    steps, rows = (
        np.unique(step, return_inverse=True) if step.ndim and A.ndim == Q.ndim == 2 else (step, ...)
    )
    with np.errstate(all="ignore"):
        found = _integrals(np, A64, Q64, steps, _doublings(np, A64, steps))
        transition, hold, noise = (part[rows] for part in found)
        sampled = {"A": transition, "Q": noise} | {
            name: hold @ np.asarray(M) for name, M in drives.items()
        }
        sampled = {name: M.astype(dtype) for name, M in sampled.items()}
    if not all(np.isfinite(M).all() for M in sampled.values()):
        raise ModelError(
            f"The sampled system overflows {dtype.name}: A grows too much over a step of "
            f"{step.max():g}. Check that A is the continuous matrix, and that dt is in its unit of "
            "time."
        )
    return sampled


def _doublings(xp: Any, A: Numbers, dt: Numbers) -> Numbers:
    """How often the longest step must be halved to be short."""
    norm = xp.maximum(xp.abs(A).sum(-1).max(), xp.abs(A).sum(-2).max())
    return xp.ceil(xp.log2(xp.maximum(norm * dt.max() / _SHORT, 1))).astype(np.int32)


@jax.jit
def _traced(
    A: Float[Array, "*steps n n"],
    Q: Float[Array, "*steps n n"],
    dt: Float[Array, "*steps"],
    drives: dict[str, Float[Array, "*steps n inputs"]],
) -> dict[str, Numbers]:
    doublings = _doublings(jnp, *jax.lax.stop_gradient((A, dt)))
    axes = (0 if A.ndim == 3 else None, 0 if Q.ndim == 3 else None, 0 if dt.ndim else None, None)
    moving = 0 if A.ndim == 3 or dt.ndim else None
    one = functools.partial(_integrals, jnp)
    integrate = jax.vmap(one, axes, (moving, moving, 0)) if 0 in axes else one
    with jax.default_matmul_precision("highest"):
        transition, hold, noise = integrate(A, Q, dt, doublings)
        return {"A": transition, "Q": noise} | {name: hold @ M for name, M in drives.items()}


def _loop(xp: Any, body: Callable[[Any, Any], Any], state: Any, turns: np.ndarray) -> Any:
    if xp is np:
        return functools.reduce(body, turns, state)
    return jax.lax.scan(lambda state, turn: (body(state, turn), None), state, turns)[0]


def _integrals(
    xp: Any, A: _Square, Q: _Square, dt: Float[Numbers, "*steps"], doublings: Numbers
) -> tuple[_Square, _Square, _Square]:
    """exp(A dt), and the integrals of exp(A t) and of exp(A t) Q exp(A t)ᵀ over the step.

    They are found for a short step and then doubled, as Van Loan advises. His block exponential
    over the whole step would hold exp(-A dt), which overflows for a fast stable mode.
    """
    eye, dt = xp.eye(A.shape[-1], dtype=A.dtype), dt[..., None, None]
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    times = np.append((nodes + 1) / 2, 1)[:, None, None].astype(A.dtype)
    short = times * (A * xp.ldexp(dt, -doublings))[..., None, :, :]
    means = _loop(  # of exp(A t), up to each time, by Horner's rule
        xp,
        lambda tail, order: eye[None] + short @ tail / order,
        xp.broadcast_to(eye, short.shape),
        np.arange(_TERMS, 1, -1, dtype=A.dtype),
    )
    changes = short @ means
    at_nodes = eye[None] + changes[..., :-1, :, :]
    # A sum of congruences is positive semidefinite, which a truncated series need not be.
    terms = at_nodes @ Q[..., None, :, :] @ at_nodes.mT
    noise = ((weights / 2)[:, None, None].astype(A.dtype) * terms).sum(-3)

    def diagonal(M: _Square) -> Numbers:
        return xp.diagonal(M, axis1=-2, axis2=-1)[..., None]

    def doubled(ones: Numbers, rest: _Square, hold: _Square, noise: _Square) -> tuple[Any, ...]:
        # exp(A t) is diag(ones) + rest. Keeping the 1 apart saves a slow mode's digits, and
        # dropping it once the entry has decayed saves a fast mode's.
        transition = ones * eye + rest
        rest = ones * rest + rest @ transition
        decayed = xp.where(xp.abs(ones + diagonal(rest)) < 0.5, ones, 0)
        hold = (hold + transition @ hold) / 2
        noise = (noise + transition @ noise @ transition.mT) / 2
        return ones - decayed, rest + decayed * eye, hold, noise

    def turn(state: Any, count: Any) -> Any:
        if xp is np:
            return doubled(*state) if count < doublings else state
        return jax.lax.cond(count < doublings, doubled, lambda *same: same, *state)

    first = xp.ones_like(eye[:, :1]), changes[..., -1, :, :], means[..., -1, :, :], noise
    ones, rest, hold, noise = _loop(xp, turn, first, np.arange(_MOST_DOUBLINGS, dtype=np.int32))
    transition = xp.where(doublings > _MOST_DOUBLINGS, np.nan, ones * eye + rest)
    noise = dt * (noise + noise.mT) / 2
    # A variance that underflows takes its covariances with it, or they would make Q indefinite.
    limits = np.finfo(working_dtype())
    lost = diagonal(noise) < limits.tiny / limits.eps
    dropped = xp.where(lost | lost.mT, noise, 0)
    return transition, dt * hold, noise - (dropped if xp is np else jax.lax.stop_gradient(dropped))

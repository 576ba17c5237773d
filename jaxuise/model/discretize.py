"""From continuous time to samples: zero-order hold for the inputs, and the noise's integral."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.errors import ModelError
from jaxuise.model import validation
from jaxuise.model.system import System

# Over a step with ‖A h‖ <= 1/4, this many Taylor terms and Gauss nodes are exact in float64.
_SHORT, _TERMS, _NODES = 0.25, 13, 6
_MOST_DOUBLINGS = 64

_Square = Float[Array, "n n"]


def discretize(
    *,
    A: Any,
    C: Any,
    Q: Any,
    R: Any,
    dt: Any,
    G: Any = None,
    H: Any = None,
    B: Any = None,
    D: Any = None,
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    controls: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
    rank_H: int | None = None,
) -> System:
    """Sample a continuous system, holding u and d constant over each step.

        dx/dt = A x + B u + G d + w          w is white noise of intensity Q
        y[k]  = C x + D u + H d + v[k]       v[k] ~ (0, R), for one sample

    The result is exact for stiff systems and long steps alike, and works under `jit`, `vmap` and
    `grad`. The arguments are those of `System`. A matrix with a time axis is held like an input.

    Args:
        dt: The sample time. For irregular samples, an array with an entry for every row of the
            record: entry k is the time from row k to row k + 1, and the last is any positive time.
    """
    if dt is None:
        raise ModelError("discretize needs the sample time. Give dt, in the time unit of A.")
    continuous = System(
        A=A, C=C, Q=Q, R=R, G=G, H=H, B=B, D=D, dt=dt,
        states=states, inputs=inputs, controls=controls, outputs=outputs, rank_H=rank_H,
    )  # fmt: skip
    drives = {name: M for name in "BG" if (M := getattr(continuous, name)).size}
    step = jnp.asarray(continuous.dt, continuous.A.dtype)
    sampled = _sampled(continuous.A, continuous.Q, step, drives)
    if not validation.is_traced(sampled) and not all(
        np.isfinite(M).all() for M in sampled.values()
    ):
        raise ModelError(
            f"The sampled system overflows {step.dtype.name}: A grows too much over a step of "
            f"{float(np.max(step)):g}. Check that A is the continuous matrix, and that dt is in "
            "its unit of time."
        )
    return continuous.replace(**sampled)


@jax.jit
def _sampled(
    A: Float[Array, "*steps n n"],
    Q: Float[Array, "*steps n n"],
    dt: Float[Array, "*steps"],
    drives: dict[str, Float[Array, "*steps n inputs"]],
) -> dict[str, Array]:
    sizes = jnp.abs(jax.lax.stop_gradient(A))
    norm = jnp.maximum(sizes.sum(-1).max(), sizes.sum(-2).max())
    reach = norm * jax.lax.stop_gradient(dt).max() / _SHORT
    doublings = jnp.ceil(jnp.log2(jnp.maximum(reach, 1))).astype(jnp.int32)
    axes = (0 if A.ndim == 3 else None, 0 if Q.ndim == 3 else None, 0 if dt.ndim else None, None)
    moving = 0 if A.ndim == 3 or dt.ndim else None
    integrate = jax.vmap(_integrals, axes, (moving, moving, 0)) if 0 in axes else _integrals
    with jax.default_matmul_precision("highest"):
        transition, hold, noise = integrate(A, Q, dt, doublings)
        return {"A": transition, "Q": noise} | {name: hold @ M for name, M in drives.items()}


def _integrals(
    A: _Square, Q: _Square, dt: Float[Array, ""], doublings: Array
) -> tuple[_Square, _Square, _Square]:
    """exp(A dt), and the integrals of exp(A t) and of exp(A t) Q exp(A t)ᵀ over the step.

    They are found for a short step and then doubled, as Van Loan advises. His block exponential
    over the whole step would hold exp(-A dt), which overflows for a fast stable mode.
    """
    eye = jnp.eye(len(A), dtype=A.dtype)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    times = jnp.asarray(np.append((nodes + 1) / 2, 1)[:, None, None], A.dtype)
    short = times * (A * jnp.ldexp(dt, -doublings))[None]
    means, _ = jax.lax.scan(  # of exp(A t), up to each time, by Horner's rule
        lambda tail, order: (eye[None] + short @ tail / order, None),
        jnp.broadcast_to(eye, short.shape),
        jnp.arange(_TERMS, 1, -1, dtype=A.dtype),
    )
    changes = short @ means
    at_nodes = eye[None] + changes[:-1]
    # A sum of congruences is positive semidefinite, which a truncated series need not be.
    noise = jnp.tensordot(jnp.asarray(weights / 2, A.dtype), at_nodes @ Q @ at_nodes.mT, 1)

    def doubled(ones: Array, rest: _Square, hold: _Square, noise: _Square) -> tuple[Array, ...]:
        # exp(A t) is diag(ones) + rest. Keeping the 1 apart saves a slow mode's digits, and
        # dropping it once the entry has decayed saves a fast mode's.
        transition = jnp.diag(ones) + rest
        rest = ones[:, None] * rest + rest @ transition
        decayed = jnp.where(jnp.abs(ones + jnp.diag(rest)) < 0.5, ones, 0)
        hold = (hold + transition @ hold) / 2
        noise = (noise + transition @ noise @ transition.T) / 2
        return ones - decayed, rest + jnp.diag(decayed), hold, noise

    (ones, rest, hold, noise), _ = jax.lax.scan(
        lambda state, turn: (jax.lax.cond(turn < doublings, doubled, lambda *s: s, *state), None),
        (jnp.ones(len(A), A.dtype), changes[-1], means[-1], noise),
        jnp.arange(_MOST_DOUBLINGS, dtype=jnp.int32),
    )
    transition = jnp.where(doublings > _MOST_DOUBLINGS, jnp.nan, jnp.diag(ones) + rest)
    noise = dt * (noise + noise.T) / 2
    # A variance that underflows takes its covariances with it, or they would make Q indefinite.
    limits = jnp.finfo(A.dtype)
    lost = jnp.diag(noise) < limits.tiny / limits.eps
    noise -= jax.lax.stop_gradient(jnp.where(lost[:, None] | lost[None], noise, 0))
    return transition, dt * hold, noise

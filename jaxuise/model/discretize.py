"""From a continuous system to a sampled one."""

from collections.abc import Sequence
from typing import Any

from jaxuise.errors import ModelError
from jaxuise.model.system import System, discretized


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
            Durations become seconds.
    """
    if dt is None:
        raise ModelError("discretize needs the sample time. Give dt, in the time unit of A.")
    continuous = System(
        A=A, C=C, Q=Q, R=R, G=G, H=H, B=B, D=D, dt=dt,
        states=states, inputs=inputs, controls=controls, outputs=outputs, rank_H=rank_H,
    )  # fmt: skip
    return discretized(continuous)

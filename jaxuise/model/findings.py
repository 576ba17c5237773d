"""What is wrong with a concrete system, in words, for the estimators and for `analyze`.

Answers are remembered by the content of the system, so a repeated call costs one hash.
"""

import functools
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, Concatenate, Literal, ParamSpec, TypeVar

import jax
import numpy as np

from jaxuise.core import checks
from jaxuise.core.precision import working_dtype
from jaxuise.core.ranks import Inexact, eliminate
from jaxuise.core.units import natural_units
from jaxuise.model import ranks, stability
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.scaling import Scaled, scaled
from jaxuise.model.system import System, at_step
from jaxuise.model.zeros import Zeros, invariant_zeros, listed

_Arguments = ParamSpec("_Arguments")
_Answer = TypeVar("_Answer")
_REMEMBERED = 256


def _fingerprint(system: System) -> tuple[Any, ...]:
    arrays = [getattr(system, name) for name in "AGCHQR"]
    parameters, priors = jax.tree.flatten(system.priors)
    if parameters and system.dt is not None:
        parameters.append(system.dt)
    digest = hashlib.sha256()
    for array in arrays + parameters:
        digest.update(np.asarray(array).tobytes())
    shapes = tuple(array.shape for array in arrays)
    return (
        digest.digest(),
        shapes,
        priors,
        system.states,
        system.inputs,
        system.rank_H,
        working_dtype(),
    )


def _remembered(
    find: Callable[Concatenate[System, _Arguments], _Answer],
) -> Callable[Concatenate[System, _Arguments], _Answer]:
    @functools.lru_cache(_REMEMBERED)
    def slot(*_key: Any) -> list[_Answer]:
        return []  # keyed by the fingerprint, so that no system is kept alive

    @functools.wraps(find)
    def remembering(system: System, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Answer:
        answer = slot(_fingerprint(system), *args, *kwargs.items())
        if not answer:
            answer.append(find(system, *args, **kwargs))
        return answer[0]

    return remembering


@_remembered
def dependent_inputs(system: System) -> tuple[str, ...]:
    """The inputs without a prior whose columns of [G; H] are linearly dependent."""
    return ranks.dependent(scaled(system))


@_remembered
def delay(system: System) -> int | None:
    """The smallest lag at which the inputs without a prior are determined, if there is one."""
    return ranks.delay(ranks.lags(scaled(system)).lag)


@_remembered
def rank_failure(system: System) -> str | None:
    """Why the rank condition on C2 G2 fails and what to do, or None if it holds."""
    model = scaled(system)
    lags = ranks.lags(model, longest=1)
    step = ranks.failing_step(model, lags.lag)
    if step is None:
        return None
    varies = any(M.ndim == 3 for M in (model.G, model.C, model.H))
    head = "The rank condition on C2 G2 fails" + (f" at step {step}" if varies else "")
    if names := dependent_inputs(system):
        return f"{head}. {dependence(names)}"
    names = ranks.undetermined(model, ranks.at_step(lags.effect, step))
    now, then = (step, step + 1) if varies else ("k", "k+1")
    head += f": the outputs up to y[{then}] do not determine {joined(names)} in d[{now}]."
    if (lag := delay(system)) is not None:
        return f"{head} Later outputs do: use smooth(system, y, lag={lag})."
    l, p = model.H.shape[-2:]
    if l < p:
        return (
            f"{head} No lag does, as there are {p} unknown inputs and only {l} "
            f"output{'s' * (l > 1)}. Add sensors, or give at least {p - l} of the inputs a prior "
            "with system.with_priors."
        )
    return (
        f"{head} No lag does either. Add a sensor that responds to {joined(names, 'or')}, or give "
        f"{'it' if len(names) == 1 else 'them'} a prior with system.with_priors. smooth returns "
        "what is determined, and NaN for the rest."
    )


def near_rank(system: System) -> str | None:
    """What to do if H is nearly of a lower rank, as when it was saved with few digits."""
    if min(system.l, system.priors.count(None)) < 2 or system.H.ndim == 3:
        return None
    return _near_rank(at_step(system, 0))


@_remembered
def _near_rank(system: System) -> str | None:
    matrices, precision = augment(in_numpy(system)).matrices, working_dtype()
    H = natural_units(matrices).applied(matrices).H
    for rank in range(1, eliminate(Inexact.given(H, precision), precision).rank):
        if checks.at_rank(H, rank, precision)[1]:
            return (
                f"H is nearly of lower rank, {rank}. As it stands, the filter reads an input off "
                "what little H shows of it, so that estimate is mostly noise. If rounding gave H "
                f"its further rank, pass rank_H={rank} to the System. If not, use smooth."
            )
    return None


@_remembered
def instability(system: System, method: Literal["ulise", "plise"]) -> str | None:
    """Why this filter's errors grow without bound and what to do, or None if they do not.

    It is also None where there is no answer: if A, G, C or H varies, or the rank condition fails.
    """
    if any(getattr(system, name).ndim == 3 for name in "AGCH"):
        return None
    model = scaled(system).with_mean_noise()
    if model.steps is not None or rank_failure(system):
        return None
    if cause := divergence(model, invariant_zeros(model)):
        return f"{method.upper()} is diverging. {cause}"
    constant = system.Q.ndim == system.R.ndim == 2
    if method == "plise" and constant and (growth := stability.plise_growth(model)):
        return (
            "PLISE is diverging. Its own error recursion is unstable on this system: the errors "
            f"grow by a factor of {listed(np.array([growth]))} a step. Use ulise, which is stable "
            "here."
        )
    return None


def dependence(names: Sequence[str]) -> str:
    """The cause and the remedy for dependent columns of [G; H]."""
    if len(names) == 1:
        return (
            f"The input {joined(names)} cannot be told apart from zero: its column of [G; H] is "
            "zero, which makes the columns dependent. Remove it, or correct G and H."
        )
    return (
        f"The inputs {joined(names)} cannot be told apart: their columns of [G; H] are linearly "
        "dependent. Merge them, remove one, or give one a prior with system.with_priors."
    )


def divergence(model: Scaled, zeros: Zeros) -> str | None:
    """The cause and the remedy if the zeros make every unbiased filter diverge."""
    drift = stability.drift(model, zeros)
    if drift is None:
        return None
    outside = bool(zeros.outside.any())
    values = zeros.values[zeros.outside] if outside else drift.values
    where = f"{listed(values)}, {'outside' if outside else 'on'} the unit circle"
    errors = f"the error in {joined(drift.states)}" if drift.states else "the input's error"
    if not drift.inputs:
        return (
            f"No sensor sees the {'modes' if len(values) > 1 else 'mode'} at {where}, so {errors} "
            "grows without bound. Add a sensor that does, such as one of position"
            + (
                ", or choose White or Matern in place of a RandomWalk prior."
                if len(model.A) > len(model.states) and not outside
                else "."
            )
        )
    cause = (
        f"The system has {'invariant zeros' if len(values) > 1 else 'an invariant zero'} at "
        f"{where}: {joined(drift.inputs)} can move the state while no output changes, so {errors} "
        "grows without bound."
    )
    if not outside and np.any(np.abs(values - 1) < 1e-2):
        return (
            f"{cause} This is usual with accelerometers or velocity sensors alone. Add a sensor of "
            "position or strain, or give the input a White or Matern prior with system.with_priors."
        )
    return f"{cause} Add or move a sensor, or give the input a prior with system.with_priors."


def joined(names: Sequence[str], word: str = "and") -> str:
    """Names for a sentence: 'a', 'b' and 'c'."""
    shown = [repr(name) for name in names]
    if len(shown) > 8:
        shown = [*shown[:6], f"{len(shown) - 6} more"]
    return f"{', '.join(shown[:-1])} {word} {shown[-1]}" if len(shown) > 1 else "".join(shown)

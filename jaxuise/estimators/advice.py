"""What to tell the user of an estimate that is sound, but of little use."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.model.findings import joined

_MISFIT = 25  # the innovations' mean square, where the model predicts 1
_ENOUGH = 10  # innovations to judge that by


class Used(NamedTuple):
    """What the user has done already, and must not be told to do."""

    smoother: bool
    start: bool
    priors: tuple[str, ...]  # the inputs that have one


def misfit(innovation: Float[np.ndarray, "..."], used: Used) -> str | None:
    values = innovation[~np.isnan(innovation)].astype(np.float64)
    with np.errstate(over="ignore"):
        square = np.mean(values**2) if values.size >= _ENOUGH else 0
    if square <= _MISFIT:
        return None
    causes = ["Q or R is too small", "a matrix, a unit or the order of the columns is wrong"]
    causes += ["P0 is too small for the error in x0"] * used.start
    causes += ["a prior is too narrow"] * bool(used.priors)
    rounding = (
        " Or float32 cannot carry this problem: to try float64, call "
        'jax.config.update("jax_enable_x64", True) first.'
    )
    return (
        f"The innovations are {square**0.5:.3g} times as large as the model predicts, so the "
        f"estimates and their standard deviations are not to be trusted. Likely causes: "
        f"{'; '.join(causes)}; or the record has outliers."
    ) + rounding * (innovation.dtype == np.float32)


def strained(strain: float) -> str | None:
    """Bounds that hold the truth cost a χ² of at most about 1 for each that is active."""
    if not strain > _MISFIT:
        return None
    return (
        f"The bounds contradict the record, by {strain**0.5:.3g} standard deviations. Check them "
        "and their units, or allow more noise."
    )


def undetermined(names: Sequence[str], inputs: Sequence[str], used: Used) -> str | None:
    if not names:
        return None
    free = [name for name in inputs if name not in used.priors]
    remedies = ["give x0 and P0"] * (not used.start)
    remedies += ["use smooth on the whole record"] * (not used.smoother)
    remedies += [f"give {joined(free, 'or')} a prior"] if free else []
    remedy = ", or ".join([*remedies, "add a sensor"])
    return (
        f"The record does not determine {joined(names)} at any step. "
        f"{remedy[0].upper()}{remedy[1:]}."
    )


def noise(
    d: Float[np.ndarray, "*batch T p"],
    d_std: Float[np.ndarray, "*#batch T p"],
    inputs: Sequence[str],
    used: Used,
) -> str | None:
    """Of the inputs whose estimate's mean square is mostly its own error variance."""
    # Under vmap the deviations gain only the outer batch axes.
    d_std = np.expand_dims(d_std, tuple(range(d_std.ndim - 2, d.ndim - 2)))
    known, axes = np.isfinite(d) & np.isfinite(d_std), tuple(range(d.ndim - 1))
    with np.errstate(over="ignore"):
        square, variance = (
            np.square(np.where(known, part, 0), dtype=np.float64).sum(axes) for part in (d, d_std)
        )
    noisy = list(itertools.compress(inputs, variance > 0.5 * square))
    if not noisy:
        return None
    head = f"The estimate of {', '.join(noisy)} is mostly noise."
    if free := [name for name in noisy if name not in used.priors]:
        smooth = "" if used.smoother else " and use smooth"
        which = "the input" if free == noisy else joined(free, "or")
        return f"{head} If {which} varies slowly, give it a prior such as RandomWalk{smooth}."
    if not used.smoother:
        return f"{head} Use smooth on the whole record, to take in the later readings too."
    return f"{head} It is zero, or too small for these sensors to show."

"""What can be known of a call before it runs: its gaps, and from those its plans."""

from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool

from jaxuise.core.arrays import Numbers
from jaxuise.core.problem import Layout, Options
from jaxuise.engine import iterated
from jaxuise.engine.iterated import Schedules
from jaxuise.estimators import diagnosis
from jaxuise.estimators.arguments import Call
from jaxuise.model.augment import assumptions, augment, in_numpy
from jaxuise.model.priors import Matern
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced

Gaps = Literal["none", "shared", "own"]  # whether the runs have any, and the same ones


def _readable(y: Numbers) -> bool:
    return not is_traced(y) and getattr(y, "is_fully_addressable", True)


def gaps(y: Numbers, missing: bool | None, *, strict: bool) -> Gaps:
    """If `strict`, a reading that is not allowed raises."""
    if not _readable(y):
        return "none" if not missing else "shared" if y.ndim == 2 else "own"
    values = np.asarray(y)
    with np.errstate(all="ignore"):
        if np.isfinite(np.einsum("i->", values.ravel())):  # the quickest pass over a long record
            return "none"
    if strict:
        diagnosis.require_measurements(values, gaps=missing is not False)
    absent = np.isnan(values).reshape(-1, *values.shape[-2:])
    if missing is False or not absent.any():
        return "none"
    return "shared" if (absent[1:] == absent[:1]).all() else "own"


def observed(y: Numbers) -> Bool[np.ndarray, "T l"]:
    """Of the first run."""
    return ~np.isnan(np.asarray(y).reshape(-1, *y.shape[-2:])[0])


def schedules(options_for: Callable[[Layout], Options], gaps: Gaps, call: Call) -> Schedules:
    """The plans, made on the host, if nothing that they depend on is traced.

    That holds when the noise is tuned, or only the data are traced. Then none is compiled.
    """
    system, y = call.system, call.y
    timing = [(prior.timescale, system.dt) for prior in system.priors if isinstance(prior, Matern)]
    if is_traced(system.A, system.G, system.C, system.H, timing):
        return {}
    if gaps == "own" or (gaps == "shared" and not _readable(y)):
        return {}
    with np.errstate(all="ignore"):
        model, guessed = augment(_outline(system)), is_traced(system.R)
        options = options_for(model.layout_for(call.start))
        # R only sets the units. A guess will do for the likelihood, if nothing is faint in them.
        if guessed and (options.method != "likelihood" or system.rank_H is not None):
            return {}
        seen = None if gaps == "none" else observed(y)
        assumed = assumptions(system, model.layout)
        found = iterated.schedules(options, assumed, model.matrices, seen, y.shape[-2])
    return {
        kind: one for kind, one in found.items() if one and (not guessed or one.well_conditioned)
    }


def _outline(system: System) -> System:
    """In NumPy, with ones for what is traced. A traced R becomes the size of each sensor's row."""
    ones = jax.tree.map(lambda leaf: np.ones(leaf.shape) if is_traced(leaf) else leaf, system)
    outline = in_numpy(ones)
    if not is_traced(system.R):
        return outline
    stacks = (M if M.ndim == 3 else M[None] for M in (outline.C, outline.H))
    sizes = np.max([abs(M).max((0, 2), initial=0) for M in stacks], axis=0)
    return eqx.tree_at(lambda old: old.R, outline, np.diag(np.where(sizes > 0, sizes, 1) ** 2))

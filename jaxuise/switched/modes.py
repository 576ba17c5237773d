"""What the modes of a bank must share, and the one outline that they have together."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers, namespace
from jaxuise.core.linalg import padded, pick
from jaxuise.errors import JaxuiseError, ModelError
from jaxuise.estimators import arguments
from jaxuise.model import validation
from jaxuise.model.findings import joined
from jaxuise.model.priors import HeavyTailed
from jaxuise.model.system import System


@contextlib.contextmanager
def blaming(name: str) -> Iterator[None]:
    """Say which mode an error is about."""
    try:
        yield
    except JaxuiseError as error:
        raise type(error)(f"In mode {name!r}: {error}") from None


def require_comparable(modes: Any) -> None:
    if not isinstance(modes, Mapping) or not modes:
        raise ModelError('Give the modes as a dictionary, such as {"calm": calm, "gusty": gusty}.')
    validation.names("modes", list(modes), len(modes))
    for name, system in modes.items():
        if not isinstance(system, System):
            raise ModelError(
                f"Mode {name!r} is of type {type(system).__name__}. Each mode is a linear System."
            )
        with blaming(name):
            arguments.require_system(system)
            _require_gaussian(system)
    for what in ("states", "outputs", "angles"):
        _require_same(what, {name: getattr(system, what) for name, system in modes.items()})
    _require_same("steps in their time axes", {n: s.steps for n, s in modes.items() if s.steps})
    times = {name: system.dt for name, system in modes.items() if system.dt is not None}
    if not validation.is_traced(times):
        _require_same("dt", times, lambda a, b: np.allclose(a, b, rtol=1e-6, atol=0))
    systems = list(modes.values())
    validation.require_distinct("states and inputs", systems[0].states + union(systems, "inputs"))
    _require_as_many_unknowns(modes)


def _require_gaussian(system: System) -> None:
    for name, prior in zip(system.inputs, system.priors, strict=True):
        if isinstance(prior, HeavyTailed):
            raise ModelError(
                f"{name!r} has a {type(prior).__name__} prior, which only smooth can honour, on "
                "one System. In a bank, give it White, RandomWalk or Matern."
            )
    if system.bounds:
        raise ModelError(
            f"there are bounds on {joined(list(system.bounds))}, which only smooth can honour, on "
            "one System. In a bank, leave them out."
        )
    if system.outliers:
        raise ModelError(
            "with_outliers is not offered in a bank, where it would discount the very readings "
            "that tell of a switch. Add a mode with a large R for that sensor."
        )


def _require_same(what: str, found: Mapping[str, Any], same: Any = lambda a, b: a == b) -> None:
    first = next(iter(found), "")
    for name, value in found.items():
        if not same(value, found[first]):
            raise ModelError(
                f"The modes must have the same {what}, but {first!r} has {found[first]} and "
                f"{name!r} has {value}. Build each from one System, by replace."
            )


def _require_as_many_unknowns(modes: Mapping[str, System]) -> None:
    """Each wholly unknown input explains one output at every step, whatever it reads."""
    unknown = {
        name: [own for own, prior in zip(s.inputs, s.priors, strict=True) if prior is None]
        for name, s in modes.items()
    }
    few, many = (extreme(unknown, key=lambda name: len(unknown[name])) for extreme in (min, max))
    if len(unknown[few]) < len(unknown[many]):
        extra = [name for name in unknown[many] if name not in unknown[few]]
        raise ModelError(
            f"The modes cannot be compared fairly: {many!r} has {len(unknown[many])} wholly "
            f"unknown input{'s' * (len(unknown[many]) > 1)} and {few!r} has {len(unknown[few])}. "
            "Each explains an output at no cost, so more would win. Give the fault a prior, as in "
            f"system.with_priors({{{extra[0]!r}: White(std)}}), until each mode has as many inputs "
            "without one."
        )


def union(systems: Sequence[System], role: str) -> tuple[str, ...]:
    """The inputs or the controls of all the modes. Those with one name are one signal."""
    return tuple(dict.fromkeys(name for system in systems for name in getattr(system, role)))


def widened(
    matrix: Float[Numbers, "*steps rows own"], own: tuple[str, ...], every: tuple[str, ...]
) -> Float[Numbers, "*steps rows every"]:
    """With a column for `every` signal, which is zero for one that the mode lacks."""
    if own == every:
        return matrix
    places = tuple(own.index(name) if name in own else len(own) for name in every)
    return pick(padded(matrix, columns=(0, 1)), places, -1)


def outline(systems: Sequence[System]) -> System:
    """A system with the bank's signals and time axis. Its matrices only have the right shapes."""
    inputs, controls = union(systems, "inputs"), union(systems, "controls")
    first = max(systems, key=lambda system: (system.R.ndim, system.steps or 0))
    timed = max(systems, key=lambda system: (system.dt is not None, system.steps or 0))
    sizes = {"B": (first.n, len(controls)), "D": (first.l, len(controls))}
    sizes |= {"G": (first.n, len(inputs)), "H": (first.l, len(inputs))}
    steps = {M: max(getattr(system, M).shape[:-2] for system in systems) for M in sizes}
    priors = {
        name: prior
        for system in systems
        for name, prior in zip(system.inputs, system.priors, strict=True)
    }
    aliases = [
        next((s._aliases[i] for s in systems if s._aliases[i] and getattr(s, role) == names), ())
        for i, (role, names) in enumerate(
            zip(validation.LETTERS, (first.states, inputs, controls, first.outputs), strict=True)
        )
    ]
    return first._with(
        **{M: np.broadcast_to(np.float32(0), steps[M] + sizes[M]) for M in sizes},
        _dt=timed._dt,
        inputs=inputs,
        controls=controls,
        priors=tuple(priors[name] for name in inputs),
        rank_H=None,
        _aliases=tuple(aliases),
    )


def stacked(matrices: Sequence[Float[Numbers, "*#steps a b"]]) -> Float[Numbers, "*steps M a b"]:
    """One matrix of each mode. The stack has a time axis if any of them has."""
    xp = namespace(matrices)
    return xp.stack(xp.broadcast_arrays(*matrices), axis=-3)


def at(stack: Float[Numbers, "*steps M a b"], k: Numbers) -> Float[Numbers, "M a b"]:
    return loops.take(stack, k) if stack.ndim == 4 else stack

"""The modes in the core's form, with one shape, and which of their entries stand for one thing.

Each mode keeps s = (x, its priors' states, idle states, its wholly unknown inputs). An idle state
is zero for ever, and only makes the sizes equal.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxuise.core.linalg import padded
from jaxuise.core.problem import Layout, Matrices
from jaxuise.engine.beliefs import Moments
from jaxuise.model.augment import Augmented, augment
from jaxuise.model.priors import Matern, Prior, RandomWalk
from jaxuise.model.system import System
from jaxuise.switched.modes import union, widened


class Slots(NamedTuple):
    """By mode. Where there are two modes, the one that is entered comes first."""

    carried: Bool[np.ndarray, "M M N N"]  # from the s of one mode to the s of another
    dropped: Bool[np.ndarray, "M M q"]  # the inputs that are not, among the entries after x
    inputs: Bool[np.ndarray, "M p q"]  # from those entries to the bank's inputs
    kin: Bool[np.ndarray, "M n n"]  # among the core's states: those of one prior
    walks: Bool[np.ndarray, "M n"]

    @staticmethod
    def of(systems: Sequence[System]) -> "Slots":
        states, every = systems[0].states, union(systems, "inputs")
        room = max(len(_added(system)) for system in systems)
        meanings, kin, walks = [], [], []
        for system in systems:
            priors, added = dict(zip(system.inputs, system.priors, strict=True)), _added(system)
            owners = [*states, *added.values(), *[None] * (room - len(added))]
            unknown = [name for name, prior in priors.items() if prior is None]
            meanings.append([*states, *added, *owners[len(states) + len(added) :], *unknown])
            kin.append(_matches(owners, owners))
            walks.append([isinstance(priors.get(name), RandomWalk) for name in owners])
        carried = np.array([[_matches(to, source) for source in meanings] for to in meanings])
        inputs = np.array([_matches(every, own[len(states) :]) for own in meanings])
        dropped = np.expand_dims(inputs.any(1), 0) & ~carried[..., len(states) :].any(2)
        return Slots(carried, dropped, inputs, np.array(kin), np.array(walks))

    def layout(self, *, started: bool) -> Layout:
        """For the core, every entry of s after x is an input."""
        size = self.carried.shape[-1]
        n, walks = size - self.inputs.shape[-1], np.flatnonzero(self.walks.any(0)).tolist()
        return Layout(n, tuple(range(n, size)), (*range(0 if started else n), *walks))

    def as_inputs(self, each: Moments) -> Moments:
        """From each mode's entries after x to the bank's inputs, with zero where it lacks one."""

        def picked(entries: Array) -> Array:
            chosen = np.expand_dims(self.inputs, tuple(range(1, entries.ndim - 1)))
            return jnp.where(chosen, entries[..., None, :], 0).sum(-1)

        covariance = None if each.covariance is None else picked(picked(each.covariance).mT)
        undetermined = (self.inputs & each.undetermined[:, None]).any(-1)
        return Moments(picked(each.value), picked(each.variances), covariance, undetermined)


def _size(prior: Prior) -> int:
    return int(prior.order + 0.5) if isinstance(prior, Matern) else 1


def _added(system: System) -> dict[Hashable, str]:
    """The states of the priors, with their inputs. A Matérn process has more behind the input."""
    return {
        (name, _size(prior), depth) if depth else name: name
        for name, prior in zip(system.inputs, system.priors, strict=True)
        if prior is not None
        for depth in range(_size(prior))
    }


def _matches(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> Bool[np.ndarray, "a b"]:
    same = [[row is not None and row == column for column in columns] for row in rows]
    return np.array(same, bool).reshape(len(rows), len(columns))


def in_one_shape(systems: Sequence[System]) -> list[Augmented]:
    """Each mode with as many states as any, and with the known inputs of them all."""
    controls, models, found = union(systems, "controls"), list(map(augment, systems)), []
    for system, model in zip(systems, models, strict=True):
        A, B, C, D, G, H, Q, R = model.matrices
        idle = (0, max(each.matrices.sizes[0] for each in models) - A.shape[-1])
        A, Q, P0 = (padded(M, idle, idle) for M in (A, Q, model.prior_P0))
        B, D = (widened(M, system.controls, controls) for M in (B, D))
        B, C, G = padded(B, idle), padded(C, columns=idle), padded(G, idle)
        found.append(model._replace(matrices=Matrices(A, B, C, D, G, H, Q, R), prior_P0=P0))
    return found

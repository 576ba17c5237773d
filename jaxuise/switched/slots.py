"""The modes in the core's form, with one shape, and which of their entries stand for one thing.

Each mode keeps s = (x, its priors' states, idle states, its wholly unknown inputs). An idle state
is zero for ever, and only makes the sizes equal.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core import loops
from jaxuise.core.arrays import Numbers
from jaxuise.core.linalg import padded
from jaxuise.core.problem import Matrices
from jaxuise.model.augment import Augmented, augment
from jaxuise.model.priors import Matern, Prior, RandomWalk
from jaxuise.model.system import System
from jaxuise.switched.modes import union, widened


class Slots(NamedTuple):
    """By mode. Where there are two modes, the one that is entered comes first."""

    carried: Bool[np.ndarray, "M M N N"]  # from the s of one mode to the s of another
    inputs: Bool[np.ndarray, "M p N"]  # from s to the bank's inputs
    walks: Bool[np.ndarray, "M N"]  # the random walks
    states: int  # how many entries the core takes for states

    @staticmethod
    def of(systems: Sequence[System]) -> "Slots":
        added = [_added(system) for system in systems]
        room, meanings, walks = max(map(len, added)), [], []
        for system, own in zip(systems, added, strict=True):
            priors = dict(zip(system.inputs, system.priors, strict=True))
            unknown = [name for name, prior in priors.items() if prior is None]
            meanings.append([*system.states, *own, *[None] * (room - len(own)), *unknown])
            walks.append([isinstance(priors.get(each), RandomWalk) for each in meanings[-1]])
        return Slots(
            np.array([[_matches(to, source) for source in meanings] for to in meanings]),
            np.array([_matches(union(systems, "inputs"), own) for own in meanings]),
            np.array(walks),
            systems[0].n + room,
        )


def _size(prior: Prior) -> int:
    return int(prior.order + 0.5) if isinstance(prior, Matern) else 1


def _added(system: System) -> list[Hashable]:
    """The states of the priors: each input, and then what a Matérn process keeps behind it."""
    return [
        (name, _size(prior), depth) if depth else name
        for name, prior in zip(system.inputs, system.priors, strict=True)
        if prior is not None
        for depth in range(_size(prior))
    ]


def _matches(rows: Sequence[Hashable], columns: Sequence[Hashable]) -> Bool[np.ndarray, "a b"]:
    same = [[row is not None and row == column for column in columns] for row in rows]
    return np.array(same, bool).reshape(len(rows), len(columns))


def in_one_shape(systems: Sequence[System], states: int) -> list[Augmented]:
    """Each mode with this many states, and with the known inputs of them all."""
    controls, found = union(systems, "controls"), []
    for system in systems:
        model = augment(system)
        A, B, C, D, G, H, Q, R = model.matrices
        B, D = (widened(M, system.controls, controls) for M in (B, D))
        idle = (0, states - A.shape[-1])
        A, Q, P0 = (padded(M, idle, idle) for M in (A, Q, model.prior_P0))
        matrices = Matrices(
            A, padded(B, idle), padded(C, columns=idle), D, padded(G, idle), H, Q, R
        )
        found.append(model._replace(matrices=matrices, prior_P0=P0))
    return found


def at(matrices: Float[Numbers, "*steps M a b"], k: Numbers) -> Float[Numbers, "M a b"]:
    """Row k of a stack, if it has a time axis."""
    return loops.take(matrices, k) if matrices.ndim == 4 else matrices

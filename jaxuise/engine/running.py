"""The linear filter one sample at a time in NumPy, with each set of gains worked out only once.

Gains depend on the covariance, the system and the gaps, and not on the readings. So they are kept
under a name made of those three. A covariance that has settled names itself again, and so does one
that comes round with a slow sensor, or that recovers from a gap as it did from the last.
"""

import collections
import functools
import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core import checks, filters
from jaxuise.core.algebra import Roots
from jaxuise.core.decomposition import Equations
from jaxuise.core.precision import unchanged_below
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Uncertainty
from jaxuise.core.status import Status
from jaxuise.core.units import Units
from jaxuise.engine import beliefs, outliers, screening, unwrapping
from jaxuise.engine.beliefs import Belief, Moments, Planned
from jaxuise.engine.screening import Screen, Screened

_NOISY_BITS = 10  # of float64's 53, in which two square roots of one name may differ
_MOST_ENTRIES, _MOST_NUMBERS = 4096, 2**22  # that are remembered, of gains and of plans
_REHEARSED = 256  # steps, at most
_STATUS = Status.OK, Status.DIVERGING
_EARLY, _SELDOM = (8, 16, 32, 64), 128  # after how many steps of growth divergence is looked for


class Stage:
    """The system at one time. `rooted` has square roots for Q and R."""

    def __init__(
        self, screen: Screen, matrices: Matrices, rooted: Matrices, units: Callable[[], Units]
    ) -> None:
        self.screen, self.matrices, self.rooted, self.units = screen, matrices, rooted, units
        self.names = Matrices(*[M.tobytes() for M in matrices])
        A, B, C, D, G, H, Q, R = self.names
        self.motion_name, self.sensor_name = A + B + G + Q, C + D + H + R

    @functools.cached_property
    def periodic(self) -> Bool[np.ndarray, " n"]:
        return unwrapping.periodic(self.matrices, self.screen.angles, self.screen.turning)

    @functools.cached_property
    def feeds_through(self) -> bool:
        return bool(self.matrices.D.any())

    def after(self, earlier: "Stage") -> Matrices:
        """The step that leads here."""
        A, B, _, _, G, _, Q, _ = earlier.rooted
        return Matrices(A, B, self.rooted.C, self.rooted.D, G, self.rooted.H, Q, self.rooted.R)


class Knowledge(NamedTuple):
    """All of a belief that the readings do not move."""

    belief: Belief  # of which the mean, the doubt and the guess are not used
    variances: Float[np.ndarray, " N"]
    units: Units
    name: bytes | None  # None before the first step
    equations_name: bytes
    growing: int = 0  # in how many steps a variance has grown
    diverging: bool = False

    @staticmethod
    def of(belief: Belief, units: Units, *, first: bool) -> "Knowledge":
        variances, equations = Roots.variances(belief.spread), _name_of(belief.equations, units)
        name = None if first else _name(belief, variances) + equations
        return Knowledge(belief, variances, units, name, equations)


class Move(NamedTuple):
    """A step, for any readings."""

    after: Knowledge
    transfer: Float[np.ndarray, "rows _"]  # as in `Gains`, with NaN for a row that does not exist
    innovations: int
    log_density: float
    spreads: tuple[Any, ...]  # x_std, d_std, x_cov and d_cov, as an update has them
    status: Status
    made: Planned


def _name_of(equations: Equations, units: Units) -> bytes:
    return equations.M.tobytes() + equations.explicit.tobytes() + units.s.tobytes()


def _name(belief: Belief, variances: Float[np.ndarray, " N"]) -> bytes:
    """The size of each row of the root, and its direction, without their last bits."""
    sizes = np.sqrt(variances + 1e-300)
    directions = belief.spread / sizes[:, None] + 1.5 * 2**_NOISY_BITS
    rounded = sizes.view(np.int64) >> _NOISY_BITS
    return directions.tobytes() + rounded.tobytes() + (b"1" if belief.complete else b"0")


class Gainbook:
    """The moves of a filter. Its transfers act on (m[k - 1], u[k - 1], u[k], y[k]).

    Under a screen they act on (m[k - 1], push, y[k] - D u[k]) instead.
    """

    def __init__(self, options: Options, screen: Screen, sizes: tuple[int, ...]) -> None:
        self.options, self.screen, self.sizes = options._replace(host=True), screen, sizes
        self.most = max(min(_MOST_ENTRIES, _MOST_NUMBERS // (8 * sum(sizes) ** 2)), 16)
        self.moves: collections.OrderedDict[Hashable, Move] = collections.OrderedDict()
        self.plans: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def __reduce__(self) -> Any:
        return Gainbook, (self.options, self.screen, self.sizes)

    def move(
        self, before: Knowledge, earlier: Stage, now: Stage, observed: bytes, full_cov: bool
    ) -> Move:
        key = before.name, earlier.motion_name, now.sensor_name, observed, full_cov
        if (move := self.moves.get(key)) is None:
            with np.errstate(all="ignore"):
                planned = self._planned(before, earlier, now, observed)
                move = self._move(before, now.after(earlier), *planned, full_cov)
            self._keep(self.moves, key, move)
        return move

    def rehearse(self, start: Knowledge, earlier: Stage, now: Stage) -> None:
        """Work out beforehand what a constant system is likely to need.

        That is the gains until they settle, and the plans for losing one reading, or all.
        """
        l, known = self.sizes[2], start
        complete = np.ones(l, bool).tobytes()
        for _ in range(min(_REHEARSED, self.most // 4)):
            before, known = known, self.move(known, earlier, now, complete, False).after
            earlier = now
            if known.name == before.name:
                break
        for observed in (np.zeros(l, bool), *~np.eye(l, dtype=bool))[: self.most // 16]:
            after = self.move(known, now, now, observed.tobytes(), False).after
            for _ in range(2):
                after = self.move(after, now, now, complete, False).after

    def _keep(self, kept: collections.OrderedDict[Hashable, Any], key: Hashable, what: Any) -> None:
        kept[key] = what
        if len(kept) > self.most:
            kept.popitem(last=False)

    def _planned(
        self, before: Knowledge, earlier: Stage, now: Stage, observed: bytes
    ) -> tuple[Planned, Units, bytes]:
        """The plan, and the units and the name of the equations that it leaves."""
        belief, plain = before.belief, not self.sizes[1] and before.belief.equations.explicit
        units = before.units if plain else now.units()
        key = before.equations_name, bool(belief.complete), observed, units.s.tobytes()
        key += earlier.names.G, now.names.C, now.names.H
        if found := self.plans.get(key) or self.plans.get((key, earlier.names.A)):
            return found
        ratio, seen = units.s / before.units.s, np.frombuffer(observed, bool)
        M, readout, free = (part * (ratio / ratio[:, None]) for part in belief.equations[:3])
        belief = belief._replace(equations=Equations(M, readout, free, belief.equations.explicit))
        regular = None if self.sizes[1] else bool(plain)
        made = beliefs.planned(self.options, units, now.after(earlier), belief, seen, regular)
        if made.plan.stationary:  # or rounding would give them ever new names
            made = made._replace(plan=made.plan._replace(equations=belief.equations))
        found = made, units, _name_of(made.plan.equations, units)
        self._keep(self.plans, key if made.plan.regular else (key, earlier.names.A), found)
        return found

    def _move(
        self,
        before: Knowledge,
        step: Matrices,
        made: Planned,
        units: Units,
        equations_name: bytes,
        full_cov: bool,
    ) -> Move:
        options = self.options._replace(full_cov=True) if full_cov else self.options
        n, _, l, _ = self.sizes
        if self.screen.needed:
            step = step._replace(B=np.eye(n), D=np.empty((l, 0)))
        spread, gains = filters.update(options, step, made.plan, before.belief.spread)
        belief = Belief(None, spread, made.plan.equations, made.complete)
        variances, transfer, count = Roots.variances(spread), gains.transfer, int(gains.innovations)
        name = _name(belief, variances) + equations_name
        after = _watched(
            before, Knowledge(belief, variances, units, name, equations_name), transfer
        )
        transfer[count:l], spreads = np.nan, (None,) * 4
        if options.filters:
            x, d = gains.extra
            if before.name is None:
                d = d._replace(undetermined=d.undetermined | True)
            rows = transfer[l + len(spread) :]
            of_x, of_d = rows[: len(x.variances)], rows[len(x.variances) :]
            covariances = (_covariance(x), _covariance(d)) if full_cov else (None, None)
            spreads = _std(x, of_x), _std(d, of_d), *covariances
        status = Status(int(made.status)) if made.status else _STATUS[after.diverging]
        return Move(after, transfer, count, float(gains.log_density), spreads, status, made)

    def screened(
        self,
        move: Move,
        before: Knowledge,
        belief: Belief,
        earlier: Stage,
        now: Stage,
        push: Float[np.ndarray, " n"],
        y: Float[np.ndarray, " l"],
    ) -> "Passed":
        """The move under the screen. Of `belief` only the mean, the doubt and the guess count."""
        (n, p, l, _), step, full_cov = self.sizes, now.after(earlier), move.spreads[2] is not None
        shift = np.zeros(n)
        if belief.guess is not None and before.name is not None:
            shift = unwrapping.recentring(now.periodic, belief.guess)
        push, white, count = push + shift, np.zeros((l, 1 + l)), move.innovations
        known = np.concatenate([belief.mean, push])
        white[:count, 0] = move.transfer[:count, :-l] @ known
        white[:count, 1:] = move.transfer[:count, -l:]
        seen = screening.screened(self.options, self.screen, step, white, belief, push, y)
        if seen.extra.any():
            wider, same = outliers.discounted(self.options, step, seen.extra), move.after
            move = self._move(before, wider, move.made, same.units, same.equations_name, full_cov)
        rows = move.transfer @ np.concatenate([known, np.where(np.isnan(y), 0, seen.y)])
        after = Belief(rows[l : l + n + p], *move.after.belief[1:4])
        after = screening.after_update(move.after.units, step, belief, push, seen, after)
        return Passed(move, rows, after, seen, shift)


class Passed(NamedTuple):
    move: Move
    rows: Float[np.ndarray, " rows"]
    belief: Belief
    seen: Screened
    shift: Float[np.ndarray, " n"]  # whole turns that were added to the push


def _std(of: Uncertainty, rows: Float[np.ndarray, "size _"]) -> Float[np.ndarray, " size"]:
    """It also blanks the `rows` that give undetermined entries."""
    std = np.sqrt(of.variances)
    if np.count_nonzero(of.undetermined):
        std[of.undetermined], rows[of.undetermined] = np.inf, np.nan
    std.setflags(write=False)
    return std


def _covariance(of: Uncertainty) -> Any:
    return Moments(of.variances, *of).signal().cov  # a read-only view


def _watched(before: Knowledge, after: Knowledge, transfer: Any) -> Knowledge:
    """With whether it diverges. That takes longer than a step, so it is only asked now and then."""
    belief, growth = after.belief, after.variances - before.variances
    steady = before.belief.complete and belief.complete and belief.equations.explicit
    grew = steady and np.count_nonzero(growth > unchanged_below(growth.dtype) * after.variances)
    growing, diverging = before.growing + bool(grew), False
    if not math.isfinite(sum(after.variances.tolist())):
        diverging = True
    elif grew and (before.diverging or growing in _EARLY or growing % _SELDOM == 0):
        diverging = bool(checks.grows_unseen(transfer, after.units, belief.spread, growth))
    return Knowledge(*after[:5], growing, diverging)

"""The linear filter one sample at a time in NumPy, with each set of gains worked out only once.

Gains depend on the covariance, the system and the gaps, and not on the readings. So they are kept
under a name made of those three. A covariance that has settled names itself again, and so does one
that comes round with a slow sensor, or that recovers from a gap as it did from the last.
"""

import collections
import functools
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core import checks, filters
from jaxuise.core.algebra import Roots
from jaxuise.core.decomposition import Equations
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.results import Uncertainty
from jaxuise.core.status import Status
from jaxuise.core.units import Units
from jaxuise.engine import beliefs, outliers, screening, unwrapping
from jaxuise.engine.beliefs import Belief, Moments, Planned
from jaxuise.engine.screening import Screen, Screened

_BITS = 42  # in which two square roots agree if they have one name
_MOST_ENTRIES, _MOST_NUMBERS = 4096, 2**22  # that are remembered, of gains and of plans
_GROWING = 8  # steps for which a variance grows before divergence is looked for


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
    units: Units
    name: Hashable | None  # None before the first step
    equations_name: bytes
    growing: int = 0  # for how many steps a variance has grown
    diverging: bool = False

    @staticmethod
    def of(belief: Belief, units: Units, *, first: bool) -> "Knowledge":
        name = _name_of(belief.equations, units)
        return Knowledge(belief, units, None if first else _name(belief, name), name)


class Move(NamedTuple):
    """A step, for any readings."""

    after: Knowledge
    transfer: Float[np.ndarray, "rows _"]  # as in `Gains`, with NaN for a row that does not exist
    innovations: int
    log_density: float
    std: Any  # a filter's, of x[k] and then d[k - 1]
    covariances: Any  # of each of the two, with `full_cov`
    status: Status
    made: Planned


def _name_of(equations: Equations, units: Units) -> bytes:
    return equations.M.tobytes() + equations.explicit.tobytes() + units.s.tobytes()


def _name(belief: Belief, equations: bytes) -> bytes:
    """Each row of the root is rounded beside its own size, so that units do not matter."""
    exponents = np.frexp(abs(belief.spread).max(1, keepdims=True))[1]
    digits = np.rint(np.ldexp(belief.spread, _BITS - exponents)) + 0.0  # which clears -0
    return digits.tobytes() + exponents.tobytes() + equations + belief.complete.tobytes()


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
            if before.name is not None:
                self._keep(self.moves, key, move)
        return move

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
        rescaled = (part * (ratio / ratio[:, None]) for part in belief.equations[:3])
        belief = belief._replace(equations=Equations(*rescaled, belief.equations.explicit))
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
        growing, diverging = _watched(before, belief, units, gains.transfer)
        name = _name(belief, equations_name)
        after = Knowledge(belief, units, name, equations_name, growing, diverging)
        transfer, count, std, covariances = gains.transfer, int(gains.innovations), None, None
        transfer[count:l] = np.nan
        if options.filters:
            x, d = gains.extra
            if before.name is None:
                d = d._replace(undetermined=d.undetermined | True)
            std = np.sqrt(np.concatenate([x.variances, d.variances]))
            undetermined = np.concatenate([x.undetermined, d.undetermined])
            std[undetermined], transfer[l + len(spread) :][undetermined] = np.inf, np.nan
            covariances = (_covariance(x), _covariance(d)) if full_cov else None
        status = Status(max(int(made.status), Status.DIVERGING * diverging))
        return Move(
            after, transfer, count, float(gains.log_density), std, covariances, status, made
        )

    def screened(
        self,
        before: Knowledge,
        belief: Belief,
        earlier: Stage,
        now: Stage,
        push: Float[np.ndarray, " n"],
        y: Float[np.ndarray, " l"],
        full_cov: bool,
    ) -> "Passed":
        """One step under the screen. Of `belief` only the mean, the doubt and the guess count."""
        (n, p, l, _), observed, step = self.sizes, ~np.isnan(y), now.after(earlier)
        move, shift = self.move(before, earlier, now, observed.tobytes(), full_cov), np.zeros(n)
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
        rows = move.transfer @ np.concatenate([known, np.where(observed, seen.y, 0)])
        after = Belief(rows[l : l + n + p], *move.after.belief[1:4])
        after = screening.after_update(move.after.units, step, belief, push, seen, after)
        return Passed(move, rows, after, seen, shift)


class Passed(NamedTuple):
    move: Move
    rows: Float[np.ndarray, " rows"]
    belief: Belief
    seen: Screened
    shift: Float[np.ndarray, " n"]  # whole turns that were added to the push


def _covariance(of: Uncertainty) -> Any:
    return Moments(of.variances, *of).signal().cov


def _watched(before: Knowledge, after: Belief, units: Units, transfer: Any) -> tuple[int, bool]:
    """For how long a variance has grown, and whether it diverges, which is asked ever less."""
    variances = Roots.variances(after.spread)
    if not variances.sum() < np.inf:
        return 0, True
    growth = variances - Roots.variances(before.belief.spread)
    steady = before.belief.complete and after.complete and after.equations.explicit
    if not (steady and checks.grew(after.spread, growth).any()):
        return 0, False
    growing = before.growing + 1
    if before.diverging or (growing >= _GROWING and growing.bit_count() == 1):
        return growing, bool(checks.grows_unseen(transfer, units, after.spread, growth))
    return growing, False

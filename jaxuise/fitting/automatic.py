"""Choose a prior for each input, from the record alone.

Candidates are compared by their evidence. But a model is never exact, and the likelihood rewards
whatever imitates its errors: noise that takes the input's place, a prior that takes the noise's,
heavy tails that explain a sensor's glitches. So the given noise and the random walk are kept until
the record speaks plainly against them. docs/measured.md gives the rules.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.optimize
from scipy.special import voigt_profile

from jaxuise.analysis.diagnostics import whiteness
from jaxuise.core.results import Pulls
from jaxuise.core.tails import left_out
from jaxuise.core.units import natural_units
from jaxuise.estimators.offline import smooth
from jaxuise.fitting import sizes
from jaxuise.fitting.anchoring import Noise, variances
from jaxuise.fitting.objective import Records
from jaxuise.fitting.result import Candidate
from jaxuise.fitting.sizes import Sweep
from jaxuise.model import validation
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.priors import Jumps, Matern, Prior, RandomWalk, Sparse, White
from jaxuise.model.system import System

_DECISIVE = 5.0  # in the log-evidence: odds of 150 to 1
_WORTHWHILE = 0.02  # the same for each reading: predictions that are 2% closer
_FALSE_ALARM = 1e-3
_COUNTERPARTS: dict[type, type] = {Sparse: White, Jumps: RandomWalk}


class _Trial(NamedTuple):
    system: System
    found: Sweep
    evidence: float


@dataclasses.dataclass
class _Bench:
    """Fits one set of priors after another to the same records."""

    records: Records
    noise: Callable[[System, Sweep], System]
    free: Sequence[int]  # the inputs whose priors may be fitted
    tick: Callable[[str], Any]
    levels: dict[int, float] = dataclasses.field(default_factory=dict)

    @property
    def steps(self) -> int:
        return int(np.isfinite(self.records.y).any(-1).sum())

    def fitted(self, system: System, inflation: Any = None) -> _Trial:
        simple = [i for i in self.free if not isinstance(system.priors[i], Matern)]
        system, found = sizes.learnt(system, self.records, simple, inflation, self.noise)
        return _Trial(system, found, self._evidence(system, found))

    def tried(self, start: _Trial, i: int, prior: Prior) -> _Trial:
        self.tick(f"{start.system.inputs[i]}: {type(prior).__name__}")
        system = start.system.with_priors({i: in_numpy(prior)})
        if not isinstance(prior, Matern):
            return self.fitted(system)
        trial = start._replace(system=system)
        for _ in range(3):  # in turn with the rest, which seldom moves
            inflation = trial.found.of_tails(trial.found.inflation)
            system, reached = self._with_best_matern(trial.system, i, inflation)
            if (trial := self.fitted(system, inflation)).found.bound < reached + 1:
                break
        return trial

    def at_best_scale(self, trial: _Trial, i: int) -> _Trial:
        """The bound overrates a scale that the record hardly sees, which costs it evidence."""
        found, entry = trial.found, trial.found.layout.inputs[i]
        seen = found.predicted[..., entry] > 1e-9
        pulls = Pulls(*(part[..., entry][seen] for part in found.pulls))
        value, variance = left_out(found.inflation[..., entry][seen], pulls)
        scales = 2.0 ** -np.arange(10)
        with np.errstate(divide="ignore"):
            evidence = np.log(voigt_profile(value, np.sqrt(variance), scales[:, None])).sum(1)
        if evidence.max() < evidence[0] + 1:
            return trial
        prior = sizes.resized(trial.system.priors[i], float(scales[evidence.argmax()]) ** 2)
        held = dataclasses.replace(self, free=[j for j in self.free if j != i])
        other = held.fitted(trial.system.with_priors({i: prior}))
        other = other._replace(evidence=self._evidence(other.system, other.found))
        return max(trial, other, key=lambda each: each.evidence)

    def _with_best_matern(self, system: System, i: int, inflation: Any) -> tuple[System, float]:
        start, structure = jax.tree.flatten(system.priors[i])

        def at(z: np.ndarray) -> System:  # the size and the roughness, which is what a record shows
            return system.with_priors(
                {i: structure.unflatten(start * np.exp([z[0], z[1] + z[0] / 1.5]))}
            )

        def loss(z: np.ndarray) -> float:
            return np.nan_to_num(-sizes.sweep(at(z), self.records, inflation).bound, nan=np.inf)

        options = {"initial_tr_radius": 1, "final_tr_radius": 0.02, "maxfev": 60}
        best = scipy.optimize.minimize(
            loss, [0, 0], method="COBYQA", bounds=[(-9, 9)] * 2, options=options
        )
        return at(best.x), -best.fun

    def _evidence(self, system: System, found: Sweep) -> float:
        """The log-density of the record, with no flat direction that another candidate lacks.

        The variational bound loses up to 0.42 for each Cauchy noise that the record hardly sees. So
        each is integrated exactly instead, against what all the rest say of it.
        """
        inflation = found.of_tails(found.inflation)
        found = sizes.sweep(system, self.records, inflation, self.levels)
        pulls = Pulls(*map(found.of_tails, found.pulls))
        with np.errstate(all="ignore"):
            value, variance = left_out(inflation, pulls)
            exact = np.log(voigt_profile(value, np.sqrt(variance), 1))
            exact += (np.log(2 * np.pi / pulls.information) + value * pulls.pull) / 2
        exact = np.where(inflation * pulls.information > 1e-9, exact, 0)
        # Noises that each could explain the same misfit must not all be credited with it.
        cauchy = found.of_tails(found.present) & found.tails.of_input
        gains = np.minimum(exact - found.tails.penalty(inflation), 1)[cauchy]
        total = found.bound + min(gains.sum(), 0.42 * gains.size)
        parameters = len(jax.tree.leaves([system.priors[i] for i in self.free]))
        return float(np.nan_to_num(total, nan=-np.inf)) - parameters * math.log(self.steps) / 2


def _spent(trial: _Trial, i: int) -> float:
    """How many numbers the estimate of this input takes from the record."""
    found, entry = trial.found, trial.found.layout.inputs[i]
    if not isinstance(trial.system.priors[i], Matern):
        return found.predicted[..., entry].sum()
    own = slice(entry, entry + 2)
    deviations = np.sqrt(np.diagonal(Q := found.Q[..., own, own], 0, -2, -1))
    pull = found.pulls.pull[..., own]
    return np.einsum(
        "...i,...ij,...j", pull, Q / deviations[..., None] / deviations[..., None, :], pull
    ).sum()


def _gaussian(bench: _Bench, trials: dict[type, _Trial], why: dict[type, str]) -> type:
    """The random walk, unless another is clearly better."""
    best = White if trials[White].evidence > trials[RandomWalk].evidence + _DECISIVE else RandomWalk
    lead = trials[Matern].evidence - trials[best].evidence
    if lead > max(_DECISIVE, _WORTHWHILE * np.isfinite(bench.records.y).sum()):
        return Matern
    why[Matern] = "gains too little for the narrower band that it would claim"
    return best


def _eventful(bench: _Bench, trials: dict[type, _Trial], why: dict[type, str]) -> list[type]:
    """The heavy-tailed priors that lead every Gaussian one, or far outdo their own counterpart."""
    enough, found = np.clip(_WORTHWHILE * bench.steps, _DECISIVE, 4 * _DECISIVE), []
    rival = max(trials[kind].evidence for kind in (RandomWalk, White, Matern))
    for kind, counterpart in _COUNTERPARTS.items():
        if trials[kind].evidence > min(rival + enough, trials[counterpart].evidence + 5 * enough):
            found.append(kind)
        else:
            why[kind] = "finds no events that stand out clearly"
    return found


def _contest(bench: _Bench, walk: _Trial, i: int) -> tuple[_Trial, list[Candidate]]:
    """The winner for one input, which in `walk` is a random walk, and what became of each."""
    system, size = walk.system, math.sqrt(bench.levels[i])
    steps = np.clip(3 * size / sizes.size(system.priors[i]), 1, bench.steps) ** 0.75
    timescale = steps * np.median(1.0 if system.dt is None else system.dt)
    trials: dict[type, _Trial] = {RandomWalk: walk}
    trials[White] = bench.tried(walk, i, White(size))
    trials[Matern] = bench.tried(walk, i, Matern(size, timescale))
    for kind, counterpart in _COUNTERPARTS.items():
        start = trials[counterpart]
        trials[kind] = bench.tried(
            start, i, kind(max(sizes.size(start.system.priors[i]), 1e-6 * size))
        )

    # An input can imitate any error of the model if it is given numbers enough. So where there are
    # events, the thriftiest account of the record wins, by Schwarz's criterion.
    why: dict[type, str] = {}
    finalists = [_gaussian(bench, trials, why), *_eventful(bench, trials, why)]
    fitted = dict(trials)
    if Sparse in finalists and Jumps in finalists:  # a pair of jumps must not pass for a blow
        trials[Sparse] = bench.at_best_scale(trials[Sparse], i)
    spent, price = {kind: _spent(trials[kind], i) for kind in finalists}, math.log(bench.steps) / 2
    winner = max(finalists, key=lambda kind: trials[kind].evidence - price * spent[kind])
    ranked = sorted(trials, key=lambda kind: -trials[kind].evidence)
    why = {kind: f"needs {count:.0f} numbers for that gain" for kind, count in spent.items()} | why
    why |= dict.fromkeys(ranked[ranked.index(winner) :], "explains the record less well")
    why[winner] = "nothing else is clearly better"
    if winner is ranked[0] or winner in _COUNTERPARTS:
        how = "best" if winner is ranked[0] else f"with only {spent[winner]:.0f} numbers"
        why[winner] = f"explains the record {how}"
    return fitted[winner], [
        Candidate(
            system.inputs[i],
            _on_device(trials[kind].system.priors[i]),
            trials[kind].evidence,
            kind is winner,
            why.get(kind, "is no clear gain"),
        )
        for kind in ranked
    ]


def _on_device(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: validation.on_device(np.asarray(leaf)), tree)


def _walks(system: System, records: Records, inputs: Sequence[int]) -> System:
    """Wide enough to follow the record. MacKay's update comes down from there in a few passes."""
    units = natural_units(augment(system.with_priors(dict.fromkeys(range(system.p)))).matrices)
    readings = np.ma.masked_invalid(records.y.reshape(-1, system.l))
    moves = np.maximum(readings.std(0).filled(0), np.sqrt(variances(system.R))) / units.y
    dt = np.asarray(system.dt)
    per = float(np.median(dt)) if dt.ndim else None
    unit = in_numpy(RandomWalk(1, per=per))
    spans = units.s[system.n :] * moves.max()
    return system.with_priors({i: sizes.resized(unit, spans[i] ** 2) for i in inputs})


def choose(
    system: System,
    records: Records,
    free: Sequence[int],
    movable: tuple[bool, bool],
    tick: Callable[[str], Any],
) -> tuple[System, list[Candidate], list[str]]:
    """The system with a prior on each input, the candidates, and remarks for the report.

    `free` lists the inputs whose own priors may be fitted, and `movable` is for Q and for R.
    """
    given, bare = in_numpy(system), [i for i, prior in enumerate(system.priors) if prior is None]
    noise = stated = Noise(given, *movable)
    if stated.Q_may_move and system.l > len(bare) and np.any(given.Q):
        # What no input can imitate is the only evidence on which Q may rise.
        given = noise.anchored(
            sizes.learnt(given, records, [], None, noise.all_raised)[0], True
        ).given
        noise = noise._replace(given=given)
    bench = _Bench(
        records,
        noise.raised,
        sorted({*bare, *(i for i in free if system.priors[i] is not None)}),
        tick,
    )
    tick("RandomWalk")
    best = bench.fitted(_walks(given, records, bare))
    if (falling := noise.too_large(best.found)).any():
        lowering = dataclasses.replace(bench, noise=functools.partial(noise.lowered, falling))
        best = lowering.fitted(_walks(best.system, records, bare))
        bench.noise = noise.anchored(best.system, False).raised
    if bare:
        best = best if given.outliers else bench.fitted(best.system.with_outliers())
        plain = _on_device(best.system)._with(_bounds=(), _dt=system._dt)
        d = np.asarray(smooth(plain, records.y, records.u, x0=records.x0, P0=records.P0).d, float)
        squares = np.ma.masked_invalid(d.reshape(-1, system.p) ** 2).mean(0).filled(0)
        steps = (sizes.size(best.system.priors[i]) for i in bare)
        bench.levels = {i: max(squares[i], step**2) for i, step in zip(bare, steps, strict=True)}
        best = best._replace(evidence=bench._evidence(*best[:2]))
    candidates, remarks = [], []
    for i in bare:
        best, compared = _contest(bench, best, i)
        candidates += compared
    if best.system.outliers != given.outliers:
        tick("outliers")
        plain = bench.fitted(best.system._with(outliers=()))
        if (gain := best.evidence - plain.evidence) > _DECISIVE:
            remarks.append(f"Outliers are discounted, which adds {gain:.0f} to the log-evidence.")
        else:
            best = plain
    p = whiteness(best.found.innovation)[1]
    if (p < _FALSE_ALARM / p.size).any():
        remarks.append(
            "The innovations are not white, so the model has errors that the band may leave out."
        )

    names = ["Q", *(validation.entry("R", (i, i)) for i in range(system.l))]
    moved = [
        f"{name} times {factor:.3g}"
        for name, factor in zip(names, stated.factors(best.system), strict=True)
        if abs(factor - 1) > 0.005
    ]
    said = f"The record demanded {', '.join(moved)}." if moved else "Q and R are kept as given."
    Q, R, priors = _on_device((best.system.Q, best.system.R, best.system.priors))
    return (
        system._with(Q=Q, R=R, priors=priors, outliers=best.system.outliers),
        candidates,
        [said, *remarks],
    )

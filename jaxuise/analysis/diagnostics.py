"""Whether an estimate's record behaves as its model says, and whether a fault is present."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from jaxuise.core.angles import wrapped
from jaxuise.core.precision import singular_below
from jaxuise.errors import DataError, JaxuiseError
from jaxuise.estimators import records
from jaxuise.estimators.estimate import Estimate
from jaxuise.model import rows
from jaxuise.model.labels import Axis
from jaxuise.model.validation import is_traced
from jaxuise.plot.diagnostics import draw

_LAGS = 20


class ChiSquare(NamedTuple):
    """A statistic for each step that is chi-square if the model is right. NaN where `dof` is 0."""

    value: Float[np.ndarray, "*batch T"]
    dof: Int[np.ndarray, "*batch T"]
    low: Float[np.ndarray, "*batch T"]
    high: Float[np.ndarray, "*batch T"]

    @property
    def ratio(self) -> Float[np.ndarray, "*batch"]:
        """Its mean, over the mean that it should have."""
        return _divided(np.nansum(self.value, -1), self.dof.sum(-1))

    @property
    def outside(self) -> Float[np.ndarray, "*batch"]:
        """The share of the steps that are beyond a bound."""
        beyond = (self.value < self.low) | (self.value > self.high)
        return _divided(beyond.sum(-1), (self.dof > 0).sum(-1))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnostics:
    """The tests of an estimate, for each run. A p-value is NaN if there is nothing to test.

    Attributes:
        nis: The normalised innovation squared, with its two-sided bounds.
        size_p: The two-sided p-value of its sum: small if the noise levels are wrong.
        tails_p: A p-value that is small if too many steps are out of bounds, or one is wild.
        autocorrelation: Of each innovation, at lags from 1 up.
        whiteness_p: The p-value of Ljung and Box's test on all auto- and cross-correlations.
        x_nees, d_nees: The normalised estimation error squared, or None without the truth.
        fault_score: Each input's estimate in its standard deviations.
        faults: Where that is beyond `fault_threshold`, in either direction.
    """

    false_alarm: float
    nis: ChiSquare
    size_p: Float[np.ndarray, "*batch"]
    autocorrelation: Float[np.ndarray, "*batch lags innovations"]
    whiteness_p: Float[np.ndarray, "*batch"]
    x_nees: ChiSquare | None
    d_nees: ChiSquare | None
    fault_score: Float[np.ndarray, "*batch T p"]
    fault_threshold: float
    faults: Bool[np.ndarray, "*batch T p"]
    _estimate: Estimate
    tails_p: Float[np.ndarray, "*batch"]

    @property
    def ok(self) -> Bool[np.ndarray, "*batch"]:
        """Whether the innovations pass all three tests. False if there are none to test."""
        return np.min([self.size_p, self.tails_p, self.whiteness_p], 0) >= self.false_alarm

    def plot(self, *, axes: Any = None) -> Any:
        """Draw one run's NIS, NEES, fault scores and autocorrelation. Returns the axes."""
        estimate = self._estimate
        if estimate.x.ndim != 2:
            raise DataError(
                f"These are the tests of a batch of shape {estimate.x.shape[:-2]}, and a picture "
                "holds one run. Estimate the run that you want on its own."
            )
        tests = {"NIS": self.nis, "NEES of x": self.x_nees, "NEES of d": self.d_nees}
        # Gaps give each innovation and each lag a standard deviation of its own.
        seen = np.isfinite(np.asarray(estimate.innovation))
        lags = range(1, len(self.autocorrelation) + 1)
        pairs = np.array([(seen[lag:] & seen[:-lag]).sum(0) for lag in lags])
        return draw(
            estimate._index(),
            {name: (test.value, test.low, test.high) for name, test in tests.items() if test},
            dict(zip(estimate.inputs, self.fault_score.T, strict=True)),
            self.autocorrelation * np.sqrt(pairs),
            threshold=self.fault_threshold,
            false_alarm=self.false_alarm,
            axes=axes,
        )

    def __repr__(self) -> str:
        lines = [("Innovations", self._innovations()), *self._tails(), *self._whiteness()]
        if (outliers := self._estimate.outliers) is not None:
            lines.append(("Outliers", f"{np.sum(outliers):,} readings discounted, and not tested"))
        for signal, nees in (("x", self.x_nees), ("d", self.d_nees)):
            if nees is not None and nees.dof.any():
                lines.append((f"NEES of {signal}", f"{_mean(nees)}, {_outside(nees)}"))
        for i, name in enumerate(self._estimate.inputs):
            tested = np.count_nonzero(~np.isnan(self.fault_score[..., i]))
            lines.append((name, f"not zero at {self.faults[..., i].sum():,} of {tested:,} steps"))
        width = max(len(name) for name, _ in lines)
        runs = f"{self.size_p.size} runs, " * bool(self.size_p.ndim)
        head = f"Diagnostics({runs}false_alarm={self.false_alarm:g})"
        return "\n".join([head, *(f"  {name:{width}}  {text}" for name, text in lines)])

    def _innovations(self) -> str:
        if not self.nis.dof.any():
            return "none: the inputs explain every output, so the model cannot be tested"
        size = "large" if np.nanmean(self.nis.ratio) > 1 else "small"
        remedy = f"too {size} for this Q and R. Try fit."
        return f"{_mean(self.nis)}; {self._verdict(self.size_p, remedy)}"

    def _tails(self) -> list[tuple[str, str]]:
        if not self.nis.dof.any():
            return []
        nis, remedy = self.nis, "too many."
        if not self.tails_p.ndim and 2 * _wildest(nis) < self.false_alarm:
            step = np.nanargmax(nis.value / nis.high)
            remedy = f"step {step} is wild, with a NIS of {nis.value[step]:.3g}."
        if not np.any(self.size_p < self.false_alarm):  # which would explain it
            remedy += " For bad readings try with_outliers, and for a sudden input Sparse or Jumps."
        return [("Tails", f"{_outside(nis)}; {self._verdict(self.tails_p, remedy)}")]

    def _whiteness(self) -> list[tuple[str, str]]:
        remedy = "correlated. The dynamics, or the balance of Q and R, may be wrong."
        tested = not np.isnan(self.whiteness_p).all()
        return [("Whiteness", self._verdict(self.whiteness_p, remedy))] * tested

    def _verdict(self, p: np.ndarray, remedy: str) -> str:
        if p.ndim:
            return f"{np.count_nonzero(p < self.false_alarm)} of {p.size} runs fail"
        return f"p = {p:.2g}, {remedy if p < self.false_alarm else 'ok'}"


def diagnose(
    estimate: Estimate,
    *,
    x: Any = None,
    d: Any = None,
    false_alarm: float = 0.01,
    lags: int | None = None,
) -> Diagnostics:
    """Test an estimate's innovations for size, tails and whiteness, and each input for being zero.

    Args:
        x, d: The true states and inputs, with NaN where they are not known. They give the NEES,
            which for several signals needs an estimate made with `full_cov=True`.
        false_alarm: How often each test fails when nothing is wrong: for a bound or a fault at each
            step, and for a p-value in each run. An input with a prior raises fewer alarms.
        lags: How many the whiteness test takes. By default 20, or a fifth of a short record.
    """
    if not isinstance(estimate, Estimate):
        raise JaxuiseError(
            f"diagnose takes what ulise, plise or smooth returns, not a {type(estimate).__name__}."
        )
    if is_traced(estimate, x, d):
        raise JaxuiseError("diagnose cannot run under jit, vmap or grad. Pass it the whole batch.")
    if not np.all(estimate.ok):
        raise JaxuiseError(f"This estimate has failed, so it cannot be tested. {estimate.message}")
    if not (isinstance(false_alarm, numbers.Real) and 0 < false_alarm < 1):
        raise JaxuiseError(f"false_alarm is {false_alarm!r}. Give a share between 0 and 1.")
    innovation = np.asarray(estimate.innovation, np.float64)
    if estimate.outliers is not None:  # the model expects these, and has set them aside
        innovation = np.where(np.any(estimate.outliers, -1, keepdims=True), np.nan, innovation)
    steps = innovation.shape[-2]
    whole = isinstance(lags, numbers.Integral) and not isinstance(lags, bool)
    if lags is not None and not (whole and 0 < lags < steps):
        raise JaxuiseError(f"lags is {lags!r}. Give a whole number from 1 to {steps - 1}.")

    nis = _chi_square(np.nansum(innovation**2, -1), np.isfinite(innovation).sum(-1), false_alarm)
    total, dof = np.nansum(nis.value, -1), _count(nis.dof.sum(-1))
    size_p = 2 * np.minimum(special.chdtr(dof, total), special.chdtrc(dof, total))
    autocorrelation, whiteness_p = whiteness(innovation, lags)
    with np.errstate(all="ignore"):
        score = np.asarray(estimate.d, np.float64) / _aligned(estimate.d_std, estimate.d, 2)
    threshold = float(-special.ndtri(false_alarm / 2))
    return Diagnostics(
        false_alarm=float(false_alarm),
        nis=nis,
        size_p=size_p,
        autocorrelation=autocorrelation,
        whiteness_p=whiteness_p,
        x_nees=None if x is None else _nees(estimate, "x", x, false_alarm),
        d_nees=None if d is None else _nees(estimate, "d", d, false_alarm),
        fault_score=score,
        fault_threshold=threshold,
        faults=np.abs(score) > threshold,
        _estimate=estimate,
        tails_p=np.minimum(2 * np.minimum(_too_many(nis, false_alarm), _wildest(nis)), 1),
    )


def _count(count: np.ndarray) -> np.ndarray:
    return np.where(count > 0, count, np.nan)


def _divided(total: np.ndarray, count: np.ndarray) -> np.ndarray:
    return total / _count(count)


def _aligned(array: Any, value: Any, rank: int) -> np.ndarray:
    """A deviation or covariance with every batch axis of `value`. `vmap` adds only the first."""
    array = np.asarray(array, np.float64)
    shared = np.ndim(value) - 2 - (array.ndim - rank)
    return np.expand_dims(array, tuple(array.ndim - rank + np.arange(shared)))


def _mean(test: ChiSquare) -> str:
    return f"{ChiSquare(*map(np.ravel, test)).ratio:.3g} times the expected mean"


def _outside(test: ChiSquare) -> str:
    return f"{ChiSquare(*map(np.ravel, test)).outside:.1%} of steps out of bounds"


def _too_many(nis: ChiSquare, false_alarm: float) -> np.ndarray:
    """The chance of at least this many steps out of bounds, which is binomial."""
    steps = (nis.dof > 0).sum(-1)
    beyond = ((nis.value < nis.low) | (nis.value > nis.high)).sum(-1)
    return np.where(steps > 0, special.bdtrc(beyond - 1, steps, false_alarm), np.nan)


def _wildest(nis: ChiSquare) -> np.ndarray:
    """The chance that some step is at least as far above its mean as the farthest one."""
    least = np.fmin.reduce(special.chdtrc(_count(nis.dof), nis.value), -1)
    return -special.expm1((nis.dof > 0).sum(-1) * special.log1p(-least))


def _chi_square(value: np.ndarray, dof: np.ndarray, false_alarm: float) -> ChiSquare:
    counts = _count(np.arange(dof.max(initial=0) + 1))
    low, high = (special.chdtri(counts, p)[dof] for p in (1 - false_alarm / 2, false_alarm / 2))
    return ChiSquare(np.where(dof > 0, value, np.nan), dof, low, high)


def whiteness(innovation: np.ndarray, lags: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each innovation is scaled to its own size, but keeps its mean: a bias is a failure too."""
    lags = int(lags or min(_LAGS, max(innovation.shape[-2] // 5, 1)))
    seen = np.isfinite(innovation).astype(np.float64)
    counts = seen.sum(-2, keepdims=True)
    spread = np.sqrt(_divided(np.nansum(innovation**2, -2, keepdims=True), counts))
    scaled = np.nan_to_num(_divided(innovation, spread))
    # Ljung and Box's correction for the spread's having come from the same record.
    short = np.where(np.eye(seen.shape[-1]), 1 + 2 / _count(counts), 1)
    correlations, statistic, dof = [], 0, 0
    for lag in range(1, lags + 1):
        sums, pairs = (part[..., lag:, :].mT @ part[..., :-lag, :] for part in (scaled, seen))
        statistic += np.nansum(_divided(sums**2, pairs) * short, (-2, -1))
        dof += (pairs > 0).sum((-2, -1))
        correlations.append(np.diagonal(_divided(sums, pairs), axis1=-2, axis2=-1))
    # Many lags of a short record overlap, which widens the statistic's spread by about this much.
    series, steps = _count((counts > 0).sum((-2, -1))), _count(seen.any(-1).sum(-1))
    wider = 1 + (1 + 1 / series) * max(lags - 2, 0) / steps
    p = special.chdtrc(_count(np.asarray(dof)) / wider, statistic / wider)
    return np.stack(correlations, -2), p


def _nees(estimate: Estimate, signal: str, truth: Any, false_alarm: float) -> ChiSquare:
    """Over the entries that are both known and determined. What is exact counts for nothing."""
    role = "states" if signal == "x" else "inputs"
    value, cov = np.asarray(getattr(estimate, signal)), getattr(estimate, f"{signal}_cov")
    truth, index = records.record(signal, truth, Axis(role, getattr(estimate, role)))
    truth = np.asarray(rows.aligned(signal, truth, index, "y", estimate._labels.index))
    if truth.shape not in (value.shape, value.shape[-2:]):
        raise DataError(
            f"The true {signal} has shape {truth.shape}, but the estimate has {value.shape}."
        )
    std = _aligned(getattr(estimate, f"{signal}_std"), value, 2)
    std = np.where(np.isfinite(std) & (std > 0), std, np.nan)
    known = np.isfinite(truth) & np.isfinite(std)
    error = value - truth
    if signal == "x":
        error = wrapped(error, np.isin(estimate.states, estimate._angles))
    error = np.where(known, error / std, 0)
    if known.sum(-1).max() <= 1:
        dof = np.broadcast_to(known, error.shape).sum(-1)
        return _chi_square((error**2).sum(-1), dof, false_alarm)
    if cov is None:
        raise JaxuiseError(
            f"The NEES of several {records.KINDS[role]}s needs their covariance. "
            "Estimate with full_cov=True."
        )
    if (known == (first := known[(slice(1),) * (known.ndim - 2)])).all():
        known = first  # so that runs which share their covariances share the work
    correlation = _aligned(cov, value, 3) / (std[..., None] * std[..., None, :])
    correlation = np.where(known[..., None] & known[..., None, :], correlation, 0)
    variances, directions = np.linalg.eigh(correlation)
    counted = variances > 100 * singular_below(value.dtype)
    squares = (error[..., None, :] @ directions)[..., 0, :] ** 2 / np.where(
        counted, variances, np.inf
    )
    return _chi_square(squares.sum(-1), np.broadcast_to(counted, error.shape).sum(-1), false_alarm)

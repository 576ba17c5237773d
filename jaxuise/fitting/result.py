"""What `fit` returns."""

import dataclasses
import textwrap
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxuise.fitting.coordinates import Flags, Vector
from jaxuise.fitting.search import Path
from jaxuise.plot.fit import Quantities, draw

_LISTED = 24  # rows in a repr


class Combination(NamedTuple):
    """A weighted sum that the record determines, of quantities that it does not."""

    weights: dict[str, float]
    value: float
    std_error: float

    def __repr__(self) -> str:
        terms = (
            f"{'-' if weight < 0 else '+'} {f'{abs(weight):.3g} '.removeprefix('1 ')}{name}"
            for name, weight in self.weights.items()
        )
        return f"{' '.join(terms).removeprefix('+ ')} = {_measured(self.value, self.std_error)}"


class Candidate(NamedTuple):
    """A prior that was tried. Only candidates for the same input have comparable evidence."""

    input: str
    prior: Any
    log_evidence: float
    chosen: bool
    reason: str


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted system, and how far to trust it.

    Quantities have names such as "Q[0,0]", "R.scale", "force.std", or those of the user's `params`.

    Attributes:
        system: The system at the best point found.
        params: The user's parameters there, in the tree that they came in, and otherwise None.
        log_likelihood: Of `system`, summed over the records.
        converged, reason: Whether that point is an optimum, and why the fit ended, in words.
        history: The loss at the start and after each step. By default it is -log_likelihood.
        values, std_errors: Of each fitted quantity. A standard error is infinite for what is
            unidentified, and NaN where there is none, as under the user's own loss.
        unidentified: The quantities that the record cannot determine.
        combinations: The sums of those that it does determine. An unidentified quantity that is
            in none of them keeps its starting value.
        on_boundary: The variances that ran to zero, and the covariances that made Q or R singular.
        warnings: What is wrong with the optimum, as when it loses an input, each with its remedy.
        candidates: What `priors="auto"` compared, the best evidence first for each input.
    """

    system: Any
    params: Any
    log_likelihood: float
    converged: bool
    reason: str
    history: Float[np.ndarray, " steps"]
    values: dict[str, float]
    std_errors: dict[str, float]
    unidentified: tuple[str, ...]
    combinations: tuple[Combination, ...]
    on_boundary: tuple[str, ...]
    _starts: dict[str, float]
    _zeros: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    candidates: tuple[Candidate, ...] = ()
    _remarks: tuple[str, ...] = ()

    def plot(self, *, axes: Any = None) -> Any:
        """Draw the loss, and each quantity against its start with its 95% interval.

        Returns the two matplotlib axes.
        """
        names = list(self.values)
        value, error, start = (
            np.array([field[name] for name in names])
            for field in (self.values, self.std_errors, self._starts)
        )
        unknown, edge = np.isin(names, self.unidentified), np.isin(names, self.on_boundary)
        return draw(self.history, Quantities(names, value, error, start, unknown, edge), axes=axes)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "not converged"
        steps = len(self.history) - 1
        lines = [f"Fit({state}, {steps} steps, log_likelihood={self.log_likelihood:.2f})"]
        if not self.converged:
            lines.append(self.reason)
        shown = [name for name in self.values if name not in self.unidentified]
        width = max(map(len, shown), default=0)
        for name in shown[:_LISTED]:
            remark = "  (on the boundary)" * (name in self.on_boundary)
            measured = _measured(self.values[name], self.std_errors[name])
            lines.append(f"  {name:{width}}  {measured}{remark}")
        if len(shown) > _LISTED:
            lines.append(f"  ... and {len(shown) - _LISTED} more in .values")
        if self.unidentified:
            lines.append(f"The record cannot determine {_some(self.unidentified)}.")
        lines += [f"  It does determine {one!r}" for one in self.combinations[:_LISTED]]
        if self._zeros:
            lines.append(f"Zero at the start, and so left at zero: {_some(self._zeros)}.")
        lines += [*_compared(self.candidates), *self._remarks]
        lines += [textwrap.fill(f"Warning: {finding}", 100) for finding in self.warnings]
        return "\n".join(lines)


def quantities(path: Path, free: Flags) -> dict[str, Any]:
    """The fields of a Fit that are about the `free` quantities, by name and in their units."""
    coordinates, theta, found = path.objective.coordinates, path.point.theta, path.information
    names, own, units = map(coordinates.field, ("name", "factor", "unit"))
    values, starts = (coordinates.mapped(at)[0][own] * units for at in (theta, coordinates.start))

    def named(numbers: Vector, among: Flags = free) -> dict[str, float]:
        return dict(zip(names[among].tolist(), numbers[among].tolist(), strict=True))

    unidentified, boundary = free & ~path.objective.free, np.zeros_like(free)
    errors, combinations = np.full(len(names), np.nan), []
    if found is not None:
        unidentified, boundary = unidentified | found.flat | found.mixed, found.boundary
        meaningful = 1.0 if path.objective.loss.is_likelihood else np.nan
        # The information is about the square of a prior's size, which near zero is not its slope.
        roots, errors = coordinates.sizes_of_priors, found.std_errors * meaningful
        slopes = np.where(roots, units / (2 * np.exp(roots * theta / 2)), units)
        upper = np.sqrt(values**2 + 1.96 * errors * units**2) - values
        errors = np.where(roots & boundary, upper / 1.96, errors * slopes)
        for weights, error in found.combinations:
            weights = weights / slopes
            lead = weights[np.flatnonzero(weights)[0]]
            total, error = float(weights @ values / lead), float(error / abs(lead) * meaningful)
            combinations.append(Combination(named(weights / lead, weights != 0), total, error))
    return {
        "values": named(values),
        "std_errors": named(np.where(unidentified, np.inf, errors)),
        "unidentified": tuple(named(values, unidentified)),
        "combinations": tuple(combinations),
        "on_boundary": tuple(named(values, boundary)),
        "_starts": named(starts),
        "_zeros": tuple(coordinates.zeros),
    }


def _compared(candidates: tuple[Candidate, ...]) -> list[str]:
    lines = []
    for signal in dict.fromkeys(one.input for one in candidates):
        own = [one for one in candidates if one.input == signal]
        winner = next(one for one in own if one.chosen)
        lines.append(f"Priors for {signal!r}, with their log-evidence beside the chosen one's:")
        for one in own:
            lead, kind = one.log_evidence - winner.log_evidence, type(one.prior).__name__
            lines.append(f"  {'*' * one.chosen:1} {kind:10} {lead:8.0f}  {one.reason}")
    return lines


def _measured(value: float, error: float) -> str:
    return f"{value:.4g} ± {error:.2g}" if np.isfinite(error) else f"{value:.4g}"


def _some(names: tuple[str, ...]) -> str:
    more = f" and {len(names) - _LISTED} more" if len(names) > _LISTED else ""
    return ", ".join(names[:_LISTED]) + more

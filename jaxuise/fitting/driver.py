"""`fit`: check the arguments, run the search, and put its outcome in the user's terms."""

import contextlib
import dataclasses
import itertools
import numbers
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxuise.errors import EstimationWarning, JaxuiseError, ModelError
from jaxuise.estimators import arguments, diagnosis
from jaxuise.fitting import noise, parameters, records, search
from jaxuise.fitting.coordinates import Coordinates
from jaxuise.fitting.descent import Custom, Path
from jaxuise.fitting.gradient import Gradient, Loss, negative_log_likelihood
from jaxuise.fitting.objective import Objective, Point
from jaxuise.fitting.result import Combination, Fit
from jaxuise.fitting.search import Outcome
from jaxuise.model import unread
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced

_LONG = 5.0  # seconds after compilation, from which a fit shows its progress unasked
_UNSOUND = "The loss or its gradient is not finite at the start. Try other starting values."


def fit(
    system: System | Callable[[Any], System],
    y: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    Q: Any = "diagonal",
    R: Any = "diagonal",
    params: Any = None,
    positive: bool | str | Iterable[str] = False,
    frozen: str | Iterable[str] = (),
    loss: Loss | None = None,
    optimizer: Any = None,
    starts: int = 1,
    max_steps: int = 1000,
    progress: bool | None = None,
) -> Fit:
    """Learn Q, R and the priors' parameters by maximum likelihood, with the inputs unknown.

    The system's own values are the start. A variance that starts at zero stays there.

    Args:
        system: A System, or a function from `params` to one. Then only `params` is fitted.
        y, u, x0, P0: As for `ulise`. y and u may also be lists of records of any lengths.
        Q, R: What is free: None (nothing), "scale" (one factor), "diagonal" (the variances, at
            fixed correlations), "full", or a mask of the free entries or of the diagonal.
        params: The starting values for a function, as a dictionary or any other pytree. If this
            is a System, such as one of continuous matrices, its noise is fitted as Q and R say.
        positive: The names of the `params` that must stay above zero, or True for all.
        frozen: Names to keep at their start: "force.timescale", "force" for all of that input's
            prior, "priors" for every prior, or any of `params`.
        loss: A function (system, y, u) to minimise, in place of minus the log-likelihood.
        optimizer: An optax optimiser, in place of L-BFGS. It works on logarithms of variances.
        starts: How many starts to search from: the given one, and others scattered around it.
        max_steps: The most steps that each start may take.
        progress: Whether to show a progress bar. By default only a long fit does.

    Returns:
        The best point found. If that is no optimum, `converged` is False and a warning says why.

    Raises:
        ModelError, DataError: For bad arguments, or if no output is left over to show the noise.
    """
    _require_options(starts, max_steps, optimizer, loss)
    if is_traced(system, y, u, x0, P0, params):
        raise JaxuiseError(
            "fit cannot run under jit, vmap or grad. Pass it a batch of records, or starts=, or "
            "differentiate log_likelihood in a loop of your own."
        )
    given, coordinates, build, tree, zeros = _form(system, Q, R, params, positive)
    data, system = records.gather(given, y, u, x0, P0), unread.filled(given)
    free = _free(coordinates.names, zeros, frozen, system)
    diagnosis.require_independent_inputs(system)
    if loss is None:
        _require_innovations(system)

    def solved(seen: records.Records) -> Fit:
        gradient = Gradient(build, system, coordinates.size, seen, loss, pure=tree is None)
        objective = Objective(coordinates, gradient)
        (first,) = objective.at([coordinates.start])
        path = Path(objective, free, first, max_steps, [first.loss])
        if first.sound:
            with _bar(progress) as tick:
                outcome = _best(path, system, optimizer, starts, tick)
        else:
            negative_log_likelihood(system, data, data.missing)  # raises, if it knows the cause
            outcome = Outcome(first, path.history, None, False, _UNSOUND)
        result = _result(objective, outcome, first, free, free & ~path.free, zeros)
        if seen is not data or loss is not None:
            reached = -float(negative_log_likelihood(result.system, data, data.missing))
            result = dataclasses.replace(result, log_likelihood=reached)
        params = None if tree is None else tree(_factors(objective, outcome.point))
        return dataclasses.replace(result, params=params)

    result = solved(data)
    if loss is None and data.P0 is not None and _is_singular(result, coordinates):
        # A given start lets the first sample alone speak of correlations that the inputs hide from
        # all the others, and one sample is always best fitted by a singular covariance.
        again = solved(data._replace(x0=None, P0=None))
        result = again if again.converged and again.combinations else result
    diagnosis.warn_of_rounding(result.system, data.y)
    if not result.converged:
        warnings.warn(f"The fit has not converged. {result.reason}", EstimationWarning, 2)
    if isinstance(params, System):
        result = dataclasses.replace(result, params=unread.emptied(result.params, params))
    return dataclasses.replace(result, system=unread.emptied(result.system, given))


def _is_singular(result: Fit, coordinates: Coordinates) -> bool:
    correlations = itertools.compress(coordinates.names, coordinates.are("correlation"))
    return any(name in result.on_boundary for name in correlations)


def _require_options(starts: Any, max_steps: Any, optimizer: Any, loss: Any) -> None:
    for name, count in (("starts", starts), ("max_steps", max_steps)):
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
            raise JaxuiseError(f"{name} is {count!r}. Give a whole number from 1 up.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise JaxuiseError(f"optimizer is {optimizer!r}. Give one such as optax.adam(0.1).")
    if loss is not None and not callable(loss):
        raise JaxuiseError(f"loss is {loss!r}. Give a function of (system, y, u).")


class _Form(NamedTuple):
    system: System  # at the start
    coordinates: Coordinates
    build: Partial  # from the factors to the system
    tree: Callable[[Any], Any] | None  # from the factors to the user's params
    zeros: tuple[str, ...]


def _form(system: Any, Q: Any, R: Any, params: Any, positive: Any) -> _Form:
    if isinstance(system, System) or not callable(system):
        arguments.require_system(system)
        if params is not None or positive is not False:
            raise ModelError(
                "params and positive go with a function that builds the system from them. Pass "
                "that function in place of the System."
            )
        coordinates, template, zeros = noise.choose(unread.filled(system), Q, R)
        return _Form(system, coordinates, Partial(noise.scaled, template), None, zeros)
    if isinstance(params, System):
        coordinates, template, zeros = noise.choose(unread.filled(params), Q, R)
        tree = Partial(noise.scaled, template)
    else:
        _require_function_form(params, Q, R)
        chosen = parameters.choose(params, positive)
        coordinates, tree, zeros = chosen.coordinates, chosen.tree, ()
    function: Callable[[Any], Any] = system
    build = Partial(lambda factors: unread.filled(function(tree(factors))))
    return _Form(_built(system, params), coordinates, build, tree, zeros)


def _require_function_form(params: Any, Q: Any, R: Any) -> None:
    if params is None:
        raise ModelError("A function that builds the system needs starting values. Give params.")
    if not all(form is None or (isinstance(form, str) and form == "diagonal") for form in (Q, R)):
        raise ModelError(
            "With a function that builds the system, only params is fitted. Leave Q and R out, and "
            "put the noise levels among the params."
        )


def _built(function: Callable[[Any], Any], params: Any) -> System:
    system = function(params)
    if not isinstance(system, System):
        raise ModelError(f"The function returned a {type(system).__name__}. Return a System.")
    arguments.require_system(system)
    return system


def _free(names: list[str], zeros: tuple[str, ...], frozen: Any, system: System) -> np.ndarray:
    if isinstance(frozen, Iterable):
        frozen = [frozen] if isinstance(frozen, str) else list(frozen)
        if "priors" in frozen and "priors" not in names:
            frozen.remove("priors")
            frozen += [name for name in names if name.rpartition(".")[0] in system.inputs]
    free = ~parameters.matching("frozen", frozen, [*names, *zeros])[: len(names)]
    if not free.any():
        raise ModelError(
            "There is nothing to fit: everything is fixed, frozen or zero at the start. Free an "
            "entry, and give it a positive starting value."
        )
    return free


def _require_innovations(system: System) -> None:
    unknown = sum(prior is None for prior in system.priors)
    if system.l <= unknown:
        raise ModelError(
            f"The record holds no information on the noise: with {system.l} output"
            f"{'s' * (system.l > 1)} and {unknown} wholly unknown input{'s' * (unknown > 1)}, the "
            "inputs can explain any measurement. Give an input a prior, such as RandomWalk, or add "
            "another sensor."
        )


@contextlib.contextmanager
def _bar(progress: bool | None) -> Iterator[Callable[[Path], None]]:
    if progress is not None and not progress:
        yield lambda path: None
        return
    from tqdm import tqdm

    delay = 0 if progress else _LONG
    with tqdm(desc="fit", unit=" gradients", delay=delay, leave=False) as bar:

        def tick(path: Path) -> None:
            bar.set_postfix_str(f"loss {path.point.loss:.8g}", refresh=False)
            bar.update()

        yield tick


def _best(
    path: Path, system: System, optimizer: Any, starts: int, tick: Callable[[Path], None]
) -> Outcome:
    objective, paths = path.objective, [path]

    def show() -> None:
        tick(min(paths, key=lambda path: path.point.loss))

    objective.run([search.prepare(path, system)], show)
    if not path.free.any():
        reason = (
            "The record holds no information on what is free. Give an input a prior, add another "
            "sensor, or use a longer record."
        )
        return Outcome(path.point, path.history, None, False, reason)
    if starts > 1:
        paths += [
            dataclasses.replace(path, point=point, history=[point.loss])
            for point in objective.at([path.point.theta, *search.scattered(path, starts - 1)])[1:]
            if point.sound
        ]
    custom = None if optimizer is None else Custom(optimizer, objective)
    outcomes = objective.run([search.search(path, custom) for path in paths], show)
    # Among equals, take one that has converged, and then the earliest.
    least = min(outcome.point.loss for outcome in outcomes) + path.negligible(1e-3)
    return min(outcomes, key=lambda outcome: (outcome.point.loss > least, not outcome.converged))


def _factors(objective: Objective, point: Point) -> np.ndarray:
    return point.factors.astype(objective.dtype)


def _result(
    objective: Objective,
    outcome: Outcome,
    first: Point,
    free: np.ndarray,
    unseen: np.ndarray,
    zeros: tuple[str, ...],
) -> Fit:
    names, found = objective.coordinates.names, outcome.information
    units = np.array([entry.unit for entry in objective.coordinates.entries])
    values = outcome.point.factors[objective.indices] * units
    meaningful = 1.0 if objective.is_likelihood else np.nan

    def named(numbers: np.ndarray, among: np.ndarray = free) -> dict[str, float]:
        return {names[i]: float(numbers[i]) for i in np.flatnonzero(among)}

    unidentified, boundary, errors = unseen, np.zeros_like(free), np.full(len(names), np.nan)
    combinations = []
    if found is not None:
        unidentified, boundary = unseen | found.flat | found.mixed, found.boundary
        errors = found.std_errors * units * meaningful
        for weights, error in found.combinations:
            weights = weights / units
            lead = weights[np.flatnonzero(weights)[0]]
            total, error = float(weights @ values / lead), float(error / abs(lead) * meaningful)
            combinations.append(Combination(named(weights / lead, weights != 0), total, error))

    return Fit(
        system=objective.gradient.built(_factors(objective, outcome.point)),
        params=None,
        log_likelihood=-outcome.point.loss,
        converged=bool(outcome.converged),
        reason=outcome.reason,
        history=np.array(outcome.history),
        values=named(values),
        std_errors=named(np.where(unidentified, np.inf, errors)),
        unidentified=tuple(named(values, unidentified)),
        combinations=tuple(combinations),
        on_boundary=tuple(named(values, boundary)),
        _starts=named(first.factors[objective.indices] * units),
        _zeros=zeros,
    )

"""`fit`: check the arguments, run the search, and put its outcome in the user's terms."""

import contextlib
import dataclasses
import functools
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple, cast

import equinox as eqx
import jax
import numpy as np

from jaxuise.core.precision import working_dtype
from jaxuise.errors import DataError, JaxuiseError, ModelError
from jaxuise.estimators import arguments, diagnosis, screening
from jaxuise.estimators.extension import Extension
from jaxuise.fitting import automatic, collapse, coordinates, held, objective, search
from jaxuise.fitting.coordinates import Coordinates, Flags, Model, Vector, parts
from jaxuise.fitting.objective import Arrays, Objective, Point, Records, UserLoss
from jaxuise.fitting.result import Fit, quantities
from jaxuise.fitting.search import Path
from jaxuise.model import unread, validation
from jaxuise.model.augment import has_tails
from jaxuise.model.system import System

_LONG = 5.0  # seconds from which a fit shows its progress unasked


def fit(
    system: Model | Callable[[Any], Model],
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
    loss: UserLoss | None = None,
    optimizer: Any = None,
    starts: int = 1,
    max_steps: int = 1000,
    progress: bool | None = None,
    priors: Literal["auto"] | None = None,
) -> Fit:
    """Learn Q, R and the priors' parameters by maximum likelihood, with the inputs unknown.

    The system's own values are the start. A variance that starts at zero stays there.

    Args:
        system: A System, NonlinearSystem or Switched, or a function from `params` to one. Then only
            `params` is fitted.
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
        priors: "auto" first chooses a prior for each input that has none. Q and R then move only
            as far as the record demands, unless they are None, "scale", "full" or a mask.

    Returns:
        The best point found. If that is no optimum, `converged` is False and a warning says why.
        It also warns, and notes in `warnings`, if the optimum loses an input or its band.

    Raises:
        ModelError, DataError: For bad arguments, or if no output is left over to show the noise.
    """
    _require_options(starts, max_steps, optimizer, loss)
    if validation.is_traced(system, y, u, x0, P0, params):
        raise JaxuiseError(
            "fit cannot run under jit, vmap or grad. Pass it a batch of records, or starts=, or "
            "differentiate log_likelihood in a loop of your own."
        )
    report: dict[str, Any] = {}
    if priors is not None:
        _require_automatic(priors, system, loss)
        by_rule = [isinstance(each, str) and each == "diagonal" for each in (Q, R)]
        with _bar(progress, " priors") as show:
            movable = Q is not None, R is not None
            frozen = _spelt_out(frozen, cast(System, system))
            system, report = _chosen(system, (y, u, x0, P0), frozen, movable, show)
        Q, R = (None if ruled else each for ruled, each in zip(by_rule, (Q, R), strict=True))
    form = _form(system, Q, R, params, positive)
    records, model = _gathered(form.given, y, u, x0, P0), _filled(form.given)
    free = _free(form.coordinates, frozen, _outline(model))
    if isinstance(model, System):
        diagnosis.require_independent_inputs(model)
    if loss is None:
        _require_innovations(model)

    def solved(seen: Records) -> Fit:
        noise_alone, weights = form.params is None and loss is None, None
        if noise_alone and not objective.has_score(model) and held.suits(model, Q, R):
            chosen = (weights := held.Held(cast(System, model), seen)).loss
        elif noise_alone:
            timescales = bool((form.coordinates.are("positive") & free).any())
            chosen = objective.of_noise(model, seen, timescales)
        else:
            start = form.arrays(form.coordinates.start)
            chosen = objective.of_function(form.build, start, model, seen, loss)
        with _bar(progress, " gradients") as show:
            goal = Objective(form.coordinates, chosen, free, _least(show))
            path, reason = _searched(goal, model, seen, optimizer, starts, max_steps, weights)
        result = _result(form, path, reason, free, records)
        if seen is records and loss is None and isinstance(model, System) and not has_tails(model):
            return result
        return dataclasses.replace(result, log_likelihood=-float(records.loss(result.system)))

    result = solved(records)
    correlations = form.coordinates.field("name")[form.coordinates.are("correlation")]
    singular = isinstance(model, System) and set(correlations) & set(result.on_boundary)
    if singular and loss is None and records.P0 is not None:
        # A given start lets the first sample alone speak of correlations that the inputs hide from
        # all the others, and one sample is always best fitted by a singular covariance.
        again = solved(records._replace(x0=None, P0=None))
        result = again if again.converged and again.combinations else result
    for part in parts(_filled(result.system)).values():
        diagnosis.warn_of_rounding(part, records.y)
    if not result.converged:
        validation.warn(f"The fit has not converged. {result.reason}")
    for finding in result.warnings:
        validation.warn(finding)
    if isinstance(params, System):
        result = dataclasses.replace(result, params=unread.emptied(result.params, params))
    return dataclasses.replace(result, **report)


def _require_automatic(priors: Any, system: Any, loss: Any) -> None:
    if not (isinstance(priors, str) and priors == "auto"):
        raise JaxuiseError(
            f'priors is {priors!r}. Give "auto", or state priors with system.with_priors(...).'
        )
    if not isinstance(system, System) or loss is not None:
        raise ModelError(
            'priors="auto" compares the likelihoods of one linear System, so it takes no function, '
            "loss, NonlinearSystem or Switched. State the priors with with_priors."
        )
    if not system.p:
        raise ModelError('priors="auto" is for unknown inputs, and the system has none. Omit it.')


def _spelt_out(frozen: Any, system: System) -> list[Any]:
    """With "priors" standing for those that the system has now."""
    names = (
        list(frozen) if isinstance(frozen, Iterable) and not isinstance(frozen, str) else [frozen]
    )
    stated = [name for name, prior in zip(system.inputs, system.priors, strict=True) if prior]
    return [name for name in names if name != "priors"] + stated * ("priors" in names)


def _chosen(
    system: Any, given: tuple[Any, ...], frozen: Any, movable: tuple[bool, bool], show: Any
) -> tuple[System, dict[str, Any]]:
    """The system with a prior on each input, and the fields of a Fit that report on them."""
    stems = {*frozen, *(str(name).rpartition(".")[0] for name in frozen)}
    free = [i for i, name in enumerate(system.inputs) if name not in stems]
    records = _gathered(system, *given)
    call = arguments.call(system, records.y, records.u, records.x0, records.P0)
    plain, y, u, _, _ = screening.unwrapped(call, None)
    records = records._replace(y=np.asarray(y), u=np.asarray(u))
    found, candidates, remarks = automatic.choose(plain, records, free, movable, show)
    chosen = unread.emptied(
        system._with(Q=found.Q, R=found.R, priors=found.priors, outliers=found.outliers), system
    )
    return chosen, {"candidates": tuple(candidates), "_remarks": tuple(remarks)}


def _require_options(starts: Any, max_steps: Any, optimizer: Any, loss: Any) -> None:
    for name, count in (("starts", starts), ("max_steps", max_steps)):
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or count < 1:
            raise JaxuiseError(f"{name} is {count!r}. Give a whole number from 1 up.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise JaxuiseError(f"optimizer is {optimizer!r}. Give one such as optax.adam(0.1).")
    if loss is not None and not callable(loss):
        raise JaxuiseError(f"loss is {loss!r}. Give a function of (system, y, u).")


class _Form(NamedTuple):
    """The way from θ to a model."""

    given: Model  # the model at the start
    coordinates: Coordinates
    build: Callable[[Arrays], Model]
    params: Callable[[Arrays], Any] | None  # the user's, from the fitted arrays

    def arrays(self, theta: Vector) -> Arrays:
        arrays = self.coordinates.arrays(self.coordinates.mapped(theta)[0])
        return [validation.on_device(array) for array in arrays]

    def model(self, theta: Vector) -> Model:
        return self.build(self.arrays(theta))


def _form(system: Any, Q: Any, R: Any, params: Any, positive: Any) -> _Form:
    if isinstance(system, Model) or not callable(system):
        arguments.require_system(_outline(system))
        if params is not None or positive is not False:
            raise ModelError(
                "params and positive go with a function that builds the system from them. Pass "
                "that function in place of the System."
            )
        build = functools.partial(coordinates.with_noise, _filled(system))
        return _Form(system, coordinates.of_noise(_filled(system), Q, R), build, None)
    if isinstance(params, Model):
        chosen = coordinates.of_noise(_filled(params), Q, R)
        tree = functools.partial(coordinates.with_noise, _filled(params))
    else:
        _require_function_form(params, Q, R)
        is_fitted = eqx.is_inexact_array if isinstance(params, eqx.Module) else _is_no_function
        fitted, rest = eqx.partition(params, is_fitted)
        chosen = coordinates.of_params(fitted, positive)
        tree = functools.partial(_combined, jax.tree.structure(fitted), rest)
    function: Callable[[Any], Any] = system
    given = function(params)
    if not isinstance(given, Model):
        raise ModelError(f"The function returned a {type(given).__name__}. Return a System.")
    arguments.require_system(_outline(given))
    return _Form(given, chosen, lambda arrays: _filled(function(tree(arrays))), tree)


def _is_no_function(leaf: Any) -> bool:
    return not callable(leaf)


def _combined(structure: Any, rest: Any, arrays: Arrays) -> Any:
    return eqx.combine(structure.unflatten(arrays), rest)


def _require_function_form(params: Any, Q: Any, R: Any) -> None:
    if params is None:
        raise ModelError("A function that builds the system needs starting values. Give params.")
    if not all(form is None or (isinstance(form, str) and form == "diagonal") for form in (Q, R)):
        raise ModelError(
            "With a function that builds the system, only params is fitted. Leave Q and R out, and "
            "put the noise levels among the params."
        )


def _outline(model: Model) -> System:
    return model._outline if isinstance(model, Extension) else model


def _filled(model: Model) -> Model:
    return unread.filled(model) if isinstance(model, System) else model


def _emptied(model: Model, given: Model) -> Model:
    linear = isinstance(model, System) and isinstance(given, System)
    return unread.emptied(model, given) if linear else model  # pyright: ignore


def _gathered(model: Model, y: Any, u: Any, x0: Any, P0: Any) -> Records:
    call = arguments.call(_outline(model), y, u, x0, P0, flat=True)
    y = np.asarray(call.y)
    diagnosis.require_measurements(y, gaps=True)
    if np.isnan(y).all():
        raise DataError("Every entry of y is missing, so there is nothing to fit. Check the data.")
    x0, P0 = map(np.asarray, call.start) if call.start else (None, None)
    return Records(y, np.asarray(call.u) if call.system.m else None, x0, P0)


def _free(chosen: Coordinates, frozen: Any, system: System) -> Flags:
    names = [entry.name for entry in chosen.entries]
    if isinstance(frozen, Iterable):
        frozen = [frozen] if isinstance(frozen, str) else list(frozen)
        if "priors" in frozen and "priors" not in names:
            frozen.remove("priors")
            ends = tuple(f".{signal}" for signal in system.inputs)
            frozen += [name for name in names if f".{name.rpartition('.')[0]}".endswith(ends)]
    free = ~coordinates.matching("frozen", frozen, [*names, *chosen.zeros])[: len(names)]
    if not free.any():
        raise ModelError(
            "There is nothing to fit: everything is fixed, frozen or zero at the start. Free an "
            "entry, and give it a positive starting value."
        )
    return free


def _require_innovations(model: Model) -> None:
    unknown = min(sum(prior is None for prior in part.priors) for part in parts(model).values())
    if (l := _outline(model).l) <= unknown:
        raise ModelError(
            f"The record holds no information on the noise: with {l} output{'s' * (l > 1)} and "
            f"{unknown} wholly unknown input{'s' * (unknown > 1)}, the inputs can explain any "
            "measurement. Give an input a prior, such as RandomWalk, or add another sensor."
        )


@contextlib.contextmanager
def _bar(progress: bool | None, unit: str) -> Iterator[Callable[[str], None]]:
    if progress is not None and not progress:
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(desc="fit", unit=unit, delay=0 if progress else _LONG, leave=False) as bar:

        def show(news: str) -> None:
            bar.set_postfix_str(news, refresh=False)
            bar.update()

        yield show


def _least(show: Callable[[str], None]) -> Callable[[Point], None]:
    least = np.inf

    def tick(point: Point) -> None:
        nonlocal least
        show(f"loss {(least := min(least, point.loss)):.8g}")

    return tick


def _searched(
    goal: Objective,
    model: Model,
    records: Records,
    optimizer: Any,
    starts: int,
    max_steps: int,
    weights: held.Held | None,
) -> tuple[Path, str]:
    """The best of the starts, and why it ended."""
    first = goal.at(goal.coordinates.start)
    path = Path(goal, first, max_steps, [first.loss])
    if first.loss == np.inf:
        records.loss(model)  # raises, if it knows the cause
        return (
            path,
            "The loss or its gradient is not finite at the start. Try other starting values.",
        )
    if weights and has_tails(weights.system):
        weights.reweigh(path, afresh=True)
    if goal.loss.is_likelihood and goal.coordinates.are("noise").any():
        search.prepare(path, next(iter(parts(model).values())), records.y)
    if not goal.free.any():
        return path, (
            "The record holds no information on what is free. Give an input a prior, add another "
            "sensor, or use a longer record."
        )
    settled = weights is None or weights.alternate(path)
    paths = [path, *search.scattered(path, starts - 1)]
    for path in paths:
        search.descend(path, optimizer)
    # Among equals, take one that has converged, and then the earliest.
    least = min(path.point.loss for path in paths) + paths[0].negligible(1e-3)
    path = min(paths, key=lambda path: (path.point.loss > least, not path.converged))
    if path.converged and not settled:
        path.converged = False
        return path, "The heavy tails and the noise still trade places. Fit again from this result."
    return path, _reason(path, custom=optimizer is not None)


def _reason(path: Path, *, custom: bool) -> str:
    if path.converged:
        best = (
            "likelihood is at a maximum" if path.objective.loss.is_likelihood else "loss is least"
        )
        return f"The {best}."
    if path.exhausted:
        return (
            f"The fit was still improving at max_steps={path.max_steps}. Raise it, or fit again "
            "from this result."
        )
    if custom:
        return (
            "The optimiser stopped improving short of a minimum, or left the region where the "
            "model is valid. Lower its learning rate, or use the default."
        )
    remedy = "Try other starting values, several starts, or fewer free entries."
    if working_dtype() == np.float32:
        remedy = 'float32 may be too coarse: call jax.config.update("jax_enable_x64", True) first.'
    return f"The loss stopped falling where its gradient is not zero. {remedy}"


def _result(form: _Form, path: Path, reason: str, free: Flags, records: Records) -> Fit:
    theta, judged = path.point.theta, path.converged and path.objective.loss.is_likelihood
    return Fit(
        system=_emptied(form.model(theta), form.given),
        params=form.params and form.params(form.arrays(theta)),
        log_likelihood=-path.point.loss,
        converged=bool(path.converged),
        reason=reason,
        history=np.array(path.history),
        warnings=tuple(collapse.findings(path, form.model, records) if judged else ()),
        **quantities(path, free),
    )

"""The paper's conditions, tested on one system and put into words."""

from typing import Any

import numpy as np

from jaxuise.analysis import horizon
from jaxuise.analysis.report import Line, Report
from jaxuise.errors import ModelError
from jaxuise.estimators import diagnosis
from jaxuise.estimators.extension import Extension
from jaxuise.model import findings, ranks, stability, unread, validation
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.scaling import Scaled, scaled
from jaxuise.model.system import System
from jaxuise.model.zeros import Zeros, invariant_zeros, listed

_NEAR = 0.99  # a zero beyond this modulus is remembered for over 100 steps

# Each part of the analysis gives some of the report's fields, and some of its lines.
_Part = tuple[dict[str, Any], list[Line]]


def analyze(system: System) -> Report:
    """Find out, without a record, whether the sensors suffice to estimate this system.

    Print the report for the findings in words, with a remedy for each failure. `steady_state`
    gives the accuracy to expect.
    """
    require_linear("analyze", system)
    if not isinstance(system, System):
        raise ModelError(
            f"analyze takes a System, but got a {type(system).__name__}. Build one with System, "
            "discretize, System.from_control or System.from_scipy."
        )
    if validation.is_traced(system):
        raise ModelError("analyze needs concrete matrices. Call it outside jit, vmap and grad.")
    system = unread.filled(system)
    model = scaled(system)
    fields, lines = _inputs(system, model)
    lines += _stated_rank(system)
    runs = fields["rank_condition"]
    averaged = model.with_mean_noise()
    parts = [_motions(averaged) if averaged.steps is None else _observability(model)]
    if model.steps is None:
        parts.append(_filters(model, runs, *parts[0]))
    elif runs:
        parts.append(_evidence(model, decides=averaged.steps is not None))
    for more_fields, more_lines in parts:
        fields, lines = fields | more_fields, lines + more_lines
    if refusal := needs_the_smoother(system):
        lines = _for_the_smoother(lines, refusal, delayed=not runs and fields["delay"] is not None)
    lines += _outliers(system)
    ok = all(line.mark != "FAIL" for line in lines)
    if runs and averaged.steps is not None:  # evidence, not proof
        verdict = "should" if ok else "may not"
    else:
        verdict = "will" if ok else "will not"
    heading = _heading(system, model, f"{'The smoother' if refusal else 'ULISE'} {verdict}")
    return Report(ok=ok, _heading=heading, _lines=tuple(lines), **fields)


def require_linear(function: str, system: Any) -> None:
    if isinstance(system, Extension):
        one = "system.linearize(x)" if hasattr(system, "linearize") else "one mode, system[name]"
        raise ModelError(
            f"{function} is for one linear System, and not for a {type(system).__name__}. Give it "
            f"{one}."
        )


def needs_the_smoother(system: System) -> str | None:
    """Why the filters refuse this system for its priors or bounds, or None if they do not."""
    try:
        diagnosis.require_gaussian(system)
    except ModelError as refusal:
        return str(refusal)
    return None


def _for_the_smoother(lines: list[Line], refusal: str, *, delayed: bool) -> list[Line]:
    """It needs no rank condition, if some delay will do, and the filters' gains do not matter."""
    kept = [
        line._replace(mark="note") if delayed and line.topic == "Rank condition" else line
        for line in lines
        if "LISE" not in line.topic
    ]
    like = "Above, Sparse counts as White, Jumps as RandomWalk, and bounds are left out."
    return [*kept, Line("note", "Filters", f"{refusal} {like}")]


def _outliers(system: System) -> list[Line]:
    if not system.outliers:
        return []
    sensors = findings.joined(system.outliers)
    text = (
        f"Wild readings of {sensors} are discounted. One that an input with no prior can explain "
        "is taken for that input."
    )
    return [Line("note", "Outliers", text)]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _heading(system: System, model: Scaled, verdict: str) -> str:
    inputs = _count(system.p, "unknown input")
    if priors := system.p - len(model.inputs):
        inputs += f" ({priors} with a prior, counted below as state)"
    sizes = f"{_count(system.n, 'state')}, {inputs} and {_count(system.l, 'output')}"
    span = f", varying over {_count(model.steps, 'step')}" if model.steps else ""
    return f"{verdict} work on this system of {sizes}{span}."


def _inputs(system: System, model: Scaled) -> _Part:
    """Whether the inputs show in the outputs, and how soon."""
    p, rank = len(model.inputs), ranks.rank_H(model)
    low, high = int(rank.min()), int(rank.max())
    failure, delay = findings.rank_failure(system), findings.delay(system)
    dependent = findings.dependent_inputs(system)
    fields = {
        "rank_H": low if low == high else rank,
        "rank_condition": failure is None,
        "dependent_inputs": dependent,
        "delay": delay,
    }
    if not p:
        return fields, [Line("ok", "Inputs", "None is wholly unknown: ULISE is a Kalman filter.")]
    found = f"{low} of {p}" if low == high else f"{low} to {high} of {p}, changing with time"
    lines = [Line("ok", "Rank of H", f"{found}.")]
    if dependent and failure is None:  # a single step, which has no C2 G2
        lines.append(Line("FAIL", "Inputs", findings.dependence(dependent)))
    if failure:
        lines.append(Line("FAIL", "Rank condition", failure))
    else:
        text = "H has full rank, so it is not needed." if low == p else "C2 G2 has full rank."
        lines.append(Line("ok", "Rank condition", text))
    if delay is None:
        lines.append(Line("note", "Delay", "There is none at which every input is determined."))
    else:
        text = f"{_count(delay, 'step')}: d[k] is estimated from the outputs up to y[k+{delay}]."
        lines.append(Line("ok" if delay <= 1 else "note", "Delay", text.replace("k+0", "k")))
    return fields, lines


def _stated_rank(system: System) -> list[Line]:
    """`rank_H=` is about the whole of H, with the columns of the inputs that have a prior."""
    if system.rank_H is None:
        cause = findings.near_rank(system)
        return [Line("note", "Rank of H", cause)] if cause else []
    if not augment(in_numpy(system)).status:
        return []
    plain = system.with_priors(dict.fromkeys(range(system.p))).replace(rank_H=None)
    found = ranks.rank_H(scaled(plain))
    wrong = found[found != system.rank_H] if (found != system.rank_H).any() else found
    text = f"H has rank {wrong[0]}, but rank_H={system.rank_H}. Correct H, or leave rank_H out."
    return [Line("FAIL", "Stated rank", text)]


def _motions(model: Scaled) -> _Part:
    """What can move while the outputs stay still, if A, G, C and H are constant."""
    zeros = invariant_zeros(model)
    invertible = zeros.normal_rank == len(model.inputs)
    observable = invertible and not zeros.values.size
    detectable = invertible and not (zeros.on_circle | zeros.outside).any()
    fields = {
        "zeros": zeros.values,
        "strongly_observable": observable,
        "strongly_detectable": detectable,
    }
    if observable:
        hidden = Line("ok", "", "Yes, and strongly observable: no motion is hidden.")
    elif detectable:
        hidden = Line("ok", "", "Yes: hidden motions die away. It is not strongly observable.")
    elif not invertible:
        hidden = Line("note", "", "No: some inputs can cancel each other in every output.")
    elif cause := findings.divergence(model, zeros):
        hidden = Line("FAIL", "", cause)
    else:
        text = (
            f"No: no sensor sees the motion at {listed(zeros.values[zeros.on_circle])}. Nothing "
            "drives it either, so its error keeps the size that it starts with. Give x0 and P0, "
            "or add a sensor that sees it."
        )
        hidden = Line("note", "", text)
    return fields, [_zeros_line(zeros), hidden._replace(topic="Strongly detectable")]


def _zeros_line(zeros: Zeros) -> Line:
    values = zeros.values
    if not values.size:
        return Line("ok", "Invariant zeros", "None.")
    near = (np.abs(values) > _NEAR) & ~zeros.on_circle & ~zeros.outside
    groups = {
        "Inside": ~(near | zeros.on_circle | zeros.outside),
        "Near": near,
        "On": zeros.on_circle,
        "Outside": zeros.outside,
    }
    text = " ".join(
        f"{place} the unit circle: {listed(values[which])}."
        for place, which in groups.items()
        if which.any()
    )
    if near.any() and np.all(groups["Inside"] | near):
        memory = -1 / np.log(min(np.abs(values).max(), 1 - 1e-16))
        text += (
            f" Errors take about {memory:,.0f} steps to fade, and can be large. Check their size "
            "with steady_state; another sensor, or a prior on the input, reduces them."
        )
    return Line("ok" if groups["Inside"].all() else "note", "Invariant zeros", text)


def _filters(model: Scaled, runs: bool, motions: dict[str, Any], found: list[Line]) -> _Part:
    """The two convergence theorems, for a constant system.

    Their second conditions look different, but both reduce by feedback to one: (A, [G, Q½]) has no
    uncontrollable mode on the unit circle.
    """
    unreached = stability.unreached_modes(model.A, stability.excitation(model), model.rounding)
    quiet = unreached.values[unreached.on_circle]
    converges = runs and motions["strongly_detectable"] and not quiet.size
    bounded = runs and all(line.mark != "FAIL" for line in found)
    always = stability.plise_growth(model) if bounded else None
    growth = always or (stability.plise_growth(model, vague=True) if bounded else None)
    fields = {
        "unit_circle_excited": not quiet.size,
        "ulise_converges": converges,
        "plise_conditions": converges,
        "plise_stable": bounded and growth is None,
    }
    if not bounded:
        return fields, [Line("note", "ULISE and PLISE", "Neither works until that is mended.")]
    ulise = Line("ok", "ULISE", "Both conditions of its theorem hold: the gains converge.")
    if not converges:
        where = f" at {listed(quiet)}," if quiet.size else ""
        text = (
            f"Its errors stay bounded, but its theorem does not apply: no noise reaches the mode"
            f"{where} on the unit circle, so the gains never settle at an exponential rate and "
            "an old error is not forgotten. If that mode can drift, give it some noise in Q."
        )
        ulise = Line("note", "ULISE", text)
    paper = f"The paper's conditions {'hold' if converges else 'do not hold'}"
    if growth is None:
        text = f"{paper}, {'and' if converges else 'but'} its own error recursion stays bounded."
    else:
        text = (
            f"Unstable. {paper}, {'but' if converges else 'and'} its errors grow by a factor of "
            f"{listed(np.array([growth]))} a step{'' if always else ' if P0 is large'}. Use ulise."
        )
    return fields, [ulise, Line("note" if growth else "ok", "PLISE", text)]


def _observability(model: Scaled) -> _Part:
    observable = horizon.strongly_observable(model)
    text = "Yes: the outputs of these steps determine the start and the inputs."
    if not observable:
        text = (
            "No: the outputs of these steps do not determine both the start and the inputs. "
            "Give x0 and P0, or add a sensor."
        )
    fields = {"strongly_observable": observable, "strongly_detectable": None}
    return fields, [Line("ok" if observable else "note", "Strongly observable", text)]


def _evidence(model: Scaled, *, decides: bool) -> _Part:
    """The stability theorem for a time-varying system. It `decides` where there are no zeros."""
    seen, driven = horizon.detectability_window(model), horizon.stabilizability_window(model)
    if not seen and (model.steps or 1) <= model.A.shape[-1]:
        return {}, [Line("note", "Stability", "There are too few steps to judge it.")]
    fields = {"uniformly_detectable": bool(seen), "uniformly_stabilizable": bool(driven)}
    if decides:
        fields["strongly_detectable"] = bool(seen)
    over = f"Evidence over these {model.steps} steps only"
    if seen:
        text = f"{over}: yes. In each window of {seen}, an error shows in the outputs or shrinks."
    else:
        text = (
            f"{over}: no. In some window an error neither shows in the outputs nor shrinks, so it "
            "may grow without bound. Add a sensor, or give an input a prior with "
            "system.with_priors."
        )
    lines = [Line("ok" if seen else "FAIL" if decides else "note", "Uniformly detectable", text)]
    if driven:
        text = f"{over}: yes. In each window of {driven}, a motion is driven or shrinks."
    else:
        text = (
            f"{over}: no. In some window a motion is not driven and does not shrink, so an old "
            "error may not be forgotten. If that motion can drift, give it some noise in Q."
        )
    return fields, [*lines, Line("ok" if driven else "note", "Uniformly stabilizable", text)]

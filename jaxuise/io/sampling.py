"""A record's times against the model's: which step each row is, and the system at those steps."""

import numpy as np

from jaxuise.errors import DataError
from jaxuise.io.messages import option, warn
from jaxuise.io.model import Model, sampled
from jaxuise.io.units import SECONDS, Statement
from jaxuise.model.system import System

_JITTER = 0.25  # of a step
_JITTER_IF_CONTINUOUS = 0.05  # beyond it, each step is discretised at its own length
_DRIFT = 0.01  # of the mean step
_MOST_GAPS = 10**6  # or ten for each row, if that is more


def align(model: Model, seconds: np.ndarray, rows: np.ndarray) -> tuple[System, np.ndarray]:
    """The system for these times, and the step of each row. Skipped steps are dropped rows."""
    steps, dt = np.diff(seconds), model._written.dt
    every = np.arange(len(seconds))
    if not len(steps):
        return model.system, every
    if model.continuous:
        system, counts = _discretised(model, steps, rows)
    elif dt is not None and np.ndim(dt):
        _require_own_steps(steps, np.asarray(dt), rows)
        return model.system, every
    else:
        step = usual_step(steps) if dt is None else float(dt)
        if cause := _misfit(steps, step, _JITTER, rows):
            raise DataError(cause)
        system, counts = model.system, np.round(steps / step)
    return system, np.concatenate([[0], np.cumsum(counts)]).astype(int)


def at_stated_rate(model: Model, statements: list[Statement]) -> tuple[System, Statement | None]:
    """For rows without times: the system at the step that the file states, and that statement."""
    written = model._written.dt
    if not statements or (written is not None and np.ndim(written)):
        return model.system, None
    dt = None if written is None else float(written)
    for statement in statements:
        units = [1.0] if statement.has_unit else SECONDS.values()
        if dt and any(abs(statement.step * unit / dt - 1) <= _DRIFT for unit in units):
            return model.system, statement
    first = max(statements, key=lambda statement: statement.has_unit)
    agreed = all(abs(other.step / first.step - 1) <= _DRIFT for other in statements)
    if not (agreed and (first.has_unit or first.step < 1)):
        if dt is None and not model.continuous:
            return model.system, None
        said = " and ".join(dict.fromkeys(repr(statement.text) for statement in statements))
        warn(
            f"The file states {said}, which gives no sure step and does not confirm the model's "
            f"dt. Set dt to the rows' step in seconds, and confirm with {option('time', False)}."
        )
        return model.system, None
    if dt is None:
        return sampled(model._written, first.step) if model.continuous else model.system, first
    cause = f"The file states {first.text!r}, a step of {first.step:.6g} s"
    remedy = f"If the rows are dt apart all the same, give {option('time', False)}."
    if not model.continuous:
        raise DataError(
            f"{cause}, but the model's dt is {dt:.6g}. Use a model for this rate, or one with "
            f"continuous = true. {remedy}"
        )
    _require_near(first.step, dt, cause, remedy)
    return sampled(model._written, first.step), first


def usual_step(steps: np.ndarray) -> float:
    """The mean of the steps near the median, in which jitter and rounded times cancel."""
    median = np.quantile(steps, 0.5, method="lower")
    return float(f"{steps[np.abs(steps / median - 1) < 0.5].mean():.9g}")


def _misfit(steps: np.ndarray, dt: float, jitter: float, rows: np.ndarray) -> str | None:
    """Why the steps are not whole multiples of dt, or None if they are."""
    counts = np.round(steps / dt)
    single = counts == 1
    drift = abs(np.sum(steps[single] / dt - 1))
    off = (counts == 0) | (np.abs(steps / dt - counts) > jitter + 1e-3 * counts)
    if single.mean() < 0.1 or (drift > jitter + _DRIFT * single.sum() and off.mean() in (0, 1)):
        return (
            f"The time advances by {usual_step(steps):.6g} s a row, but the model's dt is "
            f"{dt:.6g}. Use a model for this rate, or one with continuous = true. If the times are "
            f"not in seconds, give {option('time_unit')}."
        )
    if off.any() or drift > jitter + _DRIFT * single.sum():
        k = int(off.argmax() if off.any() else np.abs(steps / dt - counts).argmax())
        return (
            f"The time advances by {steps[k]:.6g} s from row {rows[k]} to row {rows[k + 1]}, which "
            f"is not a multiple of dt = {dt:.6g}. For irregular steps use a "
            f"model with continuous = true, or give {option('time', False)}."
        )
    if counts.sum() - len(steps) > max(_MOST_GAPS, 10 * len(steps)):
        k = int(counts.argmax())
        return (
            f"The time jumps by {counts[k]:,.0f} steps from row {rows[k]} to row {rows[k + 1]}, "
            "which is too long a gap to fill. Read the part above it with "
            f"{option('skip_rows', f'{rows[k + 1]}-')}, or skip that part."
        )
    return None


def _discretised(model: Model, steps: np.ndarray, rows: np.ndarray) -> tuple[System, np.ndarray]:
    written, usual = model._written, usual_step(steps)
    dt = written.dt if isinstance(written.dt, float) else usual
    for step in (dt, usual):
        if _misfit(steps, step, _JITTER_IF_CONTINUOUS, rows) is None:
            lengths, counts = step, np.round(steps / step)
            break
    else:
        step, lengths, counts = usual, np.append(steps, usual), np.ones(len(steps))
    remedy = f"If the times are not in seconds, give {option('time_unit')}."
    _require_near(step, dt, f"The time advances by {step:.6g} s a row", remedy)
    return sampled(written, lengths), counts


def _require_near(step: float, dt: float, cause: str, remedy: str) -> None:
    """A continuous model follows the record, but its R was chosen for a step near its dt."""
    ratio = max(step / dt, dt / step)
    differs = f"{cause}, but the model's dt is {dt:.6g}."
    if ratio > 30:
        raise DataError(f"{differs} {remedy} Otherwise correct dt, or leave it to the record.")
    if ratio > 1.5:
        warn(
            f"{differs} The model was discretised at the record's step. R, and a random walk's "
            "std, are per step and were kept."
        )


def _require_own_steps(steps: np.ndarray, dt: np.ndarray, rows: np.ndarray) -> None:
    count = min(len(steps), len(dt))
    off = np.abs(steps[:count] / dt[:count] - 1) > _JITTER
    if off.any():
        k = int(off.argmax())
        raise DataError(
            f"The time advances by {steps[k]:.6g} s from row {rows[k]} to row {rows[k + 1]}, but "
            f"the model's dt[{k}] is {dt[k]:.6g}. Use the record that the model was made for, or "
            "a model with continuous = true."
        )

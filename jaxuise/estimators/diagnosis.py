"""From a status to an error or a warning that names the cause, when nothing is traced."""

from typing import NoReturn

import numpy as np

from jaxuise.core import checks
from jaxuise.core.arrays import Numbers
from jaxuise.core.precision import ROUNDING_ALLOWED, epsilon, working_dtype
from jaxuise.core.problem import Method
from jaxuise.core.status import Status
from jaxuise.engine.solve import Health
from jaxuise.errors import DataError, ModelError
from jaxuise.model import findings, validation
from jaxuise.model.priors import HeavyTailed
from jaxuise.model.system import MATRICES, System


def require_measurements(y: np.ndarray, *, gaps: bool) -> None:
    """Raise for an entry that is infinite, or NaN where gaps were ruled out."""
    absent = np.isnan(y)
    if not gaps and absent.any():
        raise DataError(
            f"{validation.entry('y', tuple(np.argwhere(absent)[0]))} is NaN, but missing=False. "
            "Leave `missing` out, or pass missing=True."
        )
    validation.require_finite("y", np.where(absent, 0, y), DataError)


def require_independent_inputs(system: System) -> None:
    if system.p and (names := findings.dependent_inputs(system)):
        raise ModelError(findings.dependence(names))


def require_gaussian(system: System, estimator: str = "A filter") -> None:
    """Raise for what only the whole record can decide."""
    pairs = zip(system.inputs, system.priors, strict=True)
    stated = [
        f"{name!r} has a {type(p).__name__} prior"
        for name, p in pairs
        if isinstance(p, HeavyTailed)
    ]
    stated += [f"{name!r} has bounds" for name in system.bounds]
    if stated:
        raise ModelError(
            f"{estimator} cannot be exact here, as {' and '.join(stated)}. Use smooth on "
            "the whole record, or a Gaussian prior and no bounds."
        )


def fail(system: System, status: Status) -> NoReturn:
    """Raise for a status that spoils the result, in as much detail as the host can find."""
    for name in MATRICES:
        validation.require_finite(name, getattr(system, name))
    validation.require_covariance("Q", system.Q)
    validation.require_covariance("R", system.R, definite=True)
    if status == Status.RANK_CONDITION:
        raise ModelError(findings.rank_failure(system) or status.message)
    if status == Status.WRONG_RANK_H:
        raise ModelError(f"rank_H is {system.rank_H}. {status.message}")
    raise (DataError if status == Status.BAD_DATA else ModelError)(status.message)


def reported(system: System, y: Numbers, method: Method, health: Health) -> Status:
    """Raise or warn for what a concrete call has found."""
    status = Status(int(health.status))
    if status._spoils:
        fail(system, status)
    if method in ("ulise", "plise"):
        warn_of_rank(system)
    if warn_of_rounding(system, y):
        status = status or Status.IMPRECISE
    elif status == Status.IMPRECISE:
        validation.warn(status.message)
    if status == Status.NOT_CONVERGED:
        validation.warn(status.message)
    doubtful = status == Status.DIVERGING or not (health.stable or method == "likelihood")
    return Status.DIVERGING if doubtful and diverges(system, method, status) else status


def warn_of_rank(system: System) -> None:
    if system.rank_H is None and (cause := findings.near_rank(system)):
        validation.warn(cause)


def warn_of_rounding(system: System, y: Numbers) -> bool:
    """Whether float32 rounds a sensor's readings by more than a tenth of its noise."""
    if working_dtype() != np.float32 or not getattr(y, "is_fully_addressable", True):
        return False
    values = np.asarray(y).reshape(-1, system.l)
    values = values[:: max(len(values) // 4096, 1)]
    sizes = np.abs(values).max(0, where=np.isfinite(values), initial=0)
    with np.errstate(all="ignore"):
        share = np.nan_to_num(checks.rounding(sizes, np.asarray(system.R)))
    if share[worst := int(np.argmax(share))] <= ROUNDING_ALLOWED:
        return False
    validation.warn(
        f"float32 rounds {system.outputs[worst]!r} to steps of about "
        f"{epsilon(np.float32) * sizes[worst]:.2g}, which is {share[worst]:.2g} times its noise. "
        'For float64 call jax.config.update("jax_enable_x64", True) first, or subtract an offset '
        "from y."
    )
    return True


def diverges(system: System, method: Method, status: Status) -> bool:
    """Warn if the errors grow without bound, even where the record is too short to show it."""
    cause = findings.instability(system, "plise" if method == "plise" else "ulise")
    if cause is None and status != Status.DIVERGING:
        return False
    if cause is not None and method == "smooth":
        cause = cause.replace("ULISE", "The smoother", 1)
    validation.warn(cause or status.message)
    return True

"""The checks that the pure online filter and the running one share."""

import math
from typing import Any, NoReturn

import numpy as np

from jaxuise.core.status import Status
from jaxuise.engine.screening import Screen
from jaxuise.engine.stepping import Memory
from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import arguments, diagnosis
from jaxuise.estimators.arguments import Sample, Start
from jaxuise.estimators.updates import State
from jaxuise.model import findings, unread, validation
from jaxuise.model.system import System, time_axes

ESTIMATOR = "The online filter"


def opening(system: System, x0: Any, P0: Any) -> tuple[System, Start | None]:
    """Refuse a system that cannot be filtered, and warn of one that should not be."""
    system, start = arguments.opening(system, x0, P0)
    diagnosis.require_gaussian(system, ESTIMATOR)
    if not validation.is_traced(system):
        if cause := findings.rank_failure(system):
            raise ModelError(cause)
        diagnosis.diverges(system, "ulise", Status.OK)
        diagnosis.warn_of_rank(system)
    return system, start


def require_state(state: Any) -> None:
    if not isinstance(state, State):
        raise ModelError("The state was not made by init. Call init with this system.")


def memory(numbers: Any, sizes: tuple[int, ...], screen: Screen) -> Memory:
    if numbers.shape != (sum(map(math.prod, Memory.shapes(sizes, screen))),):
        raise ModelError(
            "The state was not made by init for a system of these sizes, priors, outliers and "
            "angles. Call init with this system."
        )
    return Memory.unpacked(numbers, sizes, screen)


def fail(system: System, step: Any, sample: Sample, status: Status) -> NoReturn:
    """Raise for a step that has spoilt the estimate, and name the cause."""
    if system.steps is not None and step >= system.steps:
        raise DataError(
            f"This is step {step}, but {next(iter(time_axes(system)))} has a time axis of "
            f"{system.steps} steps. Pass a system that has this step's matrices."
        )
    diagnosis.require_measurements(np.asarray(sample.y), gaps=True)
    for name, value in (("u", sample.u), ("previous_u", sample.previous_u)):
        if value is not None:
            validation.require_finite(name, value.squeeze(), DataError)
    if status == Status.BAD_DATA and system.m:
        raise DataError(
            "A known input is missing. Pass u or, if D = 0, pass it as previous_u a step later."
        )
    diagnosis.fail(unread.filled_at(system, step, sample.y), status)

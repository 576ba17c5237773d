"""The failures that are reported, rather than raised, under `jit`, `vmap` and `grad`."""

import enum
import functools
from typing import Any

import numpy as np

from jaxuise.core.arrays import Numbers, namespace


class Status(enum.IntEnum):
    """Why an estimate is not to be trusted. Where several apply, the largest is reported."""

    OK = 0
    DIVERGING = 1
    BAD_DATA = 2
    RANK_CONDITION = 3
    WRONG_RANK_H = 4
    BAD_P0 = 5
    BAD_Q = 6
    BAD_R = 7
    NOT_FINITE = 8
    IMPRECISE = 9  # reported only if nothing else is
    NOT_CONVERGED = 10  # likewise
    BAD_FUNCTION = 11
    COARSE_SUBSTEPS = 12  # likewise
    LOST_TRACK = 13  # likewise

    @property
    def _spoils(self) -> bool:
        """Whether it raises, or leaves NaN. The others warn, and keep their numbers."""
        return Status.DIVERGING < self < Status.IMPRECISE or self == Status.BAD_FUNCTION

    @property
    def message(self) -> str:
        """The cause and the remedy."""
        return _MESSAGES[self]


def worst(*findings: tuple[Any, Status]) -> Numbers:
    """The largest status whose condition holds."""
    xp = namespace([found for found, _ in findings])
    codes = (xp.where(found, np.int32(status), np.int32(0)) for found, status in findings)
    return functools.reduce(xp.maximum, codes)


_MESSAGES = {
    Status.OK: "The estimate is sound.",
    Status.DIVERGING: (
        "The estimator is diverging: its errors grow without bound. See analyze(system); add a "
        "sensor, or give the inputs a prior."
    ),
    Status.BAD_DATA: (
        "y, u or x0 holds a value that is not finite. If NaN in y marks missing data, pass "
        "missing=True under jit, vmap and grad."
    ),
    Status.RANK_CONDITION: (
        "The rank condition on C2 G2 fails: an input is not determined within one step. See "
        "analyze(system); use smooth, add a sensor, or give the input a prior."
    ),
    Status.WRONG_RANK_H: "H is far from the rank given as rank_H. Correct one of the two.",
    Status.BAD_P0: "P0 is not a covariance. Make it symmetric and positive semidefinite.",
    Status.BAD_Q: "Q is not a covariance. Make it symmetric and positive semidefinite.",
    Status.BAD_R: "R is singular or not a covariance. Make it symmetric and positive definite.",
    Status.NOT_FINITE: "A matrix of the system, a prior or P0 holds a value that is not finite.",
    Status.IMPRECISE: (
        "float32 cannot carry this problem: its rounding of y, or of P0, is not small beside a "
        'sensor\'s noise. Work in float64, by jax.config.update("jax_enable_x64", True), or '
        "subtract an offset from y, or leave P0 out if nothing is known of the start."
    ),
    Status.NOT_CONVERGED: (
        "An iteration has not converged, so this is not the most probable estimate. "
        "Check that the model, the start and any bounds suit the record, and work in float64."
    ),
    Status.BAD_FUNCTION: (
        "f or h, or one of their derivatives, is not finite at the estimate. Guard roots, "
        "logarithms and divisions, or give a better x0."
    ),
    Status.COARSE_SUBSTEPS: (
        "f is integrated with an error that is not small beside the estimate's. Raise substeps."
    ),
    Status.LOST_TRACK: (
        "The innovations stay far too large, so the estimate has lost track of the record, or Q "
        "and R are much too small. Give a better x0 or a larger Q, or check f and h."
    ),
}

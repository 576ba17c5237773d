"""The working precision, and the thresholds that follow from it. All are relative."""

import functools
from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

NEARLY_LOWER_RANK = 2e-3  # what four digits can leave of a rank that H does not have
ROUNDING_ALLOWED = 0.1  # of a sensor's noise


def working_dtype() -> np.dtype:
    """float64 if JAX's x64 setting is on, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


@functools.cache
def epsilon(dtype: DTypeLike) -> float:
    return float(np.finfo(np.dtype(dtype)).eps)


def cancelled_below(dtype: DTypeLike) -> float:
    """A sum is taken as zero when it is this small beside its terms. This decides every rank."""
    return 2 * epsilon(dtype) ** (2 / 3)


def unseen_below(dtype: DTypeLike) -> float:
    """An effect on the outputs that is this small, in natural units, is not kept."""
    return max(1e-10, 4 * epsilon(dtype))


def solvable_above(dtype: DTypeLike) -> float:
    """The smoother solves for an earlier unknown only if this much of its effect is its own."""
    return epsilon(dtype) ** 0.5


def hidden_above(dtype: DTypeLike) -> float:
    """An entry is undetermined if it has this share, in natural units, of a free direction."""
    return max(1e-7, 100 * epsilon(dtype))


def safe_gain(dtype: DTypeLike) -> float:
    """The most that solving for an unknown may magnify the noise, in natural units."""
    return min(1e4, epsilon(dtype) ** -0.36)


def unchanged_below(dtype: DTypeLike) -> float:
    """A recursion that moves by less than this in a step is moving by rounding alone."""
    return epsilon(dtype) ** 0.75


def unchanged(change: Any, scale: Any) -> Any:
    return (abs(change) <= unchanged_below(change.dtype) * abs(scale)).all()


def singular_below(dtype: DTypeLike) -> float:
    """A correlation matrix with an eigenvalue this small is singular."""
    return 8 * epsilon(dtype)


def covariance_slack(dtype: DTypeLike) -> float:
    """The asymmetry or negative eigenvalue that rounding may leave in a correlation matrix.

    It admits, in float64, a covariance that was computed in float32.
    """
    return max(1e-6, 200 * epsilon(dtype))

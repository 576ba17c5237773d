"""The working precision, and every threshold that follows from it. All are relative."""

import jax
import numpy as np
from jax.typing import DTypeLike


def working_dtype() -> np.dtype:
    """float64 if JAX's x64 setting is on, and float32 otherwise."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def epsilon(dtype: DTypeLike) -> float:
    return float(np.finfo(np.dtype(dtype)).eps)


def cancelled_below(dtype: DTypeLike) -> float:
    """A sum is taken as zero when it is this small beside its terms. This decides every rank."""
    return 2 * epsilon(dtype) ** (2 / 3)


def unchanged_below(dtype: DTypeLike) -> float:
    """A recursion that moves by less than this in a step is moving by rounding alone."""
    return epsilon(dtype) ** 0.75


def singular_below(dtype: DTypeLike) -> float:
    """A correlation matrix with an eigenvalue this small is singular."""
    return 8 * epsilon(dtype)


def covariance_slack(dtype: DTypeLike) -> float:
    """The asymmetry or negative eigenvalue that rounding may leave in a correlation matrix.

    It admits, in float64, a covariance that was computed in float32.
    """
    return max(1e-6, 200 * epsilon(dtype))

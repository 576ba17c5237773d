"""The estimators for a whole record."""

import operator
from typing import Any

from jaxtyping import Array, Float

from jaxuise.errors import JaxuiseError
from jaxuise.estimators import arguments, diagnosis, dispatch, screening
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.estimate import Estimate, context
from jaxuise.estimators.extension import Extension
from jaxuise.model.system import System


def ulise(
    system: System | Extension,
    y: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    full_cov: bool = False,
    missing: bool | None = None,
    parallel: bool | None = None,
) -> Estimate:
    """Estimate the state and the unknown inputs with the ULISE filter.

        x[k+1] = A x[k] + B u[k] + G d[k] + w[k]     w ~ (0, Q)
        y[k]   = C x[k] + D u[k] + H d[k] + v[k]     v ~ (0, R)

    x[k] is the best linear unbiased estimate from y[0..k]. The part of d[k] that H shows comes from
    y[0..k] too, and the rest waits for y[k+1]. With no unknown inputs this is the Kalman filter.

    Args:
        y: The outputs: (T, l), (T,) for one sensor, (..., T, l) for a batch, a table with named
            columns, or a list of records. NaN or a masked entry is a missing measurement.
        u: The known inputs, in the same forms, if the system has B or D.
        x0, P0: The mean and covariance of x[0] before y[0] is seen. Leave both out if nothing is
            known of it. P0 may be a scalar or a diagonal, and x0 is zero by default.
        full_cov: Whether to return covariances as well as standard deviations.
        missing: Whether y may have gaps. By default a concrete y is inspected, and a traced one is
            taken to have none.
        parallel: Whether the means use an associative scan. By default they do, except on a CPU.

    Raises:
        ModelError, DataError: For bad arguments. Under `jit`, `vmap` or `grad` only shapes raise,
            and the rest is reported in `status`.
    """
    return _estimate(Request("ulise", None, full_cov, parallel), system, y, u, x0, P0, missing)


def plise(
    system: System | Extension,
    y: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    full_cov: bool = False,
    missing: bool | None = None,
    parallel: bool | None = None,
) -> Estimate:
    """Estimate with the PLISE filter, which reads d[k] off y[k] before it updates x[k].

    It is unbiased, but never more accurate than `ulise`, and can diverge where that does not. The
    arguments are those of `ulise`, and so are `innovation` and `log_likelihood` in the result.
    """
    return _estimate(Request("plise", None, full_cov, parallel), system, y, u, x0, P0, missing)


def smooth(
    system: System | Extension,
    y: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    lag: int | None = None,
    full_cov: bool = False,
    missing: bool | None = None,
    parallel: bool | None = None,
) -> Estimate:
    """The best linear unbiased x[k] and d[k] from the whole record, or from y[0..k+lag].

    It needs no rank condition: an input may take several steps to show. The time taken grows with
    `lag`, and is least without one. The other arguments are those of `ulise`.
    """
    if lag is not None:
        if isinstance(lag, bool) or not hasattr(lag, "__index__") or operator.index(lag) < 0:
            raise JaxuiseError(
                f"lag is {lag!r}. Give a whole number of steps from 0 up, or None for the whole "
                "record."
            )
        lag = operator.index(lag)
    return _estimate(Request("smooth", lag, full_cov, parallel), system, y, u, x0, P0, missing)


def log_likelihood(
    system: System | Extension,
    y: Any,
    u: Any = None,
    *,
    x0: Any = None,
    P0: Any = None,
    missing: bool | None = None,
    parallel: bool | None = None,
) -> Float[Array, "*batch"]:
    """The log-density of the part of y that no unknown input can move, for each run.

    This is the restricted likelihood of Q and R. It needs no rank condition. The arguments are
    those of `ulise`. Under `jit`, `vmap` or `grad`, bad ones give NaN.
    """
    request = Request("likelihood", parallel=parallel)
    if isinstance(system, Extension):
        return system._log_likelihood(request, y, u, x0, P0, missing)
    call = screening.unwrapped(arguments.call(system, y, u, x0, P0), missing)
    return dispatch.estimate(request, call, missing)[0].log_likelihood


def _estimate(
    request: Request,
    system: System | Extension,
    y: Any,
    u: Any,
    x0: Any,
    P0: Any,
    missing: bool | None,
) -> Estimate:
    if isinstance(system, Extension):
        return system._estimate(request, y, u, x0, P0, missing)
    call = arguments.call(system, y, u, x0, P0)
    if request.method != "smooth" or request.lag is not None:
        diagnosis.require_gaussian(system, "A filter" if request.lag is None else "A fixed lag")
        results, status = screening.estimate(request, call, missing)
    else:
        results, status = dispatch.estimate(request, screening.unwrapped(call, missing), missing)
        results = screening.wrapped(system, results)
    x, d, innovation, log_likelihood = results[:4]
    assert x is not None and d is not None and innovation is not None
    return Estimate(
        x=x.value,
        x_std=x.std,
        d=d.value,
        d_std=d.std,
        x_cov=x.cov,
        d_cov=d.cov,
        innovation=innovation,
        log_likelihood=log_likelihood,
        status=status,
        outliers=results.outliers,
        _strain=results.strain,
        **context(call, smoothed=request.method == "smooth" and request.lag != 0),
    )

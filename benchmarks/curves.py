"""Time against runs, steps and states, and the error of a wide prior against its variance."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import numpy as np

from benchmarks import filters, workloads
from benchmarks.measure import OURS, Result, distance, require_close, timed
from benchmarks.paper.filters import cywz
from benchmarks.speed import FLOOR, PEERS, TOLERANCE
from benchmarks.workloads import Work

PRECISIONS = {"float64": True, "float32": False}


def _curve(title: str, sizes: Iterable[int], make: Callable[[int], Work]) -> Result:
    """A peer's wrong answer is recorded, not refused: in float32 the wide prior gives many."""
    result = Result(title)
    for size in sizes:
        work = make(size)
        exact = filters.jaxuise(work)()[1]

        def error(answer: tuple, exact=exact) -> float:  # noqa: ANN001
            return distance(answer[0], exact.x, exact.x_std)

        for precision, x64 in PRECISIONS.items():
            with jax.enable_x64(x64):
                timings = {
                    OURS: timed(filters.jaxuise(work), error, patience=0.2),
                    "dynamax": timed(filters.dynamax(work), error, patience=0.2),
                    FLOOR: timed(filters.floor(work), patience=0.05),
                }
            require_close(f"{OURS} in {precision}", timings[OURS].error, TOLERANCE)
            for name, timing in timings.items():
                right = timing.error is None or timing.error <= TOLERANCE
                where = {"contender": name, "precision": precision, "size": size}
                result.points.append(where | {"value": timing.seconds, "right": right})
    return result


def runs(quick: bool) -> Result:
    """Time against the number of runs."""
    sizes = (1, 30) if quick else (1, 10, 100, 1000)
    return _curve("H³, 1000 steps", sizes, partial(workloads.fault, 1000))


def steps(quick: bool) -> Result:
    """Time against the number of steps."""
    return _curve(
        "H³, one run", (100, 1000) if quick else (100, 1000, 10**4, 10**5), workloads.fault
    )


def states(quick: bool) -> Result:
    """Time against the number of states."""
    sizes = (5, 15) if quick else (5, 15, 40, 100)
    return _curve("l = 20, p = 4, 2000 steps", sizes, partial(workloads.dense, steps=2000))


def accuracy(quick: bool) -> Result:
    """The error of a Kalman filter with a wide prior, against the paper's recursion in NumPy."""
    work = workloads.fault(1000)
    exact = cywz(work.model, work.y, *work.start().values())
    deviations = np.sqrt(np.diagonal(exact.x_cov, axis1=1, axis2=2))
    contenders = {OURS: filters.jaxuise} | {
        name: PEERS[name] for name in ("dynamax", "cuthbert", "statsmodels")
    }
    result = Result("H³, 1000 steps")
    for precision, x64 in PRECISIONS.items():
        for name, contender in contenders.items():
            if name == "statsmodels" and not x64:
                continue
            for variance in 10.0 ** np.arange(0, 17, 4 if quick else 1):
                with jax.enable_x64(x64):
                    means = contender(work._replace(variance=variance))()[0]
                where = {"contender": name, "precision": precision, "size": float(variance)}
                result.points.append(where | {"value": distance(means, exact.x, deviations)})
    return result

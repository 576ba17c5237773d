"""`online.Filter` beside filterpy, timed sample by sample: a control loop cares for the slowest."""

import functools
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxuise as ju
from benchmarks import filters, workloads
from benchmarks.measure import OURS, Figure, Result, Timing, distance, once, require_close
from benchmarks.workloads import Work

Step = Callable[[int, np.ndarray], Any]  # from k and y[k] to the estimate of x[k]

_PASSES = 5
_TOLERANCE = 0.01  # standard deviations; filterpy's input is only nearly unknown


def _ours(work: Work) -> Step:
    running = ju.online.Filter(work.system(), **work.start())
    return lambda _, y: running.step(y).x


def _filterpy(work: Work) -> Step:
    """It has no gaps in single sensors, so a missing reading gets a row of zeros in H."""
    from filterpy.kalman import KalmanFilter

    A, C, Q, R, x0, P0 = work.augmented()
    model, gaps = KalmanFilter(len(Q), len(R)), np.isnan(work.y).any()
    model.x, model.P, model.H, model.Q, model.R = x0, P0, C, Q, R

    def step(k: int, y: np.ndarray) -> np.ndarray:
        if gaps and (absent := np.isnan(y)).any():
            alone = np.where(absent[:, None] | absent, np.eye(len(R)), R)
            model.update(np.where(absent, 0, y), R=alone, H=np.where(absent[:, None], 0, C))
        else:
            model.update(y)
        x = model.x
        model.predict(F=A if A.ndim == 2 else A[k])
        return x

    return step


def _one_pass(step: Step, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    means, seconds = [], []
    for k, sample in enumerate(y):
        began = time.perf_counter()
        x = step(k, sample)
        seconds.append(time.perf_counter() - began)
        means.append(x)
    return np.array(means), np.array(seconds)


def _compared(title: str, work: Work, target: float | None, aim: float | None) -> Result:
    """Every pass has a new filter, whose making is listed as compilation.

    A step's time is its least over the passes, which leaves out the scheduler's share.
    """
    result, reference = Result(f"`online.Filter`, {title}"), filters.jaxuise(work)()[1]
    contenders, errors, setting_up = {OURS: _ours, "filterpy": _filterpy}, {}, {}
    seconds = {name: np.full(len(work.y), np.inf) for name in contenders}
    for _ in range(_PASSES):
        for name, contender in contenders.items():
            step, setting_up[name], _ = once(functools.partial(contender, work))
            means, taken = _one_pass(step, work.y)
            error = distance(means, reference.x, reference.x_std)
            errors[name] = require_close(name, error, _TOLERANCE)
            seconds[name] = np.minimum(seconds[name], taken)
    for name, taken in seconds.items():
        result.timings[name] = Timing(
            float(np.median(taken)), None, setting_up[name], error=errors[name]
        )
    result.faster("filterpy", target=target, aim=aim)
    usual = result.timings["filterpy"].seconds
    ours = seconds[OURS]
    for what, value in (
        ("mean step", ours.mean()),
        ("99th percentile", np.quantile(ours, 0.99)),
        ("slowest step", ours.max()),
    ):
        result.figures.append(
            Figure(f"{what} against filterpy's median", float(value) / usual, "×", False)
        )
    return result


def running(quick: bool) -> Result:
    return _compared("H³, the median step", workloads.fault(300 if quick else 5000), 2, 5)


def running_slow_sensor(quick: bool) -> Result:
    work = workloads.fault(300 if quick else 5000)
    work.y[np.arange(len(work.y)) % 10 != 0, -1] = np.nan
    return _compared("one sensor at a tenth of the rate, the median step", work, 2, 5)


def running_gaps(quick: bool) -> Result:
    work = workloads.gappy(300 if quick else 5000)
    return _compared("5% of entries missing, the median step", work, None, None)


def running_varying(quick: bool) -> Result:
    work = workloads.varying(300 if quick else 5000)
    return _compared("time-varying A, the median step", work, None, None)

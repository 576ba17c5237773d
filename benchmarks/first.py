"""The first answer of a new process, with no compilation cache."""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxuise as ju
from benchmarks import filters, learning, workloads
from benchmarks.filters import Call, Contender
from benchmarks.measure import OURS, Figure, Result, Timing, distance, fresh, require_close
from benchmarks.speed import TOLERANCE
from benchmarks.workloads import Work

_FORGOTTEN = 100  # steps after which the start no longer matters
_LIBRARIES = "import equinox, jax, numpy, pandas, scipy.linalg"


def _best(contender: Contender, work: Work, quick: bool) -> tuple[Any, Timing]:
    calls = [fresh(contender, work) for _ in range(1 if quick else 3)]
    return min(calls, key=lambda call: call[1].seconds)


def _default_start(work: Work, *, smooth: bool = False, after: int = 0) -> Call:
    """The call with no x0 or P0, after one on a record of `after` steps."""
    estimator, system = ju.smooth if smooth else ju.ulise, work.system()
    if after:
        jax.block_until_ready(estimator(system, work.y[:after]))
    return lambda: (estimator(system, work.y).x,)


def _race(
    title: str, quick: bool, target: float, *, smooth: bool = False, after: int = 0
) -> Result:
    work = workloads.fault(1000)
    ours, timing = _best(partial(_default_start, smooth=smooth, after=after), work, quick)
    theirs, peer = _best(partial(filters.dynamax, smooth=smooth), work, quick)
    std = filters.jaxuise(work, smooth=smooth)()[1].x_std
    late = (each[_FORGOTTEN:] for each in (theirs, ours, std))
    peer.error = require_close("dynamax", distance(*late), TOLERANCE)
    result = Result(f"{title}, H³, 1000 steps", {OURS: timing, "dynamax": peer})
    result.within("dynamax", target=target, aim=None if after else 0.5)
    return result


def first_call(quick: bool) -> Result:
    """The first `ulise`."""
    return _race("first `ulise`", quick, 1.5)


def first_smooth(quick: bool) -> Result:
    """The first `smooth`."""
    return _race("first `smooth`", quick, 1.5, smooth=True)


def second_length(quick: bool) -> Result:
    """A record of a new length, against dynamax's first call."""
    return _race("`ulise` after a record of another length", quick, 0.3, after=700)


def _closed_over(work: Work) -> Call:
    system = work.system()

    @jax.jit
    @jax.value_and_grad
    def both(noise: Any, y: jax.Array) -> jax.Array:
        return ju.log_likelihood(system.replace(Q=noise[0], R=noise[1]), y, **work.start())

    operands = jax.device_put(((work.model.Q, work.model.R), work.y))
    return lambda: both(*operands)[::-1]


def first_gradient(quick: bool) -> Result:
    """The first jitted gradient for Q and R, with the system closed over and as an argument."""
    work, traced = learning.misjudged(1000, 2), f"{OURS}, system traced"
    result = Result("first jitted gradient for Q and R, H³, 1000 steps")
    theirs, result.timings["dynamax"] = _best(learning.dynamax_gradient, work, quick)
    for name, contender in ((OURS, _closed_over), (traced, learning.jaxuise_gradient)):
        ours, timing = _best(contender, work, quick)
        timing.error, result.timings[name] = learning.agreement(ours, theirs), timing
    result.within("dynamax", target=2)
    ratio = result.timings[traced].seconds / result.timings["dynamax"].seconds
    result.figures.append(Figure("the same with the system traced", ratio, "×", False))
    return result


def command(quick: bool) -> Result:
    """`jaxuise estimate` on a short record, against importing the libraries that it needs."""

    def run(*arguments: Any) -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
        return time.perf_counter() - began

    work, result = workloads.fault(120), Result("`jaxuise estimate`, H³, 120 rows")
    with tempfile.TemporaryDirectory() as folder:
        model, record, out = (Path(folder, name) for name in ("model.toml", "y.csv", "x.csv"))
        ju.save_model(model, work.system(), **work.start())
        np.savetxt(record, work.y, delimiter=",", header="y1,y2,y3,y4,y5", comments="")
        calls = ("-m", "jaxuise", "estimate", model, record, "-o", out), ("-c", _LIBRARIES)
        times = np.min([[run(*call) for call in calls] for _ in range(1 if quick else 5)], axis=0)
        found = np.genfromtxt(out, delimiter=",", skip_header=1)[:, 1:11:2]
    expected = filters.jaxuise(work)()[1]
    require_close("The command", distance(found, expected.x, expected.x_std), 1e-4)
    result.timings = {OURS: Timing(times[0]), "its imports": Timing(times[1])}
    result.within("its imports", target=1.5)
    return result

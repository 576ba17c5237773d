"""`monte_carlo`, against what one would write with `jax.random` and dynamax."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxuise as ju
from benchmarks import workloads
from benchmarks.filters import Call, dynamax_run
from benchmarks.measure import OURS, Figure, Result, fresh, require_close, timed
from benchmarks.paper.filters import Model
from benchmarks.paper.published import TABLE
from benchmarks.workloads import Augmented, Work
from jaxuise.estimators.noise import Source

PEER = "a jitted simulation plus dynamax"
_CHUNK = 1000  # runs that the peer and the draws hold at once


def jaxuise(work: Work, *, runs: int) -> Call:
    options = {"runs": runs, "progress": False} | work.start()
    study = partial(ju.monte_carlo, work.system(), jax.random.key(0), work.d, **options)
    return lambda: (study(),)


@jax.jit
def _rmse_by_dynamax(model: Model, augmented: Augmented, d: jax.Array, keys: jax.Array) -> Any:
    """One key for each chunk. Time comes first and noise is drawn step by step, as is fastest."""
    A, G, C, H, Q, R = model
    n, roots = len(A), [jnp.linalg.cholesky(M).T for M in (Q, R)]

    def step(x: jax.Array, now: Any) -> Any:
        d, key = now
        w, v = jax.random.normal(key, (2, _CHUNK, n))
        return x @ A.T + G @ d + w @ roots[0], (x, x @ C.T + H @ d + v @ roots[1])

    def squares(key: jax.Array) -> jax.Array:
        keys = jax.random.split(key, len(d) + 1)
        x, y = lax.scan(step, jax.random.normal(keys[0], (_CHUNK, n)), (d, keys[1:]))[1]
        means = jax.vmap(lambda y: dynamax_run(augmented, y)[0], 1, 1)(y)
        return ((means[..., :n] - x) ** 2).mean(1)

    return jnp.sqrt(lax.map(squares, keys).mean(0))


def _draws(runs: int, steps: int, width: int) -> dict[str, Call]:
    """Each writes a study's normals, a chunk at a time, and does nothing with them."""
    key, starts = jax.random.key(0), jnp.arange(0, runs, _CHUNK, np.uint32)

    def usual(key: jax.Array, first: jax.Array) -> jax.Array:
        return jax.random.normal(jax.random.fold_in(key, first), (steps, width, _CHUNK))

    def own(key: jax.Array, first: jax.Array) -> jax.Array:
        return Source.of(key).pairs(first + jnp.arange(_CHUNK, dtype=np.uint32), 0, steps, width)

    @partial(jax.jit, static_argnums=0)
    def every(draw: Any, key: jax.Array) -> jax.Array:
        return lax.scan(lambda _, first: (draw(key, first), None), draw(key, 0), starts[1:])[0]

    return {
        "drawing with jax.random": partial(every, usual, key),
        "drawing with jaxuise's generator": partial(every, own, key),
    }


def monte_carlo(quick: bool) -> Result:
    """A study of the paper's example. The peer finds the RMSE of x and nothing else."""
    runs, work = 2000 if quick else 10**4, workloads.fault(1000)
    ours = jaxuise(work, runs=runs)
    result = Result(f"`monte_carlo`, H³, {runs:,} runs × 1000 steps", {OURS: timed(ours)})
    study = ours()[0]

    def check(rmse: jax.Array) -> float:
        scores = np.abs(rmse - study.x_rmse) / (np.sqrt(2) * study.x_rmse_se)
        return require_close("The peer's RMSE, in standard errors,", scores.max(), 5.5)

    keys = jax.random.split(jax.random.key(1), runs // _CHUNK)
    operands = jax.device_put((work.model, work.augmented(), work.d, keys))
    result.timings[PEER] = timed(partial(_rmse_by_dynamax, *operands), check)
    result.faster(PEER, target=3)
    for name, draw in _draws(runs, 1000, 10).items():
        result.timings[name] = timed(draw)
        result.within(name, aim=1.3)
    return result


def million(quick: bool) -> Result:
    """A million runs in a new process, with their variances checked against the paper's table."""
    runs = 20_000 if quick else 10**6
    study, timing = fresh(partial(jaxuise, runs=runs), workloads.fault(200))
    rmse = np.concatenate([study.x_rmse[-2], study.d_rmse[-2]])
    spread = 2 * rmse * np.concatenate([study.x_rmse_se[-2], study.d_rmse_se[-2]])
    beyond_rounding = np.maximum(np.abs(rmse**2 - TABLE[3, "ULISE"]) - 0.5e-4, 0)
    timing.error = require_close(
        "A variance, in standard errors,", max(beyond_rounding / spread), 4
    )
    figure = Figure("peak memory", timing.peak_bytes / 1e9, " GB", False, 1)
    title = f"`monte_carlo`, H³, {runs:,} runs × 200 steps, compilation included"
    return Result(title, {OURS: timing}, [figure])

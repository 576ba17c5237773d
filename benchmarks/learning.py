"""Gradients of the likelihood, and whole fits of Q and R."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxuise as ju
from benchmarks import workloads
from benchmarks.filters import Call, dynamax_run
from benchmarks.measure import OURS, Figure, Result, fresh, require_close, timed
from benchmarks.workloads import Augmented, Work

_ITERATIONS = 200  # that a peer's optimiser may take


def misjudged(steps: int, factor: float) -> Work:
    """A record of H³, and a model with diagonal Q and R that are `factor` times too large."""
    work = workloads.fault(steps)
    Q, R = (factor * np.diag(np.diag(M)) for M in (work.model.Q, work.model.R))
    return work._replace(model=work.model._replace(Q=Q, R=R))


def _dynamax_likelihood(noise: Any, model: Augmented, y: jax.Array) -> jax.Array:
    Q, R = noise
    return dynamax_run(model._replace(Q=model.Q.at[: len(Q), : len(Q)].set(Q), R=R), y)[2]


def jaxuise_gradient(work: Work) -> Call:
    likelihood = partial(ju.log_likelihood, **work.start())

    @jax.jit
    @jax.value_and_grad
    def both(noise: Any, system: ju.System, y: jax.Array) -> jax.Array:
        return likelihood(system.replace(Q=noise[0], R=noise[1]), y)

    operands = jax.device_put(((work.model.Q, work.model.R), work.system(), work.y))
    return lambda: both(*operands)[::-1]


def dynamax_gradient(work: Work) -> Call:
    import dynamax.linear_gaussian_ssm  # noqa: F401

    both = jax.jit(jax.value_and_grad(_dynamax_likelihood))
    operands = jax.device_put(((work.model.Q, work.model.R), work.augmented(), work.y))
    return lambda: both(*operands)[::-1]


def agreement(ours: Any, theirs: Any) -> float:
    """Of two gradients for Q and R."""
    pairs = zip(ours, theirs, strict=True)
    errors = [np.abs(a + a.T - b - b.T).max() / np.abs(a + a.T).max() for a, b in pairs]
    return require_close("dynamax's gradient", np.max(errors), 1e-3)


def gradient(quick: bool) -> Result:
    """The likelihood and its gradient for Q and R."""
    steps = 1000 if quick else 10**4
    work = misjudged(steps, 2)
    ours = jaxuise_gradient(work)
    result = Result(f"value and gradient for Q and R, H³, {steps:,} steps", {OURS: timed(ours)})

    theirs = dynamax_gradient(work)
    result.timings["dynamax"] = timed(theirs, lambda answer: agreement(ours()[0], answer[0]))
    result.faster("dynamax", target=10)
    return result


def gradient_memory(quick: bool) -> Result:
    """The peak memory of a process that takes a gradient over a long record."""
    steps = 20_000 if quick else 10**6
    work = misjudged(steps, 2)
    (_, slope), timing = fresh(jaxuise_gradient, work)
    system, R, step = work.system(), work.model.R, 1e-4
    above, below = (
        ju.log_likelihood(system.replace(R=(1 + change) * R), work.y, **work.start())
        for change in (step, -step)
    )
    error = abs(np.sum(slope * R) * 2 * step / (above - below) - 1)
    timing.error = require_close("The gradient, against a finite difference,", error, 1e-5)
    figure = Figure("peak memory", timing.peak_bytes / 1e9, " GB", False, 2)
    return Result(f"first gradient, H³, {steps:,} steps", {OURS: timing}, [figure])


def jaxuise_fit(work: Work) -> Call:
    run = partial(ju.fit, work.system(), work.y, **work.start())

    def call() -> Any:
        system = run().system
        return ((system.Q, system.R),)

    return call


def _variances(work: Work) -> np.ndarray:
    return np.concatenate([np.diag(work.model.Q), np.diag(work.model.R)])


def statsmodels_fit(work: Work) -> Call:
    """Its own L-BFGS, on the logarithms of the variances."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    (A, C, Q, _, x0, P0), n = work.augmented(), work.n

    class Model(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            variances = np.exp(super().update(params, **options))
            self["state_cov"] = np.diag(np.concatenate([variances[:n], np.diag(Q)[n:]]))
            self["obs_cov"] = np.diag(variances[n:])

    def call() -> Any:
        model = Model(work.y, k_states=len(Q))
        model["transition"], model["design"], model["selection"] = A, C, np.eye(len(Q))
        model.initialize_known(x0, P0)
        options = {"maxiter": _ITERATIONS, "disp": False, "return_params": True}
        found = np.exp(model.fit(np.log(_variances(work)), low_memory=True, **options))
        return ((np.diag(found[:n]), np.diag(found[n:])),)

    return call


def dynamax_fit(work: Work) -> Call:
    """SciPy's L-BFGS on its jitted gradient. Its own EM and SGD would move the wide prior too."""
    import dynamax.linear_gaussian_ssm  # noqa: F401
    from scipy.optimize import minimize

    operands = jax.device_put((work.augmented(), work.y))

    def noise(logs: Any) -> Any:
        return jnp.diag(jnp.exp(logs[: work.n])), jnp.diag(jnp.exp(logs[work.n :]))

    @jax.jit
    @jax.value_and_grad
    def loss(logs: jax.Array, model: Augmented, y: jax.Array) -> jax.Array:
        return -_dynamax_likelihood(noise(logs), model, y) / len(y)

    def call() -> Any:
        options = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": _ITERATIONS}}
        return (noise(minimize(loss, np.log(_variances(work)), operands, **options).x),)

    return call


def fit(quick: bool) -> Result:
    """A whole fit of diagonal Q and R in a new process, from values ten times too large."""
    steps = 500 if quick else 10**4
    work = misjudged(steps, 10)
    result = Result(f"`fit`, H³, {steps:,} steps, compilation included")
    fits = {OURS: jaxuise_fit, "statsmodels": statsmodels_fit, "dynamax": dynamax_fit}
    for name, contender in fits.items():
        (Q, R), timing = fresh(contender, work)
        # One measure for all, since the wide prior shifts a peer's own by a constant.
        reached = ju.log_likelihood(work.system().replace(Q=Q, R=R), work.y, **work.start())
        timing.log_likelihood = float(reached)
        result.timings[name] = timing
    result.faster("statsmodels", target=3, aim=10)
    result.faster("dynamax")
    return result

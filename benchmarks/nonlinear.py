"""The extended filter against dynamax's, and the growth of the iterated smoother's time."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxuise as ju
from benchmarks.filters import Call
from benchmarks.measure import OURS, Figure, Result, distance, require_close, timed

_DT, _GUST = 0.1, 0.05  # s; m/s² in a step
_BEACONS = np.array([[150.0, 0], [0, -150]])
_START = {"x0": np.array([0, 0, 0, 10.0]), "P0": np.diag([1, 1, 0.01, 1])}
_SETTLED = 100  # steps, after which an unknown start and a wide prior give the same estimate
_TOLERANCE = 0.01  # standard deviations


def _drive(x: jax.Array, u: Any, d: jax.Array) -> jax.Array:
    """A vehicle on a circle, with quadratic drag, and an unknown push along its track."""
    _, _, heading, speed = x
    push = 1 - 0.01 * speed**2 + d.sum()
    return x + _DT * jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), 0.2, push])


def _sense(x: jax.Array, u: Any, d: jax.Array) -> jax.Array:
    """The ranges of two beacons, and the speed."""
    return jnp.append(jnp.sqrt(((x[None, :2] - _BEACONS) ** 2).sum(1)), x[3])


def _vehicle(steps: int, *, pushed: bool) -> tuple[ju.NonlinearSystem, jax.Array]:
    system = ju.NonlinearSystem(
        f=_drive,
        h=_sense,
        Q=[1e-4, 1e-4, 1e-6, 1e-4],
        R=[0.25, 0.25, 0.01],
        dt=_DT,
        states=["east", "north", "heading", "speed"],
        inputs=["push"] if pushed else [],
        outputs=["first", "second", "odometer"],
    )
    d = 0.5 * np.sin(np.arange(steps) / 10)[:, None][:, : system.p]
    return system, ju.simulate(system, jax.random.key(0), d, x0=_START["x0"]).y


def _ours(estimator: Any, system: ju.NonlinearSystem, y: jax.Array) -> Call:
    return lambda: (estimator(system, y, **_START),)


def _dynamax(system: ju.NonlinearSystem, y: jax.Array) -> Call:
    """The push, if there is one, is a further state. It returns what jaxuise does."""
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def augmented(M: Any, variance: float) -> jax.Array:
        return jnp.diag(jnp.append(jnp.diag(M), jnp.full(system.p, variance)))

    params = ParamsNLGSSM(
        initial_mean=jnp.append(_START["x0"], jnp.zeros(system.p)),
        initial_covariance=augmented(_START["P0"], 1e4),
        dynamics_function=lambda s: jnp.append(_drive(s[:4], None, s[4:]), s[4:]),
        dynamics_covariance=augmented(system.Q, _GUST**2),
        emission_function=lambda s: _sense(s[:4], None, s[4:]),
        emission_covariance=system.R,
    )

    @jax.jit
    def run(y: jax.Array) -> Any:
        fields = ["filtered_means", "filtered_covariances"]
        found = extended_kalman_filter(params, y, output_fields=fields)
        deviations = jnp.sqrt(jnp.diagonal(found.filtered_covariances, axis1=1, axis2=2))
        return found.filtered_means, deviations, found.marginal_loglik

    return partial(run, y)


def _race(title: str, system: ju.NonlinearSystem, y: jax.Array) -> Result:
    ours = _ours(ju.ulise, system, y)
    result = Result(f"`ulise`, {title}, {len(y):,} steps", {OURS: timed(ours)})
    estimate = ours()[0]

    def check(answer: Any) -> float:
        parts = (each[_SETTLED:, :4] for each in (answer[0], estimate.x, estimate.x_std))
        return require_close("dynamax", distance(*parts), _TOLERANCE)

    result.timings["dynamax"] = timed(_dynamax(system, y), check)
    result.faster("dynamax", target=1)
    return result


def extended(quick: bool) -> Result:
    """With no unknown inputs, where both are the extended Kalman filter."""
    return _race("a nonlinear vehicle", *_vehicle(2000 if quick else 10**5, pushed=False))


def extended_input(quick: bool) -> Result:
    """With an input that is a random walk. dynamax has no filter for one without a prior."""
    system, y = _vehicle(2000 if quick else 10**5, pushed=True)
    walking = system.with_priors({"push": ju.RandomWalk(_GUST)})
    result = _race("a nonlinear vehicle with an unknown push", walking, y)
    result.timings[f"{OURS}, without the prior"] = timed(_ours(ju.ulise, system, y))
    return result


def iterated_growth(quick: bool) -> Result:
    """The nonlinear smoother's time on a record ten times as long."""
    steps = 1000 if quick else 10**4
    system, y = _vehicle(10 * steps, pushed=True)
    system = system.with_priors({"push": ju.RandomWalk(_GUST)})

    def check(answer: Any) -> float:
        """The innovations have unit variance only at the right trajectory."""
        spread = np.sqrt(np.nanmean(np.asarray(answer[0].innovation) ** 2))
        error = abs(spread - 1) if answer[0].ok else np.inf
        return require_close("The innovations' deviation", error, 0.1)

    result = Result(f"`smooth`, a nonlinear vehicle, {10 * steps:,} steps against {steps:,}")
    for name, record in ((OURS, y), (f"{OURS}, a tenth", y[:steps])):
        result.timings[name] = timed(_ours(ju.smooth, system, record), check)
    whole, tenth = result.timings.values()
    result.figures.append(Figure("growth of time", whole.seconds / tenth.seconds, "×", False, 12))
    return result

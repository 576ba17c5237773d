"""Each library's filter and smoother, set up for speed.

A contender takes a `Work`, does its imports and transfers, and returns the call to be timed. The
call's result starts with the means of (x, d), or of x alone, with time and then entries last.

The peers run a Kalman filter on the augmented state. Those in JAX are jitted and vmapped, and
return what jaxuise does: means, deviations shared by the runs, and the likelihood.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxuise as ju
from benchmarks.paper.filters import cywz
from benchmarks.workloads import Augmented, Work

Call = Callable[[], Any]
Contender = Callable[[Work], Call]


def jaxuise(work: Work, *, smooth: bool = False) -> Call:
    estimator = ju.smooth if smooth else ju.ulise
    system, y, start = work.system(), jax.device_put(work.y), work.start()

    def call() -> Any:
        estimate = estimator(system, y, **start)
        return estimate.x, estimate

    return call


def jaxuise_means(work: Work) -> Call:
    """Jitted, with the system closed over, for the filtered means alone."""
    system, start = work.system(), work.start()
    run = jax.jit(lambda y: (ju.ulise(system, y, **start).x,))
    return functools.partial(run, jax.device_put(work.y))


def dynamax_means(work: Work) -> Call:
    """The same for dynamax."""
    model = work.augmented()

    def one(y: jax.Array) -> Any:
        return (dynamax_run(jax.tree.map(jnp.asarray, model), y)[0][:, : work.n],)

    return functools.partial(
        jax.jit(jax.vmap(one) if work.y.ndim == 3 else one), jax.device_put(work.y)
    )


def floor(work: Work) -> Call:
    """A jitted copy that reads y and writes arrays of the sizes that `ulise` returns."""
    (l, n), p = work.model.C.shape, work.d.shape[1]

    @jax.jit
    def copy(y: jax.Array) -> Any:
        def filled(rows: jax.Array, width: int) -> jax.Array:
            return jnp.tile(rows, -(-width // l))[..., :width]

        one = y[0] if y.ndim == 3 else y
        means = [filled(y, width) + 1 for width in (n, p, l - p)]
        return means, [filled(one, width) + 2 for width in (n, p)]

    return functools.partial(copy, jax.device_put(work.y))


def numpy(work: Work) -> Call:
    """The paper's recursion as a NumPy loop, with the runs of a batch sharing their gains."""
    x0, P0 = work.start().values()
    if work.y.ndim == 2:
        return lambda: (cywz(work.model, work.y, x0, P0).x,)
    y = np.ascontiguousarray(np.moveaxis(work.y, 0, -1))
    return lambda: (np.moveaxis(cywz(work.model, y, x0[:, None], P0).x, -1, 0),)


def dynamax_run(model: Augmented, y: jax.Array, smooth: bool = False) -> Any:
    from dynamax.linear_gaussian_ssm import inference

    # dynamax's A[k] arrives at step k.
    A = jnp.roll(model.A, 1, axis=0) if model.A.ndim == 3 else model.A
    params = inference.make_lgssm_params(model.x0, model.P0, A, model.Q, model.C, model.R)
    if smooth:
        found = inference.lgssm_smoother(params, y)
        means, covariances = found.smoothed_means, found.smoothed_covariances
    else:
        found = inference.lgssm_filter(params, y)
        means, covariances = found.filtered_means, found.filtered_covariances
    return means, jnp.sqrt(jnp.diagonal(covariances, axis1=1, axis2=2)), found.marginal_loglik


@functools.partial(jax.jit, static_argnums=(0, 1))
def _over_runs(run: Callable[..., Any], option: bool, model: Augmented, y: jax.Array) -> Any:
    if y.ndim == 2:
        return run(model, y, option)
    means, deviations, likelihood = jax.vmap(lambda y: run(model, y, option))(y)
    return means, deviations[0], likelihood


def dynamax(work: Work, *, smooth: bool = False) -> Call:
    import dynamax.linear_gaussian_ssm  # noqa: F401

    operands = jax.device_put((work.augmented(), work.y))
    return functools.partial(_over_runs, dynamax_run, smooth, *operands)


def _cuthbert_run(model: Augmented, y: jax.Array, kernels: bool) -> Any:
    import cuthbert
    from cuthbert.gaussian import kalman
    from cuthbertlib.kalman import filtering

    Q, R, P0 = map(jnp.linalg.cholesky, (model.Q, model.R, model.P0))
    no_push, no_offset, steps = jnp.zeros(len(Q)), jnp.zeros(len(R)), jnp.arange(len(y))

    def A(k: jax.Array) -> Any:
        return model.A[k] if model.A.ndim == 3 else model.A

    def step(state: Any, k: jax.Array) -> Any:
        state, likelihood = filtering.update(*state, model.C, no_offset, R, y[k])
        mean, root = state
        out = mean, jnp.linalg.norm(root, axis=1), likelihood
        return filtering.predict(mean, root, A(k), no_push, Q), out

    if kernels:
        means, deviations, terms = jax.lax.scan(step, (model.x0, P0), steps)[1]
        return means, deviations, terms.sum()

    def dynamics(k: jax.Array) -> Any:  # cuthbert predicts before its first update
        return jnp.where(k == 0, jnp.eye(len(Q)), A(k - 1)), no_push, jnp.where(k == 0, 0, Q)

    built = kalman.build_filter(model.x0, P0, dynamics, lambda k: (model.C, no_offset, R, y[k]))
    parallel = jax.default_backend() != "cpu"
    found = cuthbert.filter(built, steps, built.init_prepare(), parallel=parallel)
    deviations = jnp.linalg.norm(found.chol_cov[1:], axis=2)
    return found.mean[1:], deviations, found.log_normalizing_constant[-1]


def cuthbert(work: Work, *, kernels: bool = False) -> Call:
    """Its own driver, or with `kernels` a scan over its predict and update."""
    import cuthbert.gaussian.kalman  # noqa: F401

    operands = jax.device_put((work.augmented(), work.y))
    return functools.partial(_over_runs, _cuthbert_run, kernels, *operands)


def statsmodels(
    work: Work, *, smooth: bool = False, univariate: bool = False, settle: bool = True
) -> Call:
    """With everything switched off that its memory-saving options allow, but the means."""
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    A, C, Q, R, x0, P0 = work.augmented()
    kind = kalman_smoother.KalmanSmoother if smooth else kalman_filter.KalmanFilter

    def run(y: np.ndarray) -> np.ndarray:
        model = kind(k_endog=len(R), k_states=len(Q))
        model.bind(y)
        model["design"], model["obs_cov"], model["state_cov"] = C, R, Q
        model["transition"] = np.moveaxis(A, 0, -1) if A.ndim == 3 else A
        model["selection"] = np.eye(len(Q))
        model.initialize_known(x0, P0)
        model.filter_univariate = univariate
        model.tolerance *= settle
        if smooth:
            wanted = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
            with warnings.catch_warnings(action="ignore"):  # of an output that is not asked for
                return model.smooth(smoother_output=wanted).smoothed_state.T
        model.set_conserve_memory(kalman_filter.MEMORY_CONSERVE, memory_no_filtered_mean=False)
        return model.filter().filtered_state.T

    return _run_by_run(run, work.y)


def simdkalman(work: Work) -> Call:
    from simdkalman import KalmanFilter

    A, C, Q, R, x0, P0 = work.augmented()
    y, model = work.y.reshape(-1, *work.y.shape[-2:]), KalmanFilter(A, Q, C, R)
    wanted = {"filtered": True, "smoothed": False, "observations": False, "covariances": False}

    def call() -> Any:
        means = model.compute(y, 0, x0, P0, **wanted).filtered.states.mean
        return (means.reshape(*work.y.shape[:-1], -1),)

    return call


def filterpy(work: Work) -> Call:
    """One update and one predict for each sample."""
    from filterpy.kalman import KalmanFilter

    A, C, Q, R, x0, P0 = work.augmented()

    def run(y: np.ndarray) -> np.ndarray:
        model, means = KalmanFilter(len(Q), len(R)), []
        model.x, model.P, model.F, model.H, model.Q, model.R = x0, P0, A, C, Q, R
        for sample in y:
            model.update(sample)
            means.append(model.x)
            model.predict()
        return np.array(means)

    return _run_by_run(run, work.y)


def jaxuise_online(work: Work) -> Call:
    """One step for each sample, which comes from the host. Its x goes back before the next."""
    system, step = work.system(), ju.online.step
    first = ju.online.init(system, **work.start())

    def call() -> Any:
        state, means = first, []
        for sample in work.y:
            state, out = step(system, state, sample)
            means.append(np.asarray(out.x))
        return (np.array(means),)

    return call


def jaxuise_scanned(work: Work) -> Call:
    """The same steps inside `lax.scan`, with the system as an argument."""

    @jax.jit
    def run(system: ju.System, state: ju.online.State, y: jax.Array) -> Any:
        updates = jax.lax.scan(functools.partial(ju.online.step, system), state, y)[1]
        return updates.x, updates

    system = work.system()
    first = ju.online.init(system, **work.start())
    return functools.partial(run, system, first, jax.device_put(work.y))


def _run_by_run(run: Callable[[np.ndarray], np.ndarray], y: np.ndarray) -> Call:
    return lambda: (run(y) if y.ndim == 2 else np.stack([run(one) for one in y]),)

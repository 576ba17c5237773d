"""The core's one entry: values in square-root form, and derivatives in covariance form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import checks, filtering, forward, loops, smoothing
from jaxuise.core.decomposition import natural_weights
from jaxuise.core.derivatives import differentiated_as
from jaxuise.core.forward import Forward
from jaxuise.core.linalg import symmetric
from jaxuise.core.problem import Matrices, Options, Problem
from jaxuise.core.results import Results, Signal
from jaxuise.core.segments import Record
from jaxuise.core.status import Status


class Health(NamedTuple):
    status: Int[Array, ""]
    stable: Bool[Array, ""]  # whether the errors were seen to decay


def pivot_weights(options: Options, matrices: Matrices) -> Float[Array, " l+N"]:
    return natural_weights(matrices, 1 if options.regular else matrices.sizes[0])


def _recursions(options: Options, problem: Problem, weights: Array) -> tuple[Forward, Results]:
    """`problem` holds Q, R and P0 as spreads."""
    record = Record.of(problem)
    state = forward.begin(options, problem, weights, len(record.data))
    if options.method == "smooth":
        smooth = smoothing.whole if options.lag is None else smoothing.lagged
        return smooth(options, record, weights, state)
    state, results = filtering.run(options, record, weights, state)
    if options.method == "plise":
        # PLISE's own innovations are not white, so their density would be no likelihood.
        _, best = _recursions(options._replace(method="ulise", full_cov=False), problem, weights)
        results = results._replace(innovation=best.innovation, log_likelihood=best.log_likelihood)
    return state, results


def _values(options: Options, problem: Problem, faulty: Array) -> tuple[Results, Health]:
    def prepared(matrices: Matrices, P0: Array) -> Any:
        rooted, P0, status = checks.square_roots(matrices, P0)
        return pivot_weights(options, matrices), rooted.Q, rooted.R, P0, status

    weights, Q, R, P0, status = loops.one_kernel(prepared, problem.matrices, problem.P0)
    matrices = problem.matrices._replace(Q=Q, R=R)
    state, results = _recursions(options, problem._replace(matrices=matrices, P0=P0), weights)

    delayed = options.regular and state.known.delayed
    if options.filters and not options.regular:
        delayed = ~checks.rank_condition(matrices, weights)
    status = jnp.maximum(
        jnp.maximum(status, faulty), checks.worst((delayed, Status.RANK_CONDITION))
    )
    diverging = state.known.settling.diverging | ~jnp.isfinite(state.known.spread).all()
    # Whatever is not finite in a run's data stays in its mean to the end.
    spoilt = ~jnp.isfinite(state.mean).all(1) & ~diverging
    broken = status > 0
    results = _blanked(results, broken, spoilt)
    found = checks.worst((diverging, Status.DIVERGING), (spoilt.any(), Status.BAD_DATA))
    return results, Health(jnp.maximum(status, found), state.known.settling.memory < 0.25)


def _blanked(results: Results, broken: Bool[Array, ""], spoilt: Bool[Array, " runs"]) -> Results:
    """NaN for everything if the model is `broken`, and for the runs whose data are `spoilt`."""
    failed = broken | spoilt

    def blank(_: Array, results: Results) -> Results:
        def runs(leaf: Array) -> Array:
            return jnp.where(jnp.expand_dims(failed, range(1, leaf.ndim)), jnp.nan, leaf)

        def signal(part: Any) -> Any:
            if not isinstance(part, Signal):
                return runs(part)
            shared = jax.tree.map(lambda leaf: jnp.where(broken, jnp.nan, leaf), part[1:])
            return Signal(runs(part.value), *shared)

        return jax.tree.map(signal, results, is_leaf=lambda part: isinstance(part, Signal))

    # A loop of no or one turn costs a sound result no pass over its memory.
    return loops.repeat(failed.any().astype(jnp.int32), blank, results)


def _differentiable(options: Options, problem: Problem) -> Results:
    matrices = problem.matrices
    matrices = matrices._replace(Q=symmetric(matrices.Q), R=symmetric(matrices.R))
    problem = problem._replace(matrices=matrices, P0=symmetric(problem.P0))
    options = options._replace(differentiable=True)
    return _recursions(options, problem, pivot_weights(options, matrices))[1]


# The third argument is a status that the caller has found already.
solve = differentiated_as(_values, _differentiable)

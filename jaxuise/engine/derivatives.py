"""Values from square roots, and derivatives from covariances or from the score."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxuise.core.arrays import broadcasting
from jaxuise.core.problem import Options, Problem
from jaxuise.core.score import Score
from jaxuise.engine import solve


def _moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _still(codes: Any) -> Any:
    return zero_from_primal(codes, symbolic_zeros=True)


def _unless(sound: Any, change: Any) -> Any:
    """NaN if it is not `sound`, by a product, so that a reverse derivative is NaN too."""
    return change * jnp.where(sound, 1, np.nan).astype(change.dtype)


def _pushed(function: Callable[[Any], Any], numbers: Any, tangents: Any) -> Any:
    """`jax.jvp` along only those leaves that move."""
    leaves, structure = jax.tree.flatten(numbers)
    moving = {i: one for i, one in enumerate(jax.tree.leaves(tangents)) if _moving(one)}

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(structure.unflatten(moved.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))


def differentiated_as(
    values: Callable[..., Any],
    smooth: Callable[..., Any],
    shortcut: Callable[..., Any] | None = None,
) -> Callable[..., Any]:
    """`values(options, numbers, *others)`, with the derivatives of `smooth` in `numbers`.

    `values` returns (results, codes), and `smooth` the same results: a named tuple that has a
    `log_likelihood`. The codes are integers or flags. `shortcut` is a rule that may return None.
    """
    function = jax.custom_jvp(jax.jit(broadcasting(values), static_argnums=0), nondiff_argnums=(0,))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    @broadcasting
    def rule(options: Options, primals: Any, tangents: Any) -> Any:
        if shortcut and (found := shortcut(options, primals, tangents[0])):
            return found
        results, codes = function(options, *primals)
        numbers, *others = primals
        again, change = _pushed(lambda moved: smooth(options, moved, *others), numbers, tangents[0])
        # Covariances need twice the digits. Without them, no derivative may pass for sound.
        exact, rough = jax.lax.stop_gradient((results.log_likelihood, again.log_likelihood))
        agree = abs(rough - exact) <= 1 + 1e-3 * abs(exact)
        shared = (agree | jnp.isnan(exact)).all()
        change = jax.tree.map(lambda leaf: _unless(shared, leaf), change)
        change = change._replace(log_likelihood=_unless(agree, change.log_likelihood))
        return (results, codes), (change, _still(codes))

    return function


@jax.custom_jvp
def first_order_only(tree: Any) -> Any:
    """The same values, for an iteration. Its first derivative is exact, but a second would miss
    how the point moves at which the first is taken. So it is refused.
    """
    return tree


@functools.partial(first_order_only.defjvp, symbolic_zeros=True)
def _first(primals: Any, tangents: Any) -> Any:
    def tied(value: Any, change: Any) -> Any:
        """So the refusal stays wherever the derivative is used, even if the value is not."""
        return change * _ones.bind(value) if _moving(change) else change

    return primals[0], jax.tree.map(tied, primals[0], tangents[0])


def _second(*_: Any) -> Any:
    raise NotImplementedError(
        "There is no second derivative of a result that is found by iteration: with Sparse, Jumps, "
        "bounds or outliers, or of the nonlinear smoother. Take differences of the gradient."
    )


# `ones_like`, with no derivative. It is a primitive because JAX 0.10 drops a `custom_jvp` rule
# from the body of a `scan` that it has differentiated once.
_ones = Primitive("first_order_only")
_ones.def_impl(jnp.ones_like)
_ones.def_abstract_eval(lambda value: value)
mlir.register_lowering(_ones, mlir.lower_fun(jnp.ones_like, multiple_results=False))
batching.primitive_batchers[_ones] = lambda values, axes: (_ones.bind(*values), axes[0])
ad.primitive_jvps[_ones] = _second


def _with_noise(problem: Problem, noise: Score) -> Problem:
    return problem._replace(matrices=problem.matrices._replace(Q=noise.Q, R=noise.R), P0=noise.P0)


def _noise(problem: Problem) -> Score:
    return Score(problem.matrices.Q, problem.matrices.R, problem.P0)


def _scored_values(options: Options, *given: Any) -> Any:
    return solve.values(options._replace(method="score"), *given)


_scored = jax.custom_jvp(
    jax.jit(broadcasting(_scored_values), static_argnums=0), nondiff_argnums=(0,)
)


@functools.partial(_scored.defjvp, symbolic_zeros=True)
@broadcasting
def _second_order(options: Options, primals: Any, tangents: Any) -> Any:
    def smooth(problem: Problem) -> Any:
        def likelihood(noise: Score) -> Any:
            results = solve.differentiable(options, _with_noise(problem, noise), primals[1])
            return results.log_likelihood, results

        return jax.jacrev(likelihood, has_aux=True)(_noise(problem))

    results, health, slopes = _scored(options, *primals)
    curvature, change = _pushed(smooth, primals[0], tangents[0])[1]
    return (results, health, slopes), (change, _still(health), curvature)


def _by_the_score(options: Options, primals: Any, tangent: Problem) -> Any:
    """The commonest derivative: of the likelihood, for constant Q and R and for P0."""
    others = jax.tree.leaves(_with_noise(tangent, Score(None, None, None)))
    constant = not primals[0].matrices.varies("QR") and primals[0].stretch is None
    if options.method != "likelihood" or not constant or any(map(_moving, others)):
        return None
    results, health, slopes = _scored(options, *primals)
    pairs = zip(slopes, _noise(tangent), strict=True)
    change = sum((slope * one).sum((1, 2)) for slope, one in pairs if _moving(one))
    change = _unless(~jnp.isnan(results.log_likelihood), change)
    return (results, health), (results._replace(log_likelihood=change), _still(health))


# From (options, problem, schedule, a status found already) to (results, health).
traced = differentiated_as(
    lambda *given: solve.values(*given)[:2],
    lambda options, problem, schedule, _: solve.differentiable(options, problem, schedule),
    _by_the_score,
)

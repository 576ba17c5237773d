"""The compiled loop: simulate a chunk of runs, estimate it, and add it to the tally."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, Mesh, PartitionSpec
from jaxtyping import Array, Int

from jaxuise.core import loops
from jaxuise.errors import JaxuiseError
from jaxuise.estimators import meshes, records
from jaxuise.estimators.arguments import Start
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.noise import Source
from jaxuise.estimators.simulation import Plant, outline_of
from jaxuise.model.system import System, axis
from jaxuise.montecarlo.tally import Tally, merged


class Function(eqx.Module):
    """A user's function as an argument of `jit`.

    The arrays bound in a `functools.partial` or an Equinox module are traced, and the rest is
    compared by value. So an equal partial compiles nothing.
    """

    arrays: list[Any]  # None in the place of each other leaf
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Any) -> None:
        if type(function) is functools.partial:
            function = jax.tree_util.Partial(function.func, *function.args, **function.keywords)
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays, others = eqx.partition(leaves, eqx.is_array)
        self.others = tuple(others)

    @property
    def call(self) -> Callable[..., Any]:
        pairs = zip(self.arrays, self.others, strict=True)
        return self.structure.unflatten(
            [other if array is None else array for array, other in pairs]
        )


class Study(NamedTuple):
    """Everything that a run depends on, but its index."""

    system: System | Extension
    model: System | Extension
    estimator: Function
    source: Source
    d: Any  # an array, or a Function of a key
    u: Any
    start: Start | None


class Plan(NamedTuple):
    """The choices that are fixed at compile time."""

    chunk: int
    mesh: Mesh | AbstractMesh | None
    states: tuple[int, ...]  # of the system, that the model's stand for
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    controls: tuple[int, ...]
    turns: int | None = None  # chunks for each device; a fixed number has a reverse derivative

    @property
    def stride(self) -> int:
        """The runs that all the devices take in one turn."""
        return self.chunk * (self.mesh.size if self.mesh else 1)


def _estimated(study: Study, y: Array) -> Estimate:
    estimator, model = study.estimator.call, outline_of(study.model)
    x0, P0 = study.start or (None, None)
    options: dict[str, Any] = {"x0": x0, "P0": P0}
    parameters = inspect.signature(estimator).parameters.values()
    if any(each.name == "full_cov" or each.kind == each.VAR_KEYWORD for each in parameters):
        options["full_cov"] = True
    for bound in getattr(estimator, "keywords", ()):
        options.pop(bound, None)
    estimate = estimator(study.model, y, study.u if model.m else None, **options)
    if not isinstance(estimate, Estimate) or estimate.x.shape != (*y.shape[:2], model.n):
        raise JaxuiseError(
            "estimator must return an Estimate of the whole batch, as ulise, plise and smooth do."
        )
    return estimate


def _chunk(plan: Plan, study: Study, plant: Plant, runs: Array, end: Array) -> Tally:
    d, system, model = study.d, plant.outline, outline_of(study.model)
    wanted, runs = runs < end, jnp.minimum(runs, end - 1)  # the last run fills the chunk up
    if isinstance(d, Function):

        def draw(run: Array) -> Array:
            drawn = study.d.call(study.source.key(run))
            return jnp.asarray(records.record("d(key)", drawn, axis(system, "inputs")).values)

        d = jax.vmap(draw, out_axes=-1)(runs)
    d = d.reshape(len(study.u), system.p, len(runs) if d is not study.d else 1)
    x0 = study.start.x0 if study.start else np.zeros(system.n)
    x, d, y = plant.run(study.source, runs, jnp.asarray(x0)[:, None], d, study.u[..., None])
    if plan.states != tuple(range(system.n)):
        kept = np.array(plan.states)
        start = study.start and Start(x0[kept], study.start.P0[np.ix_(kept, kept)])
        x, study = x[:, kept], study._replace(start=start)
    if plan.inputs != tuple(range(system.p)):
        d = d[:, np.array(plan.inputs, int)]
    if plan.outputs != tuple(range(system.l)):
        y = y[:, np.array(plan.outputs)]
    if plan.controls != tuple(range(system.m)):
        study = study._replace(u=study.u[:, np.array(plan.controls)])
    pairs = zip(model.states, (system.states[i] for i in plan.states), strict=True)
    angles = tuple(own for own, true in pairs if own in model.angles or true in system.angles)
    return Tally.of(_estimated(study, jnp.moveaxis(y, -1, 0)), x, d, wanted, angles)


@functools.partial(jax.jit, static_argnums=0)
def tally(plan: Plan, study: Study, first: Int[Array, ""], end: Int[Array, ""]) -> Tally:
    """Of the runs from `first` up to `end`, dealt out to the devices a chunk at a time."""

    def on_device(study: Study, first: Array, end: Array) -> Tally:
        n = outline_of(study.system).n
        plant = Plant.of(
            study.system, jnp.asarray(study.start.P0 if study.start else np.zeros((n, n)))
        )
        own = first + (lax.axis_index(plan.mesh.axis_names) * plan.chunk if plan.mesh else 0)

        @jax.jit  # traced once, for its shapes and for the loop
        def one(turn: Array) -> Tally:
            runs = own + turn * plan.stride + jnp.arange(plan.chunk, dtype=np.int32)
            return _chunk(plan, study, plant, runs.astype(np.uint32), end.astype(np.uint32))

        def add(turn: Array, total: Tally) -> Tally:
            return merged(total, one(turn))

        empty = loops.zeros(jax.eval_shape(one, jnp.int32(0)))
        if plan.turns is None:
            total = loops.repeat(-((first - end) // plan.stride), add, empty)
        else:
            total = loops.repeat(plan.turns, jax.checkpoint(add), empty)
        if plan.mesh is None:
            return total
        every = lax.all_gather(total, plan.mesh.axis_names)
        return loops.repeat(plan.mesh.size, lambda i, own: merged(own, loops.take(every, i)), empty)

    if plan.mesh is None:
        return meshes.automatic(on_device, study, first, end)
    # Without the check of what varies, a user's estimator needs no casts to run here.
    shared = PartitionSpec()
    spread = jax.shard_map(
        on_device, mesh=plan.mesh, in_specs=shared, out_specs=shared, check_vma=False
    )
    return spread(study, first, end)

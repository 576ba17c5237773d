"""Run code that knows nothing of sharding on arrays that are sharded along Explicit axes."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

_Result = TypeVar("_Result")


def automatic(
    function: Callable[..., _Result], *operands: Any, leading: tuple[Any, ...] = ()
) -> _Result:
    """Call it, inside `jit`, with the mesh's axes left to the compiler.

    Args:
        leading: The mesh axes over which to shard each result's first axes. The rest is replicated.
    """
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(operands)]
    mesh = next((one for one in (jax.sharding.get_abstract_mesh(), *meshes) if not one.empty), None)
    if mesh is None or not mesh.explicit_axes:
        return function(*operands)
    with jax.sharding.use_abstract_mesh(mesh):
        sharding = NamedSharding(mesh, PartitionSpec(*leading))
        call: Any = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=sharding)
        return call(*operands)


def replicated(tree: _Result) -> _Result:
    """Whole on every device, as the results of `automatic` are, so that the two can be mixed."""

    def whole(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or not any((own := jax.typeof(leaf).sharding).spec):
            return leaf
        return jax.sharding.reshard(leaf, NamedSharding(own.mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)


def batch_axes(batch: tuple[int, ...], *arrays: tuple[Any, int]) -> tuple[Any, ...]:
    """How the batch axes are sharded, going by the first array that has them all and is sharded.

    Each array comes with the number of its own last axes.
    """
    for array, rank in arrays:
        spec = tuple(jax.typeof(array).sharding.spec)[: len(batch)]
        if array.shape[:-rank] == batch and any(spec):
            return spec
    return ()

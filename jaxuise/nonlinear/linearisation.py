"""The linear `System` of small deviations from a point or a trajectory."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.core.arrays import broadcasting
from jaxuise.core.precision import working_dtype
from jaxuise.errors import ModelError
from jaxuise.model import labels, validation
from jaxuise.model.system import System, axis, time_axes
from jaxuise.model.validation import Numbers
from jaxuise.nonlinear.model import Model


def linearised(model: Model, x: Any, u: Any, d: Any) -> System:
    outline = model.outline
    point = [
        _signal(outline, *each)
        for each in (("x", x, "states"), ("u", u, "controls"), ("d", d, "inputs"))
    ]
    lengths = {len(each) for each in point if each.ndim == 2}
    if len(lengths | {outline.steps} - {None}) > 1:
        raise ModelError("x, u, d and the system's time axis differ in their number of steps.")
    if model.substeps is not None and time_axes(outline).keys() & {"dt", "Q"}:
        lengths = {outline.steps}
    matrices = _matrices(model, lengths.pop() if lengths else None, *point)
    for name, matrix in matrices.items():
        if not validation.is_traced(matrix) and not np.isfinite(matrix).all():
            step = f" of step {np.argwhere(~np.isfinite(matrix))[0, 0]}" * (matrix.ndim == 3)
            raise ModelError(
                f"{'h' if name in 'CDH' else 'f'} has no finite derivative at this point{step}, so "
                f"there is no {name}. Guard roots, logarithms and divisions, or choose another."
            )
    return outline._with(_bounds=()).replace(**matrices)


def _signal(outline: System, name: str, value: Any, role: str) -> Numbers:
    size = len(getattr(outline, role))
    if value is None and role != "states":
        return np.zeros(size)
    array = labels.vectors(name, value, axis(outline, role), ModelError)[0]
    array = validation.reshaped(array, (1,)) if array.ndim == 0 else array
    if array.ndim > 2 or array.shape[-1] != size:
        raise ModelError(
            f"{name} has shape {array.shape}, but the system has {size} {role}. Give ({size},), or "
            f"(T, {size}) for a trajectory."
        )
    validation.require_finite(name, array)
    return array


@jax.jit(static_argnums=1)
@broadcasting
def _matrices(
    model: Model, steps: int | None, x: Array, u: Array, d: Array
) -> dict[str, Float[Array, "*steps rows columns"]]:
    def at(k: Array, x: Array, u: Array, d: Array) -> dict[str, Array]:
        def both(x: Array, u: Array, d: Array) -> tuple[Array, Array]:
            z = jnp.concatenate([x, d])
            return model.motion(k, z, u), model.sensors(z, u)

        of_f, of_h = jax.jacfwd(both, (0, 1, 2))(x, u, d)
        found = dict(zip("ABGCDH", of_f + of_h, strict=True))
        if model.substeps is not None:
            found["Q"] = model.noise(k, jnp.concatenate([x, d]), u)
        return found

    point = [each.astype(working_dtype()) for each in (x, u, d)]
    if steps is None:
        return at(jnp.int32(0), *point)
    point = [jnp.broadcast_to(each, (steps, each.shape[-1])) for each in point]
    return jax.vmap(at)(jnp.arange(steps, dtype=np.int32), *point)

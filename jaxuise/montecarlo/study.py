"""The public call: check the arguments, run the study, and report failures."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh
from jaxtyping import PRNGKeyArray

from jaxuise.core.status import Status
from jaxuise.errors import DataError, EstimationWarning, JaxuiseError, ModelError
from jaxuise.estimators import arguments, diagnosis
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.noise import Source
from jaxuise.estimators.offline import ulise
from jaxuise.estimators.simulation import count_of_runs, following, outline_of, require_key
from jaxuise.model import unread, validation
from jaxuise.model.labels import Axis
from jaxuise.model.system import System, axis
from jaxuise.montecarlo import rounds
from jaxuise.montecarlo.chunks import Function, Plan, Study
from jaxuise.montecarlo.result import MonteCarlo, fields

_AXIS = "jaxuise_runs"
_RUN_LIMIT = 2 * 10**9  # the counts are 32-bit


def monte_carlo(
    system: System | Extension,
    key: PRNGKeyArray,
    d: Any,
    u: Any = None,
    *,
    runs: int = 1000,
    x0: Any = None,
    P0: Any = None,
    estimator: Callable[..., Estimate] = ulise,
    model: System | Extension | None = None,
    modes: Any = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> MonteCarlo:
    """Simulate many runs, estimate each, and return the statistics of the errors at each step.

    Memory does not grow with `runs`. Run i has the noise of `simulate`'s run i with the same key,
    so the chunk size and the devices change nothing beyond rounding. The error of an angle is
    taken the short way round.

    Args:
        system: The true system.
        d: The true inputs, (T, p), or a JAX function from a key to them, called for each run.
        u: The known inputs, (T, m), if the system has B or D.
        x0, P0: The mean and covariance from which x[0] is drawn, and which the estimator is given.
            Without them x[0] is zero, and the estimator knows nothing of it.
        estimator: `ulise`, `plise`, `smooth`, a `functools.partial` of one, or a function with
            their arguments. It gets a batch of runs.
        model: The system that the estimator is given, if not the true one. It may leave out some
            of the named states and inputs, or all the inputs.
        modes: The true mode at each step of a `Switched` system, as for `simulate`.
        chunk_size: The runs that a device, or a core of a lone CPU, holds at once.
        devices: The devices that share the runs. By default all, those of other processes too, or
            those of `jax.set_mesh`; but under `jit`, `vmap` or `grad` only the one in use.
        progress: Whether to show a progress bar. By default it shows once a call proves long.

    Raises:
        ModelError, DataError: For bad arguments, as in `ulise`. Failed runs draw a warning.
    """
    model = system if model is None else model
    if not isinstance(model, System | Extension) and model is not system:
        raise ModelError(f"model must be a System, but is of type {type(model).__name__}.")
    study = _checked(outline_of(system), outline_of(model), estimator, key, d, u, x0, P0)
    outline = outline_of(model)
    study = study._replace(system=following(system, modes, len(study.u)), model=model)
    traced = validation.is_traced(study)
    runs = count_of_runs(runs)
    if runs > _RUN_LIMIT:
        raise JaxuiseError(f"runs is {runs:,}. Give at most {_RUN_LIMIT:,}, or use several keys.")
    plan = _plan(study, runs, chunk_size, _mesh(devices, traced))
    if traced:
        total = rounds.at_once(plan, study, runs)
    else:
        total = rounds.with_progress(plan, study, runs, progress)
    result = MonteCarlo(**fields(total), runs=runs, states=outline.states, inputs=outline.inputs)
    if not validation.is_traced(result):
        _report(result, outline)
    return result


def _checked(
    system: System, model: System, estimator: Any, key: Any, d: Any, u: Any, x0: Any, P0: Any
) -> Study:
    if (model.l, model.m) != (system.l, system.m):
        raise ModelError(
            f"model has {model.l} outputs and {model.m} known inputs, but the system has "
            f"{system.l} and {system.m}. Give both the same."
        )
    for each in (system, model):
        if not validation.is_traced(each.R) and unread.unread(each) is not None:
            raise ModelError(
                "R is NaN where readings are missing, but monte_carlo draws complete records. Give "
                "every variance; a large one makes a reading count for little."
            )
    if not callable(estimator):
        raise JaxuiseError(f"estimator is {estimator!r}. Give a function, such as jaxuise.plise.")
    require_key(key)
    record = (
        arguments.inputs(system, d(key), "d(key)") if callable(d) else arguments.inputs(system, d)
    )
    sample = record.values
    if not callable(d):
        validation.require_finite("d", sample, DataError)
    arguments.require_steps(model, "d", sample)
    u = arguments.controls(system, u, "d", record)
    start = arguments.start(system, x0, P0)
    for name, array, rank in (("d", sample, 2), ("u", u, 2), ("x0", start and start.x0, 1)):
        if array is not None and array.ndim > rank:
            raise DataError(
                f"{name} has shape {array.shape}, but all runs share it. Give it no batch axis. "
                "For runs that differ, make d a function of a key, or widen P0."
            )
    d = Function(d) if callable(d) else sample
    return Study(system, model, Function(estimator), Source.of(key), d, u, start)


def _counterparts(signals: Axis, true: tuple[str, ...]) -> tuple[int, ...]:
    """The system's signals that the model's stand for: by name, or else by position."""
    role, own, _ = signals
    if (signals.named or not own) and set(own) <= set(true):
        return tuple(map(true.index, own))
    if len(own) != len(true):
        raise ModelError(
            f"model has {len(own)} {role}, but the system has {len(true)}. Name them in both, "
            "so that each of the model's is one of the system's."
        )
    return tuple(range(len(own)))


def _mesh(devices: Any, traced: bool) -> Mesh | AbstractMesh | None:
    """Under `jax.set_mesh`, JAX allows no mesh but the user's."""
    own = jax.sharding.get_abstract_mesh()
    if devices is None:
        if traced or own.manual_axes or jax.device_count() == 1:
            return None
        return Mesh(np.array(jax.devices()), _AXIS) if own.empty else own
    listed = np.ravel(np.array(devices, dtype=object))
    valid = all(isinstance(device, jax.Device) for device in listed)
    if not (valid and 0 < len(listed) == len(set(listed))):
        raise JaxuiseError(f"devices is {devices!r}. Give a list such as jax.devices()[:2].")
    if own.empty:
        return Mesh(listed, _AXIS)
    if len(listed) == 1:
        return None
    if own.manual_axes or len(listed) != own.size:
        raise JaxuiseError(
            f"devices lists {len(listed)}, but the mesh that is in use decides where the runs go. "
            "Leave devices out, or call monte_carlo outside jax.set_mesh and shard_map."
        )
    return own


def _plan(study: Study, runs: int, chunk: Any, mesh: Mesh | AbstractMesh | None) -> Plan:
    system, model = outline_of(study.system), outline_of(study.model)
    each = -(-runs // (mesh.size if mesh else 1))
    chunk = rounds.default_chunk(study, mesh) if chunk is None else chunk
    chosen: dict[str, Any] = {
        role: _counterparts(axis(model, role), getattr(system, role)) for role in validation.LETTERS
    }
    return Plan(min(count_of_runs(chunk, "chunk_size"), each), mesh, **chosen)


def _report(result: MonteCarlo, model: System) -> None:
    status, failed = Status(int(result.status)), int(result.failed)
    if status._spoils and status != Status.BAD_DATA and failed == result.runs:
        diagnosis.fail(model, status)
    if status != Status.OK:
        count = f"{failed:,} of {result.runs:,} runs failed and are left out. " if failed else ""
        warnings.warn(count + result.message, EstimationWarning, stacklevel=3)

"""Cut the runs into chunks that suit the device, and keep its cores busy with them."""

import functools
import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh

from jaxuise.estimators.simulation import outline_of
from jaxuise.model.validation import is_traced
from jaxuise.montecarlo import chunks
from jaxuise.montecarlo.chunks import Plan, Study
from jaxuise.montecarlo.tally import Tally, merged

# Sizes are counted in the numbers of x, d and y. A chunk's buffers hold about three times as many.
_CACHED = 2**21  # a CPU's chunk, if that is enough runs to fill its vectors
_HELD = 2**24  # all that a CPU holds at once
_ACCELERATOR = 2**26
_VECTOR, _WIDEST = 32, 2**16  # runs
_TURNS = 16  # chunks between two looks at the progress bar and at Ctrl-C
_QUIET = 2.0  # seconds before a progress bar that nobody asked for appears


def _size_of_run(study: Study) -> int:
    system = outline_of(study.system)
    return len(study.u) * (system.n + system.p + system.l)


def _on_cpu(mesh: Mesh | AbstractMesh | None) -> bool:
    return (mesh.devices[0].platform if isinstance(mesh, Mesh) else jax.default_backend()) == "cpu"


def default_chunk(study: Study, mesh: Mesh | AbstractMesh | None) -> int:
    best, most = (_CACHED, _HELD) if _on_cpu(mesh) else (_ACCELERATOR, _ACCELERATOR)
    size = _size_of_run(study)
    vectors = max(best // size // _VECTOR, 1)
    return max(min(vectors * _VECTOR, most // size, _WIDEST), 1)


def _threads(plan: Plan, study: Study, turns: int) -> int:
    """A chunk is mostly loops over time, which XLA leaves to one core of a CPU."""
    if plan.mesh or not _on_cpu(None):
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, turns, _HELD // (plan.chunk * _size_of_run(study))), 1)


def _rounds(plan: Plan, study: Study, runs: int) -> Iterator[tuple[int, Tally]]:
    """The number of runs in each round, and their tally on the host."""
    turns = -(-runs // plan.stride)
    threads = _threads(plan, study, turns)
    length = plan.stride * -(-turns // (threads * -(-turns // (threads * _TURNS))))
    call = functools.partial(chunks.tally, plan)
    if threads > 1:  # other threads would not see JAX's settings, so they get the finished code
        call = chunks.tally.lower(plan, study, np.int32(0), np.int32(0)).compile()

    def one(first: int) -> tuple[int, Tally]:
        end = min(first + length, runs)
        return end - first, jax.device_get(call(study, np.int32(first), np.int32(end)))

    firsts = range(0, runs, length)
    with ThreadPoolExecutor(threads) as pool:
        for index in range(0, len(firsts), threads):
            yield from (pool.map if threads > 1 else map)(one, firsts[index : index + threads])


def at_once(plan: Plan, study: Study, runs: int) -> Tally:
    """For a call under `jit`, `vmap` or `grad`."""
    plan = plan._replace(turns=-(-runs // plan.stride))
    return chunks.tally(plan, study, np.int32(0), np.int32(runs))


def with_progress(plan: Plan, study: Study, runs: int, progress: bool | None) -> Tally:
    from tqdm import tqdm

    # An array that is tied to one device could not join the others.
    study = jax.device_get(study) if plan.mesh else jax.device_put(study)
    # A tally of no runs compiles the code, and shows whether a user's function hides a tracer.
    total = chunks.tally(plan, study, np.int32(0), np.int32(0))
    if is_traced(total):
        return at_once(plan, study, runs)
    total = jax.device_get(total)
    with tqdm(
        total=runs,
        unit=" runs",
        unit_scale=True,
        leave=bool(progress),
        disable=progress is False or jax.process_index() > 0,
        delay=0 if progress else _QUIET,
    ) as bar:
        for count, part in _rounds(plan, study, runs):
            total = merged(total, part)
            bar.update(count)
    return total

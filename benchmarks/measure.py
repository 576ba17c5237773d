"""Clocks, fresh processes, and the results that a benchmark returns."""

import dataclasses
import multiprocessing
import re
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.filters import Call, Contender
from benchmarks.workloads import Work

OURS = "jaxuise"
_PATIENCE = 1.5  # seconds after which a call is not repeated again


@dataclasses.dataclass
class Timing:
    """What one contender took. Whatever was not measured is None."""

    seconds: float
    cpu_seconds: float | None = None
    compile_seconds: float | None = None  # the first call, less a later one
    peak_bytes: int | None = None
    error: float | None = None  # the distance of its answer from the reference
    share: float = 1.0  # of the work that was run; the times are scaled up to the whole
    log_likelihood: float | None = None


@dataclasses.dataclass
class Figure:
    """A ratio or a size, with the bound that it must keep and the one that it aims at."""

    what: str
    value: float
    unit: str
    higher_is_better: bool
    target: float | None = None
    aim: float | None = None

    def reaches(self, bound: float) -> bool:
        return self.value >= bound if self.higher_is_better else self.value <= bound


@dataclasses.dataclass
class Result:
    work: str
    timings: dict[str, Timing] = dataclasses.field(default_factory=dict)
    figures: list[Figure] = dataclasses.field(default_factory=list)
    refused: dict[str, str] = dataclasses.field(default_factory=dict)  # peers that were wrong
    points: list[dict[str, Any]] = dataclasses.field(default_factory=list)

    def faster(self, *peers: str, target: float | None = None, aim: float | None = None) -> None:
        """Add the speed-up over the fastest of these peers, in the fastest of its variants."""
        rivals = [name for name in self.timings if name.split(",")[0] in peers]
        if absent := set(peers) - {name.split(",")[0] for name in rivals}:
            raise WrongAnswer(self.refused[absent.pop()])
        best = min(rivals, key=lambda name: self.timings[name].seconds)
        ratio = self.timings[best].seconds / self.timings[OURS].seconds
        self.figures.append(Figure(f"speed against {best}", ratio, "×", True, target, aim))

    def within(self, other: str, *, target: float | None = None, aim: float | None = None) -> None:
        ratio = self.timings[OURS].seconds / self.timings[other].seconds
        self.figures.append(Figure(f"time against {other}", ratio, "×", False, target, aim))


class WrongAnswer(Exception):
    """A contender disagrees with the reference, so its time would mean nothing."""


def require_close(name: str, error: float, tolerance: float) -> float:
    if not error <= tolerance:
        raise WrongAnswer(f"{name} is off by {error:.3g}, where {tolerance:g} is allowed.")
    return float(error)


def distance(means: Any, x: Any, x_std: Any) -> float:
    """The largest difference from the determined entries of x, in their standard deviations."""
    means, x = np.asarray(means, float), np.asarray(x, float)
    cut = tuple(slice(size) for size in means.shape[:-1])
    x, x_std = x[cut], np.broadcast_to(x_std, x.shape)[cut]
    return float(
        np.max(np.abs(means[..., : x.shape[-1]] - x)[np.isfinite(x)] / x_std[np.isfinite(x)])
    )


def once(call: Call) -> tuple[Any, float, float]:
    """The answer, the time on the clock, and the processor time."""
    wall, cpu = time.perf_counter(), time.process_time()
    answer = jax.block_until_ready(call())
    return answer, time.perf_counter() - wall, time.process_time() - cpu


def timed(
    call: Call, check: Callable[[Any], float] | None = None, *, patience: float = _PATIENCE
) -> Timing:
    """Check the first call's answer, then keep the best of up to 30 more calls."""
    answer, first, _ = once(call)
    error = None if check is None else check(answer)
    del answer
    samples = [once(call)[1:]]
    while len(samples) < 30 and sum(wall for wall, _ in samples) < patience:
        samples.append(once(call)[1:])
    wall, cpu = min(samples)
    return Timing(wall, cpu, max(first - wall, 0), error=error)


def fresh(contender: Contender, work: Work) -> tuple[Any, Timing]:
    """A new process's first call: the head of its answer, and its time and peak memory.

    The time leaves out the imports. The memory is that of the whole process.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_first_call, contender, work).result()


def _first_call(contender: Contender, work: Work) -> tuple[Any, Timing]:
    answer, wall, cpu = once(contender(work))
    timing = Timing(wall, cpu, peak_bytes=_peak_bytes())
    return jax.device_get(answer[0]), timing


def _peak_bytes() -> int:
    if jax.default_backend() != "cpu":
        return jax.local_devices()[0].memory_stats()["peak_bytes_in_use"]
    if sys.platform == "linux":  # where getrusage would count the parent's peak too
        status = Path("/proc/self/status").read_text()
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status)[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

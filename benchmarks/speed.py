"""The filter and the smoother against their peers."""

from functools import partial
from typing import Any

import jax

import jaxuise as ju
from benchmarks import filters, workloads
from benchmarks.filters import Contender
from benchmarks.measure import (
    OURS,
    Figure,
    Result,
    WrongAnswer,
    distance,
    fresh,
    require_close,
    timed,
)
from benchmarks.workloads import Work

FLOOR = "the floor"
TOLERANCE = 0.01  # standard deviations; the wide prior alone accounts for some of it

PEERS: dict[str, Contender] = {
    "dynamax": filters.dynamax,
    "cuthbert": filters.cuthbert,
    "cuthbert, kernels": partial(filters.cuthbert, kernels=True),
    "statsmodels": filters.statsmodels,
    "statsmodels, univariate": partial(filters.statsmodels, univariate=True),
    "simdkalman": filters.simdkalman,
    "filterpy": filters.filterpy,
    "NumPy": filters.numpy,
}
SMOOTHERS: dict[str, Contender] = {
    "dynamax": partial(filters.dynamax, smooth=True),
    "statsmodels": partial(filters.statsmodels, smooth=True),
    "statsmodels, univariate": partial(filters.statsmodels, smooth=True, univariate=True),
}


def _race(title: str, work: Work, shares: dict[str, float], *, smooth: bool = False) -> Result:
    """Time the peers named in `shares`. A slow one that sets no target runs a part of the work."""
    ours = filters.jaxuise(work, smooth=smooth)
    result = Result(title, {OURS: timed(ours)})
    reference = ours()[1]
    for name, contender in (SMOOTHERS if smooth else PEERS).items():
        if (share := shares.get(name.split(",")[0])) is None:
            continue
        part = work.part(share)
        try:
            timing = timed(contender(part), partial(_check, name, reference))
        except WrongAnswer as cause:
            result.refused[name] = str(cause)
            continue
        timing.share = len(part.y) / len(work.y)
        timing.seconds /= timing.share
        timing.cpu_seconds /= timing.share
        result.timings[name] = timing
    result.timings[FLOOR] = timed(filters.floor(work))
    return result


def _check(name: str, reference: ju.Estimate, answer: Any) -> float:
    return require_close(name, distance(answer[0], reference.x, reference.x_std), TOLERANCE)


def batch(quick: bool) -> Result:
    """Many runs of the paper's example."""
    runs = 100 if quick else 1000
    slow = {"cuthbert": 0.02, "statsmodels": 0.05, "simdkalman": 0.1, "filterpy": 0.01}
    shares = {"dynamax": 1, "NumPy": 1} | slow
    result = _race(f"H³, {runs} runs × 1000 steps", workloads.fault(1000, runs), shares)
    result.faster("dynamax", target=2)
    result.within(FLOOR, aim=1.5)
    return result


def long(quick: bool) -> Result:
    """One long run of the paper's example."""
    steps = 20_000 if quick else 10**6
    shares = {"statsmodels": 1, "dynamax": 0.05, "cuthbert": 0.02, "filterpy": 0.01, "NumPy": 0.003}
    result = _race(f"H³, one run of {steps:,} steps", workloads.fault(steps), shares)
    result.faster("statsmodels", target=30, aim=50)
    result.within(FLOOR)
    return result


def large(quick: bool) -> Result:
    """A hundred states."""
    steps = 500 if quick else 10**4
    shares = {"dynamax": 1, "statsmodels": 1, "cuthbert": 0.05, "filterpy": 0.1}
    title = f"n = 100, l = 20, p = 4, {steps:,} steps"
    result = _race(title, workloads.dense(100, steps), shares)
    result.faster("dynamax", target=10, aim=30)
    result.faster("statsmodels")
    return result


def varying(quick: bool) -> Result:
    """Gains that never settle."""
    steps = 5000 if quick else 50_000
    shares = {"dynamax": 1, "statsmodels": 1, "cuthbert": 0.2}
    result = _race(f"H³ with time-varying A, {steps:,} steps", workloads.varying(steps), shares)
    result.faster("statsmodels", target=2, aim=4)
    result.faster("dynamax")
    return result


def gaps(quick: bool) -> Result:
    """Missing entries."""
    steps = 5000 if quick else 10**5
    title = f"H³, {steps:,} steps, 5% of entries missing"
    result = _race(title, workloads.gappy(steps), {"statsmodels": 1, "cuthbert": 1})
    result.faster("statsmodels", "cuthbert", target=1.5, aim=4)
    return result


def multirate(quick: bool) -> Result:
    """Gains that settle into a cycle."""
    steps = 5000 if quick else 10**5
    title = f"H³, {steps:,} steps, one sensor at a tenth of the rate"
    result = _race(title, workloads.multirate(steps), {"statsmodels": 1})
    result.faster("statsmodels", target=1.5)
    return result


def _for_the_means(title: str, work: Work, target: float) -> Result:
    result, reference = Result(f"{title}, both jitted for the means"), filters.jaxuise(work)()[1]
    for name, contender in ((OURS, filters.jaxuise_means), ("dynamax", filters.dynamax_means)):
        result.timings[name] = timed(contender(work), partial(_check, name, reference))
    result.faster("dynamax", target=target)
    return result


def batch_means(quick: bool) -> Result:
    """The batch, where a peer is spared all that the user did not ask for."""
    runs = 100 if quick else 1000
    return _for_the_means(f"H³, {runs} runs × 1000 steps", workloads.fault(1000, runs), 2)


def large_means(quick: bool) -> Result:
    """The same for a hundred states."""
    steps = 500 if quick else 10**4
    return _for_the_means(f"n = 100, {steps:,} steps", workloads.dense(100, steps), 10)


def structure(quick: bool) -> Result:
    """An unknown start. The peers take a wide P0, and are checked once it is forgotten."""
    work = workloads.building(3000 if quick else 10**4)
    system, title = work.system(), f"60-state building, unknown start, {len(work.y):,} steps"
    ours = timed(lambda: ju.ulise(system, work.y), patience=10)  # its second call compiles
    result, reference = Result(title, {OURS: ours}), ju.ulise(system, work.y)

    def check(name: str, answer: Any) -> float:
        late = (each[2000:] for each in (answer[0], reference.x, reference.x_std))
        return require_close(name, distance(*late), TOLERANCE)

    # statsmodels would freeze its gains too soon here: its test is absolute, and these are metres.
    for name, univariate in (("statsmodels", False), ("statsmodels, univariate", True)):
        peer = filters.statsmodels(work, univariate=univariate, settle=False)
        result.timings[name] = timed(peer, partial(check, name))
    result.faster("statsmodels", target=1)
    return result


def smoother(quick: bool) -> Result:
    """The smoother over a whole record."""
    steps = 5000 if quick else 10**5
    shares = {"statsmodels": 1, "dynamax": 1}
    result = _race(f"`smooth`, H³, {steps:,} steps", workloads.fault(steps), shares, smooth=True)
    result.faster("statsmodels", "dynamax", target=5)
    return result


def smoother_growth(quick: bool) -> Result:
    """The smoother's time and memory on a record ten times as long."""
    steps = 5000 if quick else 10**5
    longer = workloads.fault(10 * steps)
    result = Result(f"`smooth`, H³, {10 * steps:,} steps against {steps:,}")
    for name, work in ((OURS, longer), (f"{OURS}, a tenth", longer.part(0.1))):
        timing = result.timings[name] = timed(filters.jaxuise(work, smooth=True))
        # XLA's own count of the buffers, since the process's fixed size would flatter the ratio.
        lowered = jax.jit(partial(ju.smooth, **work.start())).lower(work.system(), work.y)
        used = lowered.compile().memory_analysis()
        timing.peak_bytes = used.temp_size_in_bytes + used.output_size_in_bytes
    whole, tenth = result.timings.values()
    result.figures += [
        Figure("growth of time", whole.seconds / tenth.seconds, "×", False, 12),
        Figure("growth of memory", whole.peak_bytes / tenth.peak_bytes, "×", False, 12),
    ]
    return result


def online(quick: bool) -> Result:
    """One sample at a time, from a Python loop and inside `lax.scan`."""
    work = workloads.fault(200 if quick else 2000)
    reference = filters.jaxuise(work)()[1]
    result, scanned = Result("`online.step` from Python, H³, one sample"), f"{OURS}, in a scan"
    for name, contender in (
        (OURS, filters.jaxuise_online),
        (scanned, filters.jaxuise_scanned),
        ("filterpy", filters.filterpy),
    ):
        timing = result.timings[name] = timed(contender(work), partial(_check, name, reference))
        timing.seconds /= len(work.y)
        timing.cpu_seconds /= len(work.y)
    result.faster("filterpy")
    ratio = result.timings["filterpy"].seconds / result.timings[scanned].seconds
    result.figures.append(Figure("speed against filterpy, in `lax.scan`", ratio, "×", True))
    return result


def _in_fresh_processes(title: str, work: Work, peers: list[str], tries: int) -> Result:
    result, reference = Result(title), filters.jaxuise(work)()[1]
    for name, contender in (
        {OURS: filters.jaxuise} | {peer: PEERS[peer] for peer in peers}
    ).items():
        calls = [fresh(contender, work) for _ in range(tries)]
        means, timing = min(calls, key=lambda call: call[1].seconds)
        timing.error = _check(name, reference, (means,))
        result.timings[name] = timing
    return result


def _memory(title: str, work: Work, peers: list[str]) -> Result:
    result = _in_fresh_processes(f"first call and its memory, {title}", work, peers, 1)
    for name, timing in result.timings.items():
        result.figures.append(
            Figure(f"peak memory of {name}", timing.peak_bytes / 1e9, " GB", False)
        )
    return result


def batch_memory(quick: bool) -> Result:
    """The peak memory of a process that filters a batch."""
    runs = 100 if quick else 1000
    return _memory(f"H³, {runs} runs × 1000 steps", workloads.fault(1000, runs), ["dynamax"])


def long_memory(quick: bool) -> Result:
    """The peak memory of a process that filters one long run."""
    steps = 20_000 if quick else 10**6
    return _memory(f"H³, {steps:,} steps", workloads.fault(steps), ["statsmodels", "dynamax"])

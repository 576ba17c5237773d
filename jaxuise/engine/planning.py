"""The plans of a record's steps: made beforehand on the host if they can be, or else as it runs."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxuise.core import checks, loops
from jaxuise.core.arrays import Numbers, broadcasting, namespace
from jaxuise.core.decomposition import Equations
from jaxuise.core.plan import Plan, plan, start
from jaxuise.core.problem import Matrices, Options
from jaxuise.core.units import Units, natural_units
from jaxuise.engine import kernels
from jaxuise.engine.kernels import Table
from jaxuise.engine.segments import Segment

_MOST_PLANS, _MOST_NUMBERS = 4096, 2**25  # in one record's table


class Schedule(NamedTuple):
    """All that follows from concrete A, G, C, H and gaps."""

    units: Units
    plans: Table
    status: Int[Numbers, ""]

    @property
    def well_conditioned(self) -> bool:
        return bool(abs(self.plans.rows.equations.readout).max() < 1e3)


class _Planner:
    """The plans of one system. Gaps bring up the same few again and again."""

    def __init__(self, options: Options, matrices: Matrices, units: Units) -> None:
        self.options, self.matrices, self.units = options, matrices, units
        self.status = checks.rank_status(options, matrices, units)
        self.made: dict[Any, tuple[Plan, Any, bool]] = {}
        self.names: dict[bytes, int] = {}
        self.last: tuple[Any, Table | None] = None, None  # tuning asks for one record many times

    def step(self, before: Equations, name: Any, observed: bytes, k: int) -> tuple[Plan, Any, bool]:
        """The plan, a name for the equations that it leaves, and whether it lasts."""
        seen, step = np.frombuffer(observed, bool), self.matrices.at(k)
        made = plan(self.options, step, self.units, before, seen, np.bool_(k == 0))
        key = made.equations.M.tobytes() + made.equations.explicit.tobytes()
        after = name if made.stationary else self.names.setdefault(key, len(self.names))
        found = made, after, bool(_lasts(self.matrices, made))
        if made.regular or not self.matrices.varies("A"):
            self.made[name, observed] = found
        return found

    def table(self, observed: Bool[np.ndarray, "T l"] | None, steps: int) -> Table | None:
        """None if there are too many plans."""
        n, p, l, _ = self.matrices.sizes
        most = min(_MOST_PLANS, _MOST_NUMBERS // (12 * (n + p + l) ** 2))
        if len(self.made) > 4 * most:
            self.made, self.names = {}, {}
        starts, patterns = [0], [np.ones(l, bool).tobytes()]
        if observed is not None:
            rows = np.ascontiguousarray(observed).view(f"V{l}")[:, 0]
            starts += (np.flatnonzero(rows[1:] != rows[:-1]) + 1).tolist()
            patterns = rows[starts].tolist()
        before, name = start(self.options, self.matrices), None
        plans, places, index, begins = [], {}, [], []
        for pattern, (k, end) in zip(patterns, itertools.pairwise([*starts, steps]), strict=True):
            while k < end:
                made, name, lasts = self.made.get((name, pattern)) or self.step(
                    before, name, pattern, k
                )
                if (place := places.setdefault(id(made), len(plans))) == len(plans):
                    plans.append(made)
                    if len(plans) > most:
                        return None
                index.append(place)
                begins.append(k)
                before, k = made.equations, end if lasts else k + 1
        index = np.repeat(np.array(index, np.int32), np.diff([*begins, steps]))
        capacity = 4 ** int(np.ceil(np.log2(len(plans)) / 2))  # few sizes, for few compilations
        return Table(loops.stacked(plans + plans[-1:] * (capacity - len(plans))), index)


def _lasts(matrices: Matrices, made: Plan) -> Bool[Numbers, ""]:
    """Whether the next step has this plan too, if it has the same gaps."""
    if matrices.varies("GCH"):
        return made.stationary & False
    return made.stationary & made.regular if matrices.varies("A") else made.stationary


@functools.lru_cache(8)
def _remembered(*_key: Any) -> list[_Planner]:
    return []


def schedule(options: Options, matrices: Matrices, observed: Any, steps: int) -> Schedule | None:
    """From NumPy matrices, of which Q is not used and R only roughly. None if it does not pay."""
    if matrices.varies("GCH"):
        return None
    options = Options(options.layout, options.method, options.precision, host=options.host)
    units, matrices = natural_units(matrices), matrices.as_steps()
    bare = matrices._replace(**{M: np.zeros(getattr(matrices, M).shape[-2:]) for M in "BDQR"})
    slot = []
    if not bare.varies():
        slot = _remembered(options, bare.sizes, *(part.tobytes() for part in (*bare, *units)))
    if not slot:
        slot.append(_Planner(options, bare, units))
    last, record = slot[0].last, (steps, None if observed is None else observed.tobytes())
    if last[0] != record:
        last = slot[0].last = record, slot[0].table(observed, steps)
    plans = last[1]
    return plans and Schedule(units, plans, slot[0].status)


def plans_of(options: Options, segment: Segment, before: Equations) -> Table:
    if segment.plans is not None:
        return segment.plans
    if not options.differentiable:
        return _as_it_runs(options, segment, before)
    # Only what the plans depend on goes in, so that Q, R and the data cause no derivative here.
    unused = {name: np.zeros((0, 0), segment.data.dtype) for name in "BDQR"}
    bare = segment._replace(
        matrices=segment.matrices._replace(**unused),
        data=np.zeros((0, segment.length, 0)),
        stretch=None,
    )
    return Table(_every_plan(options._replace(differentiable=False), bare, before))


def _as_it_runs(options: Options, segment: Segment, before: Equations) -> Table:
    xp, steady_from = namespace(segment.valid), segment.steady_from

    def advance(before: Equations, k: Numbers) -> Any:
        step, first = segment.matrices.at(k), segment.first & (k == 0)
        complete = xp.ones(step.sizes[2], bool)
        observed = complete if segment.observed is None else loops.take(segment.observed, k)
        made = plan(options, step, segment.units, before, observed, first)
        return made.equations, made, _lasts(segment.matrices, made) & (k >= steady_from)

    return kernels.until(options, advance, before, segment.length, segment.valid)[1]


def _filled(options: Options, segment: Segment, before: Equations) -> Plan:
    return _as_it_runs(options, segment, before).filled()


_every_plan = jax.custom_jvp(_filled, nondiff_argnums=(0,))


@_every_plan.defjvp
@broadcasting
def _every_plan_jvp(options: Options, primals: Any, tangents: Any) -> Any:
    # Steps with equal plans may differ in their derivatives, so here each is computed.
    each = functools.partial(_filled, options._replace(differentiable=True))
    return jax.jvp(each, primals, tangents)

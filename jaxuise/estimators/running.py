"""The online filter as an object, for a Python loop that has no time for JAX's dispatch."""

import copy
import math
from typing import Any, NoReturn

import jax
import numpy as np
from jaxtyping import Float

from jaxuise.core.precision import working_dtype
from jaxuise.core.status import Status
from jaxuise.engine import beliefs, screening, stepping
from jaxuise.engine.beliefs import Belief
from jaxuise.engine.running import Gainbook, Knowledge, Move, Stage
from jaxuise.engine.stepping import Memory
from jaxuise.errors import JaxuiseError, ModelError
from jaxuise.estimators import arguments, diagnosis, samples
from jaxuise.estimators.arguments import Sample
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.stages import Stages
from jaxuise.estimators.updates import FullUpdate, State, Update
from jaxuise.model import unread, validation
from jaxuise.model.system import System

_SYSTEMS = 16  # that stay prepared, for a filter that goes back and forth among them
_TAME = 1e100  # numbers below this cannot overflow in a step
_NUMBERS = {float, int, np.float64, np.float32}
_CODES = [np.int32(status) for status in Status]


class Filter:
    """A filter that keeps its own state. It gives the numbers of `step`, as NumPy arrays.

    A linear system runs in NumPy, in float64, and compiles nothing. Once its gains have settled,
    or repeat with a pattern of gaps, a sample costs one matrix product. Updates then share
    their standard deviations and covariances, so those are read-only.

    Args:
        x0, P0: As for `ulise`.
        state: In their place, a `State` to go on from.
    """

    def __init__(
        self,
        system: System | Extension,
        *,
        x0: Any = None,
        P0: Any = None,
        state: State | None = None,
    ) -> None:
        if state is not None:
            samples.require_state(state)
            if x0 is not None or P0 is not None:
                raise ModelError("A state has its own start. Give either state, or x0 and P0.")
        _require_concrete(system, x0, P0, state)
        kind: Any = _Compiled if isinstance(system, Extension) else _Linear
        self._inner = kind(system, x0, P0, state)

    def step(
        self,
        y: Any,
        u: Any = None,
        *,
        previous_u: Any = None,
        system: System | Extension | None = None,
        full_cov: bool = False,
    ) -> Update:
        """Take in y[k], as `online.step` does. A `system` holds from this step on.

        A bad sample or system raises, and leaves the filter as it was.
        """
        return self._inner.step(y, u, previous_u, system, full_cov)

    def latest(self) -> tuple[Float[np.ndarray, " p"], Float[np.ndarray, " p"]]:
        """d[k] and its standard deviation, as `online.latest` gives them."""
        return self._inner.latest()

    @property
    def state(self) -> State:
        """A copy of what it remembers, in JAX's precision, to save or to hand to `online.step`."""
        return self._inner.state

    @property
    def system(self) -> System | Extension:
        """The one that it was last given."""
        return self._inner.system

    def __copy__(self) -> "Filter":
        twin = object.__new__(Filter)
        twin._inner = copy.copy(self._inner)
        return twin

    def __repr__(self) -> str:
        return f"Filter({self.system!r}, after {self._inner.count} samples)"


def _require_concrete(*trees: Any) -> None:
    if validation.is_traced(trees):
        raise JaxuiseError(
            "A Filter changes in place, so it cannot be traced. Under jit, vmap, grad and scan, "
            "use online.init and online.step."
        )


class _Compiled:
    """A nonlinear or switched system, whose step is JAX's."""

    def __init__(self, system: Extension, x0: Any, P0: Any, state: State | None) -> None:
        self.system, self.state = system, system._init(x0, P0) if state is None else state

    @property
    def count(self) -> int:
        return int(self.state.step)

    def step(self, y: Any, u: Any, previous_u: Any, system: Any, full_cov: bool) -> Update:
        system = self.system if system is None else system
        if not isinstance(system, Extension):
            raise ModelError(f"This filter needs a {type(self.system).__name__} at every step.")
        state, update = system._step(self.state, y, u, previous_u, full_cov)
        _require_concrete(state)
        self.system, self.state = system, state
        return jax.tree.map(np.array, update)

    def latest(self) -> Any:
        return jax.tree.map(np.array, self.system._latest(self.state))


def _quickly(value: Any, size: int) -> np.ndarray | None:
    """Plain numbers as a row, or None. Looking for labels would take longer than the step."""
    kind = type(value)
    if kind is not np.ndarray:
        if not (kind in _NUMBERS or (kind is list and _NUMBERS.issuperset(map(type, value)))):
            return None
        value = np.array(value, float, ndmin=1)
    return value if value.shape == (size,) and value.dtype.kind == "f" else None


class _Linear:
    """No array that it holds is ever changed in place, so a shallow copy is a filter of its own."""

    def __init__(self, system: System, x0: Any, P0: Any, state: State | None) -> None:
        _, start = samples.opening(system, x0, P0)
        self.stages = stages = Stages(system)
        self.prepared, first = (stages,), stages.at(0).matrices
        self.book = Gainbook(stages.options, stages.screen, first.sizes)
        if state is None:
            layout, x0, P0 = stages.model.started(start)
            options = stages.options._replace(layout=layout)
            memory = stepping.begin(options, stages.screen, first, x0, P0)
        else:
            numbers = np.array(state.numbers, np.float64)
            memory = samples.memory(numbers, first.sizes, stages.screen)
        if not np.isfinite(memory.mean).all():
            raise ModelError("The state has been spoilt by a step that failed. Use an earlier one.")
        self.count = 0 if state is None else int(state.step)
        belief = memory.belief(stages.options, stages.units())
        self.knowledge = Knowledge.of(belief, stages.units(), first=self.count == 0)
        self.mean, self.doubt, self.guess = belief.mean, belief.doubt, belief.guess
        self.earlier = stages.leading(memory.A, memory.B, memory.G, memory.Q)
        self.u = memory.u if np.isfinite(memory.u).all() else None  # None if it was left out
        if state is None and stages.constant:
            self.book.rehearse(self.knowledge, self.earlier, stages.constant)

        n, p, self.l, self.m = first.sizes
        x, d = self.l + n + p, self.l + n + p + system.n
        self.rows = slice(self.l), slice(self.l, x), slice(x, d), slice(d, None)
        self.complete, self.no_u = np.ones(self.l, bool).tobytes(), np.zeros(self.m)
        self.screens, self.wraps = stages.screen.needed, bool(stages.screen.turning)

    @property
    def system(self) -> System:
        return self.stages.system

    @property
    def belief(self) -> Belief:
        return Belief(self.mean, *self.knowledge.belief[1:4], self.doubt, self.guess)

    @property
    def state(self) -> State:
        u = self.no_u + np.nan if self.u is None else self.u
        options, units = self.stages.options, self.knowledge.units
        memory = Memory.of(options, units, self.belief, self.earlier.matrices, u)
        numbers = memory.packed().astype(working_dtype())
        return State(*jax.device_put((np.int32(self.count), numbers)))

    def latest(self) -> Any:
        options = self.stages.options
        d = beliefs.marginal(options, self.knowledge.units, self.belief, options.layout.inputs)
        return d._replace(undetermined=d.undetermined | (self.count == 0)).signal()[:2]

    def _stages_of(self, system: Any) -> Stages:
        for stages in self.prepared:
            if stages.system is system:
                return stages
        arguments.require_system(system)
        _require_concrete(system)
        diagnosis.require_gaussian(system, samples.ESTIMATOR)
        stages, own = Stages(system), self.stages
        kinds = [(s.model.matrices.sizes, s.model.layout[:2], s.screen) for s in (stages, own)]
        if kinds[0] != kinds[1]:
            raise ModelError(
                "This system differs from the filter's in its sizes, priors, outliers or angles. "
                "Make a new Filter for it."
            )
        self.prepared = (stages, *self.prepared[: _SYSTEMS - 1])
        return stages

    def step(self, y: Any, u: Any, previous_u: Any, system: Any, full_cov: bool) -> Update:
        """The usual step is short enough that each call of a function shows."""
        k, stages = self.count, self.stages if system is None else self._stages_of(system)
        if (
            self.m
            or u is not None
            or previous_u is not None
            or (row := _quickly(y, self.l)) is None
        ):
            row, u, previous_u = self._checked(stages.system, y, u, previous_u)
        sample = row, u, previous_u
        now: Any = stages.constant if stages.steps is None else self._stage(stages, sample)
        controls = self._controls(stages, now, sample) if self.m else ()

        observed, size = self.complete, math.hypot(*row.tolist())
        if size != size:
            absent = np.isnan(row)
            observed, row = (~absent).tobytes(), np.where(absent, 0, row)
            size = math.hypot(*row.tolist())
        for each in controls:
            size += math.hypot(*each.tolist())
        move = self.book.move(self.knowledge, self.earlier, now, observed, full_cov)
        known, outliers = np.concatenate((self.mean, *controls, row)), None
        if size < _TAME and not (move.status or self.screens):
            rows = move.transfer.dot(known)
        else:
            move, rows, outliers = self._carefully(stages, now, move, known, sample, controls)

        after, _, count, log_density, (x_std, d_std, x_cov, d_cov), status, _ = move
        white, (innovation, mean, x, d) = rows[:count], self.rows
        self.count, self.stages, self.earlier = k + 1, stages, now
        self.knowledge, self.mean = after, rows[mean]
        if controls:
            self.u = None if u is None else u.copy()  # the caller may write to it again
        fields = (
            screening.wrapped(stages.screen, rows[x]) if self.wraps else rows[x],
            x_std,
            rows[d],
            d_std,
            np.int64(k - 1),
            rows[innovation],
            log_density - white.dot(white) / 2,
            _CODES[status],
            x_cov,
            d_cov,
        )
        if outliers is None:
            return tuple.__new__(Update, fields)
        return FullUpdate.of(fields, outliers, None)

    def _checked(self, system: System, y: Any, u: Any, previous_u: Any) -> tuple[Any, Any, Any]:
        row, one = _quickly(y, self.l), _quickly(previous_u if u is None else u, self.m)
        if row is not None and one is not None and (u is None or previous_u is None):
            return (row, None, one) if u is None else (row, one, None)
        sample = arguments.sample(system, y, u, previous_u)
        _require_concrete(sample)
        return jax.tree.map(lambda part: np.asarray(part, np.float64), tuple(sample))

    def _stage(self, stages: Stages, sample: Any) -> Stage:
        """Of a system that has a time axis."""
        k, y = self.count, sample[0]
        if k >= (stages.steps or 0):
            self._fail(stages, sample, Status.BAD_DATA)
        if stages.unread is not None and (stages.unread[k] & ~np.isnan(y)).any():
            unread.filled_at(stages.system, k, y)  # which raises
        return stages.at(k)

    def _controls(self, stages: Stages, now: Stage, sample: Any) -> tuple[Any, Any]:
        """u[k - 1] and u[k]."""
        _, u, previous_u = sample
        previous_u = self.u if previous_u is None else previous_u
        if previous_u is None or (u is None and now.feeds_through):
            self._fail(stages, sample, Status.BAD_DATA)
        return previous_u, self.no_u if u is None else u

    def _carefully(
        self, stages: Stages, now: Stage, move: Move, known: Any, sample: Any, controls: Any
    ) -> tuple[Move, Any, Any]:
        """A step that has a screen, or that may fail."""
        belief, outliers = self.belief, None
        with np.errstate(all="ignore"):
            if self.screens:
                previous_u, u = controls or (self.no_u, self.no_u)
                push, y = self.earlier.matrices.B @ previous_u, sample[0] - now.matrices.D @ u
                move, rows, belief, seen, _ = self.book.screened(
                    move, self.knowledge, belief, self.earlier, now, push, y
                )
                outliers = seen.outliers
            else:
                rows = move.transfer.dot(known)
        status = move.status
        if not (np.isfinite(known).all() and (status or np.isfinite(rows[self.rows[1]]).all())):
            status = Status.BAD_DATA
        if status:
            if status._spoils:
                self._fail(stages, sample, status)
            validation.warn(status.message)
        self.doubt, self.guess = belief.doubt, belief.guess
        return move, rows, outliers

    def _fail(self, stages: Stages, sample: Any, status: Status) -> NoReturn:
        samples.fail(stages.system, self.count, Sample(*sample), status)

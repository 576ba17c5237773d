"""The online filter as an object, for a Python loop that has no time for JAX's dispatch."""

import copy
import math
from typing import Any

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
    or repeat with a pattern of gaps, a sample costs one matrix product.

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
        kind = _Compiled if isinstance(system, Extension) else _Linear
        self._inner: Any = kind(system, x0, P0, state)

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


def _plain(value: Any) -> Any:
    """Python's numbers as an array, since looking for labels would take longer than the step."""
    if type(value) in _NUMBERS or (type(value) is list and set(map(type, value)) <= _NUMBERS):
        return np.array(value, float, ndmin=1)
    return value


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

        n, p, l, m = first.sizes
        x, d = l + n + p, l + n + p + system.n
        self.rows = slice(l), slice(l, x), slice(x, d), slice(d, None)
        self.columns = slice(system.n), slice(system.n, None)
        self.complete, self.no_u = np.ones(l, bool).tobytes(), np.zeros(m)
        self.screens = stages.screen.needed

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
        k, stages = self.count, self.stages if system is None else self._stages_of(system)
        sample = arguments.sample(stages.system, _plain(y), _plain(u), _plain(previous_u))
        now, y = stages.constant, sample.y
        if now is None or stages.steps is not None:
            now = self._stage(stages, sample)
        controls = self._controls(stages, now, sample) if len(self.no_u) else ()
        if type(y) is not np.ndarray:
            y = _on_host(y)

        outliers = None
        if not self.screens and math.hypot(*y.tolist()) < _TAME:
            move = self.book.move(self.knowledge, self.earlier, now, self.complete, full_cov)
            rows = (
                None
                if move.status
                else move.transfer.dot(np.concatenate((self.mean, *controls, y)))
            )
        else:
            rows = None
        if rows is None:
            move, rows, outliers = self._carefully(stages, now, sample, y, controls, full_cov)

        white, (innovation, mean, x, d), (of_x, of_d) = (
            rows[: move.innovations],
            self.rows,
            self.columns,
        )
        self.count, self.stages, self.earlier = k + 1, stages, now
        self.knowledge, self.mean = move.after, rows[mean]
        if controls:
            self.u = None if u is None else controls[1]
        std, x = move.std.copy(), rows[x]
        fields = (
            screening.wrapped(stages.screen, x) if stages.screen.turning else x,
            std[of_x],
            rows[d],
            std[of_d],
            np.int64(k - 1),
            rows[innovation],
            move.log_density - white.dot(white) / 2,
            _CODES[move.status],
            *([each.copy() for each in move.covariances] if full_cov else (None, None)),
        )
        return (
            tuple.__new__(Update, fields)
            if outliers is None
            else FullUpdate.of(fields, outliers, None)
        )

    def _stage(self, stages: Stages, sample: Sample) -> Stage:
        """Of a system that has a time axis."""
        k = self.count
        if stages.steps is not None and k >= stages.steps:
            samples.fail(stages.system, k, sample, Status.BAD_DATA)
        if stages.unread is not None and (stages.unread[k] & ~np.isnan(sample.y)).any():
            unread.filled_at(stages.system, k, sample.y)  # which raises
        return stages.at(k)

    def _controls(self, stages: Stages, now: Stage, sample: Sample) -> tuple[Any, Any]:
        """u[k - 1] and u[k]."""
        previous_u = self.u if sample.previous_u is None else _on_host(sample.previous_u)
        u = self.no_u if sample.u is None else _on_host(sample.u)
        lacking = previous_u is None or (sample.u is None and now.feeds_through)
        if lacking or not math.hypot(*previous_u.tolist(), *u.tolist()) < _TAME:
            samples.fail(stages.system, self.count, sample, Status.BAD_DATA)
        return previous_u, u

    def _carefully(
        self, stages: Stages, now: Stage, sample: Sample, y: Any, controls: Any, full_cov: bool
    ) -> tuple[Move, Any, Any]:
        """A step that has gaps or a screen, or that may fail."""
        before, earlier, outliers = self.knowledge, self.earlier, None
        doubt, guess = self.doubt, self.guess
        with np.errstate(all="ignore"):
            if self.screens:
                previous_u, u = controls or (self.no_u, self.no_u)
                push, rest = earlier.matrices.B @ previous_u, y - now.matrices.D @ u
                move, rows, after, seen, _ = self.book.screened(
                    before, self.belief, earlier, now, push, rest, full_cov
                )
                outliers, doubt, guess = seen.outliers, after.doubt, after.guess
            else:
                observed = y == y
                move = self.book.move(before, earlier, now, observed.tobytes(), full_cov)
                known = np.concatenate((self.mean, *controls, np.where(observed, y, 0)))
                rows = move.transfer.dot(known)
        status = move.status
        if np.isinf(y).any() or not (status or np.isfinite(rows[self.rows[1]]).all()):
            status = Status.BAD_DATA
        if status._spoils:
            samples.fail(stages.system, self.count, sample, status)
        if status:
            validation.warn(status.message)
        self.doubt, self.guess = doubt, guess
        return move, rows, outliers


def _on_host(array: Any) -> np.ndarray:
    """A copy, as the caller may write the next sample into the same array."""
    if type(array) is not np.ndarray:
        _require_concrete(array)
    return np.array(array, np.float64)

"""The switched system, and its way into the public functions."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxuise.core.arrays import broadcasting
from jaxuise.core.problem import Options
from jaxuise.core.status import Status, worst
from jaxuise.errors import ModelError, suggestion
from jaxuise.estimators import arguments, diagnosis, samples, sequential
from jaxuise.estimators.arguments import Call
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.updates import State, Update
from jaxuise.model import findings, unread, validation
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.export import exportable
from jaxuise.model.system import System
from jaxuise.switched import chain, fairness, paths
from jaxuise.switched.modes import blaming, outline, require_comparable, union
from jaxuise.switched.recursion import Bank
from jaxuise.switched.slots import Slots


@exportable
class Switched(Extension):
    """A system that is in one of several linear modes at each step, and moves by a Markov chain.

    The mode of step k carries x[k - 1] to x[k], and gives y[k]. `ulise` and `online` estimate it by
    a bank of interacting filters. `bank[name]` is a mode's System.

    Args:
        modes: Systems by name, with the same states and outputs, and as many inputs without a
            prior. Inputs of one name are one signal, which is zero in a mode that lacks it.
        stay: The probability that a mode lasts another step, for all or for each. The other modes
            share the rest equally. With 1 the mode never changes, and the bank picks one model.
        transition: In place of `stay`: row i has the probabilities of the modes that follow mode i.
        initial: The probabilities of the modes at step 0 before y[0] is seen, or the name of one.
            By default they are equal.
    """

    systems: tuple[System, ...]
    transition: Float[Array, "M M"]
    initial: Float[Array, " M"]
    _yardstick: Float[Array, "l l"]  # see fairness.py
    _path: Int[Array, " T"] | None  # the modes of a simulation
    modes: tuple[str, ...] = eqx.field(static=True)
    _anchored: bool = eqx.field(static=True)

    def __init__(
        self,
        modes: Mapping[str, System],
        *,
        stay: Any = None,
        transition: Any = None,
        initial: Any = None,
    ) -> None:
        require_comparable(modes)
        self.modes, self.systems = tuple(map(str, modes)), tuple(modes.values())
        self.transition = validation.on_device(
            chain.transition_matrix(self.modes, stay, transition)
        )
        self.initial = validation.on_device(chain.initial_probabilities(self.modes, initial))
        self._yardstick, self._anchored, self._path = fairness.yardstick(self.systems), False, None

    __iter__ = None  # or Python would iterate by `__getitem__`

    def __getitem__(self, mode: str) -> System:
        if mode not in self.modes:
            raise ModelError(f"There is no mode {mode!r}. {suggestion(str(mode), self.modes)}")
        return self.systems[self.modes.index(mode)]

    @property
    def states(self) -> tuple[str, ...]:
        return self.systems[0].states

    @property
    def outputs(self) -> tuple[str, ...]:
        return self.systems[0].outputs

    @property
    def inputs(self) -> tuple[str, ...]:
        """The unknown inputs of all the modes, in the order of the columns of d."""
        return union(self.systems, "inputs")

    @property
    def controls(self) -> tuple[str, ...]:
        """The known inputs of all the modes, in the order of the columns of u."""
        return union(self.systems, "controls")

    @property
    def n(self) -> int:
        return len(self.states)

    @property
    def m(self) -> int:
        return len(self.controls)

    @property
    def p(self) -> int:
        return len(self.inputs)

    @property
    def l(self) -> int:  # noqa: E743
        return len(self.outputs)

    def __repr__(self) -> str:
        lines = (f"    {name!r}: {self[name]!r},\n" for name in self.modes)
        return f"Switched({{\n{''.join(lines)}}})"

    @property
    def _outline(self) -> System:
        return outline(self.systems)

    def _parts(self) -> dict[str, System]:
        return {f"{name}.": self[name] for name in self.modes}

    def _with_parts(self, parts: Mapping[str, System]) -> Self:
        systems = tuple(parts[name] for name in self._parts())
        return self._with(systems=systems, _yardstick=fairness.yardstick(systems))

    def _beside(self, start: Any) -> Self:
        return self._with(_yardstick=start._yardstick, _anchored=True)

    def _with(self, **fields: Any) -> Self:
        bank = object.__new__(type(self))
        for name, value in (vars(self) | fields).items():
            object.__setattr__(bank, name, value)
        return bank

    # A whole record.

    def _estimate(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> Estimate:
        if request.method != "ulise":
            raise ModelError(
                f"{request.method} is not offered for a Switched system. Use ulise, or give "
                f"{request.method} the System of one mode."
            )
        call, swept, codes = self._sweep(request, y, u, x0, P0, missing)
        varying = any(getattr(each, M).ndim == 3 for each in self.systems for M in "CGH")
        width = max(self.l - (0 if varying else self.systems[0].priors.count(None)), 0)
        if self._diverges(warn=not validation.is_traced(codes)):
            status = jnp.where(codes.status == 0, np.int32(Status.DIVERGING), codes.status)
            codes = codes._replace(status=status)
        return sequential.assembled(call, swept, codes, width=width, modes=self.modes)

    def _log_likelihood(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> Float[Array, "*batch"]:
        return self._sweep(request, y, u, x0, P0, missing)[1].log_likelihood

    def _sweep(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> tuple[Call, sequential.Swept, sequential.Codes]:
        if request.parallel:
            raise ModelError("A Switched system is filtered step by step. Leave parallel out.")
        call, systems = arguments.call(self._outline, y, u, x0, P0), []
        for name, system in zip(self.modes, self.systems, strict=True):
            with blaming(name):
                systems.append(unread.filled(system, call.y))
        if not validation.is_traced(self, call.y, call.u, call.start):
            self._require_sound(filters=request.method == "ulise")
        steady = all(getattr(each, M).ndim == 2 for each in systems for M in "AGCH")
        steady &= all(np.ndim(each.dt) == 0 for each in systems)
        options = request.options(Slots.of(systems).layout(started=call.start is not None))
        swept, codes = sequential.sweep(options, self._bank(systems, steady=steady), call, missing)
        self._report(codes.status, codes.failed_at, systems)
        return call, swept, codes

    def _bank(self, systems: Iterable[System], *, steady: bool = False, faulty: Any = 0) -> Bank:
        given = tuple(systems), self.transition, self.initial, self._yardstick
        return Bank(*given, steady, self._anchored, faulty)

    def _require_sound(self, *, filters: bool) -> None:
        for name, system in zip(self.modes, map(unread.filled, self.systems), strict=True):
            with blaming(name):
                diagnosis.require_independent_inputs(system)
                if filters and (cause := findings.rank_failure(system)):
                    raise ModelError(f"{cause} A bank has no smoother, but it takes priors.")
            if filters:
                diagnosis.warn_of_rank(system)

    def _diverges(self, *, warn: bool) -> bool:
        """Whether a mode's errors grow without bound, and no switch to another can stop them."""
        if validation.is_traced(self):
            return False
        causes = [findings.instability(unread.filled(each), "ulise") for each in self.systems]
        reach = np.asarray(self.transition) + np.eye(len(causes)) > 0
        for _ in causes:
            reach = reach @ reach
        for name, cause, reached in zip(self.modes, causes, reach, strict=True):
            if all(causes[j] for j in np.flatnonzero(reached)):
                if warn:
                    validation.warn(f"In mode {name!r}: {cause}")
                return True
        return False

    def _report(self, status: Any, step: Any, systems: Any) -> None:
        if not validation.is_traced(status) and int(status) == Status.WRONG_RANK_H:
            for name, system in zip(self.modes, systems, strict=True):
                if augment(in_numpy(system)).status:
                    with blaming(name):
                        diagnosis.fail(system, Status.WRONG_RANK_H)
        sequential.report(status, step)

    # One sample at a time.

    def _online(self, full_cov: bool = False) -> Options:
        """A step cannot know whether there was a start."""
        layout = Slots.of(self.systems).layout(started=False)
        return Request("ulise", full_cov=full_cov).options(layout)

    def _init(self, x0: Any, P0: Any) -> State:
        start = arguments.opening(self._outline, x0, P0)[1]
        if not validation.is_traced(self):
            self._require_sound(filters=True)
            self._diverges(warn=True)
        bank = self._bank(map(unread.filled, self.systems))
        return sequential.init(self._online(), bank, start, self.m)

    def _step(
        self, state: State, y: Any, u: Any, previous_u: Any, full_cov: bool
    ) -> tuple[State, Update]:
        given = y, u, previous_u
        if not all(map(_is_plain, given)):
            given = arguments.sample(self._outline, *given)
        after, update = _stepped(self, state, *given, full_cov)
        if validation.is_traced(update.status) or not (status := update.status.item()):
            return after, update
        sample = arguments.sample(self._outline, *given)
        if status == Status.BAD_DATA:
            samples.fail(self._outline, state.step, sample, Status.BAD_DATA)
        systems = [unread.filled_at(system, state.step, sample.y) for system in self.systems]
        self._report(status, state.step, systems)
        return after, update

    def _latest(self, state: State) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        bank = self._bank(unread.filled_at(system, state.step) for system in self.systems)
        return sequential.latest(self._online(), bank, state, self.m)

    # Simulation.

    def _following(self, modes: Any, steps: int) -> Self:
        return self._with(_path=chain.sequence(self.modes, modes, steps))

    def _simulate(
        self, key: PRNGKeyArray, x0: Array, d: Array, u: Array, w: Array, v: Array
    ) -> tuple[Array, Array, Array]:
        path = self._path
        if path is None:
            path = paths.drawn(key, self.initial, self.transition, len(d))
        return paths.response(self.systems, path, x0, d, u, w, v)


def _is_plain(sample: Any) -> bool:
    """Whether it has no labels to match, so that its shape can be checked as the step compiles."""
    floats = type(sample) is np.ndarray and sample.dtype.kind == "f"
    return floats or sample is None or isinstance(sample, jax.Array)


@functools.partial(jax.jit, static_argnums=5)
@broadcasting
def _stepped(
    bank: Switched, state: State, y: Any, u: Any, previous_u: Any, full_cov: bool
) -> tuple[State, Update]:
    outline = bank._outline
    sample = arguments.sample(outline, y, u, previous_u)
    systems = [unread.filled_at(system, state.step, sample.y) for system in bank.systems]
    lacking: list[Any] = [jnp.any(system.D != 0) for system in systems if sample.u is None]
    lacking.append(outline.steps is not None and state.step >= outline.steps)
    faulty = worst((jnp.array(lacking).any(), Status.BAD_DATA))
    recursion = bank._bank(systems, faulty=faulty)
    return sequential.step(bank._online(full_cov), recursion, state, *sample)

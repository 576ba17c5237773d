"""Outliers and angles for a whole record, by a causal pass before the ordinary estimator.

That pass unwraps the angles and finds each reading's extra variance. What is left is an ordinary
system, with an R that varies with time, and with known pushes that keep its angles near zero.
"""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxuise.core.arrays import Numbers, broadcasting, constant, namespace
from jaxuise.core.linalg import dot
from jaxuise.core.problem import Options
from jaxuise.core.results import Results
from jaxuise.core.status import Status
from jaxuise.core.units import natural_units
from jaxuise.engine import beliefs, host, screening
from jaxuise.engine.beliefs import Belief, Found, Moments
from jaxuise.engine.running import Gainbook, Knowledge
from jaxuise.engine.screening import Screen
from jaxuise.estimators import dispatch, foresight, sequential
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.sequential import Recursion, Sample
from jaxuise.estimators.stages import Stages, screen_of
from jaxuise.model.augment import Augmented, augment, in_numpy
from jaxuise.model.priors import HeavyTailed
from jaxuise.model.system import System
from jaxuise.model.validation import is_traced

_PRICE = 10_000  # steps in NumPy that take as long as a compilation
_AGILE = 10  # a heavy-tailed input's size while angles are unwrapped, in units of the noise

_spent: collections.Counter[Any] = collections.Counter()  # steps in NumPy, by kind of problem


class Notes(NamedTuple):
    """What the pass finds at each step."""

    turns: Float[Numbers, "*batch T l"]  # to be added to y
    y: Float[Numbers, "*batch T l"]  # unwrapped, and without gross values
    extra: Float[Numbers, "*batch T l"]
    shift: Float[Numbers, "*batch T n"]  # whole turns in the push that leads to the step


def estimate(request: Request, call: Call, missing: bool | None) -> tuple[Results, Array]:
    """As `dispatch.estimate`, for a causal estimator."""
    system, screen = call.system, screen_of(call.system)
    if not screen.needed:
        results, status = dispatch.estimate(request, call, missing)
        return wrapped(system, results), status
    missing = _has_gaps(call, missing)
    notes, outliers = _screened(call, screen, missing)
    plain = _ordinary(call, screen, notes.y, notes.shift)
    plain = plain._replace(system=plain.system._with(outliers=()))
    if outliers is None:
        results, status = dispatch.estimate(request, plain, missing)
    else:
        results, status = _run_by_run(request, plain, notes.extra, missing)
        results = results._replace(outliers=jax.device_put(outliers))
    return wrapped(system, results), status


def unwrapped(call: Call, missing: bool | None) -> Call:
    """The same problem without angles. Its results are to be `wrapped`."""
    system, screen = call.system, screen_of(call.system)
    if not screen.angles:
        return call
    unbounded = tuple(i for i in screen.turning if system.states[i] not in system.bounds)
    screen = screen._replace(turning=unbounded)
    fixed = _without_derivatives(call._replace(system=_agile(system), rows=None))
    notes, _ = _screened(fixed, screen, _has_gaps(call, missing))
    y = call.y if is_traced(call.y, notes) else np.asarray(call.y)
    return _ordinary(call, screen, y + notes.turns, notes.shift)


def wrapped(system: System, results: Results) -> Results:
    """With the states that are angles in (-π, π]."""
    screen, x = screen_of(system), results.x
    if x is None or not screen.turning:
        return results
    if is_traced(x.value):
        return results._replace(x=x._replace(value=screening.wrapped(screen, x.value)))
    value = jax.device_put(screening.wrapped(screen, np.asarray(x.value)))
    return results._replace(x=x._replace(value=value))


def _has_gaps(call: Call, missing: bool | None) -> bool:
    return foresight.gaps(call.y, missing, strict=not is_traced(call[:4])) != "none"


def _without_derivatives(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


@broadcasting
def _agile(system: System) -> System:
    """A filter would lag behind a blow or a jump, and slip a turn, if it took them as quiet."""
    heavy = {i: prior for i, prior in enumerate(system.priors) if isinstance(prior, HeavyTailed)}
    if not heavy:
        return system
    bare = system._with(priors=(None,) * system.p)
    matrices = augment(bare if is_traced(bare) else in_numpy(bare)).matrices
    sizes = _AGILE * natural_units(matrices).s[system.n :] * matrices.R[..., 0, 0].min() ** 0.5
    xp: Any = jnp if is_traced(system) else np
    return system.with_priors(
        {i: type(old)(xp.maximum(old.scale, sizes[i])) for i, old in heavy.items()}
    )


def _ordinary(call: Call, screen: Screen, y: Numbers, shift: Numbers) -> Call:
    """With these readings, and the shifts as further known inputs."""
    system, states = call.system._with(angles=()), list(screen.turning)
    if not (screen.angles and states):
        return call._replace(system=system, y=y)

    def widened(array: Numbers, columns: Numbers) -> Numbers:
        xp: Any = jnp if is_traced(array, columns) else np
        rows = np.broadcast_shapes(array.shape[:-1], columns.shape[:-1])
        parts = (xp.broadcast_to(part, (*rows, part.shape[-1])) for part in (array, columns))
        return xp.concatenate(list(parts), axis=-1)

    system = system._with(
        B=widened(system.B, np.eye(system.n, dtype=system.B.dtype)[:, states]),
        D=widened(system.D, np.zeros((system.l, len(states)), system.D.dtype)),
        controls=(*system.controls, *(f"turns of {system.states[i]}" for i in states)),
    )
    pushes = namespace(shift).roll(shift[..., np.array(states)], -1, axis=-2)
    return call._replace(system=system, y=y, u=widened(call.u, pushes))


def _flat(call: Call) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    """The batch's shape, and y, u and x0 with one axis for it."""
    xp: Any = jnp if is_traced(call[:4]) else np
    parts = (call.y, 2), (call.u, 2), (call.start.x0 if call.start else np.zeros(0), 1)
    batch = np.broadcast_shapes(*(part.shape[:-rank] for part, rank in parts))
    return batch, tuple(
        xp.broadcast_to(part, batch + part.shape[-rank:]).reshape(
            math.prod(batch), *part.shape[-rank:]
        )
        for part, rank in parts
    )


def _each(one: Callable[[Any], Any], batch: tuple[int, ...], parts: Any) -> Any:
    """`one` of each run, with the batch's axes."""
    if not batch:
        return one(tuple(part[0] for part in parts))
    if not is_traced(parts):
        runs = [one(each) for each in zip(*parts, strict=True)]
        xp: Any = jnp if is_traced(runs) else np  # inside jit, even if no argument is traced
        found = jax.tree.map(lambda *leaves: xp.stack(leaves), *runs)
    else:
        found = lax.map(one, parts) if jax.default_backend() == "cpu" else jax.vmap(one)(parts)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), found)


def _run_by_run(
    request: Request, call: Call, extra: Float[Numbers, "*batch T l"], missing: bool
) -> tuple[Results, Array]:
    """Each run has an R of its own."""
    batch, parts = _flat(call)

    @broadcasting
    def one(parts: Any) -> tuple[Results, Array]:
        y, u, x0, extra = parts
        R = call.system.R if is_traced(extra) else np.asarray(call.system.R)
        system = call.system._with(R=R + extra[..., None] * np.eye(y.shape[1], dtype=extra.dtype))
        start = call.start and call.start._replace(x0=x0)
        return dispatch.estimate(request, Call(system, y, u, start, None), missing)

    results, status = _each(one, batch, (*parts, extra.reshape(parts[0].shape)))
    if batch:
        mild = status == Status.IMPRECISE.value
        graver = (status * ~mild).max()
        status = namespace(status).where(graver > 0, graver, status.max())
    return (results, status) if is_traced(status) else jax.device_put((results, status))


def _screened(call: Call, screen: Screen, missing: bool) -> tuple[Notes, Any]:
    """The notes and the marks. A run that fails is left as it was, for the estimator to explain."""
    system, y, u, start, _ = call
    if is_traced(call[:4]):
        model = broadcasting(augment)(system if is_traced(system) else in_numpy(system))
        options = Request("likelihood").options(model.layout_for(start))
        swept, codes = sequential.sweep(options, _Screening(model, screen), call, missing)
        notes, outliers = swept.notes, codes.outliers
    else:
        stages, call = Stages(system), Call(system, in_numpy(y), in_numpy(u), in_numpy(start), None)
        options = Request("likelihood").options(stages.model.layout_for(start))
        with host.computing():
            notes, outliers = _concretely(options, screen, stages, call, missing)
    xp = namespace(notes)
    turns, extra, shift = (xp.where(xp.isfinite(part), part, 0) for part in notes[:1] + notes[2:])
    y = xp.where(xp.isfinite(notes.y), notes.y, xp.broadcast_to(xp.asarray(call.y), turns.shape))
    return Notes(turns, y, extra, shift), outliers


def _concretely(
    options: Options, screen: Screen, stages: Stages, call: Call, missing: bool
) -> tuple[Notes, Any]:
    """In NumPy, until problems of this kind have cost as much as compiling would."""
    batch, parts = _flat(call)
    kind = options, screen, missing, tuple(M.shape for M in (*stages.model.matrices, *parts))
    _spent[kind] += math.prod(parts[0].shape[:2])
    if _spent[kind] > _PRICE:
        swept, codes = sequential.sweep(options, _Screening(stages.model, screen), call, missing)
        return jax.tree.map(np.asarray, (swept.notes, codes.outliers))
    book = Gainbook(options, screen, stages.model.matrices.sizes)

    def one(parts: Any) -> tuple[Notes, Any]:
        y, u, x0 = parts
        return _in_numpy(book, stages, call.start and call.start._replace(x0=x0), y, u)

    return _each(one, batch, parts)


def _in_numpy(book: Gainbook, stages: Stages, start: Start | None, y: Any, u: Any) -> Any:
    recursion, first = _Screening(stages.model, book.screen), stages.at(0).matrices
    belief, _ = recursion.begin(book.options, None, start)
    knowledge = Knowledge.of(belief, stages.units(), first=True)
    earlier = stages.leading(np.eye(len(first.A)), 0 * first.B, 0 * first.G, 0 * first.Q)
    notes, marks, observed = [], [], ~np.isnan(y)
    for k in range(len(y)):
        now = stages.at(k)
        push, offset = earlier.matrices.B @ u[k - 1], now.matrices.D @ u[k]
        move = book.move(knowledge, earlier, now, observed[k].tobytes(), False)
        move, _, belief, seen, shift = book.screened(
            move, knowledge, belief, earlier, now, push, y[k] - offset
        )
        notes.append((seen.turns, seen.y + offset, seen.extra, shift))
        marks.append(seen.outliers)
        knowledge, earlier = move.after, now
    outliers = np.array(marks) if book.screen.suspects else None
    return Notes(*map(np.array, zip(*notes, strict=True))), outliers


class _Screening(Recursion):
    model: Augmented
    screen: Screen

    def prepare(self, options: Options) -> tuple[Any, Numbers]:
        matrices = self.model.matrices
        rooted, _, status = beliefs.spreads(options, matrices, 0 * matrices.at(0).Q)
        return (rooted.as_steps(), natural_units(constant(matrices))), status

    def begin(self, options: Options, fixed: Any, start: Any) -> tuple[Belief, Numbers]:
        (_, x0, P0), first = self.model.started(start), self.model.matrices.at(0)
        _, P0, status = beliefs.spreads(options, first, P0)
        belief = beliefs.begin(options, first, x0, P0)
        return belief._replace(guess=belief.mean if self.screen.angles else None), status

    def step(self, options: Options, fixed: Any, carry: Any, sample: Sample) -> tuple[Any, Found]:
        (steps, units), (k, y, u, previous_u), screen = fixed, sample, self.screen
        step, shift = (
            steps.at(k),
            screening.recentring(screen, self.model.matrices.at(k), carry, k == 0),
        )
        step, push = beliefs.standing(k == 0, step, dot(previous_u, step.B.T) + shift)
        made, offset = beliefs.planned(options, units, step, carry, ~jnp.isnan(y)), dot(u, step.D.T)
        step, seen = screening.before_update(options, screen, step, made, carry, push, y - offset)
        after, found = beliefs.updated(options, step, made, carry, push, seen.y)
        notes = Notes(seen.turns, seen.y + offset, seen.extra, shift)
        found = found._replace(outliers=seen.outliers, notes=notes)
        return screening.after_update(units, step, carry, push, seen, after), found

    def latest(self, options: Options, fixed: Any, carry: Any) -> Moments:
        return beliefs.marginal(options, fixed[1], carry, options.layout.inputs)

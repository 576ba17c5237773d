"""The causal pass over a record that unwraps its angles and finds each reading's extra variance."""

import collections
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxuise.core.arrays import Numbers, broadcasting, constant, namespace
from jaxuise.core.linalg import dot
from jaxuise.core.problem import Options
from jaxuise.core.units import natural_units
from jaxuise.engine import beliefs, host, screening
from jaxuise.engine.beliefs import Belief, Found, Moments
from jaxuise.engine.running import Gainbook, Knowledge
from jaxuise.engine.screening import Screen
from jaxuise.estimators import sequential
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.sequential import Recursion, Sample
from jaxuise.estimators.stages import Stages
from jaxuise.model.augment import Augmented, augment, in_numpy
from jaxuise.model.validation import is_traced

_PRICE = 10_000  # steps in NumPy that take as long as a compilation

_spent: collections.Counter[Any] = collections.Counter()  # steps in NumPy, by kind of problem


class Notes(NamedTuple):
    """What the pass finds at each step."""

    turns: Float[Numbers, "*batch T l"]  # to be added to y
    y: Float[Numbers, "*batch T l"]  # unwrapped, and without gross values
    extra: Float[Numbers, "*batch T l"]
    shift: Float[Numbers, "*batch T n"]  # whole turns in the push that leads to the step


def screened(call: Call, screen: Screen, missing: bool) -> tuple[Notes, Any]:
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
    batch, parts = flattened(call)
    kind = options, screen, missing, tuple(M.shape for M in (*stages.model.matrices, *parts))
    _spent[kind] += math.prod(parts[0].shape[:2])
    if _spent[kind] > _PRICE:
        swept, codes = sequential.sweep(options, _Screening(stages.model, screen), call, missing)
        return jax.tree.map(np.asarray, (swept.notes, codes.outliers))
    book = Gainbook(options, screen, stages.model.matrices.sizes)

    def one(parts: Any) -> tuple[Notes, Any]:
        y, u, x0 = parts
        return _in_numpy(book, stages, call.start and call.start._replace(x0=x0), y, u)

    return for_each(one, batch, parts)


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
        step, now = steps.at(k), self.model.matrices.at(k)
        shift = screening.recentring(screen, now, carry, k == 0)
        step, push = beliefs.standing(k == 0, step, dot(previous_u, step.B.T) + shift)
        made, offset = beliefs.planned(options, units, step, carry, ~jnp.isnan(y)), dot(u, step.D.T)
        step, seen = screening.before_update(options, screen, step, made, carry, push, y - offset)
        after, found = beliefs.updated(options, step, made, carry, push, seen.y)
        notes = Notes(seen.turns, seen.y + offset, seen.extra, shift)
        found = found._replace(outliers=seen.outliers, notes=notes)
        return screening.after_update(units, step, carry, push, seen, after), found

    def latest(self, options: Options, fixed: Any, carry: Any) -> Moments:
        return beliefs.marginal(options, fixed[1], carry, options.layout.inputs)


def flattened(call: Call) -> tuple[tuple[int, ...], tuple[Any, ...]]:
    """The batch's shape, and y, u and x0 with one axis for it."""
    xp: Any = jnp if is_traced(call[:4]) else np
    parts = (call.y, 2), (call.u, 2), (call.start.x0 if call.start else np.zeros(0), 1)
    batch = np.broadcast_shapes(*(part.shape[:-rank] for part, rank in parts))

    def flat(part: Numbers, rank: int) -> Numbers:
        own = part.shape[-rank:]
        return xp.broadcast_to(part, batch + own).reshape(math.prod(batch), *own)

    return batch, tuple(flat(*part) for part in parts)


def for_each(one: Callable[[Any], Any], batch: tuple[int, ...], parts: Any) -> Any:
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

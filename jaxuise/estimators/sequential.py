"""A filter whose gains depend on the data, run over a record or one sample at a time."""

import abc
import functools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core import checks
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import Numbers
from jaxuise.core.precision import ROUNDING_ALLOWED, working_dtype
from jaxuise.core.problem import Options
from jaxuise.core.results import Signal
from jaxuise.core.status import Status, worst
from jaxuise.engine import kernels
from jaxuise.engine.beliefs import Belief, Found, Moments
from jaxuise.engine.derivatives import differentiated_as
from jaxuise.errors import DataError, ModelError
from jaxuise.estimators import diagnosis, foresight, meshes
from jaxuise.estimators.arguments import Call, Start
from jaxuise.estimators.estimate import Estimate, context
from jaxuise.estimators.updates import State, Update, update_of
from jaxuise.model import validation

_SPOILING = np.array([status for status in Status if status._spoils], np.int32)
_UNROLLED = 2048  # steps of all runs, from which unrolled arithmetic earns its compilation


class Sample(NamedTuple):
    k: Int[Numbers, ""]
    y: Float[Numbers, " l"]  # NaN where a reading is missing
    u: Float[Numbers, " m"]
    previous_u: Float[Numbers, " m"]  # which means nothing at step 0


class Recursion(eqx.Module):
    """A model, and how it is filtered. Its floating arrays may be traced and differentiated.

    Each method is called with square roots, and with covariances if `options.differentiable`. A
    carry is any pytree of fixed shapes whose spreads are all in `Belief`s, which may be stacked.
    """

    @abc.abstractmethod
    def prepare(self, options: Options) -> tuple[Any, Int[Numbers, ""]]:
        """What is `fixed` for all steps, such as the spreads of Q and R, and the model's status."""

    @abc.abstractmethod
    def begin(self, options: Options, fixed: Any, start: Any) -> tuple[Any, Int[Numbers, ""]]:
        """The carry before y[0], from one run's (x0, P0) or from None, and the start's status."""

    @abc.abstractmethod
    def step(self, options: Options, fixed: Any, carry: Any, sample: Sample) -> tuple[Any, Found]:
        """Take in y[k]."""

    @abc.abstractmethod
    def latest(self, options: Options, fixed: Any, carry: Any) -> Moments:
        """d[k], as far as the outputs up to y[k] determine it."""


class _Static(NamedTuple):
    options: Options
    rest: Any  # what is no array in the recursion
    gaps: bool = True

    @property
    def smooth(self) -> "_Static":
        return self._replace(options=self.options._replace(differentiable=True))


def _parted(options: Options, recursion: Recursion, gaps: bool = True) -> tuple[_Static, Any]:
    arrays, rest = eqx.partition(recursion, eqx.is_array)
    return _Static(options, rest, gaps), arrays


def _spoils(status: Int[Array, "*steps"]) -> Bool[Array, "*steps"]:
    return (status[..., None] == _SPOILING).any(-1)


def _floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, working_dtype()), tree)


# A whole record.


class Swept(NamedTuple):
    """With the user's batch axes. Row k of d is d[k]."""

    x: Signal | None
    d: Signal | None
    innovation: Float[Array, "*batch T l"] | None
    log_likelihood: Float[Array, "*batch"]
    mode_probability: Float[Array, "*batch T modes"] | None
    notes: Any = None


class Codes(NamedTuple):
    status: Int[Array, ""]
    failed_at: Int[Array, ""]  # the first step that has it, or -1
    outliers: Bool[Array, "*batch T l"] | None


def sweep(
    options: Options, recursion: Recursion, call: Call, missing: bool | None
) -> tuple[Swept, Codes]:
    """Filter every run. From a step that fails, a run is NaN. Only bad readings raise."""
    eager = not validation.is_traced(recursion, call.y, call.u, call.start)
    gaps = foresight.gaps(call.y, missing, strict=eager) != "none"
    options = options._replace(unrolled=math.prod(call.y.shape[:-1]) >= _UNROLLED)
    static, arrays = _parted(options, recursion, gaps)
    return _swept(static, (arrays, call.start, call.y, call.u))


def _run(static: _Static, recursion: Recursion, fixed: Any, start: Any, y: Array, u: Array) -> Any:
    """One run, and the status of its start and of each step."""
    options = static.options

    def step(carry: Any, sample: Sample) -> tuple[Any, Found]:
        carry, found = recursion.step(options, fixed, carry, sample)
        return carry, found if options.filters else found._replace(innovation=None)

    carry, opening = recursion.begin(options, fixed, start)
    if not static.gaps:
        y = jnp.where(jnp.isnan(y), np.inf, y)
    samples = Sample(jnp.arange(len(y), dtype=np.int32), y, u, jnp.roll(u, 1, axis=0))
    if options.differentiable and options.unrolled:  # a long record keeps only its carries
        step = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore
    carry, found = kernels.scan(options, step, carry, samples)
    bad = jnp.isinf(y).any(1) | ~jnp.isfinite(u).all(1)
    found = found._replace(status=jnp.where(bad, np.int32(Status.BAD_DATA), found.status))
    if options.filters:  # no later output will complete the last input
        last = recursion.latest(options, fixed, carry)
        d = jax.tree.map(lambda d, end: jnp.concatenate([d[1:], end[None]]), found.d, last)
        found = found._replace(d=d)
    return found, opening


def _judged(found: Found, opening: Int[Array, ""]) -> tuple[Swept, Codes]:
    """The first failure is the cause of those that follow."""
    steps, spoiling = np.arange(len(found.status), dtype=np.int32), _spoils(found.status)
    first = jnp.where(spoiling.any(), spoiling.argmax(), (found.status > 0).argmax())
    first, status = first.astype(np.int32), found.status[first]
    status = jnp.where(_spoils(opening) | (status == 0), opening, status)
    first = jnp.where(status == opening, -1, first)
    spoilt = _spoils(status) & (steps >= first)

    def blanked(leaf: Array) -> Array:
        return jnp.where(jnp.expand_dims(spoilt, range(1, leaf.ndim)), np.nan, leaf)

    x, d = (part and part.signal() for part in (found.x, found.d))
    rows = x, d, found.innovation, found.log_likelihood, found.mode_probability
    swept = Swept(*jax.tree.map(blanked, rows))
    swept = swept._replace(log_likelihood=swept.log_likelihood.sum(), notes=found.notes)
    return swept, Codes(status, first, found.outliers)


def _sweep(static: _Static, numbers: Any) -> tuple[Swept, Codes]:
    return meshes.automatic(functools.partial(_every_run, static), numbers)


def _every_run(static: _Static, numbers: Any) -> tuple[Swept, Codes]:
    recursion, (start, y, u) = eqx.combine(numbers[0], static.rest), _floats(numbers[1:])
    fixed, faulty = recursion.prepare(static.options)
    parts = y, u, start and start.x0

    def one(parts: Any) -> tuple[Swept, Codes]:
        y, u, x0 = parts
        found, opening = _run(static, recursion, fixed, start and start._replace(x0=x0), y, u)
        return _judged(found, jnp.maximum(opening, faulty))

    batch = np.broadcast_shapes(y.shape[:-2], u.shape[:-2], start.x0.shape[:-1] if start else ())
    if not batch:
        return one(parts)

    def flat(array: Array | None, rank: int) -> Array | None:
        if array is None:
            return None
        own = array.shape[array.ndim - rank :]
        return jnp.broadcast_to(array, batch + own).reshape(math.prod(batch), *own)

    parts = tuple(map(flat, parts, (2, 2, 1)))
    swept, codes = lax.map(one, parts) if jax.default_backend() == "cpu" else jax.vmap(one)(parts)
    run = (codes.status + len(Status) * _spoils(codes.status)).argmax()
    swept, outliers = jax.tree.map(
        lambda leaf: leaf.reshape(batch + leaf.shape[1:]), (swept, codes.outliers)
    )
    return swept, Codes(codes.status[run], codes.failed_at[run], outliers)


_swept = differentiated_as(_sweep, lambda static, numbers: _sweep(static.smooth, numbers)[0])


def report(status: Any, step: Any = -1) -> None:
    """Raise or warn, unless the status is traced."""
    if validation.is_traced(status) or not (found := Status(int(status))):
        return
    message = f"At step {int(step)}: " * (int(step) >= 0) + found.message
    if found._spoils:
        raise (DataError if found == Status.BAD_DATA else ModelError)(message)
    validation.warn(message)


def assembled(call: Call, swept: Swept, codes: Codes, *, width: int, **more: Any) -> Estimate:
    """With `width` innovations a step. `more` are further fields of the Estimate."""
    x, d, innovation, log_likelihood, mode_probability, _ = swept
    assert x is not None and d is not None and innovation is not None
    return Estimate(
        x=x.value,
        x_std=x.std,
        d=d.value,
        d_std=d.std,
        x_cov=x.cov,
        d_cov=d.cov,
        innovation=innovation if width == innovation.shape[-1] else innovation[..., :width],
        log_likelihood=log_likelihood,
        status=_with_rounding(call, codes),
        outliers=codes.outliers,
        mode_probability=mode_probability,
        _failed_at=codes.failed_at,
        **context(call, smoothed=False) | more,
    )


def _with_rounding(call: Call, codes: Codes) -> Int[Array, ""]:
    """The status, or `IMPRECISE` if it is sound but float32 cannot hold the readings that count."""
    status, system = codes.status, call.system
    if working_dtype() != np.float32:
        return status
    xp: Any = jnp if validation.is_traced(status, call.y, system) else np
    y = call.y if codes.outliers is None else xp.where(codes.outliers, 0, call.y)
    if xp is np:
        coarse = not status and diagnosis.warn_of_rounding(system, y)
        return jnp.int32(Status.IMPRECISE) if coarse else status
    sizes = jnp.where(jnp.isfinite(y), abs(y), 0).reshape(-1, system.l).max(0)
    coarse = (checks.rounding(*lax.stop_gradient((sizes, system.R))) > ROUNDING_ALLOWED).any()
    return jnp.where(coarse & (status == 0), np.int32(Status.IMPRECISE), status)


# One sample at a time.


class _Kept(NamedTuple):
    """What a `State` holds."""

    carry: Any  # with square roots, for values
    covariances: list[Array]  # of its beliefs, for derivatives
    u: Float[Array, " m"]
    status: Int[Array, ""]  # of a failure that has spoilt it

    @staticmethod
    def of(options: Options, carry: Any, u: Array, status: Array) -> "_Kept":
        covariances = [algebra_for(options).covariance(each.spread) for each in _beliefs(carry)]
        roots = [lax.stop_gradient(each.spread) for each in _beliefs(carry)]
        return _Kept(_with_spreads(carry, roots), covariances, u, status)

    def carry_for(self, options: Options) -> Any:
        return _with_spreads(self.carry, self.covariances) if options.differentiable else self.carry

    def packed(self) -> Float[Array, " numbers"]:
        return jnp.concatenate([leaf.ravel() for leaf in _floats(jax.tree.leaves(self))])


def _is_belief(part: Any) -> bool:
    return isinstance(part, Belief)


def _beliefs(carry: Any) -> list[Belief]:
    return list(filter(_is_belief, jax.tree.leaves(carry, is_leaf=_is_belief)))


def _with_spreads(carry: Any, spreads: list[Array]) -> Any:
    rest = iter(spreads)
    swap = lambda part: part._replace(spread=next(rest)) if _is_belief(part) else part  # noqa: E731
    return jax.tree.map(swap, carry, is_leaf=_is_belief)


def _opened(options: Options, recursion: Recursion, start: Any, m: int) -> _Kept:
    fixed, faulty = recursion.prepare(options)
    carry, status = recursion.begin(options, fixed, _floats(start))
    return _Kept.of(options, carry, jnp.zeros(m, working_dtype()), jnp.maximum(status, faulty))


def _unpacked(options: Options, recursion: Recursion, numbers: Array, m: int) -> _Kept:
    n = options.layout.states
    like = jax.eval_shape(lambda: _opened(options, recursion, _blank_start(n), m))
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([leaf.size for leaf in leaves])
    if numbers.shape != (ends[-1],):
        raise ModelError(
            "The state was not made by init for a system of these sizes and priors. Call init with "
            "this system."
        )
    parts = zip(jnp.split(numbers, ends[:-1]), leaves, strict=True)
    return structure.unflatten(part.reshape(leaf.shape).astype(leaf.dtype) for part, leaf in parts)


def _blank_start(n: int) -> Start:
    return Start(np.zeros(n), np.zeros((n, n)))


class _Packed(NamedTuple):
    numbers: Float[Array, " numbers"]
    found: Any
    log_likelihood: Float[Array, ""]


def _init(static: _Static, numbers: Any, u: Array) -> tuple[_Packed, Int[Array, ""]]:
    kept = _opened(static.options, eqx.combine(numbers[0], static.rest), numbers[1], len(u))
    return _Packed(kept.packed(), None, jnp.zeros((), working_dtype())), kept.status


_begun = differentiated_as(_init, lambda static, *given: _init(static.smooth, *given)[0])


def init(options: Options, recursion: Recursion, start: Start | None, m: int) -> State:
    """As `online.init`, for a system with m known inputs."""
    static, arrays = _parted(options, recursion)
    packed, status = _begun(static, (arrays, start), np.zeros(m))
    report(status)
    return State(jnp.int32(0), packed.numbers)


def _step(static: _Static, numbers: Any, k: Int[Array, ""]) -> tuple[_Packed, Any]:
    options, recursion = static.options, eqx.combine(numbers[0], static.rest)
    packed, y, u, previous_u = _floats(numbers[1:])
    m = next((len(each) for each in (u, previous_u) if each is not None), 0)
    kept, (fixed, faulty) = _unpacked(options, recursion, packed, m), recursion.prepare(options)
    previous_u = kept.u if previous_u is None else previous_u
    sample = Sample(k, y, jnp.zeros(m, y.dtype) if u is None else u, previous_u)
    carry, found = kernels.one_kernel(
        options, functools.partial(recursion.step, options), fixed, kept.carry_for(options), sample
    )
    bad = jnp.isinf(y).any() | ~jnp.isfinite(jnp.concatenate([sample.u, previous_u])).all()
    status = found.status
    for cause in (worst((bad, Status.BAD_DATA)), faulty, kept.status):
        status = jnp.where(_spoils(cause), cause, status)
    after = _Kept.of(options, carry, sample.u + (np.nan if u is None else 0), status)
    floats, codes = eqx.partition(update_of(k, found._replace(status=status)), eqx.is_inexact_array)
    floats = jax.tree.map(lambda leaf: jnp.where(_spoils(status), np.nan, leaf), floats)
    return _Packed(after.packed(), floats, floats.log_likelihood), codes


_stepped = differentiated_as(_step, lambda static, *given: _step(static.smooth, *given)[0])


def step(
    options: Options, recursion: Recursion, state: State, y: Any, u: Any, previous_u: Any
) -> tuple[State, Update]:
    """As `online.step`, for a sample that `arguments.sample` has checked. It does not raise."""
    static, arrays = _parted(options, recursion)
    packed, codes = _stepped(static, (arrays, state.numbers, y, u, previous_u), state.step)
    return State(state.step + 1, packed.numbers), eqx.combine(packed.found, codes)


def _latest(static: _Static, numbers: Any, u: Array) -> tuple[_Packed, Any]:
    options, recursion = static.options, eqx.combine(numbers[0], static.rest)
    kept = _unpacked(options, recursion, numbers[1], len(u))
    d = recursion.latest(options, recursion.prepare(options)[0], kept.carry_for(options)).signal()
    d = jax.tree.map(lambda leaf: jnp.where(_spoils(kept.status), np.nan, leaf), d)
    return _Packed(numbers[1], d, jnp.zeros((), working_dtype())), ()


_last = differentiated_as(_latest, lambda static, *given: _latest(static.smooth, *given)[0])


def latest(
    options: Options, recursion: Recursion, state: State, m: int
) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
    """As `online.latest`."""
    static, arrays = _parted(options, recursion)
    d, begun = _last(static, (arrays, state.numbers), np.zeros(m))[0].found, state.step > 0
    return jnp.where(begun, d.value, np.nan), jnp.where(begun, d.std, np.inf)

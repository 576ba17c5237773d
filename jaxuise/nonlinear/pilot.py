"""A first trajectory for the smoother, from an extended Kalman filter that cannot fail on a rank.

Each input that is wholly unknown, or has heavy tails, becomes a random walk. Its step is the
likeliest of a ladder of decades. None of this reaches the smoother's answer, unless the record has
several that are locally the most probable.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jaxuise.core import loops
from jaxuise.core.algebra import algebra_for
from jaxuise.core.arrays import namespace
from jaxuise.core.linalg import diagonal, dot, pick, root
from jaxuise.engine import kernels
from jaxuise.estimators.arguments import Start
from jaxuise.estimators.sequential import Sample
from jaxuise.model.priors import HeavyTailed, Prior, RandomWalk, Shaping
from jaxuise.nonlinear import damping
from jaxuise.nonlinear.filtering import Extended, options_for
from jaxuise.nonlinear.model import Model, Point, Tangent, row
from jaxuise.nonlinear.step import Carry, entries

_LADDER = 10.0 ** np.arange(-4, 5)  # of the size of an input that just shows
_START = 30  # steps of the ladder's walk, by which the first guess may be off


class _Walk(Prior):
    """A random walk from a start that is uncertain, but not unknown."""

    variance: Float[Array, "*steps"]
    start: Float[Array, ""]

    def _shaping(self, dt: Float[ArrayLike, "*steps"]) -> Shaping:
        one = namespace(self).ones((1, 1), self.start.dtype)
        return Shaping(one, self.variance[..., None, None], self.start**2 * one)


def trajectory(
    model: Model, start: Start, first: Point, y: Float[Array, "T l"], u: Float[Array, "T m"]
) -> Float[Array, "T n+p"]:
    """`first` is (x0, a guess of d). From a step at which the filter fails, it stands still."""
    outline = model.outline
    sizes, dt = _visible(model, first, u[0]), 1.0 if outline.dt is None else outline.dt

    def walk(prior: Prior | None, size: Array) -> Prior:
        if isinstance(prior, RandomWalk):
            return _Walk(prior._shaping(dt).Q[..., 0, 0], _START * size + prior.std)
        if prior is None or isinstance(prior, HeavyTailed):
            return _Walk(size**2, _START * size)
        return prior

    def run(rung: Array) -> tuple[Array, Array, Array]:
        priors = tuple(map(walk, outline.priors, rung * sizes))
        walking = model.with_outline(outline._with(priors=priors))
        return _filtered(Extended(walking), start, first, y, u)

    points, survived, likelihood = lax.map(
        run, jnp.asarray(_LADDER if outline.p else [1], first.dtype)
    )
    best = jnp.where(survived == survived.max(), likelihood, -np.inf).argmax()
    return loops.take(points, best)


def _visible(model: Model, z: Point, u: Float[Array, " m"]) -> Float[Array, " p"]:
    """The size at which each input, if held, moves the outputs by their noise within n steps."""
    k, n = jnp.int32(0), model.outline.n
    motion, sensors = jnp.split(Tangent.of(lambda z: model.both(k, z, u), z).slope, [n])
    sensors /= root(diagonal(row(model.outline.R, k, 2)))[:, None]

    def step(response: Array, _: Array) -> tuple[Array, Array]:
        after = dot(motion[:, :n], response) + motion[:, n:]
        return after, ((dot(sensors[:, :n], response) + sensors[:, n:]) ** 2).sum(0)

    seen = loops.scan(step, jnp.zeros_like(motion[:, n:]), jnp.arange(n + 1))[1].sum(0)
    return jnp.where((seen > 0) & jnp.isfinite(seen), lax.rsqrt(seen), 1)


def _filtered(
    filter_: Extended, start: Start, first: Point, y: Array, u: Array
) -> tuple[Float[Array, "T n+p"], Array, Array]:
    """The estimates, the number of steps before a failure, and the log-likelihood of those."""
    options = options_for(filter_.model.outline, "likelihood")
    fixed, n, inputs = filter_.prepare(options)[0], options.layout.states, options.layout.inputs

    def with_inputs(carry: Carry, d: Array) -> Carry:
        to_s = np.eye(len(carry.point), dtype=d.dtype)[list(inputs)]
        mean = jnp.where(to_s.any(0), dot(d[None], to_s)[0], carry.point)
        return carry._replace(belief=carry.belief._replace(mean=mean), point=mean)

    def step(state: tuple[Carry, Point, Array], sample: Sample) -> tuple[tuple, tuple]:
        carry, held, sound = state
        after, found = filter_.step(options, fixed, carry, sample)
        z = pick(after.point, entries(options), -1)
        if not filter_.model.affine_in_d:
            x_std = root(algebra_for(options).variances(after.belief.spread)[:n])
            z = _restrained(filter_.model, sample, held, z, x_std)
            after = with_inputs(after, z[n:])
        sound &= found.status == 0
        z = jnp.where(sound, z, held)
        return (after, z, sound), (z, sound, jnp.where(sound, found.log_likelihood, 0))

    carry = with_inputs(filter_.begin(options, fixed, start)[0], first[n:])
    samples = Sample(jnp.arange(len(y), dtype=np.int32), y, u, jnp.roll(u, 1, axis=0))
    points, sound, likelihood = kernels.scan(
        options, step, (carry, first, jnp.bool_(True)), samples
    )[1]
    return jax.lax.stop_gradient((points, sound.sum(), likelihood.sum()))


def _restrained(model: Model, sample: Sample, old: Point, new: Point, x_std: Array) -> Point:
    """With d moved only as far as its tangent holds, or it could end deep in a saturation."""
    n = len(x_std)
    z = jnp.concatenate([new[:n], old[n:]])
    scale = jnp.concatenate([x_std, root(diagonal(row(model.outline.R, sample.k, 2)))])

    def g(z: Point) -> Tangent:
        return Tangent.of(lambda z: model.both(sample.k, z, sample.u), z)

    def wrapped(values: Array) -> Array:
        return model.wrapped(values, "states", "outputs")

    scale = jnp.where(scale > 0, scale, np.inf)
    return z + damping.trusted(g, z, g(z), new - z, scale, wrapped).share * (new - z)

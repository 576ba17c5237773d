"""Nonlinear plants, and a general least-squares solver for their most probable trajectory."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxuise as ju

DT = 0.05


class Swing(eqx.Module):
    """One step of a pendulum under a torque. `bend` is no array, and so no parameter."""

    gravity: jax.Array
    bend: object = jnp.sin

    def __call__(self, x, u, d):
        rate = x[1] + DT * (-self.gravity * self.bend(x[0]) - 0.3 * x[1] + d[0])
        return jnp.array([x[0] + DT * x[1], rate])


def bob(x, u, d):
    """Where the bob is, and a gyro."""
    return jnp.array([jnp.sin(x[0]), -jnp.cos(x[0]), x[1]])


def pendulum(**changes):
    return ju.NonlinearSystem(
        **{
            "f": Swing(np.array(9.81)),
            "h": bob,
            "Q": [1e-6, 1e-4],
            "R": [0.02**2, 0.02**2, 0.05**2],
            "dt": DT,
            "states": ["angle", "rate"],
            "inputs": ["torque"],
            "outputs": ["across", "up", "gyro"],
        }
        | changes
    )


SWUNG = {"x0": np.array([2.5, 0]), "P0": 0.2**2}


def torque(steps):
    t = DT * np.arange(steps)[:, None]
    return 2 * np.sin(1.3 * t) + 1.5 * (t > DT * steps / 2)


def record(system, d, x0, u=None, seed=0):
    """The true x and y of a discrete system with diagonal Q and R, without `simulate`."""
    rng, x, rows = np.random.default_rng(seed), np.asarray(x0, float), []
    w, v = (np.sqrt(np.diag(M)) for M in (system.Q, system.R))
    both = jax.jit(lambda *point: (jnp.hstack(system.f(*point)), jnp.hstack(system.h(*point))))
    for now in zip(np.zeros((len(d), 0)) if u is None else u, d, strict=True):
        after, y = map(np.asarray, both(x, *now))
        rows.append((x, y + v * rng.normal(size=len(v))))
        x = after + w * rng.normal(size=len(w))
    return tuple(map(np.array, zip(*rows, strict=True)))


def least_squares(system, y, x, d, *, x0, P0, walk=None, bounds=(-np.inf, np.inf)):
    """x, d and their deviations, by SciPy from this trajectory. Q and R are diagonal.

    A zero variance in Q is a constraint, which is met by a heavy weight. `walk` is the step of a
    random walk on the inputs, and `bounds` are theirs.
    """
    steps, n = x.shape
    w, v = (np.sqrt(np.diag(M)).clip(1e-8)[None] for M in (system.Q, system.R))
    seen, u = ~np.isnan(y), np.zeros((steps, 0))

    def residuals(flat):
        x, d = jnp.split(flat.reshape(steps, -1), [n], axis=1)
        f, h = (jax.vmap(g)(x, u, d) for g in (system.f, system.h))
        parts = [
            (x[0] - x0) / np.sqrt(P0),
            (x[1:] - f[:-1]) / w,
            ((np.nan_to_num(y) - h) / v)[seen],
        ]
        parts.append(1e-6 * d[-1] if walk is None else jnp.diff(d, axis=0) / walk)
        return jnp.concatenate([part.ravel() for part in parts])

    limits = [
        np.hstack([np.full(x.shape, s * np.inf), b + 0 * d]).ravel()
        for s, b in zip((-1, 1), bounds, strict=True)
    ]
    found = scipy.optimize.least_squares(
        jax.jit(residuals),
        np.hstack([x, d]).ravel(),
        jax.jit(jax.jacfwd(residuals)),
        limits,
        x_scale="jac",
        **dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
    )
    inverse = np.linalg.inv(np.linalg.qr(found.jac, mode="r"))
    return found.x.reshape(steps, -1), np.linalg.norm(inverse, axis=1).reshape(steps, -1)


def distance(estimate, z, std):
    """The largest difference from z, in its standard deviations, over what is determined."""
    return np.nanmax(np.abs(np.hstack([estimate.x, estimate.d]) - z) / std)


def tanks(**noise):
    """The cascaded tanks, in volts. What the upper one cannot hold spills into the lower."""

    def f(x, u, d):
        upper, lower = jnp.sqrt(jnp.maximum(x, 1e-6))
        filled = x[0] + 4 * (0.0349 * d[0] - 0.0374 * upper)
        spilt = jnp.maximum(filled - 10, 0)
        return [filled - spilt, x[1] + 4 * (0.0554 * upper - 0.0531 * lower) + 1.342 * spilt]

    return ju.NonlinearSystem(
        f=f,
        h=lambda x, u, d: jnp.minimum(x[1] - 1.867, 10),
        dt=4.0,
        states=["upper", "lower"],
        inputs=["pump"],
        outputs=["level"],
        **noise,
    )

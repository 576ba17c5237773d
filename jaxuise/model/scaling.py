"""A system on the host, in units of its own, so that no finding depends on the user's units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxuise.core.precision import cancelled_below, epsilon, working_dtype
from jaxuise.model.augment import augment, in_numpy
from jaxuise.model.system import System

_STEEPEST = 4.0  # the logarithm of the entry beyond which its cost grows only quadratically
_RESIDUE = 1e-15
_Links = Float[np.ndarray, "signals signals"]


class Scaled(NamedTuple):
    """A system in float64 with rescaled signals. Priors have become states."""

    A: Float[np.ndarray, "*steps n n"]
    G: Float[np.ndarray, "*steps n p"]
    C: Float[np.ndarray, "*steps l n"]
    H: Float[np.ndarray, "*steps l p"]
    Q: Float[np.ndarray, "*steps n n"]
    R: Float[np.ndarray, "*steps l l"]
    inputs: tuple[str, ...]  # those without a prior
    states: tuple[str, ...]  # the user's, which come first
    dtype: np.dtype  # the precision to which the matrices are known
    input_units: Float[np.ndarray, " p"]  # the user's d is this times the rescaled one

    @property
    def steps(self) -> int | None:
        """The length of the time axis of these six matrices, if any has one."""
        return next((len(M) for M in self[:6] if np.ndim(M) == 3), None)  # pyright: ignore

    def with_mean_noise(self) -> "Scaled":
        """Constant Q and R that reach every direction which the varying ones ever do."""
        Q, R = (M.mean(axis=0) if M.ndim == 3 else M for M in (self.Q, self.R))
        return self._replace(Q=Q, R=R)

    @property
    def cancelled(self) -> float:
        """A sum this small beside its terms is zero, as it is for the estimators."""
        return cancelled_below(self.dtype)

    @property
    def rounding(self) -> float:
        """The error, relative to their norm, that storing and computing the matrices may leave."""
        return max(8 * epsilon(self.dtype), 1e-12)


def scaled(system: System) -> Scaled:
    """The concrete `system`, with the entries of A, G, C and H as near to 1 as units can bring."""
    matrices = augment(in_numpy(system)).matrices
    A, G, C, H, Q, R = (getattr(matrices, name) for name in "AGCHQR")
    n, p, l = A.shape[-1], G.shape[-1], C.shape[-2]

    def peak(M: np.ndarray) -> np.ndarray:
        return np.abs(M).max(axis=0) if M.ndim == 3 else np.abs(M)

    links = np.zeros((n + p + l, n + p + l))  # from the column's signal to the row's
    links[:n, : n + p] = np.hstack([peak(A), peak(G)])
    links[n + p :, : n + p] = np.hstack([peak(C), peak(H)])
    np.fill_diagonal(links, 0)
    dtype = max(np.dtype(system.A.dtype), working_dtype(), key=epsilon)
    paths = _paths(links[:n, :n])
    mutual = np.pad(_mutual(paths, np.diagonal(peak(A)), dtype), (0, p + l))
    links[:n, :n][_residue(peak(A), paths)] = 0
    x, d, y = np.split(_units(links, mutual), [n, n + p])
    # The links leave one common factor free. The sensors' noise fixes it.
    common = np.exp(np.mean(np.log(np.sqrt(np.diagonal(peak(R))) / y)))
    x, d, y = x * common, d * common, y * common
    return Scaled(
        A=A * x / x[:, None],
        G=G * d / x[:, None],
        C=C * x / y[:, None],
        H=H * d / y[:, None],
        Q=Q / x / x[:, None],
        R=R / y / y[:, None],
        inputs=tuple(
            name for name, prior in zip(system.inputs, system.priors, strict=True) if prior is None
        ),
        states=system.states,
        dtype=dtype,
        input_units=d,
    )


def _paths(links: _Links) -> _Links:
    """How strongly each state acts on each other one, through up to three links."""
    paths = links + links @ (links + links @ links)
    np.fill_diagonal(paths, 0)
    return paths


def _residue(sizes: _Links, paths: _Links) -> Bool[np.ndarray, "signals signals"]:
    """The entries of A that rounding left in place of zeros, which must not be scaled up.

    They are tiny as given, and also close a loop whose gain, which has no unit, is tiny.
    """
    beside = np.minimum(sizes.max(axis=1)[:, None], sizes.max(axis=0))
    return (sizes < _RESIDUE * beside) & (paths.T > 0) & (sizes * paths.T < 100 * _RESIDUE)


def _mutual(paths: _Links, diagonal: Float[np.ndarray, " signals"], dtype: np.dtype) -> _Links:
    """The paths between states that act on each other both ways, and 0 elsewhere."""
    least = np.maximum(0.01 * np.abs(diagonal[:, None] - diagonal), 1e-6 + 200 * epsilon(dtype))
    return np.where(paths * paths.T > least**2, paths, 0)


def _units(links: _Links, mutual: _Links) -> Float[np.ndarray, " signals"]:
    """The unit of each signal that minimises the sum of e² - log e² over the nonzero links e.

    The cost is convex in the logarithms and sees only the rescaled links, so every choice of the
    user's units leads to the same system. Unlike a norm it has a minimum for triangular matrices,
    and unlike least squares on the logarithms it is not led astray by entries of rounding size.

    Stiff springs also hold the `mutual` paths equal in both directions. Without them the units
    would grow geometrically along a structure, from its load to its sensors.
    """
    size = len(links)
    rows, columns = np.nonzero(links)
    logs = np.log(links[rows, columns])
    ties = 10.0 * size * (mutual > 0)
    forth = np.log(np.where(mutual > 0, mutual, 1))

    def skew(units: np.ndarray) -> np.ndarray:
        return (forth - forth.T) / 2 + units - units[:, None]

    def change(units: np.ndarray, force: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        springs = np.zeros((size, size))
        springs[rows, columns] = stiffness
        springs += springs.T + ties
        laplacian = np.diag(springs.sum(axis=1) + 1e-7) - springs
        net = np.bincount(rows, force, size) - np.bincount(columns, force, size)
        return np.linalg.solve(laplacian, net + np.sum(ties * skew(units), axis=1))

    def cost(units: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The cost, and each link's slope and curvature."""
        t = logs + units[columns] - units[rows]
        excess = np.maximum(t - _STEEPEST, 0)
        square = np.exp(2 * (t - excess))
        total = (
            np.sum(square * (0.5 + excess + excess**2) - t) + np.sum(ties * skew(units) ** 2) / 4
        )
        return total, square * (1 + 2 * excess) - 1, np.maximum(2 * square, 1 / (1 + np.abs(t)))

    units = change(np.zeros(size), logs, np.ones_like(logs))
    for _ in range(100):
        before, force, stiffness = cost(units)
        step = change(units, force, stiffness)
        while np.abs(step).max() > 0.01 and cost(units + step)[0] > before:
            step /= 2
        units = units + step
        if np.abs(step).max() <= 0.01:
            break
    return np.exp(units)

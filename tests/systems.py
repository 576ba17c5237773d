"""Seeded random problems, and comparisons with the oracle."""

from typing import NamedTuple

import numpy as np

import jaxuise as ju
from jaxuise.estimators import dispatch, offline


class Case(NamedTuple):
    matrices: dict
    y: np.ndarray
    u: np.ndarray | None
    start: dict

    @property
    def system(self):
        return ju.System(**self.matrices)

    def run(self, estimator, **options):
        return estimator(self.system, self.y, self.u, **self.start, **options)

    def oracle(self, oracle, *args):
        return oracle(self.y, *args, u=self.u, **self.matrices, **self.start)


def of_rank(rng, rows, columns, rank):
    return rng.normal(size=(rows, rank)) @ rng.normal(size=(rank, columns))


def covariance(rng, size, rank=None):
    root = rng.normal(size=(size, size + 2 if rank is None else rank))
    return root @ root.T / size


def random_case(
    seed, *, n=4, l=4, p=2, m=1, rank=1, steps=8, varying="", singular=False, gaps=0.0, start=True
):
    """`rank` is that of H, or None for one that is drawn at each step."""
    rng = np.random.default_rng(seed)
    draws = {
        "A": lambda: of_rank(rng, n, n, n - singular) / n * 0.9,
        "B": lambda: rng.normal(size=(n, m)),
        "C": lambda: rng.normal(size=(l, n)),
        "D": lambda: rng.normal(size=(l, m)),
        "G": lambda: rng.normal(size=(n, p)),
        "H": lambda: of_rank(rng, l, p, rng.integers(p + 1) if rank is None else rank),
        "Q": lambda: covariance(rng, n, 1 if singular else None),
        "R": lambda: covariance(rng, l),
    }
    matrices = {
        name: np.array([draw() for _ in range(steps)]) if name in varying else draw()
        for name, draw in draws.items()
    }
    y = rng.normal(size=(steps, l))
    y[rng.random(y.shape) < gaps] = np.nan
    known = {"x0": rng.normal(size=n), "P0": covariance(rng, n, n // 2 if singular else None)}
    return Case(matrices, y, rng.normal(size=(steps, m)) if m else None, known if start else {})


def chain(seed, delay, *, steps=10, gaps=0.0, start=True):
    """Three states in a row, in a random basis. The input shows `delay` steps late."""
    case = random_case(seed, n=3, l=2, p=1, rank=0, steps=steps, gaps=gaps, start=start)
    rng = np.random.default_rng(seed)
    A = np.diag(rng.uniform(0.3, 0.9, 3)) + np.eye(3, k=1)
    C = rng.normal(size=(2, 3)) * (np.arange(3) <= 3 - delay)
    basis = np.linalg.qr(rng.normal(size=(3, 3)))[0]
    changed = {"A": basis @ A @ basis.T, "C": C @ basis.T, "G": basis[:, 2:]}
    return case._replace(matrices=case.matrices | changed)


def assert_close(found, expected, tolerance):
    """Equal to `tolerance` of the largest entry, with NaN and infinity in the same places."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    scale = np.abs(expected).max(where=np.isfinite(expected), initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance * scale)


def assert_matches(estimate, oracle, tolerance, signals="xd"):
    assert estimate.status <= ju.Status.DIVERGING
    for name in signals:
        value, cov = getattr(oracle, name), getattr(oracle, name + "_cov")
        assert_close(getattr(estimate, name), value, tolerance)
        found = np.asarray(getattr(estimate, name + "_cov"))
        assert_close(np.where(np.isinf(found), np.nan, found), cov, tolerance)
        variances = np.where(np.isnan(value), np.inf, np.diagonal(cov, axis1=1, axis2=2))
        assert_close(getattr(estimate, name + "_std") ** 2, variances, tolerance)


def assert_same(first, second, tolerance):
    for name in ("x", "x_std", "d", "d_std", "innovation", "log_likelihood", "status"):
        assert_close(getattr(first, name), getattr(second, name), tolerance)


def plain(method, system, y, u=None, *, x0=None, P0=None, lag=None, full_cov=False, missing=None):
    """The estimator with its gains never frozen."""
    request = dispatch.Request(method, lag, full_cov, settle=False)
    return offline._estimate(request, system, y, u, x0, P0, missing)

"""A bank of filters, against filterpy's interacting multiple-model estimator."""

from functools import partial
from typing import Any

import jax
import numpy as np

import jaxuise as ju
from benchmarks.measure import OURS, Result, distance, require_close, timed

START = {"x0": np.array([0, 5.0, 0, 0]), "P0": np.eye(4)}
_PEER_STEPS = 2000  # filterpy takes the same time for every step, so it runs only these


def aircraft(**chain: Any) -> ju.Switched:
    """In a plane, it flies straight or turns either way. Its position is measured."""

    def turning(rate: float, Q: float, R: float) -> ju.System:
        sine, cosine = np.sin(rate), np.cos(rate)
        ahead, aside = (sine / rate, (1 - cosine) / rate) if rate else (1, 0)
        A = [
            [1, ahead, 0, -aside],
            [0, cosine, 0, -sine],
            [0, aside, 1, ahead],
            [0, sine, 0, cosine],
        ]
        return ju.System(A=A, C=np.eye(4)[::2], Q=Q, R=R)

    modes = {"straight": (0, 0.01, 1), "left": (0.1, 0.02, 1.5), "right": (-0.1, 0.02, 1.5)}
    return ju.Switched({name: turning(*own) for name, own in modes.items()}, **chain)


def filterpy(bank: ju.Switched, y: Any, *, x0: Any, P0: Any) -> tuple[np.ndarray, ...]:
    """x, its covariance and the probabilities of the modes, for a bank without inputs."""
    from filterpy.kalman import IMMEstimator, KalmanFilter

    filters, rows = [], []
    for system in bank.systems:
        filters.append(own := KalmanFilter(system.n, system.l))
        own.F, own.H, own.Q, own.R = (np.array(getattr(system, M)) for M in "ACQR")
        own.x, own.P = np.array(x0), np.array(P0)
    mixture = IMMEstimator(filters, np.array(bank.initial), np.array(bank.transition))
    mixture.cbar = np.array(bank.initial)  # it would take a step of the chain before y[0]
    for sample in np.asarray(y):
        mixture.update(sample)
        rows.append((mixture.x.copy(), mixture.P.copy(), mixture.mu.copy()))
        mixture.predict()
    return tuple(map(np.array, zip(*rows, strict=True)))


def switched(quick: bool) -> Result:
    """One long record, whose modes follow the chain."""
    steps, bank = 4000 if quick else 10**5, aircraft(stay=0.95)
    y = ju.simulate(bank, jax.random.key(0), np.zeros((steps, 0)), **START).y
    ours = partial(ju.ulise, bank, y, **START)
    result = Result(f"A bank of 3 modes of 4 states, 1 run × {steps:,} steps", {OURS: timed(ours)})
    estimate = ours()

    def check(answer: tuple[np.ndarray, ...]) -> float:
        gap = np.abs(answer[2] - estimate.mode_probability[:_PEER_STEPS]).max()
        require_close("filterpy's probability", gap, 1e-8)
        return require_close("filterpy", distance(answer[0], estimate.x, estimate.x_std), 1e-8)

    peer = timed(partial(filterpy, bank, y[:_PEER_STEPS], **START), check)
    peer.share, peer.compile_seconds = _PEER_STEPS / steps, None
    peer.seconds, peer.cpu_seconds = peer.seconds / peer.share, peer.cpu_seconds / peer.share
    result.timings["filterpy"] = peer
    result.faster("filterpy", target=20)
    return result

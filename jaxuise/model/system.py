"""The linear system with known and unknown inputs."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.errors import ModelError, suggestion
from jaxuise.model import validation
from jaxuise.model.priors import Prior

MATRICES = ("A", "B", "C", "D", "G", "H", "Q", "R")
_NAMES = {"states": "x", "inputs": "d", "controls": "u", "outputs": "y"}


class System(eqx.Module):
    """A linear system with n states, m known inputs u, p unknown inputs d and l outputs.

        x[k+1] = A x[k] + B u[k] + G d[k] + w[k]     w ~ (0, Q)
        y[k]   = C x[k] + D u[k] + H d[k] + v[k]     v ~ (0, R)

    Each matrix is 2-D, or 3-D with time first, in any mix. Q and R also take a scalar or a
    diagonal. Q may be singular; R may not. A matrix left out of G, H, B and D is zero.

    Args:
        dt: The sample time, or an array whose entry k is the time from step k to step k + 1.
        states, inputs, controls, outputs: Names for x, d, u and y. By default x1, x2, and so on.
        rank_H: The rank that H is meant to have at every step. It is never needed, but when it is
            given the estimators verify it, which guards a computed H against a change of rank.
    """

    A: Float[Array, "*steps n n"]
    B: Float[Array, "*steps n m"]
    C: Float[Array, "*steps l n"]
    D: Float[Array, "*steps l m"]
    G: Float[Array, "*steps n p"]
    H: Float[Array, "*steps l p"]
    Q: Float[Array, "*steps n n"]
    R: Float[Array, "*steps l l"]
    dt: float | Float[Array, "*steps"] | None
    priors: tuple[Prior | None, ...]  # one for each input; None where it is wholly unknown
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    rank_H: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        A: Any,
        C: Any,
        Q: Any,
        R: Any,
        G: Any = None,
        H: Any = None,
        B: Any = None,
        D: Any = None,
        dt: Any = None,
        states: Sequence[str] | None = None,
        inputs: Sequence[str] | None = None,
        controls: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        rank_H: int | None = None,
    ) -> None:
        A, C = validation.matrix("A", A), validation.matrix("C", C)
        n, l = A.shape[-2], C.shape[-2]
        validation.require_shape("A", A, (n, n), "it is square, with a row for each state")
        validation.require_shape("C", C, (l, n), f"A has {n} states, and C a column for each")
        if n == 0 or l == 0:
            raise ModelError(f"C has shape {C.shape}. A system needs a state and an output.")
        G, H = _input_pair(("G", G), ("H", H), n, l, "unknown input")
        B, D = _input_pair(("B", B), ("D", D), n, l, "known input")
        Q = validation.covariance("Q", Q, n, "state")
        R = validation.covariance("R", R, l, "output", definite=True)
        self.A, self.B, self.C, self.D, self.G, self.H, self.Q, self.R = map(
            validation.on_device, (A, B, C, D, G, H, Q, R)
        )
        p, m = G.shape[-1], B.shape[-1]
        self.dt = _sample_time(dt)
        self.priors = (None,) * p
        self.states = validation.names("states", states, "x", n)
        self.inputs = validation.names("inputs", inputs, "d", p)
        self.controls = validation.names("controls", controls, "u", m)
        self.outputs = validation.names("outputs", outputs, "y", l)
        validation.require_distinct("states and inputs", self.states + self.inputs)
        if rank_H is not None and rank_H not in range(min(l, p) + 1):
            raise ModelError(f"rank_H is {rank_H!r}, but H is {l} x {p}. Give 0 to {min(l, p)}.")
        self.rank_H = None if rank_H is None else int(rank_H)

        lengths = time_axes(self)
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            found = ", ".join(f"{name} has {steps}" for name, steps in lengths.items())
            raise ModelError(
                f"The time axes do not have one positive length: {found} steps. "
                "Give each of them one entry for every row of the record."
            )

    @classmethod
    def from_control(
        cls, model: Any, *, unknown: Any, Q: Any, R: Any, dt: Any = None, **names: Sequence[str]
    ) -> "System":
        """A python-control system, with its signal names and its sample time.

        Args:
            unknown: The model's inputs that are d, by name or index. The others are u.
            Q, R: As for `System` if the model is discrete, and for `discretize` if it is not.
            dt: The sample time, which a continuous model needs.
            names: `states`, `inputs`, `controls` or `outputs`, in place of the model's own.
        """
        from jaxuise.model import convert

        return convert.to_system(convert.read_control(model), unknown, Q, R, dt, names)

    @classmethod
    def from_scipy(
        cls, model: Any, *, unknown: Any, Q: Any, R: Any, dt: Any = None, **names: Sequence[str]
    ) -> "System":
        """A `scipy.signal` lti or dlti system, or the tuple (A, B, C, D, dt) of `cont2discrete`.

        The arguments are those of `from_control`, with `unknown` given by index.
        """
        from jaxuise.model import convert

        return convert.to_system(convert.read_scipy(model), unknown, Q, R, dt, names)

    @property
    def n(self) -> int:
        """The number of states."""
        return self.A.shape[-1]

    @property
    def m(self) -> int:
        """The number of known inputs."""
        return self.B.shape[-1]

    @property
    def p(self) -> int:
        """The number of unknown inputs, with a prior or without."""
        return self.G.shape[-1]

    @property
    def l(self) -> int:  # noqa: E743
        """The number of outputs."""
        return self.C.shape[-2]

    @property
    def steps(self) -> int | None:
        """The length of the time axis, or None if nothing varies with time."""
        return next(iter(time_axes(self).values()), None)

    def replace(self, **changes: Any) -> "System":
        """A copy with some of the constructor's arguments changed, and checked as they are there.

        Priors stay with their inputs. It works under `jit`, `vmap` and `grad`.
        """
        arguments = {name: getattr(self, name) for name in (*MATRICES, "dt", "rank_H", *_NAMES)}
        for name in changes:
            if name not in arguments:
                raise ModelError(f"A System has no {name!r}. {suggestion(name, arguments)}")
        # What was never given follows the new sizes.
        arguments |= {name: None for name in "BDGH" if arguments[name].size == 0}
        for role, letter in _NAMES.items():
            if arguments[role] == validation.default_names(letter, len(arguments[role])):
                arguments[role] = None
        system = System(**(arguments | changes))
        if all(prior is None for prior in self.priors):
            return system
        if system.p != self.p:
            raise ModelError(
                f"The number of unknown inputs changes from {self.p} to {system.p}, so their "
                "priors cannot be kept. Build a new System and call with_priors on it."
            )
        return system.with_priors(dict(enumerate(self.priors)))

    def with_priors(self, priors: Mapping[Any, Prior | None]) -> "System":
        """A copy with priors on some inputs, given by name or index. None removes a prior."""
        if not isinstance(priors, Mapping):
            raise ModelError("Give the priors as a dictionary, such as {0: RandomWalk(std=0.1)}.")
        chosen: dict[int, Prior | None] = {}
        for key, prior in priors.items():
            index = self._input_index(key)
            if index in chosen:
                raise ModelError(f"The input {self.inputs[index]!r} has two priors. Keep one.")
            if prior is not None and not isinstance(prior, Prior):
                raise ModelError(
                    f"The prior for {key!r} is {prior!r}. Use White(std), RandomWalk(std), "
                    "Matern(std, timescale, order) or None."
                )
            chosen[index] = prior
        if not chosen:
            return self
        merged = tuple(chosen.get(index, old) for index, old in enumerate(self.priors))
        return eqx.tree_at(lambda system: system.priors, self, merged, is_leaf=lambda x: x is None)

    def _input_index(self, key: Any) -> int:
        if isinstance(key, numbers.Integral) and -self.p <= int(key) < self.p:
            return int(key) % self.p
        if isinstance(key, str) and key in self.inputs:
            return self.inputs.index(key)
        raise ModelError(f"There is no unknown input {key!r}. {suggestion(str(key), self.inputs)}")

    def __repr__(self) -> str:
        inputs = [
            name if prior is None else f"{name} ~ {prior!r}"
            for name, prior in zip(self.inputs, self.priors, strict=False)
        ]
        roles = {role: getattr(self, role) for role in _NAMES} | {"inputs": inputs}
        parts = [f"{role}=[{_listed(names)}]" for role, names in roles.items() if names]
        if isinstance(self.dt, float):
            parts.append(f"dt={self.dt:g}")
        if varying := time_axes(self):
            parts.append(f"{', '.join(varying)} varying over {self.steps} steps")
        return f"System({', '.join(parts)})"


def time_axes(system: System) -> dict[str, int]:
    """The length of everything in the system that varies with time, by name."""
    fields = [(name, getattr(system, name), 3) for name in MATRICES] + [("dt", system.dt, 1)]
    return {name: value.shape[0] for name, value, rank in fields if np.ndim(value) == rank}


def at_step(system: System, step: Any) -> System:
    """The system with row `step` of all that varies with time, or the last row if it is beyond."""
    if not (varying := list(time_axes(system))):
        return system

    def row(array: Array) -> Array:
        if validation.is_traced(array, step):
            return jnp.asarray(array).at[step].get(mode="clip")
        return validation.on_device(np.asarray(array)[min(int(step), len(array) - 1), ...])

    rows = [row(getattr(system, name)) for name in varying]
    return eqx.tree_at(lambda old: [getattr(old, name) for name in varying], system, rows)


def _listed(names: Sequence[str]) -> str:
    shown = names if len(names) <= 6 else [*names[:3], f"... {len(names) - 3} more"]
    return ", ".join(shown)


def _input_pair(
    to_state: tuple[str, Any], to_output: tuple[str, Any], n: int, l: int, kind: str
) -> list[validation.Numbers]:
    """G and H, or B and D: the same number of columns, and zeros for one that is left out."""
    given = {
        name: validation.matrix(name, value)
        for name, value in (to_state, to_output)
        if value is not None
    }
    first = next(iter(given), None)
    count = given[first].shape[-1] if first else 0
    pair = []
    for name, rows, per in ((to_state[0], n, "state"), (to_output[0], l, "output")):
        pair.append(given.get(name, np.zeros((rows, count))))
        why = f"a row for each {per} and a column for each {kind}"
        why += "" if name == first else f", of which {first} has {count}"
        validation.require_shape(name, pair[-1], (rows, count), why)
    return pair


def _sample_time(dt: Any) -> float | Float[Array, "*steps"] | None:
    if dt is None:
        return None
    array = validation.positive("dt", dt)
    if array.ndim > 1:
        raise ModelError(f"dt has shape {array.shape}. Give one number, or one for each step.")
    # A plain float keeps its digits when JAX works in float32.
    if array.ndim == 0 and not validation.is_traced(array):
        return float(array)
    return validation.on_device(array)

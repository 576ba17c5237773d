"""The linear system with known and unknown inputs."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxuise.errors import ModelError, suggestion
from jaxuise.model import convert, labels, validation
from jaxuise.model.bounds import Limits, limits, named
from jaxuise.model.export import exportable
from jaxuise.model.integrals import sampled_matrices
from jaxuise.model.labels import Axis, Matrix
from jaxuise.model.priors import Jumps, Matern, Prior, RandomWalk, Sparse, White
from jaxuise.model.timing import SampleTime, Step
from jaxuise.model.validation import LETTERS

MATRICES = ("A", "B", "C", "D", "G", "H", "Q", "R")
LAST_STEP = " The last entry of dt is any positive time: np.append(dt, dt[-1]) will do."
# The signals along the rows and the columns of each matrix.
_SIDES = {
    "A": ("states", "states"),
    "B": ("states", "controls"),
    "C": ("outputs", "states"),
    "D": ("outputs", "controls"),
    "G": ("states", "inputs"),
    "H": ("outputs", "inputs"),
    "Q": ("states", "states"),
    "R": ("outputs", "outputs"),
}

for _prior in (White, RandomWalk, Matern, Sparse, Jumps):
    exportable(_prior)


class _Origin:
    """Whether A was discretised for dt. It only decides a warning, so all origins are equal."""

    def __init__(self, discretised: bool = False) -> None:
        self.discretised = discretised

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin)

    def __hash__(self) -> int:
        return 0

    def to_json(self) -> bool:
        return self.discretised

    @staticmethod
    def from_json(discretised: bool) -> "_Origin":
        return _Origin(discretised)


@exportable
class System(eqx.Module):
    """A linear system with n states, m known inputs u, p unknown inputs d and l outputs.

        x[k+1] = A x[k] + B u[k] + G d[k] + w[k]     w ~ (0, Q)
        y[k]   = C x[k] + D u[k] + H d[k] + v[k]     v ~ (0, R)

    Each matrix is 2-D, or 3-D with time first, in any mix. Q and R also take a scalar, a diagonal,
    or a diagonal for each step. Q may be singular; R may not, but if it varies it may be NaN where
    a reading is missing. A matrix left out of G, H, B and D is zero. Labelled rows and columns are
    matched to the names.

    Args:
        dt: The sample time, or an array whose entry k is the time from step k to step k + 1.
            Durations become seconds.
        states, inputs, controls, outputs: Names for x, d, u and y. By default x1, x2, and so on.
        rank_H: The rank that H is meant to have at every step. An H that is nearly of that rank, as
            after rounding, is taken as having it. Any other is refused.
        angles: The names of the outputs and states that are angles in radians, and so wrap at ±π.
    """

    A: Float[Array, "*steps n n"]
    B: Float[Array, "*steps n m"]
    C: Float[Array, "*steps l n"]
    D: Float[Array, "*steps l m"]
    G: Float[Array, "*steps n p"]
    H: Float[Array, "*steps l p"]
    Q: Float[Array, "*steps n n"]
    R: Float[Array, "*steps l l"]
    _dt: SampleTime | None
    priors: tuple[Prior | None, ...]  # one for each input; None where it is wholly unknown
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    controls: tuple[str, ...] = eqx.field(static=True)
    outputs: tuple[str, ...] = eqx.field(static=True)
    rank_H: int | None = eqx.field(static=True)
    _aliases: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # of each role's Axis
    _origin: _Origin = eqx.field(static=True)
    angles: tuple[str, ...] = eqx.field(static=True, default=())
    outliers: tuple[str, ...] = eqx.field(static=True, default=())  # the sensors that may have some
    _bounds: tuple[tuple[str, Limits], ...] = eqx.field(static=True, default=())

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
        angles: Sequence[str] = (),
    ) -> None:
        given = {"A": A, "C": C, "G": G, "H": H, "B": B, "D": D}
        read = {
            name: _matrix(name, value)
            for name, value in given.items()
            if value is not None or name in "AC"
        }
        A, C = read["A"].values, read["C"].values
        n, l = A.shape[-2], C.shape[-2]
        validation.require_shape("A", A, (n, n), "it is square, with a row for each state")
        validation.require_shape("C", C, (l, n), f"A has {n} states, and C a column for each")
        if n == 0 or l == 0:
            raise ModelError(f"C has shape {C.shape}. A system needs a state and an output.")
        read |= _input_pair(read, "GH", n, l, "unknown input")
        read |= _input_pair(read, "BD", n, l, "known input")
        read |= {"Q": Matrix.of("Q", Q), "R": Matrix.of("R", R)}
        p, m = read["G"].values.shape[-1], read["B"].values.shape[-1]
        roles = zip(LETTERS, (states, inputs, controls, outputs), (n, p, m, l), strict=True)
        axes = {role: _axis(role, names, count, read) for role, names, count in roles}
        for name, (rows, columns) in _SIDES.items():
            if name in "QR":
                values = labels.covariance(read[name], axes[rows], definite=name == "R")
            else:
                values = read[name].arranged(axes[rows], axes[columns], square=name == "A")
            setattr(self, name, validation.on_device(values))
        self._dt = dt if dt is None or isinstance(dt, SampleTime) else SampleTime.of(dt)
        self.priors = (None,) * p
        self.states, self.inputs, self.controls, self.outputs = (a.names for a in axes.values())
        self._aliases = tuple(each.aliases for each in axes.values())
        self._origin = _Origin()
        validation.require_distinct("states and inputs", self.states + self.inputs)
        if rank_H is not None and rank_H not in range(min(l, p) + 1):
            raise ModelError(f"rank_H is {rank_H!r}, but H is {l} x {p}. Give 0 to {min(l, p)}.")
        self.rank_H = None if rank_H is None else int(rank_H)
        self.angles = _among(angles, self.outputs + self.states, "output or state", counted=())
        self.outliers, self._bounds = (), ()

        lengths = time_axes(self)
        if len(set(lengths.values())) > 1 or 0 in lengths.values():
            found = ", ".join(f"{name} has {steps}" for name, steps in lengths.items())
            raise ModelError(
                f"The time axes do not have one positive length: {found} steps. "
                "Give each of them one entry for every row of the record."
                + (LAST_STEP if lengths.get("dt") == max(lengths.values()) - 1 else "")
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
        return _converted(convert.read_control(model), unknown, Q, R, dt, names)

    @classmethod
    def from_scipy(
        cls, model: Any, *, unknown: Any, Q: Any, R: Any, dt: Any = None, **names: Sequence[str]
    ) -> "System":
        """A `scipy.signal` lti or dlti system, or the tuple (A, B, C, D, dt) of `cont2discrete`.

        The arguments are those of `from_control`, with `unknown` given by index.
        """
        return _converted(convert.read_scipy(model), unknown, Q, R, dt, names)

    @property
    def dt(self) -> Step | None:
        """The sample time, or one for each step, or None."""
        return self._dt.value if isinstance(self._dt, SampleTime) else self._dt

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

    @property
    def bounds(self) -> dict[str, Limits]:
        """(lower, upper) for each input or state that has any, with None for an open side."""
        return dict(self._bounds)

    def replace(self, **changes: Any) -> "System":
        """A copy with some of the constructor's arguments changed, and checked as they are there.

        Priors, bounds, outliers and angles stay with their signals. It works under `jit`, `vmap`
        and `grad`. A new `dt` does not discretise again.
        """
        arguments = {name: getattr(self, name) for name in (*MATRICES, "rank_H")}
        arguments |= {"dt": self._dt, "angles": ()} | {role: axis(self, role) for role in LETTERS}
        for name in changes:
            if name not in arguments:
                raise ModelError(f"A System has no {name!r}. {suggestion(name, arguments)}")
        # What was never given follows the new sizes.
        arguments |= {name: None for name in "BDGH" if arguments[name].size == 0}
        system = System(**(arguments | changes))
        if self._origin.discretised and "A" not in changes:
            object.__setattr__(system, "_origin", self._origin)
            if changes.get("dt") is not None and _differ(self.dt, system.dt):
                validation.warn(
                    "replace(dt=...) keeps the A, B, G and Q that were discretised for the old dt. "
                    "For another sample time, call discretize on the continuous matrices."
                )
        return system._with_assumptions_of(self, angles="angles" not in changes)

    def _with_assumptions_of(self, old: "System", *, angles: bool) -> "System":
        """Each goes to the signal at the same position, which may have another name."""

        def moved(what: str, name: str, *roles: str) -> str:
            role = next(role for role in roles if name in getattr(old, role))
            before, after = getattr(old, role), getattr(self, role)
            if len(before) != len(after):
                raise ModelError(
                    f"The number of {role.replace('inputs', 'unknown inputs')} changes from "
                    f"{len(before)} to {len(after)}, so their {what} cannot be kept. Build a new "
                    "System and state them again."
                )
            return after[before.index(name)]

        stated: dict[str, Any] = {
            "outliers": tuple(moved("outliers", name, "outputs") for name in old.outliers),
            "_bounds": tuple((moved("bounds", n, "inputs", "states"), b) for n, b in old._bounds),
        }
        if angles:
            roles = [(n, r) for r in ("outputs", "states") for n in old.angles]
            kept = (moved("angles", n, r) for n, r in roles if n in getattr(old, r))
            stated["angles"] = _among(kept, self.outputs + self.states, "output or state")
        priors = zip(old.inputs, old.priors, strict=True)
        return self._with(**stated).with_priors(
            {moved("priors", name, "inputs"): prior for name, prior in priors if prior is not None}
        )

    def _with(self, **fields: Any) -> "System":
        """A copy with these fields, unchecked."""
        system = object.__new__(System)
        vars(system).update(vars(self) | fields)  # pyright: ignore[reportAttributeAccessIssue]
        return system

    def with_priors(self, priors: Mapping[Any, Prior | None]) -> "System":
        """A copy with priors on some inputs, given by name or index. None removes a prior."""
        if not isinstance(priors, Mapping):
            raise ModelError("Give the priors as a dictionary, such as {0: RandomWalk(std=0.1)}.")
        chosen: dict[int, Prior | None] = {}
        for key, prior in priors.items():
            index = self.inputs.index(named(key, self.inputs, "unknown input"))
            if index in chosen:
                raise ModelError(f"The input {self.inputs[index]!r} has two priors. Keep one.")
            if prior is not None and not isinstance(prior, Prior):
                raise ModelError(
                    f"The prior for {key!r} is {prior!r}. Use White(std), RandomWalk(std), "
                    "Matern(std, timescale, order), Sparse(scale), Jumps(scale) or None."
                )
            chosen[index] = prior
        return self._with(priors=tuple(chosen.get(i, old) for i, old in enumerate(self.priors)))

    def with_bounds(self, bounds: Mapping[Any, tuple[Any, Any] | None]) -> "System":
        """A copy in which some inputs or states stay within (lower, upper), for `smooth`.

        Give a name, or an input's index. None leaves a side open, or removes both bounds.
        """
        if not isinstance(bounds, Mapping):
            raise ModelError("Give the bounds as a dictionary, such as {0: (0, None)}.")
        signals, chosen = self.inputs + self.states, {}
        for key, given in bounds.items():
            name = named(key, signals, "unknown input or state", self.inputs)
            if name in chosen:
                raise ModelError(f"{name!r} has two pairs of bounds. Keep one.")
            chosen[name] = limits(name, given)
        merged = self.bounds | chosen
        return self._with(_bounds=tuple((n, merged[n]) for n in signals if merged.get(n)))

    def with_outliers(self, sensors: Any = None, *more: Any) -> "System":
        """A copy in which wild readings are discounted: those of every sensor, or of these.

        Give names or indices. An empty list makes every sensor Gaussian again.
        """
        if sensors is None:
            sensors = self.outputs
        elif isinstance(sensors, str) or not isinstance(sensors, Iterable):
            sensors = [sensors]
        return self._with(outliers=_among([*sensors, *more], self.outputs, "output"))

    def __repr__(self) -> str:
        inputs = [
            name if prior is None else f"{name} ~ {prior!r}"
            for name, prior in zip(self.inputs, self.priors, strict=False)
        ]
        roles = {role: getattr(self, role) for role in LETTERS} | {"inputs": inputs}
        parts = [f"{role}=[{_listed(names)}]" for role, names in roles.items() if names]
        stated = {"bounds": self.bounds, "outliers": self.outliers, "angles": self.angles}
        parts += [f"{what}={each}" for what, each in stated.items() if each]
        if isinstance(self.dt, float):
            parts.append(f"dt={self.dt:g}")
        if varying := time_axes(self):
            parts.append(f"{', '.join(varying)} varying over {self.steps} steps")
        return f"System({', '.join(parts)})"


def discretized(continuous: System) -> System:
    """The system whose A, B, G and Q are those of this one, sampled at its dt."""
    drives = {name: M for name in "BG" if (M := getattr(continuous, name)).size}
    dt = continuous.dt
    assert dt is not None
    system = continuous.replace(**sampled_matrices(continuous.A, continuous.Q, dt, drives))
    object.__setattr__(system, "_origin", _Origin(discretised=True))
    return system


def axis(system: System, role: str) -> Axis:
    """The system's "states", "inputs", "controls" or "outputs", to match labels against."""
    return Axis(role, getattr(system, role), system._aliases[list(LETTERS).index(role)])


def time_axes(system: System) -> dict[str, int]:
    """The length of everything in the system that varies with time, by name."""
    fields = [(name, getattr(system, name), 3) for name in MATRICES]
    fields += [("dt", system._dt.length, 1)] if isinstance(system._dt, SampleTime) else []
    return {name: value.shape[0] for name, value, rank in fields if np.ndim(value) == rank}


def at_step(system: System, step: Any) -> System:
    """The system with row `step` of all that varies with time, or the last row if it is beyond."""
    varying = ["_dt" if name == "dt" else name for name in time_axes(system)]
    if not varying:
        return system

    def row(array: Array) -> Array:
        if validation.is_traced(array, step):
            return jnp.asarray(array).at[step].get(mode="clip")
        return validation.on_device(np.asarray(array)[min(int(step), len(array) - 1), ...])

    rows = jax.tree.map(row, [getattr(system, name) for name in varying])
    return eqx.tree_at(lambda old: [getattr(old, name) for name in varying], system, rows)


def _converted(model: convert.Foreign, *choices: Any) -> System:
    system = System(**convert.arguments(model, *choices))
    return discretized(system) if model.continuous else system


def _differ(old: Any, new: Any) -> bool:
    if old is None or validation.is_traced(old, new):
        return True
    if np.ndim(old) and np.ndim(new) and np.shape(old) != np.shape(new):
        return True
    return not np.allclose(old, new, rtol=1e-6, atol=0)


def _among(keys: Any, names: Sequence[str], kind: str, counted: Any = None) -> tuple[str, ...]:
    """In the order of `names`."""
    if isinstance(keys, str) or not isinstance(keys, Iterable):
        keys = [] if keys is None else [keys]
    chosen = {named(key, names, kind, counted) for key in keys}
    return tuple(name for name in dict.fromkeys(names) if name in chosen)


def _listed(names: Sequence[str]) -> str:
    shown = names if len(names) <= 6 else [*names[:3], f"... {len(names) - 3} more"]
    return ", ".join(shown)


def _matrix(name: str, value: Any) -> Matrix:
    if isinstance(value, Mapping):
        raise ModelError(
            f"{name} is a dictionary, which leaves open whether {', '.join(map(str, value))} are "
            "rows or columns. Give a DataFrame, or a list of rows."
        )
    given = Matrix.of(name, value)
    return given._replace(values=validation.matrix(name, given.values))


def _input_pair(
    read: Mapping[str, Matrix], pair: str, n: int, l: int, kind: str
) -> dict[str, Matrix]:
    """G and H, or B and D: the same number of columns, and zeros for one that is left out."""
    first = next((name for name in pair if name in read), None)
    count = read[first].values.shape[-1] if first else 0
    found = {}
    for name, rows, per in zip(pair, (n, l), ("state", "output"), strict=True):
        found[name] = read.get(name, Matrix(name, np.zeros((rows, count))))
        why = f"a row for each {per} and a column for each {kind}"
        why += "" if name == first else f", of which {first} has {count}"
        validation.require_shape(name, found[name].values, (rows, count), why)
    return found


def _axis(role: str, names: Any, count: int, read: Mapping[str, Matrix]) -> Axis:
    """`names` may be the Axis of the system that is being replaced."""
    aliases = ()
    if isinstance(names, Axis):
        aliases = names.aliases if len(names.names) == count else ()
        made_up = names.names == validation.default_names(LETTERS[role], len(names.names))
        names = None if made_up else names.names
    found = Axis(role, validation.names(role, names, count), aliases)
    for name, (rows, columns) in _SIDES.items():
        for side, own in ((read[name].columns, columns), (read[name].rows, rows)):
            if own == role and side is not None and side.ordered:
                found = found.learning(side.labels)
    return found

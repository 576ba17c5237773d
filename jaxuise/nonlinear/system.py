"""The nonlinear system with known and unknown inputs."""

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxuise.core import loops
from jaxuise.core.linalg import dot
from jaxuise.errors import ModelError, suggestion
from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.estimate import Estimate
from jaxuise.estimators.extension import Extension
from jaxuise.estimators.simulation import roots
from jaxuise.model import labels, validation
from jaxuise.model.priors import Prior
from jaxuise.model.system import System, axis
from jaxuise.model.validation import LETTERS
from jaxuise.nonlinear import estimation
from jaxuise.nonlinear.functions import Function
from jaxuise.nonlinear.linearisation import linearised
from jaxuise.nonlinear.model import Model, row

_SUBSTEPS = 4


def _of_outline(name: str) -> Any:
    return property(operator.attrgetter(f"_outline.{name}"))


class NonlinearSystem(Extension):
    """A system with n states, m known inputs u, p unknown inputs d and l outputs.

        x[k+1] = f(x[k], u[k], d[k]) + w[k]     w ~ (0, Q)
        y[k]   = h(x[k], u[k], d[k]) + v[k]     v ~ (0, R)

    Args:
        f, h: Functions of three vectors, written with `jax.numpy`, or Equinox modules, whose arrays
            are then leaves of the system. A vector without names is empty.
        Q, R, dt, angles: As for `System`.
        states, outputs, inputs, controls: Names for x, y, d and u. They give the sizes.
        continuous: Whether f is dx/dt. Then u and d are held over each step, and Q is the intensity
            of white noise in dx/dt, as for `discretize`.
        substeps: How many steps of the classical Runge-Kutta method span one `dt`. By default 4.
        d0: The inputs at which f and h are linearised until the outputs have shown them. It is no
            prior. By default it is zero, or near a bound.
    """

    _model: Model

    def __init__(
        self,
        *,
        f: Callable[..., Any],
        h: Callable[..., Any],
        Q: Any,
        R: Any,
        states: Sequence[str],
        outputs: Sequence[str],
        inputs: Sequence[str] | None = None,
        controls: Sequence[str] | None = None,
        dt: Any = None,
        continuous: bool = False,
        substeps: int | None = None,
        angles: Sequence[str] = (),
        d0: Any = None,
    ) -> None:
        names = zip(LETTERS, (states, inputs, controls, outputs), strict=True)
        outline = System(Q=Q, R=R, dt=dt, angles=angles, **_blank(dict(names)))
        self._model = _model(outline, f, h, continuous, substeps, d0)

    @property
    def f(self) -> Any:
        """The next state, or its rate."""
        return self._model.f.given

    @property
    def h(self) -> Any:
        """The outputs."""
        return self._model.h.given

    @property
    def continuous(self) -> bool:
        return self._model.substeps is not None

    @property
    def substeps(self) -> int | None:
        return self._model.substeps

    @property
    def d0(self) -> tuple[float, ...] | None:
        return self._model.d0

    # As for a System.
    Q, R, dt, steps = map(_of_outline, ("Q", "R", "dt", "steps"))
    n, m, p, l = map(_of_outline, "nmpl")
    states, inputs, controls, outputs = map(_of_outline, LETTERS)
    priors, bounds, outliers, angles = map(_of_outline, ("priors", "bounds", "outliers", "angles"))

    def replace(self, **changes: Any) -> Self:
        """A copy with some of the constructor's arguments changed, as `System.replace` makes."""
        own = {"f": self._model.f, "h": self._model.h, "continuous": self.continuous}
        own |= {"substeps": self.substeps if changes.get("continuous", True) else None}
        own |= {"d0": self.d0}
        for name in changes:
            if name not in (known := [*own, *LETTERS, "Q", "R", "dt", "angles"]):
                raise ModelError(f"A NonlinearSystem has no {name!r}. {suggestion(name, known)}")
        stated = {name: value for name, value in changes.items() if name not in own}
        if stated.keys() & LETTERS.keys():
            stated |= _blank({role: changes.get(role, getattr(self, role)) for role in LETTERS})
            own |= {"f": self.f, "h": self.h}
        own |= {name: value for name, value in changes.items() if name in own}
        return self._of(_model(self._outline.replace(**stated), **own))

    def with_priors(self, priors: Mapping[Any, Prior | None]) -> Self:
        """A copy with priors on some inputs, given by name or index. None removes a prior."""
        return self._with_parts({"": self._outline.with_priors(priors)})

    def with_bounds(self, bounds: Mapping[Any, tuple[Any, Any] | None]) -> Self:
        """A copy in which some inputs or states stay within (lower, upper), for `smooth`."""
        return self._with_parts({"": self._outline.with_bounds(bounds)})

    def with_outliers(self, sensors: Any = None, *more: Any) -> Self:
        """A copy in which wild readings are discounted: those of every sensor, or of these."""
        return self._with_parts({"": self._outline.with_outliers(sensors, *more)})

    def linearize(self, x: Any, u: Any = None, d: Any = None) -> System:
        """The sampled `System` of small deviations from a point, with the same assumptions.

        u and d are zero by default. Give each a row for every step to linearise along a trajectory.
        Bounds are left out, as they are not those of the deviations.
        """
        return linearised(self._model, x, u, d)

    def __repr__(self) -> str:
        integration = f", continuous in {self.substeps} substeps" * self.continuous
        return f"Nonlinear{repr(self._outline)[:-1]}{integration})"

    @classmethod
    def _of(cls, model: Model) -> Self:
        system = object.__new__(cls)
        object.__setattr__(system, "_model", model)
        return system

    @property
    def _outline(self) -> System:
        return self._model.outline

    def _parts(self) -> dict[str, System]:
        return {"": self._outline}

    def _with_parts(self, parts: Mapping[str, System]) -> Self:
        return self._of(self._model.with_outline(parts[""]))

    def _estimate(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> Estimate:
        return estimation.estimate(request, self._model, y, u, x0, P0, missing)

    def _log_likelihood(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> Float[Array, "*batch"]:
        return estimation.log_likelihood(request, self._model, y, u, x0, P0, missing)

    def _init(self, x0: Any, P0: Any) -> Any:
        return estimation.init(self._model, x0, P0)

    def _step(self, state: Any, y: Any, u: Any, previous_u: Any, full_cov: bool) -> Any:
        return estimation.step(self._model, state, y, u, previous_u, full_cov)

    def _latest(self, state: Any) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        return estimation.latest(self._model, state)

    def _simulate(
        self,
        key: PRNGKeyArray,
        x0: Float[Array, " n"],
        d: Float[Array, "T p"],
        u: Float[Array, "T m"],
        w: Float[Array, "T n"],
        v: Float[Array, "T l"],
    ) -> tuple[Float[Array, "T n"], Float[Array, "T p"], Float[Array, "T l"]]:
        model, of_Q, of_R = self._model, roots(self.Q), roots(self.R)

        def step(x: Array, now: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
            k, d, u, w, v = now
            z = jnp.concatenate([x, d])
            Q = roots(model.noise(k, z, u)) if self.continuous else row(of_Q, k, 2)
            y = model.sensors(z, u) + dot(v, row(of_R, k, 2).T)
            return model.motion(k, z, u) + dot(w, Q.T), (x, y)

        x, y = loops.scan(step, x0, (jnp.arange(len(d), dtype=np.int32), d, u, w, v))[1]
        return x, d, y


def _blank(names: Mapping[str, Any]) -> dict[str, Any]:
    """The names, and matrices of zeros that have their sizes."""
    listed = {}
    for role, given in names.items():
        given = () if given is None else [given] if isinstance(given, str) else given
        if not isinstance(given, Iterable):
            raise ModelError(f"{role} is {given!r}. Give a list of names, which sets the size too.")
        listed[role] = list(given)
    n, p, m, l = map(len, listed.values())
    if not (n and l):
        raise ModelError("A system needs a state and an output. Name them in states and outputs.")
    shapes = {"A": (n, n), "B": (n, m), "C": (l, n), "D": (l, m), "G": (n, p), "H": (l, p)}
    return listed | {name: np.zeros(shape) for name, shape in shapes.items()}


def _model(outline: System, f: Any, h: Any, continuous: Any, substeps: Any, d0: Any) -> Model:
    if not isinstance(continuous, bool | np.bool_):
        raise ModelError(f"continuous is {continuous!r}. Give True or False.")
    if continuous and outline.dt is None:
        raise ModelError("A continuous system needs the sample time. Give dt, in f's unit of time.")
    if substeps is not None:
        if not continuous:
            raise ModelError("substeps is given, but f is the next state. Pass continuous=True.")
        if isinstance(substeps, bool) or not isinstance(substeps, int | np.integer) or substeps < 1:
            raise ModelError(f"substeps is {substeps!r}. Give a whole number from 1 up.")
    if d0 is not None:
        values = labels.vectors("d0", d0, axis(outline, "inputs"), ModelError)[0]
        if validation.is_traced(values) or values.ndim > 1 or values.size != outline.p:
            raise ModelError(f"d0 must be {outline.p} plain numbers, one for each unknown input.")
        validation.require_finite("d0", values)
        d0 = tuple(map(float, np.ravel(values)))
    signals = {role: getattr(outline, role) for role in ("states", "controls", "inputs")}
    if not isinstance(f, Function):
        f = Function.of("f", f, signals, "states", outline.n)
    if not isinstance(h, Function):
        h = Function.of("h", h, signals, "outputs", outline.l)
    return Model(f, h, outline, int(substeps or _SUBSTEPS) if continuous else None, d0)

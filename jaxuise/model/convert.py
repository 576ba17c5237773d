"""Models of python-control and scipy.signal, whose inputs are split into known and unknown."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxuise.errors import ModelError, suggestion
from jaxuise.model import timing, validation
from jaxuise.model.validation import LETTERS


class Foreign(NamedTuple):
    """Another library's model."""

    space: Any  # with the attributes A, B, C and D
    continuous: bool
    dt: float | None  # None if it is continuous, or does not say
    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None  # known and unknown
    outputs: Sequence[str] | None = None


def read_control(model: Any) -> Foreign:
    if hasattr(model, "input_labels") and hasattr(model, "to_ss"):
        space = model.to_ss()
    elif hasattr(model, "input_labels") and hasattr(model, "A"):
        space = model
    else:
        raise ModelError(
            f"from_control takes a python-control StateSpace or TransferFunction, but got a "
            f"{type(model).__name__}. Linearize a nonlinear system first, and use from_scipy for "
            "a scipy.signal system."
        )
    if model.dt is None:
        raise ModelError(
            "The model's dt is None, so it could be continuous or discrete. "
            "Build it with dt=0 if it is continuous, and otherwise with its sample time."
        )
    names = space.state_labels, model.input_labels, model.output_labels
    return Foreign(space, model.dt == 0, _stated(model.dt), *names)


def read_scipy(model: Any) -> Foreign:
    import scipy.signal  # slow to import

    if isinstance(model, tuple) and len(model) == 5:
        model = scipy.signal.dlti(*model[:4], dt=model[4])
    if not isinstance(model, scipy.signal.lti | scipy.signal.dlti):
        raise ModelError(
            f"from_scipy takes a scipy.signal lti or dlti system, or (A, B, C, D, dt), but got a "
            f"{type(model).__name__}. Wrap matrices in scipy.signal.StateSpace, and use "
            "from_control for a python-control system."
        )
    space = model.to_ss()  # pyright: ignore[reportAttributeAccessIssue]
    return Foreign(space, isinstance(model, scipy.signal.lti), _stated(model.dt))


def arguments(
    model: Foreign, unknown: Any, Q: Any, R: Any, dt: Any, names: Mapping[str, Any]
) -> dict[str, Any]:
    """Those of `System`. If the model is continuous, so are the matrices."""
    for role in names:
        if role not in LETTERS:
            raise ModelError(f"There is no argument {role!r}. {suggestion(role, LETTERS)}")
    if model.continuous and dt is None:
        raise ModelError("The model is continuous. Give dt, the time between samples.")
    if model.dt is not None and dt is not None:
        given = validation.positive("dt", timing.seconds(dt))
        if not np.allclose(given, model.dt, rtol=1e-6, atol=0):
            raise ModelError(
                f"The model is already sampled every {model.dt:g}, but dt is {dt}. "
                "Leave dt out, or pass the continuous model."
            )
    B, D = np.asarray(model.space.B), np.asarray(model.space.D)
    d = _columns(unknown, model.inputs, B.shape[1])
    u = [column for column in range(B.shape[1]) if column not in d]
    labels: dict[str, Any] = {"states": model.states, "outputs": model.outputs}
    if model.inputs is not None:
        labels["inputs"] = [model.inputs[column] for column in d]
        labels["controls"] = [model.inputs[column] for column in u]
    return dict(
        A=model.space.A, C=model.space.C, G=B[:, d], H=D[:, d], B=B[:, u], D=D[:, u], Q=Q, R=R,
        dt=model.dt or dt, **(labels | dict(names)),
    )  # fmt: skip


def _stated(dt: Any) -> float | None:
    """Both libraries write True for a discrete model with no stated sample time."""
    return None if dt is True or not dt else float(dt)


def _columns(unknown: Any, labels: Sequence[str] | None, count: int) -> list[int]:
    columns = []
    for key in unknown if np.iterable(unknown) and not isinstance(unknown, str) else [unknown]:
        is_index = isinstance(key, numbers.Integral) and not isinstance(key, bool)
        if is_index and -count <= int(key) < count:
            column = int(key) % count
        elif isinstance(key, str) and labels and key in labels:
            column = list(labels).index(key)
        else:
            hint = f"It has {count}, numbered from 0."
            if isinstance(key, str):
                hint = suggestion(key, labels) if labels else "Its inputs have no names. " + hint
            raise ModelError(f"unknown lists {key!r}, which is no input of the model. {hint}")
        if column in columns:
            raise ModelError(f"unknown lists the input {key!r} twice. Keep one.")
        columns.append(column)
    return columns

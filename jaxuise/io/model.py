"""Model files: what their keys mean, and loading and saving them."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxuise.errors import ModelError, suggestion
from jaxuise.estimators import arguments
from jaxuise.estimators.extension import Extension
from jaxuise.io import digits, formats, workspace
from jaxuise.io.files import PathLike, blamed, read_bytes, replacing
from jaxuise.io.formats import Document
from jaxuise.model import validation
from jaxuise.model.priors import Jumps, Matern, Prior, RandomWalk, Sparse, White
from jaxuise.model.system import MATRICES, System, discretized

FORMAT = 1
MAX_SIGNALS = 4096  # of each kind, and so the rows or columns of a matrix

_NAMES = tuple(validation.LETTERS)
_ARRAYS = ("dt", *MATRICES, "x0", "P0")
_STATED = ("rank_H", "angles", "outliers", "priors", "bounds", "offsets")
_KEYS = ("format", "continuous", *_NAMES, *_ARRAYS, *_STATED)
_SIDES = ("lower", "upper")
# Each prior's class, required parameters and optional ones.
_PRIORS: dict[str, tuple[type[Prior], tuple[str, ...], tuple[str, ...]]] = {
    "white": (White, ("std",), ()),
    "random_walk": (RandomWalk, ("std",), ("per",)),
    "matern": (Matern, ("std", "timescale"), ("order",)),
    "sparse": (Sparse, ("scale",), ()),
    "jumps": (Jumps, ("scale",), ()),
}

Offsets = Mapping[str, float | Literal["first"]]


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """What a model file holds.

    Attributes:
        x0, P0: The start, or None where the file leaves it out.
        offsets: What `read_record` subtracts from an output or a known input, by name.
        continuous: Whether the file gives continuous-time matrices.
    """

    _written: System  # the matrices as the file gives them, continuous or not
    x0: Float[np.ndarray, " n"] | None = None
    P0: Float[np.ndarray, "n n"] | None = None
    offsets: Offsets = dataclasses.field(default_factory=dict)
    continuous: bool = False
    _exact: Mapping[str, digits.Exact] = dataclasses.field(
        default_factory=dict
    )  # as they were read

    @functools.cached_property
    def system(self) -> System:
        """The system in discrete time. A continuous model is discretised at its `dt`."""
        if not self.continuous:
            return self._written
        if self._written.dt is None:
            raise ModelError(
                "The model is continuous and has no dt. Add dt to the model file, or use it with "
                "a record that has a time column."
            )
        return sampled(self._written, self._written.dt)

    def __repr__(self) -> str:
        start = "unknown start" if self.P0 is None else "x0 and P0"
        return f"Model({'continuous ' if self.continuous else ''}{self._written!r}, {start})"


def sampled(written: System, dt: Any) -> System:
    """The discrete system that a continuous model's matrices give at the step `dt`."""
    return discretized(written.replace(dt=dt))


def load_model(path: PathLike) -> Model:
    """Read a .toml, .json, .npz or .mat model file. The result has `.system`, `.x0` and `.P0`."""
    with blamed(path, ModelError):
        suffix = formats.extension(path)
        document = formats.parse(read_bytes(path, formats.MAX_BYTES), suffix)
        _require_format(document.get("format", FORMAT))
        if suffix in (".npz", ".mat"):
            document = workspace.document(document, _KEYS, matlab=suffix == ".mat")
        return _model(document)


def save_model(
    path: PathLike,
    system: System | Model,
    *,
    x0: ArrayLike | Any = None,
    P0: ArrayLike | Any = None,
    offsets: Offsets | None = None,
) -> None:
    """Write a model file, of the kind that the extension names. `load_model` restores it exactly.

    `system` may also be a loaded model, which keeps all that is not given here. The file is
    replaced only once all of it has been written.
    """
    if isinstance(system, Extension):
        raise ModelError(
            f"A model file holds one linear System, and cannot hold a {type(system).__name__}. "
            "Keep the Python code that builds it."
        )
    if not isinstance(system, System | Model) or validation.is_traced(system, x0, P0):
        raise ModelError("Call save_model(path, system), outside jit, vmap and grad.")
    old = Model(system) if isinstance(system, System) else system
    with blamed(path, ModelError):
        written = old._written
        start = _start(old.x0 if x0 is None else x0, old.P0 if P0 is None else P0, written)
        offsets = _offsets(old.offsets if offsets is None else offsets, written)
        model = Model(written, *start, offsets, old.continuous, old._exact)
        document = _document(model)
        _model(document)  # never write what could not be loaded
        suffix = formats.extension(path)
        if suffix in (".toml", ".json") and np.isnan(document["R"]).any():
            raise ModelError("R is NaN where readings are missing. Save it as .npz or .mat.")
        data = formats.serialise(document, suffix)
    with replacing(path) as file:
        file.write(data)


def _document(model: Model) -> Document:
    system = model._written
    document: Document = {"format": FORMAT}
    if model.continuous:
        document["continuous"] = True
    document |= {key: list(getattr(system, key)) for key in _NAMES if getattr(system, key)}
    for key in _ARRAYS:
        value = getattr(model if key in ("x0", "P0") else system, key)
        if value is not None and np.size(value):
            array = digits.restored(value, model._exact.get(key))
            square = key in ("Q", "R", "P0") and array.ndim == 2
            diagonal = square and np.array_equal(array, np.diag(np.diag(array)))
            document[key] = np.diag(array) if diagonal else array
    if system.rank_H is not None:
        document["rank_H"] = system.rank_H
    document |= {
        key: list(names) for key in ("angles", "outliers") if (names := getattr(system, key))
    }
    priors = zip(system.inputs, system.priors, strict=True)
    tables = {
        "priors": {
            name: _prior_table(name, prior, model) for name, prior in priors if prior is not None
        },
        "bounds": {
            name: {side: at for side, at in zip(_SIDES, limits, strict=True) if at is not None}
            for name, limits in system.bounds.items()
        },
        "offsets": dict(model.offsets),
    }
    return document | {key: table for key, table in tables.items() if table}


def _prior_table(name: str, prior: Prior, model: Model) -> Document:
    def number(key: str) -> float:
        return float(digits.restored(getattr(prior, key), model._exact.get(f"{name}.{key}")))

    for kind, (cls, required, optional) in _PRIORS.items():
        if type(prior) is cls:
            given = [key for key in required + optional if getattr(prior, key) is not None]
            return {"type": kind} | {key: number(key) for key in given}
    raise ModelError(f"A model file cannot hold the prior {prior!r}.")


def _require_format(value: Any) -> None:
    number = _whole("format", value)
    if number > FORMAT:
        raise ModelError(
            f"The file has format {number}, and this release of jaxuise reads up to format "
            f"{FORMAT}. Upgrade jaxuise."
        )
    if number < 1:
        raise ModelError(f"There is no format {number}. Write format = {FORMAT}.")


def _model(document: Document) -> Model:
    document = {key: value for key, value in document.items() if value is not None}
    _require_keys("A model", document, ("A", "C", "Q", "R"), _KEYS)
    arrays = {key: _numbers(key, document[key]) for key in _ARRAYS if key in document}
    x0, P0 = arrays.pop("x0", None), arrays.pop("P0", None)
    names = {key: _names(key, document[key]) for key in _NAMES if key in document}
    rank_H = _whole("rank_H", document["rank_H"]) if "rank_H" in document else None
    system = System(**arrays, **names, rank_H=rank_H)

    priors = _table("priors", document.get("priors", {}), system.inputs)
    system = system.with_priors({name: _prior(name, table) for name, table in priors.items()})
    system = _with_assumptions(system, document)
    continuous = document.get("continuous", False)
    if continuous not in (False, True):
        raise ModelError(f"continuous is {continuous!r}. Write true or false, without quotes.")
    offsets = _offsets(document.get("offsets", {}), system)
    exact = _exact(system, arrays, priors)
    return Model(system, *_start(x0, P0, system), offsets, bool(continuous), exact)


def _names(key: str, value: Any, otherwise: str = "") -> Any:
    if not isinstance(value, list | str):
        raise ModelError(f"{key} is {value!r}. Give a list of names{otherwise}.")
    if "\ufffd" in str(value):
        raise ModelError(f"A name in {key} is not in UTF-8: {value}. Save the file as UTF-8.")
    return value


def _with_assumptions(system: System, document: Document) -> System:
    """With the file's angles, outliers and bounds."""

    def signals(key: str, otherwise: str = "") -> Any:
        names = _names(key, document[key], otherwise)
        if not all(isinstance(name, str) for name in names):  # would it count from 0, or from 1?
            raise ModelError(f"{key} is {names!r}. Give a list of names{otherwise}.")
        return names

    if "angles" in document:
        system = system.replace(angles=signals("angles"))
    if (outliers := document.get("outliers", False)) is not False:
        everywhere = outliers is True
        system = system.with_outliers(None if everywhere else signals("outliers", ", or true"))
    bounds = _table("bounds", document.get("bounds", {}), system.inputs + system.states)
    return system.with_bounds({name: _limits(name, given) for name, given in bounds.items()})


def _limits(name: str, given: Any) -> Any:
    owner = f"The bound on {name!r}"
    if isinstance(given, Mapping):
        _require_keys(owner, given, (), _SIDES)
        given = [given.get(side) for side in _SIDES]
    if not isinstance(given, list) or len(given) != 2:
        raise ModelError(f"{owner} is {given!r}. Write {{ lower = 0, upper = 5 }}, or one of them.")
    return [None if side in (None, []) else _numbers(owner, side).tolist() for side in given]


def _exact(
    system: System, arrays: Mapping[str, np.ndarray], priors: Mapping[str, Any]
) -> dict[str, digits.Exact]:
    """The file's numbers in the shapes that the system gave them, where it has rounded them."""
    held = {key: (getattr(system, key), array) for key, array in arrays.items()}
    for name, table in priors.items():
        prior = system.priors[system.inputs.index(name)]
        held |= {
            f"{name}.{key}": (getattr(prior, key), table[key]) for key in table.keys() - {"type"}
        }
    found = {}
    for key, (rounded, given) in held.items():
        if getattr(rounded, "dtype", None) == np.float32:
            exact = np.asarray(given, np.float64)
            if key in ("Q", "R") and exact.size != rounded.size:
                exact = np.asarray(validation.diagonal(exact, rounded.shape[-1]))
            found[key] = exact.reshape(rounded.shape)
            digits.remember(rounded, found[key])
    return found


def _require_keys(
    owner: str, table: Mapping[str, Any], required: tuple[str, ...], known: tuple[str, ...]
) -> None:
    for key in table:
        if key not in known:
            raise ModelError(f"{owner} has no key {key!r}. {suggestion(key, known)}")
    if absent := [key for key in required if key not in table]:
        raise ModelError(f"{owner} needs {', '.join(required)}. Add {', '.join(absent)}.")


def _table(key: str, value: Any, signals: tuple[str, ...]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise ModelError(f"{key} is {value!r}, but must be a table of keys and values.")
    for name in value:
        if name in _KEYS and name not in signals:
            raise ModelError(f"{name} stands below [{key}], and so inside it. Move it above.")
    return value


def _numbers(key: str, value: Any) -> np.ndarray:
    """An array from numbers alone: NumPy would also take true, and "1"."""
    pending = [value]
    while pending:
        item = pending.pop()
        if isinstance(item, list):
            pending += item
        elif isinstance(item, np.ndarray | np.generic) and item.dtype.kind in "biufc":
            continue
        elif type(item) is not float and not (type(item) is int and abs(item) < 2**1023):
            raise ModelError(
                f"{key} holds {item!r:.40}, which is not a number. Write plain numbers: there are "
                "no quotes around them, and formulas are not evaluated."
            )
    array = np.asarray(validation.numbers(key, value))
    if key != "dt" and max(array.shape[-2:], default=0) > MAX_SIGNALS:
        raise ModelError(
            f"{key} has shape {array.shape}, and a model file's limit is {MAX_SIGNALS} rows or "
            "columns. Reduce the model, or build the System in Python."
        )
    return array


def _whole(key: str, value: Any) -> int:
    array = _numbers(key, value)
    if array.size != 1 or not float(array.item()).is_integer():
        raise ModelError(f"{key} is {value}, but must be a whole number.")
    return int(array.item())


def _prior(name: str, table: Any) -> Prior:
    owner = f"The prior of {name!r}"
    if not isinstance(table, Mapping) or not isinstance(table.get("type"), str):
        raise ModelError(f'{owner} needs a type. Write {{ type = "random_walk", std = 0.1 }}.')
    kind = table["type"].casefold().replace("randomwalk", "random_walk")
    if kind not in _PRIORS:
        raise ModelError(f"{owner} has the type {table['type']!r}. {suggestion(kind, _PRIORS)}")
    cls, required, optional = _PRIORS[kind]
    _require_keys(owner, table, required, ("type", *required, *optional))
    parameters = {k: _numbers(f"{name}'s {k}", v).tolist() for k, v in table.items() if k != "type"}
    return cls(**parameters)


def _start(x0: Any, P0: Any, system: System) -> tuple[np.ndarray | None, np.ndarray | None]:
    if P0 is None:
        if x0 is not None:
            raise ModelError(
                "x0 is given without P0. Add P0, which is 0 if x0 is exact, or leave out both."
            )
        return None, None
    if x0 is not None:
        x0 = np.array(arguments.initial_state(system, x0), np.float64)
        if x0.ndim > 1:
            raise ModelError(
                f"x0 has shape {x0.shape}. Give a list of {system.n}, one for each state."
            )
    return x0, np.array(arguments.start_covariance(system, P0), np.float64)


def _offsets(table: Any, system: System) -> Offsets:
    signals = system.outputs + system.controls
    offsets: dict[str, float | Literal["first"]] = {}
    for name, value in _table("offsets", table, signals).items():
        if name not in signals:
            raise ModelError(
                f"offsets names {name!r}, which is neither an output nor a known input. "
                f"{suggestion(str(name), signals)}"
            )
        if isinstance(value, str) and value == "first":
            offsets[name] = "first"
        elif isinstance(value, str) or (number := _numbers(f"The offset of {name!r}", value)).ndim:
            raise ModelError(f'The offset of {name!r} is {value!r}. Give a number, or "first".')
        else:
            validation.require_finite(f"The offset of {name!r}", number)
            offsets[name] = float(number)
    return offsets

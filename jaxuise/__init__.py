"""Estimate the state of a linear system and the unknown inputs that drive it.

    x[k+1] = A x[k] + B u[k] + G d[k] + w[k]     w ~ (0, Q)
    y[k]   = C x[k] + D u[k] + H d[k] + v[k]     v ~ (0, R)

The names listed here are the public interface; every other module is internal. They load on first
use, so that the command line's help does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxuise import examples as examples
    from jaxuise.analysis.conditions import analyze as analyze
    from jaxuise.analysis.diagnostics import diagnose as diagnose
    from jaxuise.analysis.steady import steady_state as steady_state
    from jaxuise.core.status import Status as Status
    from jaxuise.errors import DataError as DataError
    from jaxuise.errors import EstimationWarning as EstimationWarning
    from jaxuise.errors import JaxuiseError as JaxuiseError
    from jaxuise.errors import ModelError as ModelError
    from jaxuise.estimators import online as online
    from jaxuise.estimators.estimate import Estimate as Estimate
    from jaxuise.estimators.offline import log_likelihood as log_likelihood
    from jaxuise.estimators.offline import plise as plise
    from jaxuise.estimators.offline import smooth as smooth
    from jaxuise.estimators.offline import ulise as ulise
    from jaxuise.estimators.simulation import simulate as simulate
    from jaxuise.fitting.driver import fit as fit
    from jaxuise.io.model import load_model as load_model
    from jaxuise.io.model import save_model as save_model
    from jaxuise.io.record import read_record as read_record
    from jaxuise.model.discretize import discretize as discretize
    from jaxuise.model.priors import Jumps as Jumps
    from jaxuise.model.priors import Matern as Matern
    from jaxuise.model.priors import RandomWalk as RandomWalk
    from jaxuise.model.priors import Sparse as Sparse
    from jaxuise.model.priors import White as White
    from jaxuise.model.system import System as System
    from jaxuise.montecarlo.study import monte_carlo as monte_carlo
    from jaxuise.nonlinear.system import NonlinearSystem as NonlinearSystem
    from jaxuise.switched.bank import Switched as Switched

__version__ = "0.1.0"

_HOMES = {
    "DataError": "errors",
    "EstimationWarning": "errors",
    "JaxuiseError": "errors",
    "Jumps": "model.priors",
    "Matern": "model.priors",
    "ModelError": "errors",
    "RandomWalk": "model.priors",
    "Sparse": "model.priors",
    "System": "model.system",
    "White": "model.priors",
    "analyze": "analysis.conditions",
    "diagnose": "analysis.diagnostics",
    "discretize": "model.discretize",
    "fit": "fitting.driver",
    "load_model": "io.model",
    "read_record": "io.record",
    "save_model": "io.model",
    "Status": "core.status",
    "Estimate": "estimators.estimate",
    "ulise": "estimators.offline",
    "plise": "estimators.offline",
    "smooth": "estimators.offline",
    "log_likelihood": "estimators.offline",
    "simulate": "estimators.simulation",
    "monte_carlo": "montecarlo.study",
    "steady_state": "analysis.steady",
    "NonlinearSystem": "nonlinear.system",
    "Switched": "switched.bank",
}
_MODULES = {"examples": "examples", "online": "estimators.online"}

__all__ = sorted([*_HOMES, *_MODULES])  # pyright: ignore[reportUnsupportedDunderAll]


def _load(name: str) -> Any:
    if name in _MODULES:
        value = importlib.import_module(f"jaxuise.{_MODULES[name]}")
    elif name in _HOMES:
        value = getattr(importlib.import_module(f"jaxuise.{_HOMES[name]}"), name)
    else:
        raise AttributeError(f"module 'jaxuise' has no attribute {name!r}")
    globals()[name] = value
    return value


if not TYPE_CHECKING:  # hidden from type checkers, which would otherwise accept any name
    __getattr__ = _load


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""What a system that is not one linear `System` provides, so that the public functions take it."""

import abc
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxuise.estimators.dispatch import Request
from jaxuise.estimators.estimate import Estimate
from jaxuise.model.system import System


class Extension(eqx.Module):
    """A model that is estimated through the linear core. Its methods get arguments unchecked."""

    @property
    @abc.abstractmethod
    def _outline(self) -> System:
        """A linear system with the same names, sizes and time axis, to check arguments against."""

    @abc.abstractmethod
    def _parts(self) -> dict[str, System]:
        """The systems that hold its Q, R and priors, by the prefix of their names in a `Fit`."""

    @abc.abstractmethod
    def _with_parts(self, parts: Mapping[str, System]) -> Self:
        """A copy with these in their place. They may be traced."""

    @abc.abstractmethod
    def _estimate(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> Estimate: ...

    @abc.abstractmethod
    def _log_likelihood(
        self, request: Request, y: Any, u: Any, x0: Any, P0: Any, missing: bool | None
    ) -> Float[Array, "*batch"]: ...

    @abc.abstractmethod
    def _init(self, x0: Any, P0: Any) -> Any:
        """As `online.init`."""

    @abc.abstractmethod
    def _step(self, state: Any, y: Any, u: Any, previous_u: Any, full_cov: bool) -> Any:
        """As `online.step`."""

    @abc.abstractmethod
    def _latest(self, state: Any) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """As `online.latest`."""

    @abc.abstractmethod
    def _simulate(
        self,
        key: PRNGKeyArray,
        x0: Float[Array, " n"],
        d: Float[Array, "T p"],
        u: Float[Array, "T m"],
        w: Float[Array, "T n"],
        v: Float[Array, "T l"],
    ) -> tuple[Float[Array, "T n"], Float[Array, "T p"], Float[Array, "T l"]]:
        """One run's x, the d that acted, and y, from unit noises. `key` is for any other draw."""

    def _following(self, modes: Any, steps: int) -> "Extension | None":
        """A copy that `_simulate` takes through these modes, or None if it has no modes."""
        return None

    def _beside(self, start: Self) -> Self:
        """A copy whose likelihood can be compared with that of `start`, which has other noise."""
        return self

"""What the two drivers, `host` and `device`, have in common."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Bool

from jaxuise.core.arrays import Numbers
from jaxuise.core.problem import Options
from jaxuise.engine.forward import Filtered
from jaxuise.engine.lagging import Lagging

Carry = Filtered | Lagging
# From (options, whether the gains are frozen, carry, segment) to (carry, (x, d, innovation)).
Stage = Callable[[Options, bool, Any, Any], Any]


def delays(options: Options) -> tuple[int, int, int]:
    """By how many steps a stage's x, d and innovation come late."""
    lag = options.lag or 0
    return lag, lag + options.filters, 0


def settled(options: Options, carry: Carry) -> Bool[Numbers, ""]:
    """Whether the last step's gains serve for as long as steps repeat."""
    if isinstance(carry, Filtered):
        return carry.settling.settled
    return carry.state.settling.settled & (carry.frozen_for >= (options.lag or 0))


def last_gains(carry: Carry) -> Any:
    return (carry if isinstance(carry, Filtered) else carry.state).last


def without_gains(carry: Any) -> Any:
    """Steps that are not frozen have no use for the last gains, which the first one lacks."""
    if isinstance(carry, Lagging):
        return carry._replace(state=without_gains(carry.state))
    return carry._replace(last=None)

"""What an estimator returns."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxuise.core.status import Status
from jaxuise.errors import DataError
from jaxuise.estimators import advice
from jaxuise.estimators.arguments import Call
from jaxuise.model import timing
from jaxuise.model.bounds import Limits
from jaxuise.model.export import exportable
from jaxuise.model.rows import Labels
from jaxuise.model.validation import is_traced
from jaxuise.plot.estimate import draw


@exportable
class Estimate(eqx.Module):
    """States and unknown inputs with their uncertainty. Row k belongs to time k.

    An entry that the record cannot determine is NaN, with an infinite standard deviation.
    Standard deviations and covariances have batch axes only if the runs have different gaps.

    Attributes:
        x_cov, d_cov: Error covariances, with `full_cov=True`, and otherwise None.
        innovation: The part of each y[k] that no unknown input can move, scaled so that under the
            model its entries are independent with unit variance. NaN where a step has fewer.
        log_likelihood: The log-density of the innovations, for each run.
        status: One `Status` code for the whole call.
        outliers: Which readings were discounted, for a system `with_outliers`, and otherwise None.
        mode_probability: Of each of `modes`, for a `Switched` system, and otherwise None.
    """

    x: Float[Array, "*batch T n"]
    x_std: Float[Array, "*#batch T n"]
    d: Float[Array, "*batch T p"]
    d_std: Float[Array, "*#batch T p"]
    x_cov: Float[Array, "*#batch T n n"] | None
    d_cov: Float[Array, "*#batch T p p"] | None
    innovation: Float[Array, "*batch T innovations"]
    log_likelihood: Float[Array, "*batch"]
    status: Int[Array, ""]
    dt: float | Float[Array, "*T"] | None
    states: tuple[str, ...] = eqx.field(static=True)
    inputs: tuple[str, ...] = eqx.field(static=True)
    _labels: Labels = eqx.field(static=True, default_factory=Labels)
    _used: Int[Array, " 2+p"] | None = None  # 1 for smoothing, for a start, and for each prior
    outliers: Bool[Array, "*batch T l"] | None = None
    mode_probability: Float[Array, "*batch T modes"] | None = None
    modes: tuple[str, ...] = eqx.field(static=True, default=())
    _failed_at: Int[Array, ""] | None = None  # the step that `status` is about, or -1
    _strain: Float[Array, "*batch"] | None = None  # the χ² that bounds cost, for each active one
    _outputs: tuple[str, ...] = eqx.field(static=True, default=())
    _angles: tuple[str, ...] = eqx.field(static=True, default=())
    _bounds: tuple[tuple[str, Limits], ...] = eqx.field(static=True, default=())

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether `status` is `Status.OK`."""
        return self.status == Status.OK.value

    @property
    def message(self) -> str:
        """The status in words, with the remedy."""
        worst = np.argmax(codes := np.ravel(self.status))
        step = -1 if self._failed_at is None else np.ravel(self._failed_at)[worst]
        return f"At step {step}: " * bool(step >= 0) + Status(int(codes[worst])).message

    def to_pandas(self) -> Any:
        """One run as a DataFrame: each state and input, followed by its `_std` column.

        Then come `<mode>_probability` and `<output>_outlier`, where there are any. The index is
        that of the DataFrame that was estimated, or else time, or else the step.
        """
        import pandas as pd

        if self.x.ndim != 2:
            raise DataError(
                f"This estimate is a batch of shape {self.x.shape[:-2]}, and a DataFrame holds one "
                "run. Estimate the run that you want on its own."
            )
        values = np.concatenate([self.x, self.d], axis=1)
        deviations = np.concatenate([self.x_std, self.d_std], axis=1)
        frame = pd.DataFrame(
            np.stack([values, deviations], axis=-1).reshape(len(values), -1),
            index=self._index(),
            columns=[name + end for name in self.states + self.inputs for end in ("", "_std")],
        )
        for names, end, columns in (
            (self.modes, "_probability", self.mode_probability),
            (self._outputs, "_outlier", self.outliers),
        ):
            if columns is not None:
                frame[[name + end for name in names]] = np.asarray(columns)
        return frame

    def plot(self, *, x: Any = None, d: Any = None, axes: Any = None) -> Any:
        """Draw each state and input with its band, and the true `x` and `d` if they are given.

        Returns the matplotlib axes.
        """
        return draw(self, x=x, d=d, axes=axes)

    def _index(self) -> Any:
        import pandas as pd

        steps = self.x.shape[-2]
        if self._labels.index is not None:
            return self._labels.index
        if self.dt is None:
            return pd.RangeIndex(steps, name="step")
        return pd.Index(timing.times(self.dt, steps, self.x.dtype), name="time")

    def _undetermined(self) -> tuple[str, ...]:
        """The signals that no step determines."""
        spreads = np.concatenate([self.x_std, self.d_std], axis=-1)
        never = np.isinf(spreads).reshape(-1, spreads.shape[-1]).all(0).ravel()
        return tuple(itertools.compress(self.states + self.inputs, never))

    @property
    def advice(self) -> str | None:
        """A remark on the first of these that holds, or else None.

        The innovations are far too large; the bounds contradict the record; a signal is never
        determined; an input is mostly noise.
        """
        count = 2 + len(self.inputs)
        flags = np.zeros(count) if self._used is None else np.asarray(self._used)
        smoother, start, *priors = map(bool, flags.reshape(-1, count).min(0))
        smoother |= bool(self.modes)  # a bank has none to recommend
        used = advice.Used(smoother, start, tuple(itertools.compress(self.inputs, priors)))
        remark = advice.misfit(np.asarray(self.innovation), used)
        remark = remark or advice.strained(np.max(0 if self._strain is None else self._strain))
        remark = remark or advice.undetermined(self._undetermined(), self.inputs, used)
        if remark or self.modes:  # in a bank, an input that is absent is no cause for remark
            return remark
        return advice.noise(np.asarray(self.d), np.asarray(self.d_std), self.inputs, used)

    def __repr__(self) -> str:
        leaves = (self.x, self.d, self.d_std, self.status)
        if not all(hasattr(leaf, "shape") for leaf in leaves) or self.x.ndim < 2:
            return "Estimate(...)"
        head = f"Estimate(x: {self.x.shape}, d: {self.d.shape}"
        if is_traced(leaves) or not hasattr(self.status, "__array__"):
            return head + ")"
        if np.any(np.asarray(self.status)):
            return f"{head}, not ok)\n{self.message}"
        remark = self.advice
        return f"{head}, ok)" + (f"\n{remark}" if remark else "")


def context(call: Call, *, smoothed: bool) -> dict[str, Any]:
    """The fields of an Estimate that say what was estimated, and how."""
    system = call.system
    used = [smoothed, call.start is not None, *(prior is not None for prior in system.priors)]
    return {
        "dt": system.dt,
        "states": system.states,
        "inputs": system.inputs,
        "_outputs": system.outputs,
        "_angles": system.angles,
        "_bounds": system._bounds,
        "_labels": Labels(call.rows),
        "_used": np.array(used, np.int32),
    }

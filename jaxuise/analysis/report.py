"""The result of `analyze`, and how it is shown in a terminal and in a notebook."""

import dataclasses
import html
import textwrap
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np
from jaxtyping import Complex, Int

from jaxuise.errors import ModelError
from jaxuise.plot.zeros import plot_zeros

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Mark = Literal["ok", "note", "FAIL"]
_COLOURS = {"ok": "#2e8b57", "note": "#b8860b", "FAIL": "#d62728"}
_WIDTH = 88


class Line(NamedTuple):
    mark: Mark  # FAIL is for what stops ULISE
    topic: str
    text: str


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Report:
    """Whether a system can be estimated. Print it for the reasons and the remedies.

    Inputs with a prior count as states, so ranks, delay and zeros concern the other inputs. A
    field is None where its test does not apply.

    Attributes:
        ok: Whether `ulise` runs on this system, with errors that stay bounded. With Sparse, Jumps
            or bounds, which the filters refuse, it is about `smooth`.
        rank_H: The rank of H; one for each step if it changes.
        rank_condition: Whether C2 G2 has full column rank, which both filters need.
        dependent_inputs: The inputs that cannot be told apart.
        delay: The smallest lag at which the outputs determine the inputs; None if there is none.
        zeros: The invariant zeros, by rising modulus; None if A, G, C or H varies.
        strongly_observable: Whether the outputs determine the state and inputs from any start.
        strongly_detectable: Whether every motion that the outputs do not show dies away.
        unit_circle_excited: Whether noise or an input reaches every mode on the unit circle. With
            strong detectability, it makes up the paper's conditions for both ULISE and PLISE.
        ulise_converges: Whether ULISE's gains converge exponentially to a unique steady state.
        plise_conditions: Whether the paper's conditions for PLISE hold. They do not suffice.
        plise_stable: Whether PLISE's errors stay bounded, by its own error recursion, from an
            exact start and from a vague one.
        uniformly_detectable, uniformly_stabilizable: For a time-varying system, the evidence of
            windowed Gramians over its own steps.
    """

    ok: bool
    rank_H: int | Int[np.ndarray, " steps"]
    rank_condition: bool
    dependent_inputs: tuple[str, ...]
    delay: int | None
    strongly_observable: bool
    strongly_detectable: bool | None
    _heading: str
    _lines: tuple[Line, ...]
    zeros: Complex[np.ndarray, " zeros"] | None = None
    unit_circle_excited: bool | None = None
    ulise_converges: bool | None = None
    plise_conditions: bool | None = None
    plise_stable: bool | None = None
    uniformly_detectable: bool | None = None
    uniformly_stabilizable: bool | None = None

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason why `ok` is false, with its remedy."""
        return tuple(line.text for line in self._lines if line.mark == "FAIL")

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the invariant zeros against the unit circle, and return the axes."""
        if self.zeros is None:
            raise ModelError(
                "A time-varying system has no invariant zeros to draw. "
                "Analyze a System made from the matrices of one step."
            )
        return plot_zeros(self.zeros, ax=ax)

    def __repr__(self) -> str:
        column = max(len(line.topic) for line in self._lines) + 2
        rows = [textwrap.fill(self._heading, _WIDTH), ""]
        for mark, topic, text in self._lines:
            lead = f"{mark:<6}{topic:<{column}}"
            rows.append(
                textwrap.fill(text, _WIDTH, initial_indent=lead, subsequent_indent=" " * len(lead))
            )
        return "\n".join(rows)

    def _repr_html_(self) -> str:
        left = "text-align:left;vertical-align:top"
        rows = "".join(
            f'<tr><th style="{left};color:{_COLOURS[mark]}">{mark}</th>'
            f'<th style="{left};white-space:nowrap">{html.escape(topic)}</th>'
            f'<td style="{left}">{html.escape(text)}</td></tr>'
            for mark, topic, text in self._lines
        )
        return f"<p><strong>{html.escape(self._heading)}</strong></p><table>{rows}</table>"

"""A record in NumPy, in float64: a Python loop over segments of whatever length suits.

Most calls compile nothing. Their gains settle within some tens of steps, and the rest is a few
large matrix products. Where steps keep being taken one by one, the same functions are compiled,
for pieces of a fixed length, so that a record of another length compiles nothing new.
"""

import collections
import contextlib
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import eval_context
from threadpoolctl import ThreadpoolController

from jaxuise.core.arrays import broadcasting
from jaxuise.core.problem import Options
from jaxuise.engine import backward, cycles, forward, stretches, sweeps
from jaxuise.engine.forward import Filtered
from jaxuise.engine.means import BLOCK
from jaxuise.engine.outputs import Outputs
from jaxuise.engine.segments import Segment, footprint

_SHORT = 32  # steps in NumPy, before it is asked again whether the gains have settled
_PIECE = 1024  # steps in a compiled call, at most; twice as many on a long record
_NUMBERS = 2**21  # that one segment may hold
_KEPT = 2**24  # numbers that a pass forward leaves for the pass back
_PRICE = 8000  # steps in NumPy that take as long as a compilation
_PLANNING = 6  # what a step counts for if it has to be planned too
_PASSES = 20  # and if it is part of an iteration, whose further passes are sure to come

_spent: collections.Counter[Any] = collections.Counter()  # steps in NumPy, by kind of problem


_libraries = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def _in_float64() -> Iterator[None]:
    """On the CPU, whatever is being traced around the call. This holds for one thread."""
    cpu = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(True), jax.default_device(cpu), eval_context(), np.errstate(all="ignore"):
        yield


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Float64 on the CPU, and BLAS on one thread.

    NumPy and SciPy each bring their own threads, which on matrices this small only fight.
    """
    with _in_float64(), _libraries().limit(limits=1, user_api="blas"):
        yield


class _Piece(NamedTuple):
    start: int
    end: int
    frozen: bool
    compiled: bool


@functools.cache
def _jitted(function: Any) -> Any:
    return jax.jit(broadcasting(function), static_argnums=(0, 1))


class _Sweep:
    def __init__(self, options: Options, record: Segment) -> None:
        # The start is in the carry, so systems that differ only there share what is compiled.
        options = options._replace(layout=options.layout._replace(unknown_start=()))
        self.options, self.record, self.outputs = options, record, Outputs(options, record.length)
        self.period, repeats = cycles.period(options, record), record.repeats
        if self.period > 1:
            places: Any = record.plans and record.plans.places
            repeats = np.pad(places[self.period :] == places[: -self.period], (self.period, 0))
        self.block = self.period * math.ceil(BLOCK / self.period)
        self.changes = np.append(np.flatnonzero(~repeats), record.length)
        self.settling = np.append(np.cumsum(np.diff(self.changes).clip(max=_SHORT)[::-1])[::-1], 0)
        most = _PIECE * (2 if record.length > 16 * _PIECE else 1)
        self.piece = int(np.clip(_NUMBERS // footprint(options, record), _SHORT, most))
        in_place = options.filters and self.period == 1
        room = _NUMBERS * (16 if in_place else 1)
        self.longest = max(room // footprint(options, record, frozen=True), 4 * self.block)
        shapes = tuple((M.ndim, *M.shape[-2:]) for M in record.matrices)
        self.kind = (
            options,
            shapes,
            len(record.data),
            record.plans is None,
            record.observed is None,
            record.stretch is None,
        )

    def next(self, start: int, end: int, settled: bool, *, tapered: bool = False) -> _Piece:
        """`tapered` pieces shrink towards a change, where a pass back has yet to settle."""
        later = np.searchsorted(self.changes, start)
        steady = min(int(self.changes[later]), end) - start
        length = min(steady // 2 if tapered else steady, self.longest) // self.block * self.block
        if settled and length >= (_SHORT // 2 if tapered else BLOCK):
            return _Piece(start, start + length, True, False)
        left = end - start
        ahead = self.unsettled(later)
        cost = _PLANNING if self.record.plans is None else 1
        passes = _PASSES if self.options.pulls else 1
        if _spent[self.kind] + cost * min(ahead, left) * passes >= _PRICE:
            _spent[self.kind] = _PRICE
            return _Piece(start, start + min(self.piece, left), False, True)
        short = min(max(_SHORT, 2 * self.block), left)
        _spent[self.kind] += cost * short
        return _Piece(start, start + short, False, False)

    def unsettled(self, later: Any) -> int:
        """About how many steps will have gains of their own, from this change on."""
        if self.record.matrices.varies():
            return self.record.length
        return int(self.settling[later])

    def _cycle(self, carry: Filtered, start: int, end: int) -> Any:
        """The settled gains of the block at `start`, or None."""
        later = np.searchsorted(self.changes, start)
        age = start - self.changes[later - 1] if later else 0
        if min(self.changes[later], end) - start < 4 * self.block or age < self.block:
            return None
        block = self.segment(_Piece(start, start + self.block, False, False))
        return cycles.settled(self.options, sweeps.without_gains(carry), block, age)

    @functools.cached_property
    def _plans_on_device(self) -> Any:
        return self.record.plans and jax.device_put(self.record.plans.rows)

    def segment(self, piece: _Piece) -> Segment:
        start, end, _, compiled = piece

        def cut(array: np.ndarray, axis: int) -> np.ndarray:
            if compiled and end - start < self.piece:
                return array.take(np.minimum(np.arange(start, start + self.piece), end - 1), axis)
            return array[:, start:end] if axis else array[start:end]

        segment = self.record.cut(cut, np.bool_(start == 0), np.int32(end - start))
        segment = segment._replace(data=segment.data.astype(np.float64, copy=False))
        if compiled and segment.plans and len(segment.plans.rows.rows) > _SHORT:
            return segment._replace(plans=segment.plans._replace(rows=self._plans_on_device))
        return segment

    def run(self, function: Any, piece: _Piece, *operands: Any) -> Any:
        if not piece.compiled:
            return function(self.options, piece.frozen, *operands)
        return jax.tree.map(
            np.asarray, _jitted(function)(self.options._replace(unrolled=True), False, *operands)
        )

    def advance(self, function: Any, piece: _Piece, carry: Any, **more: Any) -> Any:
        carry = carry if piece.frozen else sweeps.without_gains(carry)
        return self.run(function, piece, carry, self.segment(piece)._replace(**more))

    def onward(self, stage: sweeps.Stage, carry: Any, start: int, end: int, keep: bool) -> Any:
        """The carry after these steps, whose results are written if they are to `keep`."""
        with _in_float64():
            while start < end:
                cycle = self._cycle(carry, start, end) if self.period > 1 else None
                settled = bool(cycle) if self.period > 1 else sweeps.settled(self.options, carry)
                piece = self.next(start, end, settled)
                in_place = keep and piece.frozen and not cycle
                into, start = (
                    self.outputs.places(piece.start, piece.end) if in_place else None,
                    piece.end,
                )
                carry, parts = self.advance(stage, piece, carry, cycle=cycle, into=into)
                if keep:
                    self.outputs.write(piece.start, piece.end, parts)
        return carry


def onward(options: Options, stage: sweeps.Stage, carry: Any, record: Segment) -> Any:
    """The last carry, and (x, d, innovation), each moved up by its delay."""
    sweep = _Sweep(options, record)
    unsettled = sweep.unsettled(0) if options.lag is None else 0
    carry = stretches.swept(functools.partial(sweep.onward, stage), carry, record.length, unsettled)
    return carry, sweep.outputs.arrays


def there_and_back(options: Options, state: Filtered, record: Segment) -> Any:
    """Forwards, and then backwards. What there was no room to keep is filtered again."""
    sweep, start, noted, room = _Sweep(options, record), 0, [], _KEPT
    while start < record.length:
        piece = sweep.next(start, record.length, state.settling.settled, tapered=True)
        after, passed = sweep.advance(forward.advance, piece, state)
        room -= sum(leaf.size for leaf in jax.tree.leaves(passed))
        noted.append((piece, state, passed if room > 0 else None))
        state, start = after, piece.end
    later = backward.begin(options, state, record)
    while noted:
        piece, before, passed = noted.pop()
        if piece.frozen and not later.settling.settled:
            piece, passed = piece._replace(frozen=False), None
        passed = passed or sweep.advance(forward.advance, piece, before)[1]
        later, parts = sweep.run(backward.retreat, piece, later, sweep.segment(piece), passed)
        sweep.outputs.write(piece.start, piece.end, parts)
    return state, later, sweep.outputs.arrays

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
from jaxuise.engine import backward, forward, sweeps
from jaxuise.engine.forward import Filtered
from jaxuise.engine.means import BLOCK
from jaxuise.engine.segments import Segment, footprint

_SHORT = 32  # steps in NumPy, before it is asked again whether the gains have settled
_PIECE = 1024  # steps in a compiled call, at most
_NUMBERS = 2**21  # that one segment may hold
_KEPT = 2**24  # numbers that a pass forward leaves for the pass back
_PRICE = 8000  # steps in NumPy that take as long as a compilation
_PLANNING = 6  # what a step counts for if it has to be planned too
_PASSES = 20  # and if it is part of an iteration, whose further passes are sure to come

_spent: collections.Counter[Any] = collections.Counter()  # steps in NumPy, by kind of problem


_libraries = functools.cache(ThreadpoolController)


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Float64 on the CPU, whatever is being traced around the call, and BLAS on one thread.

    NumPy and SciPy each bring their own threads, which on matrices this small only fight.
    """
    cpu = jax.local_devices(backend="cpu")[0]
    with (
        jax.enable_x64(True),
        jax.default_device(cpu),
        eval_context(),
        np.errstate(all="ignore"),
        _libraries().limit(limits=1, user_api="blas"),
    ):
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
        self.options, self.record, self.results = options, record, None
        self.changes = np.append(np.flatnonzero(~record.repeats), record.length)
        self.piece = int(np.clip(_NUMBERS // footprint(options, record), _SHORT, _PIECE))
        self.longest = max(_NUMBERS // footprint(options, record, frozen=True), 4 * BLOCK)
        shapes = tuple((M.ndim, *M.shape[-2:]) for M in record.matrices)
        self.kind = options, shapes, len(record.data), record.plans is None, record.observed is None, record.stretch is None

    def next(self, start: int, settled: bool, *, tapered: bool = False) -> _Piece:
        """`tapered` pieces shrink towards a change, where a pass back has yet to settle."""
        later = np.searchsorted(self.changes, start)
        steady = int(self.changes[later]) - start
        length = min(steady // 2 if tapered else steady, self.longest) // BLOCK * BLOCK
        if settled and length >= (_SHORT // 2 if tapered else BLOCK):
            return _Piece(start, start + length, True, False)
        left = self.record.length - start
        ahead = left if self.record.matrices.varies() else _SHORT * (len(self.changes) - later - 1)
        cost = _PLANNING if self.record.plans is None else 1
        passes = _PASSES if self.options.pulls else 1
        if _spent[self.kind] + cost * min(ahead, left) * passes >= _PRICE:
            _spent[self.kind] = _PRICE
            return _Piece(start, start + min(self.piece, left), False, True)
        _spent[self.kind] += cost * min(_SHORT, left)
        return _Piece(start, start + min(_SHORT, left), False, False)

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

    def advance(self, function: Any, piece: _Piece, carry: Any) -> Any:
        carry = carry if piece.frozen else sweeps.without_gains(carry)
        return self.run(function, piece, carry, self.segment(piece))

    def write(self, piece: _Piece, parts: Any) -> None:
        if self.results is None:
            self.results = jax.tree.map(self._blank, parts)
        for whole, part, late in zip(self.results, parts, sweeps.delays(self.options), strict=True):
            start, end = max(piece.start - late, 0), max(piece.end - late, 0)
            for old, new in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
                old[:, start:end] = new[:, start + late - piece.start : end + late - piece.start]

    def _blank(self, part: np.ndarray) -> np.ndarray:
        """Aligned, so that JAX can take it over without a copy."""
        shape = len(part), self.record.length, *part.shape[2:]
        dtype = part.dtype if self.options.pulls else self.options.precision
        memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
        return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def onward(options: Options, stage: sweeps.Stage, carry: Any, record: Segment) -> Any:
    """The last carry, and (x, d, innovation), each moved up by its delay."""
    sweep, start = _Sweep(options, record), 0
    while start < record.length:
        piece = sweep.next(start, sweeps.settled(options, carry))
        (carry, parts), start = sweep.advance(stage, piece, carry), piece.end
        sweep.write(piece, parts)
    return carry, sweep.results


def there_and_back(options: Options, state: Filtered, record: Segment) -> Any:
    """Forwards, and then backwards. What there was no room to keep is filtered again."""
    sweep, start, noted, room = _Sweep(options, record), 0, [], _KEPT
    while start < record.length:
        piece = sweep.next(start, state.settling.settled, tapered=True)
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
        sweep.write(piece, parts)
    return state, later, sweep.results

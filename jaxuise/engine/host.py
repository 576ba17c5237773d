"""A record in NumPy, in float64: a Python loop over segments of whatever length suits.

Most calls compile nothing. Their gains settle within some tens of steps, and the rest is a few
large matrix products. Where steps keep being taken one by one, the same functions are compiled,
for pieces of a fixed length, so that a record of another length compiles nothing new.
"""

import collections
import contextlib
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.core import eval_context
from threadpoolctl import ThreadpoolController

from jaxuise.core.arrays import broadcasting
from jaxuise.core.problem import Options
from jaxuise.engine import backward, forward, sweeps, threads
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
_OVERLAP = 1024  # steps in which a stretch is to forget its start
_SAME = 1e-12  # in standard deviations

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
        self.options, self.record, self.results = options, record, None
        self.changes = np.append(np.flatnonzero(~record.repeats), record.length)
        self.piece = int(np.clip(_NUMBERS // footprint(options, record), _SHORT, _PIECE))
        room = _NUMBERS * (16 if options.filters else 1)  # a filter writes its rows in place
        self.longest = max(room // footprint(options, record, frozen=True), 4 * BLOCK)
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
        length = min(steady // 2 if tapered else steady, self.longest) // BLOCK * BLOCK
        if settled and length >= (_SHORT // 2 if tapered else BLOCK):
            return _Piece(start, start + length, True, False)
        left = end - start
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

    def onward(
        self, stage: sweeps.Stage, carry: Any, start: int, end: int, *, keep: bool = True
    ) -> Any:
        """The carry after these steps, whose results are written if they are to `keep`."""
        while start < end:
            piece = self.next(start, end, sweeps.settled(self.options, carry))
            segment, start = self.segment(piece), piece.end
            if keep and piece.frozen and self.options.filters and self.results:
                x, d, innovation = self.results
                own, late = np.s_[:, piece.start : start], np.s_[:, piece.start - 1 : start - 1]
                segment = segment._replace(into=(innovation[own], x.value[own], d.value[late]))
            carry = carry if piece.frozen else sweeps.without_gains(carry)
            carry, parts = self.run(stage, piece, carry, segment)
            if keep:
                self.write(piece, parts)
        return carry

    def seams(self) -> list[int]:
        """Where to cut a long record whose gains do not settle, for a stretch on each core."""
        steps, overlap = self.record.length, min(self.piece, _OVERLAP)
        unsettled = steps if self.record.matrices.varies() else _SHORT * len(self.changes)
        count = min(threads.cores(), min(unsettled, steps) // max(_PRICE // 2, 4 * overlap))
        if count < 2 or self.options.lag is not None:
            return [0, steps]
        return np.linspace(0, steps, count + 1, dtype=int).tolist()

    def write(self, piece: _Piece, parts: Any) -> None:
        if self.results is None:
            self.results = jax.tree.map(self._blank, parts)
        copies = []
        for whole, part, late in zip(self.results, parts, sweeps.delays(self.options), strict=True):
            start, end = max(piece.start - late, 0), max(piece.end - late, 0)
            for old, new in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
                rows = new[:, start + late - piece.start : end + late - piece.start]
                if not np.may_share_memory(old, new):
                    copies.append((old[:, start:end], rows))
        large = sum(new.size for _, new in copies) > _NUMBERS // 8
        list((threads.mapped if large else map)(lambda both: np.copyto(*both), copies))

    def _blank(self, part: np.ndarray) -> np.ndarray:
        """Aligned, so that JAX can take it over without a copy."""
        shape = len(part), self.record.length, *part.shape[2:]
        dtype = part.dtype if self.options.pulls else self.options.precision
        memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
        return np.ndarray(shape, dtype, memory, -memory.ctypes.data % 64)


def onward(options: Options, stage: sweeps.Stage, carry: Any, record: Segment) -> Any:
    """The last carry, and (x, d, innovation), each moved up by its delay."""
    sweep = _Sweep(options, record)
    seams, overlap = sweep.seams(), min(sweep.piece, _OVERLAP)
    if len(seams) == 2:
        return sweep.onward(stage, carry, *seams), sweep.results
    # A stable filter forgets its start. So each core begins a little early, from a guess, and its
    # stretch stands if by the seam it has come to agree with the stretch before.
    carry = sweep.onward(stage, carry, 0, overlap)
    guess = carry._replace(settling=carry.settling._replace(settled=np.False_))
    stretches = list(itertools.pairwise([overlap, *seams[1:]]))

    def guessed(stretch: tuple[int, int]) -> tuple[Filtered, Filtered]:
        early = max(stretch[0] - overlap, overlap)
        with _in_float64():
            before = sweep.onward(stage, guess, early, stretch[0], keep=False)
            return before, sweep.onward(stage, before, *stretch)

    for stretch, (before, after) in zip(stretches, threads.mapped(guessed, stretches), strict=True):
        if before is guess or _agree(before, carry):
            gained = after.log_likelihood - before.log_likelihood
            carry = after._replace(log_likelihood=carry.log_likelihood + gained)
        else:
            carry = sweep.onward(stage, carry, *stretch)
    return carry, sweep.results


def _agree(first: Filtered, second: Filtered) -> bool:
    covariances = [each.spread @ each.spread.T for each in (first, second)]
    std = np.sqrt(covariances[0].diagonal())
    return bool(
        np.allclose(first.equations.M, second.equations.M, rtol=0, atol=_SAME)
        and (abs(covariances[0] - covariances[1]) <= _SAME * np.outer(std, std)).all()
        and (abs(first.mean - second.mean) <= _SAME * (std + abs(first.mean) / 100)).all()
    )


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
        sweep.write(piece, parts)
    return state, later, sweep.results

"""From the estimate without bounds to the most probable one within them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxuise.core import barrier, loops
from jaxuise.core.arrays import Numbers, constant, namespace, on_host
from jaxuise.core.barrier import Bound, Point, Sides
from jaxuise.core.linalg import pick, side_by_side
from jaxuise.core.precision import epsilon
from jaxuise.core.problem import Matrices, Options, Problem
from jaxuise.core.results import Pulls, Results, Signal

_MOST = 200  # passes; it usually takes about twenty
_ROUNDED = 1e-2  # standard deviations, which will do where rounding allows no better


class _Search(NamedTuple):
    point: Point
    share: Float[Numbers, ""]  # of Newton's step that was taken last
    moved: Float[Numbers, ""]  # how far that step would have gone
    passes: Int[Numbers, ""]

    @property
    def target(self) -> Float[Numbers, ""]:
        """Bold after a long step, and back to the centre after a short one."""
        xp, least = namespace(self), epsilon(self.share.dtype) ** 0.75
        return xp.maximum(self.point.gap * xp.clip((1 - self.share) ** 2, 0.02, 0.5), least)

    @property
    def converged(self) -> Bool[Numbers, ""]:
        tiny = epsilon(self.share.dtype)
        near = (self.moved < tiny**0.3) | ((self.passes > _MOST // 4) & (self.moved < _ROUNDED))
        return near & (self.point.gap < 4 * tiny**0.75)


class Task(NamedTuple):
    options: Options
    bounds: tuple[Bound, ...]
    problem: Problem
    sensors: Matrices  # from `barrier.with_sensors`
    free: Results  # without the bounds

    def solved(
        self, pulls_of: Callable[[Problem], Pulls], smoothed: Callable[[Problem], Results]
    ) -> tuple[Results, Bool[Numbers, ""]]:
        """The results, and whether they converged. The innovations stay those without bounds."""
        xp, (slack, unit) = namespace(self.problem), self._slack()
        if on_host(slack) and not (slack < 0).any():
            return self.free._replace(strain=np.zeros(1)), np.True_

        def step(task: Task, point: Point, target: Numbers) -> Point:
            pulls = pulls_of(task._reading(unit, *point.reading(target)))
            return point.stepped(target, pulls.pull[0, :, -len(self.bounds) :] * unit)

        fixed = self._replace(problem=constant(self.problem), sensors=constant(self.sensors))

        def advance(search: _Search) -> _Search:
            whole = step(fixed, search.point, search.target)
            point, share = search.point.towards(whole)
            moved = xp.where(xp.isfinite(slack), search.point.distance(whole), 0).max()
            return _Search(point, share, moved, search.passes + 1)

        def going(search: _Search) -> Bool[Numbers, ""]:
            return ~search.converged & (search.passes < _MOST) & xp.isfinite(search.share)

        far = 1 + xp.where(slack < 0, -slack, 0).max()
        start = Point(far + xp.where(slack > 0, slack, 0), far + xp.zeros_like(slack))
        search = loops.while_loop(going, advance, _Search(start, far / far / 2, far, xp.int32(0)))
        point = search.point
        if not on_host(slack):  # Newton's step from the solution has the solution's derivative

            def residual(moving: Point) -> Point:
                return jax.tree.map(lax.sub, moving, step(self, search.point, search.target))

            point = lax.custom_root(residual, point, lambda _, found: found, lambda _, each: each)
        confined = smoothed(self._reading(unit, *point.confinement()))
        x, d = map(self._within, (self.free.x, self.free.d), confined[:2], self._entries)
        t, multiplier = search.point
        cost = xp.where(xp.isfinite(slack), multiplier * (t - slack), 0).sum()
        strain = cost / (1 + (multiplier > t).sum(dtype=cost.dtype))
        return self.free._replace(x=x, d=d, strain=strain[None]), search.converged

    @property
    def _entries(self) -> tuple[tuple[int, ...], ...]:
        return tuple(range(self.options.layout.states)), self.options.layout.inputs

    def _signed(self, dtype: Any) -> Float[np.ndarray, "2 bounds"]:
        return np.array([(sign, sign * limit) for _, sign, limit in self.bounds], dtype).T

    def _slack(self) -> tuple[Sides, Sides]:
        """Without the bounds, NaN where it is undetermined, and the unit that it is in."""
        xp, dtype, (x, d) = namespace(self.free), self.problem.P0.dtype, constant(self.free[:2])
        assert x is not None and d is not None
        columns = tuple(sum(self._entries, ()).index(bound.entry) for bound in self.bounds)
        value, std = (
            pick(side_by_side(a, b)[0], columns, -1) for a, b in zip(x[:2], d[:2], strict=True)
        )
        sign, limit = self._signed(dtype)
        slack, known = sign * value - limit, xp.isfinite(std)
        # What is known exactly, or not at all, borrows its unit from the other steps.
        widest = xp.where(known, std, 0).max(0)
        usual = xp.where(known & (std > 0), std, widest)
        least = xp.exp(xp.log(usual).mean(0)) * epsilon(dtype) ** 0.25
        least = xp.maximum(least, xp.where(known, abs(value), 0) * epsilon(dtype) ** 0.75)
        unit = xp.maximum(xp.where(known, std, widest), xp.where(least > 0, least, 1)).astype(dtype)
        return slack / unit, unit

    def _reading(self, unit: Sides, value: Sides, variance: Sides) -> Problem:
        value = self._signed(unit.dtype)[1] + unit * value
        return barrier.with_readings(self.problem, self.sensors, value, variance * unit**2)

    def _within(self, free: Any, confined: Any, entries: tuple[int, ...]) -> Signal:
        """Rounding may not cross a bound, and what was undetermined stays so."""
        xp, dtype = namespace(confined), confined.value.dtype
        limits = np.array([[-np.inf], [np.inf]], dtype).repeat(len(entries), 1)
        for entry, sign, limit in self.bounds:
            if entry in entries:
                near = dtype.type(limit)
                inside = (
                    near
                    if sign * (float(near) - limit) >= 0
                    else np.nextafter(near, dtype.type(sign * np.inf))
                )
                limits[int(sign < 0), entries.index(entry)] = inside
        confined = confined._replace(value=xp.clip(confined.value, *limits))
        return jax.tree.map(lambda old, new: xp.where(xp.isfinite(old), new, old), free, confined)

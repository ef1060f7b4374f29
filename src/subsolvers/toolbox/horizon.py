"""Limits that are far beyond the lengths of a problem, such as 1e20 written for infinity.

A method takes its weights and tolerances from the limits, so a huge one would spoil them. Such a
limit is left out, which changes nothing while no iterate passes it. If one does, the horizon widens
and the solve begins again.
"""

from dataclasses import replace

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.sets.basic import Ball, Blocks, Box, Intervals, Set
from subsolvers.sets.product import Product, size_of
from subsolvers.splitting.stacked import Stacked
from subsolvers.subproblem import Subproblem

_FAR = 1e6  # A limit is beyond the horizon if x must move by so many typical lengths to reach it.


class Horizon:
    """Tells which limits are far from a starting point.

    Args:
        lengths: Distances by which x is bound to move, or 0 where there is none.

    Attributes:
        reach: The distance to the nearest limit that `widen` last took in, or 0.
    """

    def __init__(self, lengths: Array) -> None:
        self._radius = _FAR * (float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0)
        self._nearest, self.reach = np.inf, 0.0

    @property
    def hides_limits(self) -> bool:
        return self._nearest < np.inf

    def hides(self, rooms: Array) -> np.ndarray:
        """Tell which of these distances to a limit are beyond the horizon."""
        hidden = rooms > self._radius
        self._nearest = min(self._nearest, float(rooms.min(initial=np.inf, where=hidden)))
        return hidden

    def widen(self) -> None:
        """Take in the nearest of the hidden limits, and all those of its size."""
        self.reach, self._radius, self._nearest = self._nearest, _FAR * self._nearest, np.inf


class NearProblem:
    """A penalty problem without the limits beyond its horizon."""

    def __init__(self, whole: Stacked) -> None:
        self._whole, x = whole, whole.origin()
        self._rows = whole.problem.jacobian.matvec(x) + whole.problem.offset
        self._norms = np.sqrt(whole.scales[: whole.m])
        excess = np.abs(self._rows - whole.problem.sets.project(self._rows)) / self._norms
        pulls = np.abs(whole.linear) / np.where(whole.diagonal > 0, whole.diagonal, np.inf)
        self._horizon = Horizon(np.concatenate([np.abs(x), excess, pulls]))
        self._leave_out()

    def widen(self) -> None:
        self._horizon.widen()
        self._leave_out()

    def is_passed_by(self, x: Array) -> bool:
        """Tell whether x is beyond a limit that was left out."""
        if not self._horizon.hides_limits:
            return False
        whole, near = self._whole.problem, self.problem
        rows = whole.jacobian.matvec(x) + whole.offset
        return not (
            np.array_equal(whole.sets.project(rows), near.sets.project(rows), equal_nan=True)
            and np.array_equal(whole.domain.project(x), near.domain.project(x), equal_nan=True)
        )

    def _leave_out(self) -> None:
        whole, horizon = self._whole, self._horizon
        sets = self._near(whole.problem.sets, self._rows, self._norms)
        domain = self._near(whole.problem.domain, whole.origin(), np.ones(whole.n))
        self.problem: Subproblem = replace(
            whole.problem, sets=sets, domain=domain, reach=horizon.reach
        )
        same = not (horizon.hides_limits or horizon.reach)
        self.stacked = whole if same else Stacked(self.problem, whole.rho)

    def _near(self, blocks: Blocks, values: Array, norms: Array) -> Blocks:
        parts: list[Set] = []
        first = 0
        assert isinstance(blocks, Intervals | Product)
        for part in blocks.parts if isinstance(blocks, Product) else [blocks]:
            rows = slice(first, first := first + size_of(part))
            parts.append(self._near_part(part, values[rows], norms[rows]))
        return Product(parts).simplified()

    def _near_part(self, part: Set, values: Array, norms: Array) -> Set:
        hides = self._horizon.hides
        if isinstance(part, Intervals | Box):
            lower = np.where(hides((values - np.asarray(part.lower)) / norms), -np.inf, part.lower)
            upper = np.where(hides((np.asarray(part.upper) - values) / norms), np.inf, part.upper)
            return type(part)(lower, upper)
        if isinstance(part, Ball):
            room = part.radius - np.linalg.norm(values - np.asarray(part.center))
            if hides(room / norms).all():
                return Intervals(np.full(len(values), -np.inf), np.full(len(values), np.inf))
        return part

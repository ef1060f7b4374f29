"""What a factorisation would cost in time and memory, found before anything is allocated.

Time is counted in flops of the simplicial factor, of which a core does some 3e9 a second.
"""

import math
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

from subsolvers.compiled import clock
from subsolvers.linalg.matrices import Csr, LowRank
from subsolvers.linalg.ordering import Edges, Order
from subsolvers.linalg.packed import NO_ENTRIES

ALWAYS_DENSE = 60  # variables; up to here an ordering costs more than it could save
NEVER_DENSE = 5000  # variables; the dense factor would pass 200 MB
_DENSE_SPEEDUP = 12.0  # flops that LAPACK does in the time of one indexed flop
# The supernodal factor is this much faster in its products, but pays for each entry of L.
_PANEL_SPEEDUP, _PANEL_OVERHEAD = 20.0, 35.0
# For each entry of L: a value and three indices, or a value with the padding of its panel.
_SIMPLICIAL_BYTES, _PANEL_BYTES = 20.0, 10.0
_DENSE_BYTES = 16.0  # for each of n² entries, of the factor and of the low-rank part
_ALWAYS_FITS = 2e7  # bytes; below this the system is not asked
# Ordering a graph with more edges takes far longer than asking the system for its free memory.
_FEW_EDGES = 100_000
_MOST_ENTRIES = 3e9  # with their padding, they must be within reach of 32-bit indices
_SLOWEST_RATE = 2e9  # flops a second, which is taken for the speed of a core beside a deadline
_GRACE = 0.5  # seconds by which a factorisation may be foreseen to pass a deadline
_INSTANT = 0.05  # seconds below which a factorisation may begin even after a deadline
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


class Forecast(NamedTuple):
    """The cost of one factorisation. If it does not fit, the figures are lower bounds."""

    flops: float
    bytes: float
    fits: bool

    def allows(self, deadline: float) -> bool:
        """Tell whether the factor fits, and would be finished at about this time on the clock."""
        return self.fits and is_in_time(self.flops, deadline)


class OutOfTime(Exception):
    """A factorisation was not begun, since the deadline had passed or was too near."""


def is_in_time(flops: float, deadline: float) -> bool:
    """Tell whether work would begin before the deadline and end soon after it, or take no time."""
    seconds = flops / _SLOWEST_RATE
    return seconds <= _INSTANT or clock() <= deadline - max(seconds - _GRACE, 0.0)


class Plan(NamedTuple):
    """The forecast for the faster kind of factor, with the order if that kind is sparse."""

    forecast: Forecast
    sparse: tuple[Edges, Order] | None


def forecast(hessian: LowRank | Csr, jacobian: Csr, budget: float = math.inf) -> Forecast:
    """Foresee the cost of factoring [H Aᵀ; A −I], in a time nearly linear in its entries.

    It may stop early, and say that the factor does not fit, once the flops pass `budget`.
    """
    return plan(hessian if isinstance(hessian, Csr) else NO_ENTRIES, jacobian, budget).forecast


def may_factor(hessian: LowRank | Csr, jacobian: Csr, budget: float) -> bool:
    """Tell whether [H Aᵀ; A −I] can be factored in memory and in `budget` flops."""
    cost = forecast(hessian, jacobian, budget)
    return cost.fits and cost.flops <= budget


def plan(hessian: Csr, jacobian: Csr, budget: float = math.inf) -> Plan:
    """Choose between a dense and a sparse factor."""
    n = jacobian.columns
    products = dense_flops(jacobian)
    dense = partial(dense_forecast, n, products)  # This waits, as it may ask for the free memory.
    full = 4 * max(len(hessian.data), len(jacobian.data)) > n * n
    if n <= ALWAYS_DENSE or (full and dense().fits):
        return Plan(dense(), None)
    edges = Edges.of(hessian, jacobian)
    order = _order(edges, _PANEL_BYTES, min(_MOST_ENTRIES, budget))
    flops, blocked = sparse_flops(order.entries, order.flops)
    if products / _DENSE_SPEEDUP <= flops and dense().fits:
        return Plan(dense(), None)
    size = order.entries * (_PANEL_BYTES if blocked else _SIMPLICIAL_BYTES)
    return Plan(Forecast(flops, size, len(order.position) > 0 and _fits(size)), (edges, order))


def dense_forecast(order: int, flops: float) -> Forecast:
    """Return the cost of a dense factor for which LAPACK does so many flops."""
    size = _DENSE_BYTES * order**2
    fits = order <= ALWAYS_DENSE or (order <= NEVER_DENSE and _fits(size))
    return Forecast(flops / _DENSE_SPEEDUP, size, fits)


def unsymmetric_forecast(edges: Edges, budget: float) -> Forecast:
    """Return the cost of two triangular factors, each with this graph's Cholesky pattern."""
    order = _order(edges, 2 * _SIMPLICIAL_BYTES, budget)
    return Forecast(2 * order.flops, 2 * _SIMPLICIAL_BYTES * order.entries, len(order.position) > 0)


def _order(edges: Edges, entry_bytes: float, most_entries: float) -> Order:
    """Give up beyond `most_entries`, or once the factor would not fit.

    A graph with few edges is first ordered within the memory that needs no asking.
    """
    if len(edges.rows) < _FEW_EDGES:
        order = Order.by_degree(edges, min(_ALWAYS_FITS / entry_bytes, most_entries))
        if len(order.position) or order.entries > most_entries:
            return order
    return Order.by_degree(edges, min(free_memory() / entry_bytes, most_entries))


def _fits(size: float) -> bool:
    return size < _ALWAYS_FITS or size <= free_memory()


def dense_flops(jacobian: Csr) -> float:
    """Count the flops of forming AᵀWA and of its Cholesky factor."""
    return jacobian.columns**3 / 3 + len(jacobian.data) ** 2 / max(1, jacobian.shape[0])


def sparse_flops(entries: float, flops: float) -> tuple[float, bool]:
    """Return the cost of the faster sparse factor, and whether that is the supernodal one."""
    by_panels = flops / _PANEL_SPEEDUP + _PANEL_OVERHEAD * entries
    return min(flops, by_panels), by_panels < flops


def free_memory() -> float:
    """Return the bytes that this process may still take, within any limit set for it."""
    import psutil

    process = psutil.Process()
    used, rooms = process.memory_info(), [psutil.virtual_memory().available]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # There is no such file, or it says "max".
            rooms.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) > 0:
        rooms.append(limit - used.vms)
    return float(min(rooms))

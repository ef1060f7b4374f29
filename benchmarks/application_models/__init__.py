"""Fifteen application models in CasADi, written from their public mathematics."""

from collections.abc import Callable
from typing import NamedTuple

from application_models import control, others, power
from application_models.builder import Model


class Entry(NamedTuple):
    """How to build a model, the lowest objective seen, and the relative miss that still counts."""

    build: Callable[[], Model]
    best: float
    slack: float = 1e-4


# Where a model has many local minima, any that is within this share of the lowest counts.
_ANY_GOOD_MINIMUM = 0.05

MODELS = {
    "opf30": Entry(lambda: power.from_pypower("case30"), 576.8923),
    "opf118": Entry(lambda: power.from_pypower("case118"), 129660.69),
    "opf300": Entry(lambda: power.from_pypower("case300"), 719725.08),
    "opf1354": Entry(lambda: power.from_pglib("case1354_pegase"), 1258844.0),
    "goddard": Entry(control.goddard, -1.012837),
    "racecar": Entry(control.racecar, 1.904634),
    "laptime": Entry(control.laptime, 38.60603),
    "glider": Entry(control.glider, -1248.94),
    "gibbs": Entry(others.gibbs, -251.43849),
    "mpcc": Entry(others.mpcc, 12.302, _ANY_GOOD_MINIMUM),
    "packing": Entry(others.packing, -0.050832, _ANY_GOOD_MINIMUM),
    "portfolio": Entry(others.portfolio, -0.117704),
    "mpc": Entry(control.mpc, 4755.836),
    "pde2d": Entry(lambda: others.heating(158, 2), 0.0238336),
    "pde3d": Entry(lambda: others.heating(20, 3), 0.01488994),
}

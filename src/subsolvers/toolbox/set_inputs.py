"""Checks and conversions of the user's sets."""

from typing import Any

import numpy as np

from subsolvers.sets.basic import (
    Ball,
    Blocks,
    Box,
    Intervals,
    Orthant,
    Point,
    Projection,
    SecondOrderCone,
    Set,
)
from subsolvers.sets.product import Product
from subsolvers.toolbox import inputs

_KINDS = "Intervals, Point, Orthant, Box, Ball, SecondOrderCone or Projection"


def product(name: str, value: Any, size: int) -> Blocks:
    """Convert one set or a list of sets, which must cover `size` rows in order."""
    if isinstance(value, list | tuple):
        parts = [_checked(f"{name}[{i}]", part, None) for i, part in enumerate(value)]
    else:
        parts = [_checked(name, value, size)]
    whole = Product(parts or [Intervals(np.zeros(0), np.zeros(0))])
    if whole.size != size:
        raise ValueError(f"{name} must have {size} entries in all, but has {whole.size}")
    return whole.simplified()


def domain(name: str, value: Any, size: int) -> Blocks:
    """Convert the set that x must stay in; None is the whole space."""
    if value is None:
        return Intervals(np.full(size, -np.inf), np.full(size, np.inf))
    if isinstance(value, Box):  # no distance is measured from a domain, so it is its intervals
        return Intervals(*inputs.limits(f"{name}.", value.lower, value.upper, size))
    return product(name, value, size)


def _checked(name: str, part: Any, size: int | None) -> Set:
    """Return the part with its data as arrays. Where `size` is known, scalars fill it."""
    if isinstance(part, Intervals):
        return Intervals(*inputs.limits(f"{name}.", part.lower, part.upper, size))
    if isinstance(part, Box):
        lower, upper = inputs.limits(f"{name}.", part.lower, part.upper, size)
        inputs.count(f"the size of {name}", len(lower))
        return Box(lower, upper)
    if isinstance(part, Point):
        value = inputs.vector(f"{name}.value", part.value, size)
        inputs.count(f"the size of {name}", len(value))
        return Point(value)
    if isinstance(part, Ball):
        center = inputs.vector(f"{name}.center", part.center, size)
        inputs.count(f"the size of {name}", len(center))
        return Ball(center, inputs.nonnegative(f"{name}.radius", part.radius))
    if isinstance(part, Orthant | SecondOrderCone):
        return type(part)(inputs.count(f"{name}.size", part.size))
    if isinstance(part, Projection):
        if not callable(part.project):
            raise TypeError(f"{name}.project must be a function, but is {part.project!r}")
        return Projection(inputs.count(f"{name}.size", part.size), part.project)
    raise TypeError(f"{name} must be {_KINDS}, but is {type(part).__name__}")

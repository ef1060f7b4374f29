"""Starts such as 1e-10, which users write where they mean zero but must not divide by it."""

from dataclasses import replace

import numpy as np

from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.point import Point, evaluate
from psqp.sqp.magnitudes import EPSILON
from subsolvers.linalg.matrices import Array, Csr

# Values stand for zero if they are below this, and change each function by less than this share.
_TINY = 1e-6
# A function is straight if it departs from its tangent by less than this share of its change.
_STRAIGHT = 0.01
# The share of a function's size that rounding may account for.
_ROUNDING = 100 * EPSILON
# A derivative contains a tiny value as a factor if doubling that changes it by this share.
_PROPORTIONAL = 0.1
# A function is homogeneous in the tiny values if it follows a power of them to within this share.
_HOMOGENEOUS = 1e-4


def at_zero(evaluator: Evaluator, point: Point) -> Point:
    """Return the point as it would be if its tiny values were zero, provided that none matters.

    The units would otherwise be far too small for those variables, and far too large for any that
    they multiply. The functions may be undefined at zero, so the values are doubled instead.
    """
    inside = (evaluator.xl <= 2 * point.x) & (2 * point.x <= evaluator.xu)
    tiny = (np.abs(point.x) < _TINY) & (point.x != 0.0) & inside
    if not tiny.any() or type(jacobian := point.jacobian) is not Csr:
        return point
    other = evaluate(evaluator, point.x * (1 + tiny))
    if other is None or len(other.entries.data) != len(jacobian.data):
        return point
    if _matters(evaluator, point, other):
        return point
    x = point.x * ~tiny
    return replace(
        point,
        x=x,
        centred=x if point.centred is point.x else point.centred * ~tiny,
        gradient=steady(point.gradient, other.gradient),
        jacobian=jacobian.with_data(steady(jacobian.data, other.entries.data)),
    )


def _matters(evaluator: Evaluator, point: Point, other: Point) -> bool:
    """Tell whether some function changes noticeably between the points, or bends there.

    A large constant can dwarf the change, but a bend shows that the values are of their true size.
    A homogeneous function, such as a balance of flows, looks the same at any size and cannot tell.
    """
    lower, upper = evaluator.cl, evaluator.cu
    limits = np.where(np.abs(point.c - lower) < np.abs(point.c - upper), lower, upper)
    values = np.append(point.f, point.c - np.where(np.isfinite(limits), limits, 0.0))
    terms = np.abs(point.c) + point.magnitudes.matvec(np.abs(point.x))
    sizes = np.abs(values) + np.append(0.0, terms)
    changes = np.append(other.f - point.f, other.c - point.c)
    # Differences over a share of a tiny value may be mere rounding, so a parabola gives the slope.
    f, c = evaluator.values((point.x + other.x) / 2)
    linear = 4 * np.append(f - point.f, c - point.c) - changes
    bends = np.abs(changes - linear) > _STRAIGHT * np.abs(linear) + _ROUNDING * sizes
    misfits = [np.abs(linear - k * values) + np.abs(changes - (2**k - 1) * values) for k in (1, 2)]
    homogeneous = np.minimum(*misfits) <= _HOMOGENEOUS * sizes
    return bool(((bends | (np.abs(changes) > _TINY * sizes)) & ~homogeneous).any())


def steady(slopes: Array, doubled: Array) -> Array:
    """Return the slopes, with zero for those that have changed with the tiny values."""
    return np.asarray(slopes * (np.abs(doubled - slopes) < _PROPORTIONAL * np.abs(slopes)))

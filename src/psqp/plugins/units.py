"""From the result of a scaled problem to one in the model's own units."""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from psqp.result import Result
from subsolvers.linalg.matrices import Array


class Scaling(NamedTuple):
    """The solver saw slope·value + offset. Entries are for x, then the rows, and last for f."""

    slopes: Array
    offsets: Array


def unscale(result: Result, scaling: Scaling) -> None:
    """Convert the point, its multipliers, the limits and the conflict.

    The measures of the stopping test stay those of the scaled problem.
    """
    if (scaling.slopes == 1.0).all() and not scaling.offsets.any():
        return
    scaled, n = result.statement, len(result.x)
    slopes, offsets = scaling.slopes[:-1], scaling.offsets[:-1]
    weight, shift = float(scaling.slopes[-1]), float(scaling.offsets[-1])
    values = (np.append(result.x, result.constr) - offsets) / slopes
    limits = np.sort((scaled.limits - offsets) / slopes, axis=0) + 0.0
    own = scaled._replace(limits=limits, maximize=scaled.maximize != (weight < 0))
    multipliers = (
        np.append(result.bound_multipliers, result.multipliers) * slopes / abs(weight) + 0.0
    )
    result.update(
        x=values[:n],
        constr=values[n:],
        fun=(result.fun - shift) / weight,
        jac=result.jac * slopes[:n] / weight,
        bound_multipliers=multipliers[:n],
        multipliers=multipliers[n:],
        history=[row._replace(fun=(row.fun - shift) / weight) for row in result.history],
        statement=own,
        memory=None,
        slopes=result.get("slopes") and result.slopes.in_units(slopes),
    )
    if result.get("conflict"):
        sides = product(range(len(values)), (-1.0, 1.0))
        places = {scaled.limit(k, side): (k, side) for k, side in sides}
        conflict, phrases = [], {}
        for text, distance in result.conflict:
            k, side = places[text]
            conflict.append((own.limit(k, side * slopes[k]), float(distance / abs(slopes[k]))))
            phrases[_phrase(text, distance)] = _phrase(*conflict[-1])
        pattern = "|".join(map(re.escape, sorted(phrases, key=len, reverse=True)))
        message = re.sub(pattern, lambda match: phrases[match[0]], result.message)
        result.update(conflict=conflict, message=message)


def _phrase(limit: str, distance: float) -> str:
    """Return the words in which a result's message gives one entry of its conflict."""
    return f"{limit} by {distance:.3g}"

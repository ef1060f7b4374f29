"""Newton's steps from the solver's solution to the exact one.

The solver's tolerance leaves x good enough for f. It may leave a trace value wrong by decades, and
cannot tell a limit that just holds from one that just does not. Derivatives depend on both.
"""

from dataclasses import replace

import numpy as np

from psqp.analysis.rates import FIRST_STEP, SURE
from psqp.analysis.sampling import stacked
from psqp.analysis.solution import Solution
from subsolvers.linalg.matrices import Array, Mask

# The error of a step as a share of the step, and of the multipliers that it leaves as one of their
# terms. The second number is their mere rounding, as a share of them all.
_STEP_ERROR, _ROUNDING = 1e-9, 1e-13
# Newton's method has converged once a step is this share of the one before.
_CONVERGED, _MOST_STEPS = 1e-4, 25
# A differenced Hessian serves within this share of its steps, and the second of the multipliers.
_SAME_PLACE, _SAME_FORCE = 0.01, 1e-5
# A variable that is pushed back from a bound moves to this share of its distance from it.
_APPROACH = 0.03
# The shares of a size by which a variable is moved off a steep bound.
_INWARDS = np.logspace(-4, -16, 25)


def refined(first: Solution) -> list[Solution]:
    """Return the limit of the steps, or their last two points if x does not settle.

    If not even the active limits settle, return none.
    """
    n, x = len(first.sizes), off_steep_bounds(first)
    if not (stays := x == first.point.x).all():
        w = np.append(first.w[:n] * stays, first.w[n:])
        first = Solution.at(first.problem, x, w, first.sizes)
    now, measured, last = first, first, np.zeros(n)
    tried: set[bytes] = set()
    for _ in range(_MOST_STEPS):
        before, held = now, _held(now)
        if (new := _step(now, held)) is None:
            return [now]
        now, move = new, np.abs(new.point.x - before.point.x)
        drift = np.abs(now.point.x - measured.point.x) - now.blur
        pull = np.abs(now.w - measured.w)[n:] @ abs(now.J) - SURE * now.noise[:n]
        if (drift > _SAME_PLACE * now.hessian.steps).any() or (
            pull > _SAME_FORCE * now.terms
        ).any():
            now = measured = now.measured_again(now.w)
        # Dependent limits may pass a vanishing multiplier round for ever.
        tried.add(held.tobytes())
        settled = (
            _held(now).tobytes() in tried and not ((_held(now) != held) & ~now.limits.weak).any()
        )
        settled = settled and now.is_plausible(now.w * now.limits.active)
        if settled and (move <= now.blur + _CONVERGED * last).all():
            return [now]
        last = move
    return [before, now] if settled else []


def _held(at: Solution) -> Mask:
    """Return the limits that hold, but for those that x pulls away from."""
    pulled = replace(at, w=-at.w).limits.active
    return at.limits.active | (at.limits.weak & ~pulled)


def _step(at: Solution, held: Mask) -> Solution | None:
    """Take Newton's step with these limits as equations."""
    evaluator, n, x, upper = at.evaluator, len(at.sizes), at.point.x, at.limits.upper
    ends, y = np.where(upper, evaluator.limits[1], evaluator.limits[0]), (at.w * held)[n:]
    point = at.point_at(np.where(held[:n], ends[:n], x))
    # A slope such as that of x·log x turns round just before the bound.
    slope = np.full(n, np.nan) if point is None else stacked(point, y)[:n]
    outwards = np.where(upper[:n], slope, -slope) <= np.abs(at.w[:n]) + SURE * at.noise[:n]
    if (back := at.limits.active[:n] & (x != ends[:n]) & ~outwards).any():
        return _moved(at, np.where(back, ends[:n] + _APPROACH * (x - ends[:n]), x), y, at.blur)
    if point is None or (kkt := at.kkt(held)) is None:
        return None
    unknowns = np.append(~held[:n], held[n:])
    residuals = np.append(slope, point.c - np.where(held, ends, 0.0)[n:])
    step, blur, rounding = np.zeros((3, len(held)))
    found = kkt.determined(kkt.solve(-residuals[unknowns, None]))
    step[unknowns] = found[:, 0]
    blur[unknowns] = kkt.blur(at.noise[:-1][unknowns]) + _STEP_ERROR * kkt.magnitudes(found)
    y = y + step[n:]
    rounding[unknowns] = _ROUNDING * kkt.magnitudes(np.append(step[:n], y)[unknowns, None])
    y[np.abs(y) <= rounding[n:]] = 0.0
    target, blur = point.x + step[:n], blur[:n] + np.spacing(np.abs(x))
    inside = target.clip(evaluator.xl, evaluator.xu)
    short = np.where(inside == target, target, inside + _APPROACH * (x - inside))
    return _moved(at, inside, y, blur) or _moved(at, short, y, blur)


def _moved(at: Solution, x: Array, y: Array, blur: Array) -> Solution | None:
    """The bounds' multipliers are what the rows' leave of the gradient."""
    if (point := at.point_at(x)) is None:
        return None
    w = np.append(-stacked(point, y)[: len(x)], y)
    return replace(at, point=point, w=w, blur=blur, force_error=_STEP_ERROR)


def off_steep_bounds(at: Solution) -> Array:
    """Return x, with each variable moved whose minimum is nearer a bound than differences see.

    That is only possible where the slope changes very fast, as that of x·log x does at zero.
    """
    evaluator, x, n, (active, upper, _) = at.evaluator, at.point.x, len(at.sizes), at.limits
    H, _, steps = at.hessian
    steep = ~np.isfinite(H.diagonal()) | (SURE * steps < FIRST_STEP * at.sizes)
    steep &= active[:n] & evaluator.free & evaluator.uses_differences
    weights, best = np.append(at.w[n:], 1.0), x.copy()
    floor = weights @ np.append(at.point.c, at.point.f) - SURE * np.abs(weights) @ at.noise[n:]
    rooms = np.minimum(at.sizes, evaluator.xu - evaluator.xl) * np.where(upper[:n], -1.0, 1.0)
    for j in np.flatnonzero(steep):
        lowest, trial = floor, x.copy()
        for share in _INWARDS:
            trial[j] = x[j] + share * rooms[j]
            f, c = evaluator.values(trial.copy())
            if (value := weights @ np.append(c, f)) < lowest:
                best[j], lowest = trial[j], value
    return best

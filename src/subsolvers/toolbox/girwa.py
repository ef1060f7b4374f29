"""GIRWA, the re-weighting method for sums of proximable functions (Wang's thesis, chapter 5)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.momentum import Momentum
from subsolvers.toolbox import inputs
from subsolvers.toolbox.functions import Checked, Function
from subsolvers.toolbox.result import Progress, Result
from subsolvers.toolbox.rounds import Rounds

_REDUCTION = 0.9  # the η of the thesis's algorithms, which it leaves open


def girwa(
    functions: Sequence[Function],
    x0: ArrayLike,
    *,
    accelerated: bool = True,
    smoothing: float | None = None,
    relaxation: float | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    time_limit: float | None = None,
) -> Result:
    """Minimise Σ f_i(x), where each f_i has a `prox`.

    An iteration takes p_i = prox(x + s_i, λ_i) and moves x to the mean of the p_i − s_i with the
    weights 1/λ_i, which lowers the sum of the Moreau envelopes. By default λ adapts, and whenever x
    settles the shifts s_i centre the envelopes on the subgradients found, so the sum itself is
    minimised. The method stops when the p_i agree and their subgradients cancel, relative to `tol`.

    Args:
        accelerated: Use Nesterov's extrapolation.
        smoothing: Keep every λ_i at this value and s = 0, and minimise the sum of the envelopes
            (5.1.2), which is then the objective reported.
        relaxation: Run Algorithm 1 or 2 of the thesis from this ε⁰: λ_i = ‖x − p_i‖ + ε_i, s = 0.
            That reaches a minimiser only if the subgradients there have norms of at most 1.

    Returns:
        A result whose `multipliers` has a row for each f_i: its subgradient at p_i.
    """
    progress = Progress(tol, max_iterations, time_limit)
    if not isinstance(functions, list | tuple) or not functions:
        raise TypeError(f"functions must be a non-empty list of Function, but is {functions!r}")
    terms = [Checked(f"functions[{i}]", term, "prox") for i, term in enumerate(functions)]
    given = inputs.optional("smoothing", smoothing), inputs.optional("relaxation", relaxation)
    if all(given):
        raise ValueError("smoothing and relaxation choose different methods, but both are given")
    x = base = inputs.vector("x0", x0)
    steps = np.full(len(terms), given[0] or given[1] or 1.0)
    relaxations, centre = steps.copy(), np.zeros((len(terms), len(x)))
    momentum, rounds, norm = Momentum(), Rounds(), np.linalg.norm
    while True:
        shifted = base + steps[:, None] * centre
        points = np.array([f.prox(*at) for f, *at in zip(terms, shifted, steps, strict=True)])
        slopes = (shifted - points) / steps[:, None]
        total = slopes.sum(axis=0)
        new = base - total / (1 / steps).sum()

        # A prox with a tiny λ returns its argument, which must not pass for a zero subgradient.
        hidden = np.finfo(float).eps * norm(base) / steps.min()
        imbalance = rounds.relative_force(norm(total) + hidden, norm(slopes))
        disagreement = rounds.relative_length(norm(points - new, axis=1).max(), norm(new))
        if smoothing:
            objective = _sum(terms, points) + 0.5 * smoothing * norm(slopes) ** 2
        elif (objective := _sum(terms, [new] * len(terms))) == np.inf:
            objective = _sum(terms, points)  # the mean is just outside the domain of some term
        error = imbalance if smoothing else max(imbalance, disagreement)
        status = progress.record(objective, error, None, float(steps.min()))
        if status is not None:
            return progress.result(status, base if smoothing else new, multipliers=slopes)

        if relaxation:
            relaxations[norm(new - x) < steps] *= _REDUCTION
            steps = np.maximum(norm(new - points, axis=1) + relaxations, np.finfo(float).tiny)
        elif total @ (new - x) > 0:
            momentum.restart()
        balanced = slopes - total / len(terms)
        if not any(given) and rounds.settled(norm(total), norm(balanced - centre)):
            centre = balanced
            steps[:] = 1 / rounds.balance(1 / steps[0], new, centre / np.sqrt(len(terms)))
            momentum.restart()
        base, x = new + (momentum.next() if accelerated else 0.0) * (new - x), new


def _sum(terms: list[Checked], points: Sequence[Array] | Array) -> float:
    return sum(term.value(point) for term, point in zip(terms, points, strict=True))

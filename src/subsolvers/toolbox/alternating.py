"""Alternating minimisation over two blocks, and the composite model (Beck 2015, sections 3, 5)."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from subsolvers.linalg.matrices import Array
from subsolvers.toolbox import inputs
from subsolvers.toolbox.functions import Checked, Function
from subsolvers.toolbox.proximal_gradient import ProximalGradient
from subsolvers.toolbox.result import Progress, Result, ratio
from subsolvers.toolbox.rounds import Rounds

_INNER_REDUCTION = 1e-2


def alternate(
    best_y: Callable[[Array, Array], Array], best_z: Callable[[Array], Array], y: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield y_{k+1} = best_y(y_k, z_k), z_k and z_{k+1} = best_z(y_{k+1}), for k = 0, 1, …"""
    z = best_z(y)
    while True:
        y = best_y(y, z)
        old_z, z = z, best_z(y)
        yield y, old_z, z


def alternating_minimization(
    objective: Callable[[Array, Array], float],
    minimize_y: Callable[[Array], ArrayLike],
    minimize_z: Callable[[Array], ArrayLike],
    y0: ArrayLike,
    *,
    tol: float = 1e-8,
    max_iterations: int = 100_000,
    time_limit: float | None = None,
) -> Result:
    """Minimise objective(y, z) = f(y, z) + g₁(y) + g₂(z), with f smooth, by turns in y and z.

    `minimize_y(z)` and `minimize_z(y)` return the minimiser over one block. The method stops when
    the distance still to go, extrapolated from the last two steps, is `tol` times the size of
    (y, z). The result's `x` is y.
    """
    progress = Progress(tol, max_iterations, time_limit)
    parts = {"objective": objective, "minimize_y": minimize_y, "minimize_z": minimize_z}
    for name, part in parts.items():
        if not callable(part):
            raise TypeError(f"{name} must be a function, but is {type(part).__name__}")
    old_y, old_step, rounds = inputs.vector("y0", y0), 0.0, Rounds()
    iterates = alternate(
        lambda y, z: inputs.vector("the result of minimize_y", minimize_y(z.copy()), len(y)),
        lambda y: inputs.vector("the result of minimize_z", minimize_z(y.copy())),
        old_y,
    )
    while True:
        y, old_z, z = next(iterates)
        step = float(np.linalg.norm(np.append(y - old_y, z - old_z)))
        # Steps that shrink by a factor q have step/(1 − q) still to go.
        remaining = step / max(1.0 - ratio(step, old_step), 1e-6)
        error = rounds.relative_length(step, np.linalg.norm(np.append(y, z))) * ratio(
            remaining, step
        )
        status = progress.record(objective(y.copy(), z.copy()), error)
        if status is not None:
            return progress.result(status, y, z=z)
        old_y, old_step = y, step


def solve_composite(
    q: Function,
    r: Function,
    A: Any,
    *,
    x0: ArrayLike | None = None,
    penalty: float | None = None,
    tol: float = 1e-6,
    max_iterations: int = 100_000,
    time_limit: float | None = None,
) -> Result:
    """Minimise q(x) + r(Ax), where q and r have a `prox` and A is (m, n).

    The method alternates between x and z on q(x) + r(z) + ρ/2·‖Ax + s − z‖². By default ρ adapts,
    and whenever the two settle the shift s centres the penalty on the multipliers, so z meets Ax.

    Args:
        penalty: Keep ρ at this value and s = 0, as Beck does, and report that penalised objective.
            If r is Lipschitz with constant L, its minimum is at most L²/(2ρ) below the true one.
    """
    progress = Progress(tol, max_iterations, time_limit)
    first, second = Checked("q", q, "prox"), Checked("r", r, "prox")
    matrix = inputs.with_transpose("A", A)
    m, n = matrix.shape
    rho = inputs.optional("penalty", penalty) or 1.0
    centre, inner, rounds, norm = np.zeros(m), ProximalGradient(), Rounds(), np.linalg.norm

    def best_x(x: Array, z: Array) -> Array:
        def gradient(x: Array) -> Array:
            return matrix.rmatvec(centre + rho * (matrix.matvec(x) - z))

        return inner.minimize(gradient, first.prox, x, _INNER_REDUCTION)

    def best_z(x: Array) -> Array:
        return second.prox(matrix.matvec(x) + centre / rho, 1 / rho)

    iterates = alternate(best_x, best_z, inputs.vector("x0", 0.0 if x0 is None else x0, n))
    probe = np.random.default_rng(0).standard_normal(m)
    gain = ratio(norm(matrix.rmatvec(probe)), norm(probe))  # typical ‖Aᵀu‖/‖u‖
    while True:
        x, old_z, z = next(iterates)
        image = matrix.matvec(x)
        multipliers = centre + rho * (image - z)
        slope = rho * norm(matrix.rmatvec(z - old_z)) + inner.error
        hidden = np.finfo(float).eps * rho * gain * norm(z)  # what rounding hides of the slope
        error = rounds.relative_force(slope + hidden, gain * norm(multipliers))
        if penalty:
            objective = first.value(x) + second.value(z) + rho / 2 * norm(image - z) ** 2
        else:
            error = max(error, rounds.relative_length(norm(image - z), max(norm(image), norm(z))))
            outer = second.value(image)
            objective = first.value(x) + (outer if outer < np.inf else second.value(z))
        progress.inner_iterations = inner.steps
        status = progress.record(objective, error, None, rho)
        if status is not None:
            return progress.result(status, x, z=z, multipliers=multipliers)
        if not penalty and rounds.settled(slope, gain * norm(multipliers - centre)):
            centre, rho = multipliers, rounds.balance(rho, z, multipliers)
            iterates = alternate(best_x, best_z, x)

"""The inner solver of the splitting methods: accelerated proximal gradient steps."""

from collections.abc import Callable

import numpy as np

from subsolvers.linalg.matrices import Array
from subsolvers.splitting.momentum import Momentum

_MAX_STEPS = 2000
_ROUNDING = 16 * np.finfo(float).eps


class ProximalGradient:
    """Minimises a smooth plus a proximable function, and remembers the step length between calls.

    Attributes:
        steps: Those taken so far.
        error: The norm of a subgradient of the sum at the last result.
    """

    def __init__(self) -> None:
        self._lipschitz = 0.0
        self.steps = 0
        self.error = 0.0

    def minimize(
        self,
        gradient: Callable[[Array], Array],
        prox: Callable[[Array, float], Array],
        x: Array,
        reduction: float,
        tolerance: Callable[[Array], float] = lambda x: np.inf,
    ) -> Array:
        """Go from x until the subgradient has fallen by `reduction` and is within tolerance(x)."""
        momentum, base, slope, target = Momentum(), x, gradient(x), None
        self._lipschitz = 0.7 * (self._lipschitz or _curvature(gradient, x, slope))
        for _ in range(_MAX_STEPS):
            new, new_slope = self._step(gradient, prox, base, slope)
            pull = self._lipschitz * (base - new)
            self.error = float(np.linalg.norm(new_slope - slope + pull))
            target = reduction * float(np.linalg.norm(pull)) if target is None else target
            noise = _ROUNDING * self._lipschitz * np.linalg.norm(new)
            if self.error <= max(min(target, tolerance(new)), noise):
                break
            if pull @ (new - x) > 0:
                momentum.restart()
            share = momentum.next()
            base, x = new + share * (new - x), new
            slope = gradient(base) if share else new_slope
        return new

    def _step(
        self,
        gradient: Callable[[Array], Array],
        prox: Callable[[Array, float], Array],
        base: Array,
        slope: Array,
    ) -> tuple[Array, Array]:
        """Take a step, shortened until the curvature along it is within the Lipschitz estimate."""
        self.steps += 1
        while True:
            new = prox(base - slope / self._lipschitz, 1 / self._lipschitz)
            new_slope, step = gradient(new), new - base
            length = float(step @ step)
            curvature = float((new_slope - slope) @ step) / length if length else 0.0
            if curvature <= self._lipschitz or length <= _ROUNDING**2 * (new @ new):
                return new, new_slope
            self._lipschitz = max(1.5 * self._lipschitz, curvature)


def _curvature(gradient: Callable[[Array], Array], x: Array, slope: Array) -> float:
    """Guess the Lipschitz constant from one short move, with positive entries to stay interior."""
    move = 1e-4 * (np.abs(x).max() or 1.0) * np.random.default_rng(0).random(len(x))
    return float(np.linalg.norm(gradient(x + move) - slope) / np.linalg.norm(move)) or 1.0

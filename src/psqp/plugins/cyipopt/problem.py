"""`Problem`, with the methods of cyipopt's class."""

import numbers
from dataclasses import dataclass, field, replace
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

import psqp
from psqp.adapters.cyipopt import problem_of
from psqp.evaluation import arguments
from psqp.plugins.cyipopt.info import info_of
from psqp.plugins.cyipopt.iterates import Iterates
from psqp.plugins.cyipopt.options import checked, settings_of
from psqp.plugins.settings import Settings
from psqp.plugins.watching import stopped_at_start
from psqp.result import Result
from subsolvers.linalg.matrices import Array

_CALLBACKS = """objective gradient constraints jacobian jacobianstructure hessian hessianstructure
    intermediate"""
# The options with which a script asks for differences, in place of a callback that may be a dummy.
_APPROXIMATIONS = {"gradient_approximation": "gradient", "jacobian_approximation": "jacobian"}


class Problem:
    """min f(x) subject to cl ≤ g(x) ≤ cu and lb ≤ x ≤ ub, for n variables and m constraints.

    `problem_obj`, or else a subclass, has the methods `objective` and `constraints`. It may have
    `gradient`, `jacobian`, `jacobianstructure`, `hessian`, `hessianstructure` and `intermediate`.
    """

    def __init__(
        self,
        n: int,
        m: int,
        problem_obj: Any = None,
        lb: ArrayLike | None = None,
        ub: ArrayLike | None = None,
        cl: ArrayLike | None = None,
        cu: ArrayLike | None = None,
    ) -> None:
        for name, count, least in ("n", n, 1), ("m", m, 0):
            if not isinstance(count, numbers.Integral) or count < least:
                raise TypeError(f"{name}: expected a whole number from {least}, got {count!r}")
        if m and cl is None and cu is None:
            raise ValueError(f"cl, cu: expected limits for the {m} constraints, got None for both")
        owner = self if problem_obj is None else problem_obj
        callbacks = {name: getattr(owner, name, None) for name in _CALLBACKS.split()}
        for name in ("objective", "constraints") if m else ("objective",):
            if callbacks[name] is None:
                raise ValueError(f"problem_obj: expected a method {name}, got none")
        bounds = arguments.limits(("lb", "ub"), lb, ub, n)
        limits = arguments.limits(("cl", "cu"), cl, cu, m) if m else (np.empty(0), np.empty(0))
        # All state is under one name, so that a subclass may use any other.
        self._psqp = _State(callbacks, bounds, limits)

    def add_option(self, keyword: str | bytes, val: Any) -> None:
        """Set one of Ipopt's options, or of psqp's."""
        self._psqp.options |= checked(keyword, val)

    def set_problem_scaling(
        self,
        obj_scaling: float = 1.0,
        x_scaling: ArrayLike | None = None,
        g_scaling: ArrayLike | None = None,
    ) -> None:
        """Set the factors that act if the option `nlp_scaling_method` is "user-scaling".

        A negative `obj_scaling` maximises, and `x_scaling` is one over each variable's magnitude.
        psqp needs no more, since it scales the functions by their derivatives.
        """
        state, units = self._psqp, None
        if x_scaling is not None:
            factors = arguments.point("x_scaling", x_scaling, state.n)
            if (factors <= 0).any():
                raise ValueError(f"x_scaling: expected positive factors, got {factors.min()}")
            units = (1 / factors).tolist()
        if g_scaling is not None:
            arguments.vector("g_scaling", g_scaling, state.m)
        state.maximizes, state.units = arguments.point("obj_scaling", obj_scaling, 1)[0] < 0, units

    addOption, setProblemScaling = add_option, set_problem_scaling  # Many scripts have these names.

    def solve(
        self, x: ArrayLike, lagrange: ArrayLike = (), zl: ArrayLike = (), zu: ArrayLike = ()
    ) -> tuple[Array, dict[str, Any]]:
        """Return the solution, and a dictionary with its multipliers and its status.

        `lagrange`, `zl` and `zu` are the multipliers of the constraints and of the lower and upper
        bounds. With any of them the start is warm.
        """
        info = self._psqp.solve(x, lagrange, zl, zu)
        return info["x"], info

    def get_current_iterate(self, scaled: bool = False) -> dict[str, Any] | None:
        """Within `intermediate`, return x, g and the multipliers. They are never scaled."""
        iterates = self._psqp.shown("get_current_iterate")
        return iterates.iterate() if iterates else None

    def get_current_violations(self, scaled: bool = False) -> dict[str, Any] | None:
        """Within `intermediate`, return the errors of the KKT conditions. They are never scaled."""
        iterates = self._psqp.shown("get_current_violations")
        return iterates.violations() if iterates else None

    def close(self) -> None:
        """Forget the last solve. psqp holds no other memory or file between solves."""
        self._psqp.last = None


@dataclass
class _State:
    """What a `Problem` has been told, and how it solves."""

    callbacks: dict[str, Any]
    bounds: tuple[Array, Array]
    limits: tuple[Array, Array]
    options: dict[str, Any] = field(default_factory=dict)
    maximizes: bool = False
    units: list[float] | None = None
    last: Result | None = None
    solving: bool = False
    iterates: Iterates | None = None

    def __post_init__(self) -> None:
        self.n, self.m = len(self.bounds[0]), len(self.limits[0])

    def solve(self, x: Any, *duals: Any) -> dict[str, Any]:
        x0, settings = arguments.point("x", x, self.n), self._settings()
        callbacks = SimpleNamespace(**self.callbacks)
        if settings.options.hessian == "lbfgs":
            callbacks.hessian = None  # Its default structure is dense, and may not fit in memory.
        for option, name in _APPROXIMATIONS.items():
            if self.options.get(option, "exact") != "exact":
                setattr(callbacks, name, None)
        limits = *settings.limits(*self.bounds), *settings.limits(*self.limits)
        problem, warm_start = problem_of(callbacks, x0, *limits), self._warm_start(x0, *duals)
        self.solving = True
        try:
            self.last = self._run(problem, settings, warm_start)
        finally:
            self.solving, self.iterates = False, None
        return info_of(self.last, settings)

    def shown(self, method: str) -> Iterates | None:
        if not self.solving:
            raise RuntimeError(f"{method}: it can only be called during a call to solve")
        return self.iterates if self.iterates and self.iterates.showing else None

    def _settings(self) -> Settings:
        settings = settings_of({k: v for k, v in self.options.items() if k not in _APPROXIMATIONS})
        if settings.scaling == "user-scaling":
            settings.sense *= -1.0 if self.maximizes else 1.0
            if self.units is not None:
                settings.options = replace(settings.options, x_scale=self.units)
        return settings

    def _warm_start(self, x0: Array, *duals: Any) -> Any:
        """Return the start with the caller's multipliers, and what the last solve has learnt."""
        y, zl, zu = (
            arguments.point(name, given, size) if np.size(given) else np.zeros(size)
            for name, given, size in zip(
                ("lagrange", "zl", "zu"), duals, (self.m, self.n, self.n), strict=True
            )
        )
        if not (y.any() or zl.any() or zu.any()):
            return None
        given = {"x": x0, "multipliers": y, "bound_multipliers": zu - zl}
        return Result(self.last, **given) if self.last and self.last.success else given

    def _run(self, problem: psqp.Problem, settings: Settings, warm_start: Any) -> Result:
        if (intermediate := self.callbacks["intermediate"]) is not None:
            self.iterates = Iterates(problem, settings.sense, intermediate)
            if self.iterates.start(warm_start["multipliers"] if warm_start else np.zeros(self.m)):
                return stopped_at_start(settings, problem, warm_start)
        return settings.solve(problem, warm_start, self.iterates)

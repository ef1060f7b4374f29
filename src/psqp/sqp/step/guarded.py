"""What psqp adds to the thesis's subproblem: first multipliers, damping, one solve for a QP."""

from dataclasses import replace

from psqp.sqp.penalty import SATURATED
from psqp.sqp.state import State
from psqp.sqp.step.directions import Direction, Directions
from psqp.sqp.step.trials import is_exact_along
from subsolvers.compiled import direct
from subsolvers.linalg.matrices import Csr, Hessian, Mask
from subsolvers.linalg.packed import diagonal_entry, largest

# The relative duality gap to which a quadratic program is solved.
_WHOLE_GAP = 1e-10
# A quadratic program's step is taken whole up to this multiple of x. A far longer step suggests
# that the program is unbounded, and that only H₀ limits it.
_TRUSTED_GROWTH = 1e4
# The first multipliers are estimated at this share of rho, which may itself be too high for them.
_PROJECTION_SHARE = 1e-3


class GuardedDirections(Directions):
    """Solves the subproblems of the default preset."""

    # The least share of rho that one subproblem leaves. The feasibility subproblem knows no
    # curvature and may promise what no step can give, which would send rho to its floor.
    _DEEPEST_FALL = 1e-3

    def begin(self) -> None:
        super().begin()
        self._quadratic = True  # until a step of this phase shows otherwise

    def find(self, state: State) -> Direction:
        """Finish the subproblem without damping, if its rough step shows it to be exact."""
        spent = self._estimate_multipliers(state) if state.penalty.duals is None else 0
        direction = super().find(state)
        direction.effort.factorizations += spent
        posed, tested = direction.subproblem, self._quadratic and state.uses_exact
        self._quadratic = tested and is_exact_along(state, posed.hessian, direction.step)
        if not self._quadratic:
            return direction
        whole = replace(posed, proximal=self._least_proximal(state))
        demand = replace(self._demand(state, linear=True), gap=_WHOLE_GAP)
        direction = self._solve(state, whole, demand, direction.effort)
        direction.trusted = direction.size <= _TRUSTED_GROWTH * state.model.x_size
        return direction

    def _estimate_multipliers(self, state: State) -> int:
        """Give a phase's first exact Hessian the rows' curvature, if f has too little of its own.

        With no curvature the first step is that of a linear program, and can wreck a good start.
        The multipliers are those of the gradient's projection onto the rows. Returns the number of
        factorisations.
        """
        evaluator, curved = state.evaluator, state.uses_exact and not state.fits
        if not (curved and evaluator.m and not evaluator.linear):
            return 0
        posed, rho = self._subproblem(state), _PROJECTION_SHARE * state.penalty.rho
        if type(posed.hessian) is not Csr or _curves_up(posed.hessian, evaluator.free):
            return 0
        flat = posed.hessian.with_data(0.0 * posed.hessian.data)
        on_rows = posed.offset.clip(posed.sets.lower, posed.sets.upper)
        projection = replace(posed, hessian=flat, proximal=rho, offset=on_rows)
        outcome = self._driver.solve(projection, rho, None, self._demand(state, False), 0.0, True)
        duals = outcome.estimate.multipliers
        state.penalty.replace(duals * state.scaling.rows / rho * (largest(duals) < SATURATED))
        return outcome.factorizations

    def _stops_early(self) -> bool:
        return self._method.rule.stops_early

    def _must_reach_rows(self, state: State) -> bool:
        return state.errors.infeasibility > self._feasibility_tol

    def _damping(self, state: State, hessian: Hessian) -> float:
        """Add Levenberg and Marquardt's term, unless an exact Hessian curves up in each variable.

        Far from the rows the multipliers say little, and the curvature that they bring may be wrong
        by as much as they are large. The step would then run off, and rho would fall to let it.
        """
        model, penalty, free = state.model, state.penalty, state.evaluator.free
        needed = state.uses_exact and not (type(hessian) is Csr and _curves_up(hessian, free))
        weight = needed * min(1.0, max(penalty.rho, penalty.largest_dual))
        return penalty.damping + weight * model.violation / (len(free) * model.x_size**2)


@direct
def _curves_up(hessian: Csr, free: Mask) -> bool:
    """Tell whether the diagonal is positive for each free variable."""
    j = 0
    while j < len(free) and (not free[j] or diagonal_entry(hessian, j) > 0.0):
        j += 1
    return j == len(free)

"""The derivatives of a solution along one side of a parameter.

They solve a quadratic program, in which the limits that hold without a multiplier may be left.
Without such limits that is one linear system.
"""

from typing import NamedTuple

import numpy as np

from psqp.analysis.kkt import Kkt, with_bounds
from psqp.analysis.solution import Solution
from subsolvers.linalg.matrices import Array, Mask

# The relative error of a first derivative: of a given one, and of a differenced one.
_SLOPE_ERRORS = 1e-12, 1e-8
# The changes of the active set that are tried, and the first ones, which may move several limits.
_MOST_CHANGES, _BOLD_CHANGES = 100, 5
# A rate is not known if the bound on its error passes this share of the rates as a whole.
_SWAMPED = 0.3
_SAME = 1e-4  # the relative difference of two derivatives that agree


class Change(NamedTuple):
    """Rates by a parameter, with their errors. Each array holds one for x, then z, y and f.

    Before the solution has adapted, the places of z and y hold the rates of the Lagrangian's
    gradient and of the rows' distances from their limits. Only variables at a bound have moved.
    """

    rates: Array
    errors: Array

    def of_gaps(self, n: int) -> "Change":
        """Return those of each limit's distance, which a variable at its bound keeps at zero."""
        return Change(*(np.append(np.zeros(n), each[2 * n : -1]) for each in self))

    def reversed(self) -> "Change":
        return Change(-self.rates, self.errors)

    def where_it_agrees(self, other: "Change") -> "Change":
        allowed = self.errors + other.errors + _SAME * np.abs(self.rates)
        return Change(
            np.where(np.abs(self.rates - other.rates) <= allowed, self.rates, np.nan), self.errors
        )


class Response:
    """How one solution adapts to changes. It keeps the factor of its own active limits."""

    def __init__(self, solution: Solution) -> None:
        self.solution, self._first = solution, solution.kkt(solution.limits.active)
        self._normals = with_bounds(solution.J)

    def along(self, side: int, cause: Change) -> Change:
        """Return the rates of the solution on the upper or the lower side of the parameter."""
        return self(cause) if side > 0 else self(cause.reversed()).reversed()

    def __call__(self, cause: Change) -> Change:
        """Return the rates of the solution, with NaN for those that have no single value.

        A weak limit is held once the solution crosses it, and left once its multiplier pulls.
        """
        solution, n = self.solution, len(self.solution.sizes)
        (active, upper, weak), (gaps, gap_errors) = solution.limits, cause.of_gaps(n)
        (rates, errors), w = np.full((2, len(cause.rates)), np.nan), solution.w[active]
        rates[-1] = cause.rates[-1] + w @ gaps[active]  # the envelope theorem
        unsure = gap_errors + _SLOPE_ERRORS[1] * np.abs(gaps)
        errors[-1] = cause.errors[-1] + np.abs(w) @ unsure[active]
        held, kkt, signs = active.copy(), self._first, np.where(upper, 1.0, -1.0)
        for attempt in range(_MOST_CHANGES):
            # At a kink of a function, the envelope theorem fails too.
            if kkt is None:
                rates[-1] = np.nan
                break
            move, forces, move_errors, force_errors, lost, unmet = self._solve(kkt, held, cause)
            if (weak & (np.isnan(gaps) | (abs(self._normals) @ np.isnan(move) > 0))).any():
                break
            crossing = signs * (self._normals @ move + gaps)
            with np.errstate(over="ignore"):
                crossing /= abs(self._normals) @ move_errors + gap_errors + 1e-300
                wrong = np.where(held, -signs * forces / (force_errors + 1e-300), crossing)
            if not (wrong := np.where(weak, wrong, 0.0)).max(initial=0.0) > 1.0:
                if not unmet.any():
                    rates[:-1] = np.where(lost, np.nan, np.append(cause.rates[:n] + move, forces))
                    errors[:-1] = np.append(cause.errors[:n] + move_errors, force_errors)
                elif unmet[:n].any():  # A flat direction is tilted, so the solution jumps.
                    rates[-1] = np.nan
                break
            held ^= wrong > 1.0 if attempt < _BOLD_CHANGES else wrong == wrong.max()
            kkt = solution.kkt(held)
        return Change(rates, errors)

    def _solve(
        self, kkt: Kkt, held: Mask, cause: Change
    ) -> tuple[Array, Array, Array, Array, Mask, Mask]:
        """Hold these limits. Return the rates of x and of the multipliers, the errors of both,
        which of them are undetermined, and which of the equations cannot be met."""
        (H, H_errors, _), J, n = self.solution.hessian, self.solution.J, len(self.solution.sizes)
        free, share = ~held[:n], _SLOPE_ERRORS[self.solution.evaluator.uses_differences]
        unknowns, missing = np.append(free, held[n:]), np.isnan(cause.rates[n:-1])
        b = np.where(missing, 0.0, cause.rates[n:-1])
        H, H_errors = H[:, free], H_errors[:, free]

        def spread(values: Array) -> Array:
            whole = np.zeros(len(held))
            whole[unknowns] = values.ravel()
            return whole

        def left_over(u: Array) -> Array:
            return np.asarray(b + np.append(H @ u[:n][free] + u[n:] @ J, J @ u[:n]))

        def blurred(errors: Array) -> Array:
            return spread(kkt.blur(errors[unknowns]))

        raw = kkt.solve(-b[unknowns, None])
        determined = kkt.determined(raw)
        firm, whole = spread(determined), spread(kkt.magnitudes(determined))
        # The errors of the equations, and from them those of the unknowns.
        x, y = np.abs(firm[:n]), np.abs(firm[n:])
        terms = np.abs(b) + np.append(abs(H) @ x[free] + y @ abs(J), abs(J) @ x)
        of_hessian = np.append(H_errors @ x[free], np.zeros(len(y)))
        errors = cause.errors[n:-1] + share * terms + of_hessian
        blur = blurred(errors) + _SLOPE_ERRORS[0] * whole
        errors += np.append(abs(H) @ blur[:n][free] + blur[n:] @ abs(J), abs(J) @ blur[:n])
        # Where an equation cannot be met, the run along the null vector shows which limit changes.
        lost = spread(kkt.lost) > 0.0
        unmet = lost & (np.abs(left_over(firm)) > errors + _SAME * terms)
        u = spread(raw) if unmet.any() else firm
        forces = np.append(np.where(free, 0.0, -left_over(u)[:n]), u[n:])
        spoilt = blurred(missing * 1.0) > 0.0
        swamped = blurred(cause.errors[n:-1] * (b != 0.0) + of_hessian) > _SWAMPED * whole
        u[spoilt], lost = np.nan, lost | spoilt | swamped
        # A bound's multiplier is open if one of the unknowns that it balances is.
        touched = abs(H) @ lost[:n][free] + lost[n:] @ abs(J) > 0.0
        lost = np.concatenate([lost[:n], (touched | missing[:n]) & ~free, lost[n:]])
        return u[:n], forces, blur[:n], np.append(errors[:n], blur[n:]), lost, unmet

"""The solver's only way to the user's functions: checked, counted and never repeated."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from psqp.evaluation import arguments
from psqp.evaluation.derivatives import Derivatives
from psqp.evaluation.functions import Blocks, Fit, Function, Names, Objective
from psqp.evaluation.hessian import UserHessian
from psqp.evaluation.lengths import Lengths
from psqp.evaluation.workers import Workers
from psqp.options import Options
from psqp.problem import Problem, as_minimisation
from psqp.result import Status
from psqp.statement import Statement, checked_names
from subsolvers.compiled import clock, kernel
from subsolvers.linalg.matrices import Array, Csr, Jacobian, Mask

# Points are remembered up to about this many numbers: a whole run of a small problem, and only
# the current iterate and its last trial points of a large one.
_REMEMBERED_NUMBERS = 1_000_000
_LEAST_REMEMBERED = 3
_NUMBERS_A_RECORD = 100  # what Python's own objects take

_Values = tuple[float, Array, Array | None]  # f, c, and ∇f if the objective returns it with f

# Many write 1e20 for infinity, so a limit from this size on may be meant as none.
_HUGE = 1e19
# Such a limit counts for a step only once its value has reached this share of it.
_NEAR_HUGE = 1e-6
_OUTWARDS = np.array([[-1.0], [1.0]])


class BudgetExhausted(Exception):
    """One more evaluation would pass `maxfev`, or differences have run past `time_limit`."""

    def __init__(self, status: Status) -> None:
        super().__init__(status.name)
        self.status = status


@dataclass(slots=True)
class _Derived:
    gradient: Array
    jacobian: Jacobian
    refinements: int  # of the differences, when these were computed
    exact: dict[Function, Any]  # the parts that a refinement need not compute again


class Evaluator:
    """A checked `Problem`. Making one evaluates the functions at x0, to find m.

    Arrays that it returns are contiguous float64 and never the user's own. It remembers them, so
    they must not be changed. Values that are not finite are returned as they are.

    Attributes:
        n, m: The numbers of variables and of constraint rows.
        x0, xl, xu, cl, cu: The start, inside the box, and the limits, with ±inf for none.
        limits: The same as one array for kernels: lower and upper, of x and then c.
        sign, statement: The factor from the minimised f to the user's, and the names.
        has_objective, has_hessian: Whether there is an f, and a Hessian that the options allow.
        fit: The objective, if that is a sum of squares.
        user_hessian: That Hessian, also if it is an operator too large to form; or None.
        linear: Whether there are constraints, and all of them are affine.
        uses_differences: Whether some derivative has the error of finite differences.
        free, hides_terms: Which variables are not fixed, and whether differences miss some others.
        differenced, noise: For f and then each row, whether that is so, and the standard deviation
            of the noise in its values, which is zero until some has been measured.
        noisy: Whether any has been.
        refinements: How often the differences have changed, which outdates the derivatives.
        forward_step: The longest relative step of forward differences, or 0 if none are in use.
        square: Whether there are as many equations as free variables.
        x_scale, lengths: The user's own scales of the variables or None, and the measured ones.
        precision: The relative rounding of the values, larger if they come in single precision.
        nfev, njev, nhev: The points at which values (for differences too), first derivatives and
            Hessians were computed.
    """

    def __init__(
        self, problem: Problem, options: Options, spare_call: bool = False, y: Any = ()
    ) -> None:
        """`spare_call` keeps one evaluation of `maxfev` for `end_at`. `y` is a warm start's."""
        if not isinstance(problem, Problem):
            raise TypeError(f"problem: expected a psqp.Problem, got {type(problem).__name__}")
        given, problem = problem, as_minimisation(problem)
        self.sign = 1.0 if problem is given else -1.0
        start = arguments.point("x0", problem.x0)
        self.n = len(start)
        self.xl, self.xu = arguments.limits(("xl", "xu"), problem.xl, problem.xu, self.n)
        _move_inside(start, self.xl, self.xu)
        self.x0, self.free = start, self.xl < self.xu
        free = int(np.count_nonzero(self.free))
        self._objective, self._blocks = _objective_of(problem, self.n), _blocks_of(problem)
        self.user_hessian = _hessian_of(problem, options, self.n)
        self.has_objective = problem.objective is not None
        self.fit = self._objective if isinstance(self._objective, Fit) else None
        self.nfev = self.njev = 0
        self._spare_call = spare_call and (options.maxfev or 0) > 1
        self._maxfev = options.maxfev and options.maxfev - self._spare_call
        self.deadline = clock() + (options.time_limit or np.inf)
        self._points: dict[bytes, _Values] = {}
        self._derived: dict[bytes, _Derived] = {}
        self.refinements = 0
        self._capacity = _LEAST_REMEMBERED

        self.m = len(self.values(self.x0)[1])
        self._capacity += _REMEMBERED_NUMBERS // (2 * self.n + self.m + _NUMBERS_A_RECORD)
        pairs = [
            arguments.limits(b.names[2:4], b.lower, b.upper, b.size or 0) for b in self._blocks
        ]
        self.limit_rows(*np.concatenate([np.empty((2, 0)), *pairs], axis=1))
        named = isinstance(problem.constraints, Blocks)
        self.statement = Statement(
            self.n,
            self.limits,
            checked_names("variable_names", problem.variable_names, self.n),
            checked_names("constraint_names", problem.constraint_names, self.m),
            tuple((each.names.whole, each.size or 0) for each in self._blocks) if named else (),
            bool(given.maximize),
        )
        self.linear = self.m > 0 and all(block.linear for block in self._blocks)
        functions = self._objective, *self._blocks
        self.precision = max(each.precision for each in functions)
        self._curved = [each for each in functions if not each.linear]
        self._leader = next((each for each in self._curved if callable(each.derivative)), None)
        self.lengths = self.fit.lengths if self.fit else Lengths(self.n)
        box, self.workers = (self.xl, self.xu), Workers(options.workers)
        self._derivatives = Derivatives(
            self._objective,
            self._blocks,
            box,
            options.difference_step,
            self._count_sample,
            self.workers,
            self.lengths,
        )
        self.differenced, self.noise = self._derivatives.differenced, np.zeros(1 + self.m)
        self.uses_differences, self.noisy = bool(np.count_nonzero(self.differenced)), False
        self.hides_terms = self.uses_differences and free < self.n
        self.forward_step = self._derivatives.forward_step
        self.x_scale: Array | None = None
        if not isinstance(options.x_scale, str | None):
            self.x_scale = arguments.one_or_each("x_scale", options.x_scale, self.n)
            self.adopt_sizes(self.x_scale)

        self.has_hessian = self.user_hessian is not None
        self.square = np.count_nonzero(self.cl == self.cu) == free
        if self.square or not self.has_objective:  # The rows alone then decide the step.
            self.user_hessian = None
        if self.user_hessian is not None and options.hessian == "auto":
            self.has_hessian = self.user_hessian.is_affordable(self.x0, np.resize(y, self.m))

    @property
    def nhev(self) -> int:
        return 0 if self.user_hessian is None else self.user_hessian.calls

    def limit_rows(self, cl: Array, cu: Array) -> None:
        """Set the limits of the constraint rows."""
        self.cl, self.cu = cl, cu
        self.limits = np.concatenate((self.xl, cl, self.xu, cu)).reshape(2, -1)
        outwards = self.limits * _OUTWARDS
        self._huge = (outwards >= _HUGE) & (outwards < np.inf) & (self.limits[0] < self.limits[1])
        self._any_huge = bool(self._huge.any())

    def near_limits(self, x: Array, c: Array) -> Array:
        """Return `limits` without the huge ones that are still far away.

        They would spoil the scaling and the subproblem. The search keeps to them all the same.
        """
        if not self._any_huge:
            return self.limits
        far = self._huge & (np.append(x, c) * _OUTWARDS < _NEAR_HUGE * np.abs(self.limits))
        return np.where(far, np.inf * _OUTWARDS, self.limits)

    def values(self, x: Array) -> tuple[float, Array]:
        """Return f(x) and c(x)."""
        return self._values(x)[:2]

    def derivatives(self, x: Array, f: float, c: Array) -> tuple[Array, Jacobian]:
        """Return ∇f(x) and J(x), given what `values` returned at x."""
        key = x.tobytes()
        known = self._derived.get(key)
        if known is None or known.refinements < self.refinements:
            exact = known.exact if known else self._prepare(x)
            gradient, jacobian = self._derivatives(x, f, c, exact)
            self.njev += 1
            known = _Derived(gradient, jacobian, self.refinements, exact)
            # An operator may refer to state that the user overwrites at the next point.
            entries = len(jacobian.data) if type(jacobian) is Csr else _REMEMBERED_NUMBERS
            self._derived[key], size = known, 2 * self.n + entries + _NUMBERS_A_RECORD
            while len(self._derived) > max(1, _REMEMBERED_NUMBERS // size):
                del self._derived[next(iter(self._derived))]
        return known.gradient, known.jacobian

    def _prepare(self, x: Array) -> dict[Function, Any]:
        """Get the model ready for derivatives at x, and return those that came with its values."""
        if self._leader is not None and not self._leader.was_last_at(x):
            self._evaluate(x)  # A model that keeps its last point differentiates there.
        return {self._objective: self._values(x)[2]} if self._objective.derivative is True else {}

    @property
    def unmeasured(self) -> Mask:
        """The fixed variables, if some function is differenced and so has no slopes by them."""
        return ~self.free & (self.uses_differences or any(b.differenced for b in self._blocks))

    def differenced_rows(self, x: Array) -> Array:
        """Return c(x), with zeros for the rows that have derivatives. x may be out of bounds."""
        self._count_point()
        parts = [b.values(x) if b.differenced else np.zeros(b.size or 0) for b in self._blocks]
        return np.concatenate(parts)

    def lift_limits(self) -> None:
        """Allow the few evaluations that follow a run."""
        self._maxfev, self.deadline = None, np.inf

    def end_at(self, x: Array) -> None:
        """Make x the point of the last call, since models such as OpenMDAO's keep that point."""
        spent = self._spare_call and self.nfev == self._maxfev
        if spent or not all(each.was_last_at(x) for each in self._curved):
            self.lift_limits()
            self._evaluate(x)

    def refine_differences(self) -> None:
        """Go from forward to central differences."""
        self._derivatives.refine()
        self._outdate_differences()

    def verify_differences(self) -> None:
        """Make the next differences central, and let them test their steps."""
        self._derivatives.verify()
        self._outdate_differences()

    def measure_lengths(self, x: Array, sizes: Array) -> None:
        """Measure what `verify_differences` does not: the lengths in functions with derivatives."""
        self._derivatives.measure_lengths(x, *self.values(x), sizes)

    @property
    def difference_steps(self) -> Array:
        """Each variable's last central step, or zero."""
        return self._derivatives.steps

    @property
    def difference_errors(self) -> Array:
        """The error in the slopes of f and of each row, as last verified. A kink's is infinite."""
        return self._derivatives.errors

    def adopt_sizes(self, sizes: Array) -> None:
        """Take each variable to be at least this large in choosing its difference step."""
        self._derivatives.adopt_sizes(sizes)

    def adopt_noise(self, noise: Array) -> None:
        """Take these as the noise of f and of the rows, and fit the differences to them."""
        self.noise, self.noisy = noise, bool(noise.any())
        self._derivatives.adopt_noise(noise)
        self._outdate_differences()

    def _outdate_differences(self) -> None:
        if self.uses_differences:  # The user's own derivatives stay as they are.
            self.refinements += 1
            self.forward_step = self._derivatives.forward_step

    def _values(self, x: Array) -> _Values:
        points, key = self._points, x.tobytes()
        if (values := points.get(key)) is None:
            values = points[key] = self._evaluate(x)
            if len(points) > self._capacity:
                del points[next(iter(points))]
        return values

    def _evaluate(self, x: Array) -> _Values:
        self._count_point()
        f, gradient = self._objective.value(x)
        return f, self._blocks(x), gradient

    def _count_point(self) -> None:
        if self.nfev == self._maxfev:
            raise BudgetExhausted(Status.ITERATION_LIMIT)
        self.nfev += 1

    def check_time(self) -> None:
        """End the run if its time is up, since n evaluations are too many to wait for the loop."""
        if clock() > self.deadline:
            raise BudgetExhausted(Status.TIME_LIMIT)

    def _count_sample(self) -> None:
        self.check_time()
        self._count_point()


@kernel
def _move_inside(x: Array, lower: Array, upper: Array) -> None:
    """Clip x to its bounds. Points are remembered by their bytes, so −0.0 becomes 0.0."""
    for j in range(len(x)):
        x[j] = min(max(x[j], lower[j]), upper[j]) + 0.0


def _objective_of(problem: Problem, n: int) -> Objective:
    """Return the objective, which is the constant zero if the problem has none."""
    names = Names("objective", "gradient")
    if isinstance(problem.objective, Objective):
        return problem.objective
    if problem.objective is not None:
        return Objective(names, problem.objective, problem.gradient)
    if callable(problem.gradient):
        raise ValueError("gradient: expected None, because there is no objective")
    return Objective(names, lambda x: 0.0, lambda x: np.zeros(n), linear=True)


def _blocks_of(problem: Problem) -> Blocks:
    if isinstance(problem.constraints, Blocks):
        return problem.constraints
    if problem.constraints is None:
        for name in ("cl", "cu"):
            if getattr(problem, name) is not None and np.size(getattr(problem, name)):
                raise ValueError(f"{name}: expected None, because there are no constraints")
        return Blocks()
    names = Names("constraints", "jacobian")
    block = Function(
        names,
        problem.constraints,
        problem.jacobian,
        problem.cl,
        problem.cu,
        problem.jacobian_sparsity,
        problem.linear,
    )
    if problem.cl is None and problem.cu is None:
        raise ValueError("constraints: expected limits in cl or cu, got None for both")
    return Blocks([block])


def _hessian_of(problem: Problem, options: Options, n: int) -> UserHessian | None:
    if problem.hessian is not None:
        arguments.function("hessian", problem.hessian)
        return None if options.hessian == "lbfgs" else UserHessian(problem.hessian, n)
    if options.hessian == "exact":
        raise ValueError('option hessian: "exact" needs Problem.hessian, which is None')
    return None

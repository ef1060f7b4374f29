"""A fit as it was asked for, which can be run from any start."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from psqp.analysis.covariance import FitResult
from psqp.analysis.digits import failure
from psqp.analysis.gauss_newton import GaussNewton
from psqp.analysis.squares import LOSSES, Loss, Squares
from psqp.display import printing
from psqp.evaluation.evaluator import Evaluator
from psqp.evaluation.functions import Blocks, Function, Names
from psqp.options import Options, suggestion
from psqp.problem import Problem
from psqp.result import Result
from psqp.scipy_style.constraints import read_constraints
from psqp.sqp import loop
from psqp.sqp.presets import Method
from subsolvers.linalg.matrices import Array

_LEAST_CURVATURE = float(np.finfo(float).eps)  # SciPy's floor, in the `jac` of a robust fit


@dataclass(frozen=True, kw_only=True)
class Fitting:
    """The arguments of `least_squares`. It pickles if the user's functions do."""

    fun: Any
    jac: Any
    jac_sparsity: Any
    x0: Array
    xl: Array
    xu: Array
    constraints: Any
    loss: str | Loss
    f_scale: float
    variable_names: Sequence[str] | None
    options: Options

    def problem(self) -> Problem:
        """Return the problem of minimising the cost. It has no Hessian, and starts no workers."""
        return self._problem(self._squares(self.jac, replace(self.options, workers=None)))

    def run(self, watch: Callable[[Any], bool] | None = None, warm_start: Any = None) -> FitResult:
        """Fit on the solver's own loop, with Gauss and Newton's Hessian."""
        settings, jac = self.options, _Watched(self.jac) if callable(self.jac) else self.jac
        squares = self._squares(jac, settings)
        residuals, workers = squares.residuals, squares.residuals.workers
        try:
            model = GaussNewton(squares, residuals.x0)
            if settings.hessian == "auto" and Method.of(settings).subsolver != "cd":
                settings = replace(settings, hessian="exact")
            if settings.subsolver == "auto" and not model.formed:
                settings = replace(settings, subsolver="adal")
            model.evaluator = Evaluator(replace(self._problem(squares), hessian=model), settings)
            residuals.deadline = model.evaluator.deadline
            watch = watch and partial(_with_residuals, watch, residuals)
            result = loop.run(model.evaluator, settings, watch, warm_start)
            sparse = jac.sparse if isinstance(jac, _Watched) else self.jac_sparsity is not None
            fit = FitResult.of(result, squares, model.evaluator, sparse)
            fit.update(failure(fit, residuals.values(residuals.x0)[1]))
            if settings.verbose:
                printing.print_summary(Result(fit, fun=fit.cost))
            if self.loss != "linear" and fit.jac is not None:
                fit.jac = _weighted(fit.jac, squares.curvatures(fit.x))
            object.__setattr__(fit, "fitting", self)  # Plain assignment would make it an entry.
            _release(model.evaluator, model, squares, residuals)
            return fit
        finally:
            workers.close()

    def _squares(self, jac: Any, options: Options) -> Squares:
        names = Names("fun", "jac", sparsity="jac_sparsity")
        rows = Blocks([Function(names, self.fun, jac, sparsity=self.jac_sparsity)])
        inner = Problem(None, self.x0, constraints=rows, xl=self.xl, xu=self.xu)
        residuals = Evaluator(
            inner, replace(options, maxfev=None, time_limit=None, hessian="lbfgs")
        )
        if not residuals.m:
            raise ValueError("fun: expected at least one residual, got none")
        return Squares(residuals, _read_loss(self.loss), self.f_scale)

    def _problem(self, squares: Squares) -> Problem:
        scheme = self.jac if isinstance(self.jac, str) else None
        read = read_constraints(self.constraints, len(self.x0), scheme)
        return Problem(
            squares,
            self.x0,
            constraints=Blocks(each.block for each in read),
            xl=self.xl,
            xu=self.xu,
            variable_names=self.variable_names,
        )


def _release(*parts: object) -> None:
    """Empty the parts of a finished fit.

    They refer to each other, so their Jacobians would otherwise stay until the garbage collector
    comes, and each fit of a series would have to ask the system for new memory.
    """
    for part in parts:
        vars(part).clear()


def _with_residuals(watch: Callable[[Any], bool], residuals: Evaluator, state: Any) -> bool:
    state.update(cost=state.fun, fun=residuals.values(state.x)[1].copy())
    return watch(state)


def _weighted(jacobian: Any, curvatures: Array) -> Any:
    """Scale each row by the root of the loss's curvature at its residual."""
    weights = scipy.sparse.diags_array(np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE)))
    if isinstance(jacobian, LinearOperator):
        return aslinearoperator(weights) @ jacobian
    return (weights @ jacobian).tocsr() if scipy.sparse.issparse(jacobian) else weights @ jacobian


class _Watched:
    """The user's Jacobian, which the result returns in the form that it came in."""

    def __init__(self, function: Callable[[Array], Any]) -> None:
        self._function, self.sparse = function, False

    def __call__(self, x: Array) -> Any:
        self.sparse = scipy.sparse.issparse(matrix := self._function(x))
        return matrix


def _read_loss(loss: Any) -> Loss:
    if callable(loss):
        return loss
    if not isinstance(loss, str) or loss not in LOSSES:
        listed, hint = ", ".join(map(repr, LOSSES)), suggestion(loss, LOSSES)
        raise ValueError(f"loss: expected a function or one of {listed}, got {loss!r}.{hint}")
    return LOSSES[loss]

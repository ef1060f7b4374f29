"""`nlpsol` and `solve`, with CasADi's inputs and outputs."""

import copy
import sys
import time
import warnings
from functools import partial
from typing import Any

import numpy as np

from psqp.adapters import casadi as adapter
from psqp.adapters.casadi_model import Model, expressions_in, expressions_of
from psqp.extras import require
from psqp.plugins.casadi import opti as held
from psqp.plugins.casadi.numeric import NumericFunction
from psqp.plugins.casadi.options import CasadiOptions, stats_of
from psqp.plugins.casadi.run import Run
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array

casadi = require("casadi", "casadi")

# The inputs and outputs of a solver, each with the expression whose shape it has.
_INPUTS = dict(x0="x", p="p", lbx="x", ubx="x", lbg="g", ubg="g", lam_x0="x", lam_g0="g")
_OUTPUTS = dict(x="x", f="f", g="g", lam_x="x", lam_g="g", lam_p="p")
_NEAR = 0.3  # the mean relative distance from the last solution, up to which a start is warm


def nlpsol(name: str, nlp: Any, options: Any = None, *more: Any) -> "Solver":
    """Return a solver that is called like CasADi's. CasADi's four arguments are accepted too.

    `options` has psqp's names, those of `casadi.nlpsol`, and Ipopt's under "ipopt".
    """
    plugin = None
    if isinstance(nlp, str):
        plugin, nlp, options, more = nlp, options, more[0] if more else None, more[1:]
    if more:
        raise TypeError("nlpsol: expected a name, a model and options, got more")
    return Solver(name, nlp, CasadiOptions(options, plugin))


class Solver(NumericFunction):
    """Solves one model for changing numbers, each time warm from the last solution if that is near.

    It takes x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0, and gives x, f, g and the multipliers.

    Attributes:
        result: The last call's `Result`.
    """

    def __init__(self, name: str, nlp: Any, options: CasadiOptions) -> None:
        self._options, self._model = options, Model(expressions_of(_as_dict(nlp)), options.expand)
        self.result: Result | None = None
        self._stats: dict[str, Any] = {}
        patterns = self._model.patterns
        inputs = [casadi.MX.sym(key, patterns[like]) for key, like in _INPUTS.items()]
        outputs = [casadi.MX(patterns[like]) for like in _OUTPUTS.values()]
        name = casadi.Function.fix_name(name)
        super().__init__(casadi.Function(name, inputs, outputs, list(_INPUTS), list(_OUTPUTS)))

    def stats(self) -> dict[str, Any]:
        if self.result is None:
            raise RuntimeError("stats: expected a call of the solver first")
        return dict(self._stats)

    def _evaluate(self, given: dict[str, Any]) -> dict[str, Any]:
        started, model, last = time.perf_counter(), self._model, self.result
        numbers = adapter.read_numbers(given)
        numbers.setdefault("p", np.zeros(1))
        if last is not None and last.success and not self._options.replacing:
            numbers.setdefault("x0", last.x)
        options, run = self._options, Run(model, numbers, self._options)
        watch = None if options.callback is None else partial(_call_back, model, run.p, options)
        result = self.result = run.solve(_warm_start(run.problem, last, model, numbers), watch)
        self._stats = stats_of(result, time.perf_counter() - started)
        options.check(result)
        return _outputs(model, run.p, options, result)


def _as_dict(nlp: Any) -> Any:
    """Return the expressions of a function from (x, p) to (f, g), or of an `NlpBuilder`."""
    if isinstance(nlp, casadi.Function) and (nlp.n_in(), nlp.n_out()) == (2, 2):
        return dict(zip("xfgp", expressions_in(nlp), strict=True))
    if isinstance(nlp, casadi.NlpBuilder):
        return {"x": casadi.vertcat(*nlp.x), "f": nlp.f, "g": nlp.g}
    return nlp


def _outputs(model: Model, p: Array, options: CasadiOptions, point: Result) -> dict[str, Any]:
    sense, lam_p = options.settings.sense, np.zeros(len(p))
    y, z = sense * point.multipliers, sense * point.bound_multipliers
    if len(p) and options.wants_lam_p:
        lam_p = -model.by_parameters(point.x, y, p)
    values = point.x, point.fun, point.constr, z, y, lam_p
    return {
        name: casadi.DM(model.patterns[like], casadi.DM(np.ravel(value).tolist()))
        for (name, like), value in zip(_OUTPUTS.items(), values, strict=True)
    }


def _call_back(model: Model, p: Array, options: CasadiOptions, point: Result) -> bool:
    """Call the option `iteration_callback`. It declares an input that it does not want as empty."""
    callback, outputs = options.callback, _outputs(model, p, options, point).values()
    inputs = [
        value if callback.numel_in(k) else casadi.DM(callback.sparsity_in(k))
        for k, value in enumerate(outputs)
    ]
    return bool(callback.call(inputs)[0])


def _warm_start(
    problem: Problem, last: Result | None, model: Model, numbers: dict[str, Array]
) -> Any:
    """Return the start with the caller's multipliers, and what the last solve has learnt."""
    x0, duals = np.asarray(problem.x0), {}
    for name, key, like in ("lam_g0", "multipliers", "g"), ("lam_x0", "bound_multipliers", "x"):
        if name in numbers and numbers[name].any():
            duals[key] = adapter.entries(name, numbers[name], model.patterns[like])
    if last is not None and last.success and last.memory is not None:
        sizes = np.maximum(np.abs(last.x), last.memory.variable_sizes)
        if duals or np.mean(np.abs(x0 - last.x) / sizes) <= _NEAR:
            return Result(last, x=x0, **duals)
    return {"x": x0, **duals} if "multipliers" in duals else None


class OptiResult(Result):
    """A `Result` that also answers as CasADi's `OptiSol` does. It pickles as a plain `Result`."""

    def value(self, expression: Any, *values: Any) -> Any:
        """Return an expression's value at x. It may hold `opti.dual` and `opti.lam_g`."""
        return self._solved.value(expression, *values)

    def value_variables(self) -> Any:
        return self._solved.value_variables()

    def value_parameters(self) -> Any:
        return self._solved.value_parameters()

    def stats(self) -> dict[str, Any]:
        return dict(self._solved.stats())

    @property
    def opti(self) -> Any:
        """A copy of the `Opti`, as it was after the solve."""
        return self._solved

    def __call__(self, anything: Any) -> Any:
        """Return the value. With AeroSandbox's `Opti`, that of lists and whole objects too."""
        host = sys.modules.get("aerosandbox")
        if host is not None and isinstance(self._opti, host.Opti):
            return host.OptiSol(self._opti, self._solved)(anything)
        return self.value(anything)

    def __deepcopy__(self, memo: Any = None) -> "OptiResult":
        """Unlike a pickle, a copy still answers `value`."""
        twin = OptiResult(copy.deepcopy(dict(self), memo))
        twin.__dict__.update(vars(self))
        return twin

    __copy__ = __deepcopy__

    def __reduce__(self) -> Any:
        return Result, (dict(self),)


def solve(opti: Any, options: Any = None) -> OptiResult:
    """Solve an `Opti` from its initial values, and leave the solution in it.

    `options` are those of `nlpsol`, and take precedence over those of `opti.solver`. A failure
    gives a warning and the best point, or with `error_on_fail` a `RuntimeError`.
    """
    if not isinstance(opti, casadi.Opti):
        raise TypeError(f"opti: expected a casadi.Opti, got {type(opti).__name__}")
    result = solve_opti(opti, CasadiOptions(options, *held.solver_of(opti)))
    if not result.success:
        message = f"psqp did not solve the Opti. {result.message}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return result


def solve_opti(opti: Any, chosen: CasadiOptions) -> OptiResult:
    started, view = time.perf_counter(), held.shared(opti)
    model, numbers = adapter.read_opti(view, {}, chosen.expand)
    run, callback = Run(model, numbers, chosen), held.callback_of(opti)

    def store(point: Result, stats: dict[str, Any]) -> None:
        held.store(view, point.x, chosen.settings.sense * point.multipliers, stats)

    def watch(point: Result) -> bool:
        store(point, {"iter_count": point.nit, "success": False, "return_status": "unknown"})
        if callback is not None:
            callback(point.nit)
        return chosen.callback is not None and _call_back(model, run.p, chosen, point)

    y = np.ravel(view.value(view.lam_g, view.initial())) if view.ng else np.zeros(0)
    warm_start = {"x": run.problem.x0, "multipliers": y} if y.any() else None
    found = run.solve(warm_start, None if callback is None and chosen.callback is None else watch)
    store(found, stats_of(found, time.perf_counter() - started))
    chosen.check(found)
    result = OptiResult(found)
    result.__dict__.update(_opti=opti, _solved=opti.advanced)
    return result

"""`nlpsol` and `solve`, with CasADi's inputs and outputs."""

import sys
import time
import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from psqp.adapters import casadi as adapter
from psqp.adapters.casadi_model import Model, expressions_of
from psqp.extras import require
from psqp.plugins.casadi import opti as held
from psqp.plugins.casadi.options import CasadiOptions, stats_of
from psqp.plugins.casadi.run import Run
from psqp.problem import Problem
from psqp.result import Result
from subsolvers.linalg.matrices import Array

casadi = require("casadi", "casadi")

_INPUTS = "x0", "p", "lbx", "ubx", "lbg", "ubg", "lam_x0", "lam_g0"
_OUTPUTS = "x", "f", "g", "lam_x", "lam_g", "lam_p"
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


class Solver:
    """Solves one model for changing numbers, each time warm from the last solution if that is near.

    Attributes:
        result: The last call's `Result`.
    """

    def __init__(self, name: str, nlp: Any, options: CasadiOptions) -> None:
        self._name, self._options = name, options
        self._model = Model(expressions_of(nlp), options.expand)
        self.result: Result | None = None
        self._stats: dict[str, Any] = {}

    def name(self) -> str:
        return self._name

    def stats(self) -> dict[str, Any]:
        if self.result is None:
            raise RuntimeError("stats: expected a call of the solver first")
        return dict(self._stats)

    def call(self, inputs: Any) -> Any:
        return self(**inputs) if isinstance(inputs, Mapping) else list(self(*inputs))

    def __call__(self, *positional: Any, **named: Any) -> Any:
        """Take x0, p, lbx, ubx, lbg, ubg, lam_x0 and lam_g0. Return x, f, g and the multipliers."""
        started, model, last = time.perf_counter(), self._model, self.result
        given = dict(zip(_INPUTS, positional, strict=bool(positional))) | named
        for name in given.keys() - _INPUTS:
            raise TypeError(f"{name}: expected one of the inputs {', '.join(_INPUTS)}")
        numbers = adapter.read_numbers(given)
        numbers.setdefault("p", np.zeros(1))
        if last is not None and last.success:
            numbers.setdefault("x0", last.x)
        options, run = self._options, Run(model, numbers, self._options)
        watch = None if options.callback is None else partial(_call_back, model, run.p, options)
        result = self.result = run.solve(_warm_start(run.problem, last, model, numbers), watch)
        self._stats = stats_of(result, time.perf_counter() - started)
        options.check(result)
        outputs = _outputs(model, run.p, options, result)
        return tuple(outputs.values()) if positional else outputs


def _outputs(model: Model, p: Array, options: CasadiOptions, point: Result) -> dict[str, Any]:
    sense, lam_p = options.settings.sense, np.zeros(len(p))
    y, z = sense * point.multipliers, sense * point.bound_multipliers
    if len(p) and options.wants_lam_p:
        lam_p = -model.by_parameters(point.x, y, p)
    values = point.x, point.fun, point.constr, z, y, lam_p
    return {
        name: casadi.DM(model.patterns[like], casadi.DM(np.ravel(value).tolist()))
        for name, like, value in zip(_OUTPUTS, "xfgxgp", values, strict=True)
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
        return stats_of(self, self._seconds)

    def __call__(self, anything: Any) -> Any:
        """Return the value. With AeroSandbox's `Opti`, that of lists and whole objects too."""
        host = sys.modules.get("aerosandbox")
        if host is not None and isinstance(self._opti, host.Opti):
            return host.OptiSol(self._opti, self._solved)(anything)
        return self.value(anything)

    def __reduce__(self) -> Any:
        return Result, (dict(self),)


def solve(opti: Any, options: Any = None) -> OptiResult:
    """Solve an `Opti` from its initial values, and leave the solution in it.

    `options` are those of `nlpsol`, and take precedence over those of `opti.solver`. A failure
    gives a warning and the best point, or with `error_on_fail` a `RuntimeError`.
    """
    if not isinstance(opti, casadi.Opti):
        raise TypeError(f"opti: expected a casadi.Opti, got {type(opti).__name__}")
    started, view = time.perf_counter(), held.shared(opti)
    chosen = CasadiOptions(options, *held.solver_of(opti))
    model, numbers = adapter.read_opti(view, {}, chosen.expand)
    run, callback = Run(model, numbers, chosen), held.callback_of(opti)

    def store(point: Result) -> None:
        held.store(view, point.x, chosen.settings.sense * point.multipliers)

    def watch(point: Result) -> bool:
        store(point)
        if callback is not None:
            callback(point.nit)
        return chosen.callback is not None and _call_back(model, run.p, chosen, point)

    y = np.ravel(view.value(view.lam_g, view.initial())) if view.ng else np.zeros(0)
    warm_start = {"x": run.problem.x0, "multipliers": y} if y.any() else None
    found = run.solve(warm_start, None if callback is None and chosen.callback is None else watch)
    store(found)
    result = OptiResult(found)
    result.__dict__.update(
        _opti=opti, _solved=opti.advanced, _seconds=time.perf_counter() - started
    )
    held.store_stats(opti, result.stats())
    chosen.check(found)
    if not found.success:
        warnings.warn(f"psqp did not solve the Opti. {found.message}", RuntimeWarning, stacklevel=2)
    return result

"""`replace_ipopt`, which sends CasADi's calls of Ipopt to psqp, and leaves other solvers alone."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any

from psqp.extras import require
from psqp.plugins.casadi import opti as held
from psqp.plugins.casadi.numeric import NumericFunction
from psqp.plugins.casadi.options import CasadiOptions
from psqp.plugins.casadi.solvers import OptiResult, Solver, solve_opti
from psqp.result import Status

casadi = require("casadi", "casadi")

_LIMITS = Status.ITERATION_LIMIT, Status.TIME_LIMIT  # the failures that `solve_limited` accepts


def replace_ipopt() -> None:
    """Let psqp solve wherever `nlpsol` or an `Opti` names "ipopt".

    That covers an `Opti`'s `solve`, `solve_limited` and `to_function`. Solvers that `nlpsol` has
    made already stay as they are.
    """
    # `casadi.nlpsol` passes its call on to this module, however a script has imported the name.
    _divert(casadi.casadi._casadi, "nlpsol", lambda *given: given[1:2] == ("ipopt",), _nlpsol)
    for name, ours in (
        ("solve", partial(_solve, ())),
        ("solve_limited", partial(_solve, _LIMITS)),
        ("to_function", OptiFunction),
    ):
        _divert(casadi.Opti, name, lambda opti, *_: held.solver_of(opti)[0] == "ipopt", ours)


def _divert(owner: Any, name: str, is_ipopt: Callable[..., bool], ours: Callable[..., Any]) -> None:
    theirs = getattr(owner, name)

    @wraps(theirs)
    def either(*arguments: Any) -> Any:
        return (ours if is_ipopt(*arguments) else theirs)(*arguments)

    if not hasattr(theirs, "__wrapped__"):
        setattr(owner, name, either)


def _nlpsol(name: str, plugin: str, nlp: Any, options: Any = None) -> Solver:
    return Solver(name, nlp, CasadiOptions(options, plugin, replacing=True))


def _options_of(opti: Any) -> CasadiOptions:
    return CasadiOptions(None, *held.solver_of(opti), replacing=True)


def _solve(accepted: tuple[Status, ...], opti: Any) -> OptiResult:
    """A failure raises, with the words that scripts look for in CasADi's error."""
    result = solve_opti(opti, _options_of(opti))
    if not result.success and result.status not in accepted:
        raise RuntimeError(
            f"Solver failed: return_status is '{opti.return_status()}'. {result.message} "
            "opti.debug.value gives the best point that psqp met."
        )
    return result


class OptiFunction(NumericFunction):
    """What `Opti.to_function` gives: it sets its inputs, solves, and evaluates its outputs."""

    def __init__(self, opti: Any, name: str, inputs: Any, outputs: Any, *more: Any) -> None:
        """`more` may hold the names of the inputs and of the outputs, and then CasADi's options."""
        self._opti, self._options = opti.advanced, _options_of(opti)  # a copy, as in CasADi
        view, names = held.shared(self._opti), [each for each in more if not isinstance(each, dict)]
        self._outputs = casadi.Function(name, [view.x, view.p, view.lam_g], outputs)
        blanks = [casadi.MX(self._outputs.sparsity_out(k)) for k in range(len(outputs))]
        super().__init__(casadi.Function(name, inputs, blanks, *names))
        used = set(map(hash, _symbols_in([view.x, view.p, view.lam_g])))
        self._symbols = [each for each in _symbols_in(inputs) if hash(each) in used]
        self._split = casadi.Function(name, inputs, self._symbols)

    def _evaluate(self, given: dict[str, Any]) -> dict[str, Any]:
        """As with Ipopt, an input that is left out is zero, and only `error_on_fail` raises."""
        opti, values = self._opti, self._split.call([given.get(k, 0) for k in self.name_in()])
        for symbol, value in zip(self._symbols, values, strict=True):
            is_parameter = opti.get_meta(symbol).type == casadi.OPTI_PAR
            (opti.set_value if is_parameter else opti.set_initial)(symbol, value)
        solve_opti(opti, self._options)
        outputs = self._outputs.call([opti.value(each) for each in (opti.x, opti.p, opti.lam_g)])
        return dict(zip(self.name_out(), outputs, strict=True))

    def stats(self) -> dict[str, Any]:
        return dict(self._opti.stats())


def _symbols_in(expressions: Any) -> list[Any]:
    return [symbol for each in expressions for symbol in casadi.symvar(each)]

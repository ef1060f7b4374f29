"""The options of `casadi.nlpsol`, and the statistics that its solvers report."""

from collections.abc import Callable, Mapping
from typing import Any

from psqp.options import Options
from psqp.plugins.settings import Settings
from psqp.problem import Problem
from psqp.result import Result, Status

# Options of CasADi's solvers that psqp has no use for. It evaluates its own derivatives.
_IGNORED = """ad_weight ad_weight_sp bound_consistency cache calc_f calc_g calc_lam_x
    calc_multipliers clip_inactive_lam common_options compiler con_integer_md con_numeric_md
    con_string_md convexify_margin convexify_strategy dump dump_dir dump_format dump_in dump_out
    enable_fd enable_forward enable_jacobian enable_reverse equality eval_errors_fatal fd_method
    fd_options gather_stats grad_f hess_lag ignore_check_vec inactive_lam_strategy
    inactive_lam_value inputs_check iteration_callback_ignore_errors jac_g jac_penalty jit
    jit_cleanup jit_name jit_options jit_serialize jit_temp_suffix max_iter_eig max_num_dir min_lam
    monitor no_nlp_grad nonlinear_variables oracle_options pass_nonlinear_variables postpone_expand
    print_in print_out regularity_check sens_linsol sens_linsol_options show_eval_warnings
    specific_options var_integer_md var_numeric_md var_string_md verbose_init warn_initial_bounds"""
# Ipopt's words, for which scripts test, and CasADi's own.
_STATUSES = {
    Status.CONVERGED: ("Solve_Succeeded", "SUCCESS"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", "UNKNOWN"),
    Status.EVALUATION_ERROR: ("Invalid_Number_Detected", "NAN"),
    Status.STOPPED: ("User_Requested_Stop", "UNKNOWN"),
}


class CasadiOptions:
    """Sorts the options into CasADi's, Ipopt's and psqp's. A group is a dict or a prefix."""

    def __init__(self, options: Any) -> None:
        if isinstance(options, Options):
            options = {name: value for name, value in vars(options).items() if value is not None}
        if not isinstance(options, Mapping | None):
            raise TypeError(f"options: expected a dict, got {type(options).__name__}")
        own = dict(options or {})
        groups = {name: dict(own.pop(name, {})) for name in ("ipopt", "psqp")}
        for name in list(own):
            group, _, rest = str(name).partition(".")
            if group in groups:
                groups[group][rest] = own.pop(name)
        if any(own.pop("discrete", ())):
            raise ValueError("option discrete: expected continuous variables, got integer ones")
        self.expand, self.wants_lam_p = own.pop("expand", False), own.pop("calc_lam_p", True)
        self.simple_bounds = own.pop("detect_simple_bounds", True)
        self.callback = own.pop("iteration_callback", None)
        self.callback_step = own.pop("iteration_callback_step", 1)
        self._raises = own.pop("error_on_fail", False)
        for name in ("print_time", "record_time"):  # The time is always in the statistics.
            own.pop(name, None)
        ignored = {name: own.pop(name) for name in _IGNORED.split() if name in own}
        self._settings = Settings(own | groups["psqp"], groups["ipopt"], ignored=ignored)

    def solve(
        self, problem: Problem, warm_start: Any, callback: Callable[..., Any] | None = None
    ) -> Result:
        return self._settings.solve(problem, warm_start, callback)

    def check(self, result: Result) -> None:
        if self._raises and not result.success:
            raise RuntimeError(f"psqp failed, and error_on_fail is set. {result.message}")


def stats_of(result: Result, seconds: float) -> dict[str, Any]:
    status, unified = _STATUSES[result.status]
    columns = {
        "obj": "fun",
        "inf_pr": "violation",
        "inf_du": "optimality",
        "alpha_pr": "step_length",
    }
    return {
        "success": result.success,
        "return_status": status,
        "unified_return_status": f"SOLVER_RET_{unified}",
        "message": result.message,
        "iter_count": result.nit,
        "iterations": {k: [getattr(row, v) for row in result.history] for k, v in columns.items()},
        **dict.fromkeys(("n_call_nlp_f", "n_call_nlp_g"), result.nfev),
        **dict.fromkeys(("n_call_nlp_grad_f", "n_call_nlp_jac_g"), result.njev),
        "n_call_nlp_hess_l": result.nhev,
        "t_wall_total": seconds,
    }

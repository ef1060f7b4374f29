"""The options of `casadi.nlpsol`, and the statistics that its solvers report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from psqp.options import Options
from psqp.plugins.log import TABLE
from psqp.plugins.option_text import with_default_file
from psqp.plugins.outcomes import IPOPT_STATUSES
from psqp.plugins.settings import IPOPTS_TOL, Settings
from psqp.result import Result, Status

# Options of CasADi's solvers that psqp has no use for. It evaluates its own derivatives.
_IGNORED = """ad_weight ad_weight_sp always_inline bound_consistency cache calc_f calc_g calc_lam_x
    calc_multipliers clip_inactive_lam codegen_options common_options compiler con_integer_md
    con_numeric_md con_string_md convexify_margin convexify_strategy custom_jacobian der_options
    derivative_of dump dump_dir dump_format dump_in dump_out enable_fd enable_forward
    enable_jacobian enable_reverse equality eval_errors_fatal external_transform fd_method
    fd_options forward_options gather_stats grad_f hess_lag ignore_check_vec inactive_lam_strategy
    inactive_lam_value input_scheme inputs_check is_diff_in is_diff_out jac_g jac_penalty
    jacobian_options jit jit_cleanup jit_name jit_options jit_serialize jit_temp_suffix max_io
    max_iter_eig max_num_dir min_lam monitor never_inline no_nlp_grad nonlinear_variables
    oracle_options output_scheme pass_nonlinear_variables post_expand post_expand_options
    postpone_expand print_canonical print_in print_out regularity_check reverse_options
    sens_force_equality sens_linsol sens_linsol_options show_eval_warnings specific_options
    user_data var_integer_md var_numeric_md var_string_md verbose_init warn_initial_bounds"""
# What keeps its meaning among the options of another solver than Ipopt.
_OF_ANY_SOLVER = """calc_lam_p detect_simple_bounds discrete error_on_fail expand iteration_callback
    iteration_callback_ignore_errors iteration_callback_step max_iter"""
# CasADi's own words for an outcome. It calls the others UNKNOWN.
_UNIFIED = {
    Status.CONVERGED: "SUCCESS",
    Status.INFEASIBLE: "INFEASIBLE",
    Status.ITERATION_LIMIT: "LIMITED",
    Status.TIME_LIMIT: "LIMITED",
    Status.EVALUATION_ERROR: "NAN",
}


class CasadiOptions:
    """Sorts the options into CasADi's, Ipopt's and psqp's. A group is a dict or a prefix.

    `plugin` is the solver that the script names, and `earlier` has the options that it gave an
    `Opti` for that solver. `options` take precedence over those. With `replacing`, the script does
    not know of psqp, and gets Ipopt's defaults.
    """

    def __init__(
        self,
        options: Any,
        plugin: str | None = None,
        earlier: Mapping[str, Any] | None = None,
        replacing: bool = False,
    ) -> None:
        self.replacing, ignored = replacing, []
        if earlier and plugin not in ("ipopt", "psqp"):
            ignored = [name for name in earlier if name not in _OF_ANY_SOLVER.split()]
            earlier = {name: value for name, value in earlier.items() if name not in ignored}
        own, ipopts, psqps = (
            first | second for first, second in zip(_groups(earlier), _groups(options), strict=True)
        )
        for index in np.flatnonzero(own.pop("discrete", ()))[:1]:
            raise ValueError(
                f"option discrete: expected continuous variables, but x[{index}] is not"
            )
        self.expand, self.wants_lam_p = own.pop("expand", False), own.pop("calc_lam_p", True)
        self.simple_bounds = own.pop("detect_simple_bounds", True)
        self.callback = own.pop("iteration_callback", None)
        self.callback_step = own.pop("iteration_callback_step", 1)
        self.callback_may_fail = own.pop("iteration_callback_ignore_errors", False)
        self._raises = own.pop("error_on_fail", False)
        for name in ("print_time", "record_time"):  # The time is always in the statistics.
            own.pop(name, None)
        ignored += list({name: own.pop(name) for name in _IGNORED.split() if name in own})
        if replacing:
            ipopts = {"tol": IPOPTS_TOL} | ipopts
        for_ipopt = with_default_file(ipopts) if plugin == "ipopt" else ipopts or None
        self.settings = Settings(own | psqps, for_ipopt, {"verbose": TABLE * replacing}, ignored)

    def check(self, result: Result) -> None:
        if self._raises and not result.success:
            raise RuntimeError(f"psqp failed, and error_on_fail is set. {result.message}")


def _groups(options: Any) -> tuple[dict[str, Any], dict[str, Any], dict[str, Any]]:
    """Return the options outside a group, those of "ipopt", and those of "psqp"."""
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
    return own, groups["ipopt"], groups["psqp"]


def stats_of(result: Result, seconds: float) -> dict[str, Any]:
    columns = {
        "obj": "fun",
        "inf_pr": "violation",
        "inf_du": "optimality",
        "alpha_pr": "step_length",
    }
    return {
        "success": bool(result.success),
        "return_status": IPOPT_STATUSES[result.status][1],
        "unified_return_status": "SOLVER_RET_" + _UNIFIED.get(result.status, "UNKNOWN"),
        "message": result.message,
        "iter_count": result.nit,
        "iterations": {k: [getattr(row, v) for row in result.history] for k, v in columns.items()},
        **dict.fromkeys(("n_call_nlp_f", "n_call_nlp_g"), result.nfev),
        **dict.fromkeys(("n_call_nlp_grad_f", "n_call_nlp_jac_g"), result.njev),
        "n_call_nlp_hess_l": result.nhev,
        "t_wall_total": seconds,
    }

"""The names of Ipopt's options: those in the manual of version 3.14, and a few in common use."""

# Each beginning, with the endings that it takes.
_FAMILIES = {
    "": """accept_after_max_steps accept_every_trial_step alpha_for_y alpha_for_y_tol alpha_min_frac
        alpha_red_factor barrier_tol_factor bound_frac bound_mult_init_method bound_mult_init_val
        bound_mult_reset_threshold bound_push bound_relax_factor check_derivatives_for_naninf
        compl_inf_tol constr_mult_init_max constr_mult_reset_threshold constr_viol_tol
        constraint_violation_norm_type corrector_compl_avrg_red_fact corrector_type
        debug_print_level delta dependency_detection_with_rhs dependency_detector derivative_test
        diverging_iterates_tol dual_inf_tol eta_phi evaluate_orig_obj_at_resto_trial
        expect_infeasible_problem expect_infeasible_problem_ctol expect_infeasible_problem_ytol
        fast_step_computation file_append file_print_level filter_margin_fact filter_max_margin
        filter_reset_trigger findiff_perturbation first_hessian_perturbation fixed_mu_oracle
        fixed_variable_treatment gamma_phi gamma_theta grad_f_constant gradient_approximation
        halt_on_ampl_error hessian_approximation hessian_approximation_space hessian_constant
        honor_original_bounds hsllib inf_pr_output jac_c_constant jac_d_constant
        jacobian_approximation jacobian_regularization_exponent jacobian_regularization_value
        kappa_d kappa_sigma kappa_soc least_square_init_duals least_square_init_primal
        line_search_method linear_scaling_on_demand linear_solver linear_system_scaling ma28_pivtol
        magic_steps max_cpu_time max_filter_resets max_hessian_perturbation max_iter
        max_refinement_steps max_resto_iter max_soc max_soft_resto_iters max_wall_time
        mehrotra_algorithm min_hessian_perturbation min_refinement_steps neg_curv_test_reg
        neg_curv_test_tol nlp_lower_bound_inf nlp_upper_bound_inf nu_inc nu_init
        num_linear_variables obj_max_inc obj_scaling_factor option_file_name output_file pardisolib
        perturb_always_cd perturb_dec_fact perturb_inc_fact perturb_inc_fact_first
        point_perturbation_radius recalc_y recalc_y_feas_tol replace_bounds
        required_infeasibility_reduction residual_improvement_factor residual_ratio_max
        residual_ratio_singular resto_failure_feasibility_threshold resto_penalty_parameter
        resto_proximity_weight rho s_max s_phi s_theta sb sigma_max sigma_min skip_corr_if_neg_curv
        skip_corr_in_monotone_mode skip_finalize_solution_call slack_bound_frac slack_bound_push
        slack_move soc_method soft_resto_pderror_reduction_factor start_with_resto
        suppress_all_output tau_min theta_max_fact theta_min_fact timing_statistics tiny_step_tol
        tiny_step_y_tol tol wantsol watchdog_shortened_iter_trigger watchdog_trial_iter_max""",
    "acceptable_": "compl_inf_tol constr_viol_tol dual_inf_tol iter obj_change_tol tol",
    "adaptive_mu_": """globalization kkt_norm_type kkterror_red_fact kkterror_red_iters
        monotone_init_factor restore_previous_iterate""",
    "derivative_test_": "first_index perturbation print_all tol",
    "limited_memory_": """aug_solver init_val init_val_max init_val_min initialization max_history
        max_skipping special_for_resto update_type""",
    "ma27_": """ignore_singularity la_init_factor liw_init_factor meminc_factor pivtol pivtolmax
        print_level skip_inertia_check""",
    "ma57_": """automatic_scaling block_size node_amalgamation pivot_order pivtol pivtolmax
        pre_alloc print_level small_pivot_flag""",
    "ma77_": """buffer_lpage buffer_npage file_size maxstore nemin order print_level small static u
        umax""",
    "ma86_": "nemin order print_level scaling small static u umax",
    "ma97_": """nemin order print_level scaling scaling1 scaling2 scaling3 small solve_blas3 switch1
        switch2 switch3 u umax""",
    "mu_": """allow_fast_monotone_decrease init linear_decrease_factor max max_fact min oracle
        strategy superlinear_decrease_power target""",
    "mumps_": """dep_tol mem_percent mpi_communicator permuting_scaling pivot_order pivtol pivtolmax
        print_level scaling""",
    "nlp_scaling_": "constr_target_gradient max_gradient method min_value obj_target_gradient",
    "pardiso_": """iterative matching_strategy max_droptol_corrections max_iter
        max_iterative_refinement_steps msglvl order redo_symbolic_fact_only_if_inertia_wrong
        repeated_perturbation_means_singular skip_inertia_check""",
    "pardiso_iter_": """coarse_size dropping_factor dropping_schur inverse_norm_factor max_levels
        max_row_fill relative_tol""",
    "pardisomkl_": """matching_strategy max_iterative_refinement_steps msglvl order
        redo_symbolic_fact_only_if_inertia_wrong repeated_perturbation_means_singular
        skip_inertia_check""",
    "print_": """advanced_options frequency_iter frequency_time info_string level
        options_documentation options_mode timing_statistics user_options""",
    "quality_function_": """balancing_term centrality max_section_steps norm_type section_qf_tol
        section_sigma_tol""",
    "spral_": """cpu_block_size gpu_perf_coeff ignore_numa max_load_inbalance min_gpu_work nemin
        order pivot_method print_level scaling scaling_1 scaling_2 scaling_3 small
        small_subtree_threshold switch_1 switch_2 switch_3 u umax use_gpu""",
    "warm_start_": """bound_frac bound_push entire_iterate init_point mult_bound_push mult_init_max
        same_structure slack_bound_frac slack_bound_push target_mu""",
    "wsmp_": """inexact_droptol inexact_fillin_limit max_iter no_pivoting num_threads
        ordering_option ordering_option2 pivtol pivtolmax scaling singularity_threshold
        skip_inertia_check write_matrix_iteration""",
}
IPOPT_NAMES = frozenset(start + end for start, ends in _FAMILIES.items() for end in ends.split())

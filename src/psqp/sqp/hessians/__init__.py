"""The models of the Hessian of the Lagrangian: quasi-Newton, or the exact one."""

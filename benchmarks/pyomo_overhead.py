"""Time a tiny model through Pyomo, with psqp and with POUNCE's executable."""

import time
from pathlib import Path

import pounce


def tiny(solves=20):
    """Time the solves of HS71, the first ones of this process included."""
    import pyomo.environ as pyo

    started = time.perf_counter()
    import psqp.plugins.pyomo  # noqa: F401

    print(f"Importing the plugin: {time.perf_counter() - started:.2f} s")
    executable = Path(pounce.__file__).with_name("bin") / "pounce"
    solvers = {"psqp": pyo.SolverFactory("psqp")}
    solvers["POUNCE"] = pyo.SolverFactory("asl:pounce", executable=str(executable))
    for name, solver in [*solvers.items()] * 2:
        started = time.perf_counter()
        for _ in range(solves):
            model = pyo.ConcreteModel()
            x = model.x = pyo.Var(range(4), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1])))
            model.f = pyo.Objective(expr=x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2])
            model.product = pyo.Constraint(expr=pyo.prod(x.values()) >= 25)
            model.sphere = pyo.Constraint(expr=sum(each**2 for each in x.values()) == 40)
            pyo.assert_optimal_termination(solver.solve(model))
        print(
            f"{name:7} {solves} solves: {time.perf_counter() - started:.3f} s, f = {model.f():.6f}"
        )


if __name__ == "__main__":
    tiny()

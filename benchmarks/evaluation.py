"""Check and time the array evaluation of S2MPJ's problems.

    python benchmarks/evaluation.py agreement [PROBLEMS]   against S2MPJ's own evaluator (small)
    python benchmarks/evaluation.py sources [PROBLEMS]     against pycutest, at the start (thesis)
    python benchmarks/evaluation.py speed [PROBLEMS]       time against pycutest (thesis)

PROBLEMS are suites, names or list files, as for `psqp run`.
"""

import argparse
import statistics
import sys
import time
import timeit
from collections.abc import Callable, Iterator

import numpy as np

from cutest_runs.problem import CutestProblem, MissingProblem
from cutest_runs.sources import load
from cutest_runs.sources.s2mpj.reference import Reference, differences, evaluate
from cutest_runs.suites import Spec, resolve
from cutest_runs.variants import perturb

TOLERANCE = 1e-10
# Not 1, so that a weight applied to the wrong part of the Hessian shows.
WEIGHT = 0.7
# Each timing is the best of REPEATS batches of calls, each batch about this many seconds of CPU.
BATCH_SECONDS = 0.02
REPEATS = 5


def loaded(specs: list[Spec], *sources: str) -> Iterator[tuple[Spec, list[CutestProblem]]]:
    for spec in specs:
        try:
            yield spec, [load(spec, source) for source in sources]
        except MissingProblem as error:
            print(f"{spec.label}: left out, {error}")


def multipliers(problem: CutestProblem) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(problem.m)


def report(errors: dict[str, dict[str, float]]) -> bool:
    """Print the problems that differ and a summary; return whether all agree."""
    worst = {label: max(found.values()) for label, found in errors.items()}
    for label, found in errors.items():
        if faults := [f"{name} {e:.1e}" for name, e in found.items() if e > TOLERANCE]:
            print(f"{label}: {', '.join(faults)}")
    agreeing = [error for error in worst.values() if error <= TOLERANCE]
    print(f"{len(agreeing)} of {len(errors)} agree to {TOLERANCE:g} relative", end="")
    print(f"; the largest difference among them is {max(agreeing, default=0):.1e}")
    return len(agreeing) == len(errors)


def agreement(specs: list[Spec]) -> bool:
    errors: dict[str, dict[str, float]] = {}
    for spec, (problem,) in loaded(specs, "s2mpj"):
        reference, y = Reference(spec), multipliers(problem)
        errors[spec.label] = {"n, m": 0.0 if sizes_match(spec, problem) else np.inf}
        for point, x in (("start", problem.x0), ("random", perturb(problem, 0).x0)):
            found = differences(evaluate(problem, x, y, WEIGHT), reference.evaluate(x, y, WEIGHT))
            errors[spec.label] |= {f"{name} at {point}": e for name, e in found.items()}
    return report(errors)


def sizes_match(spec: Spec, problem: CutestProblem) -> bool:
    return spec.n is None or (spec.n, spec.m) == (problem.n, problem.m)


def sources(specs: list[Spec]) -> bool:
    errors = {}
    for spec, (arrays, fortran) in loaded(specs, "s2mpj", "pycutest"):
        if (arrays.n, arrays.m) != (fortran.n, fortran.m) or not sizes_match(spec, fortran):
            errors[spec.label] = {"n, m": np.inf}
            continue
        x, y = fortran.x0, multipliers(fortran)
        found = differences(evaluate(arrays, x, y, WEIGHT), evaluate(fortran, x, y, WEIGHT))
        for name in ("x0", "xl", "xu", "cl", "cu"):
            ours, theirs = getattr(arrays, name), getattr(fortran, name)
            differ = ours != theirs
            with np.errstate(invalid="ignore"):
                gaps = np.abs(ours - theirs)[differ] / np.maximum(1, np.abs(theirs[differ]))
            found[name] = np.where(np.isnan(gaps), np.inf, gaps).max(initial=0.0)
        errors[spec.label] = found
    return report(errors)


def seconds(call: Callable[[], object]) -> float:
    call()
    calls = max(1, int(BATCH_SECONDS / timeit.timeit(call, number=1)))
    return min(timeit.repeat(call, timer=time.process_time, number=calls, repeat=REPEATS)) / calls


def timings(problem: CutestProblem) -> tuple[float, float]:
    """Seconds for f, ∇f, c and J together, and for the Hessian, at a point near the start."""
    # Two points take turns, since a source may remember the last one.
    points, y = [perturb(problem, seed).x0 for seed in range(2)], multipliers(problem)
    functions = problem.objective, problem.gradient, problem.constraints, problem.jacobian
    first = seconds(lambda: [function(x) for x in points for function in functions])
    second = seconds(lambda: [problem.hessian(x, y, 1.0) for x in points])
    return first / len(points), second / len(points)


def speed(specs: list[Spec]) -> bool:
    print(f"{'CPU ms':24}{'f, ∇f, c and J':>30}{'Hessian':>30}")
    print(" " * 24 + f"{'s2mpj':>10}{'pycutest':>10}{'ratio':>10}" * 2)
    rows = []
    for spec, problems in loaded(specs, "s2mpj", "pycutest"):
        row = []
        for arrays, fortran in zip(*map(timings, problems), strict=True):
            row += [1e3 * arrays, 1e3 * fortran, arrays / fortran]
        print(f"{spec.label:24}" + "".join(f"{value:10.3f}" for value in row), flush=True)
        rows.append(row)
    means = map(statistics.geometric_mean, zip(*rows, strict=True))
    print(f"{f'geometric mean of {len(rows)}':24}" + "".join(f"{mean:10.3f}" for mean in means))
    return True


def main() -> int:
    checks = {check.__name__: check for check in (agreement, sources, speed)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("check", choices=checks)
    parser.add_argument("problems", nargs="*")
    options = parser.parse_args()
    default = "small" if options.check == "agreement" else "thesis"
    return 0 if checks[options.check](resolve(options.problems or [default])) else 1


if __name__ == "__main__":
    sys.exit(main())

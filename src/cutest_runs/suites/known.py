"""The problems that are known by name: those of the suites and of the installed sources."""

import csv
import re
from dataclasses import replace
from functools import cache
from importlib import resources
from pathlib import Path

from cutest_runs.sources import locations
from cutest_runs.suites.spec import TIME_LIMITS, Spec, read_parameters

SUITES = ("small", "hs", "hs-infeasible", "thesis", "large", "hard")
# A problem's kind is that of its most general constraint.
KINDS = ("unconstrained", "bounds", "linear", "nonlinear")


@cache
def suite(name: str) -> tuple[Spec, ...]:
    """The problems of one of `SUITES`."""
    if name == "hs":
        return tuple(spec for spec in suite("small") if re.fullmatch(r"HS\d+", spec.name))
    if name == "hs-infeasible":
        return tuple(map(infeasible, suite("hs")))
    table = (resources.files("cutest_runs") / "data" / f"{name}.csv").read_text(encoding="utf-8")
    return tuple(
        Spec(
            entry["name"],
            read_parameters(entry["name"], entry["params"].split()),
            float(entry["best_objective"]) if entry["best_objective"] else None,
            TIME_LIMITS[name],
            n=int(entry["n"]),
            m=int(entry["m"]),
            kind=entry["kind"],
        )
        for entry in csv.DictReader(table.splitlines())
    )


def infeasible(spec: Spec) -> Spec:
    """The problem with the two rows that contradict each other."""
    m = None if spec.m is None else spec.m + 2
    kind = "linear" if spec.kind in ("unconstrained", "bounds") else spec.kind
    return replace(spec, infeasible=True, best_objective=None, m=m, kind=kind)


def known() -> dict[str, Spec]:
    """By label, every problem of a suite or of an installed source."""
    return _index(locations.sif_folder(), locations.s2mpj_folder())


@cache
def _index(sif_folder: Path | None, s2mpj_folder: Path | None) -> dict[str, Spec]:
    specs = [Spec(path.stem) for path in sif_folder.glob("*.SIF")] if sif_folder else []
    if s2mpj_folder:
        kinds = dict(zip("ubln", KINDS, strict=True))
        with open(s2mpj_folder / "probinfo_python.csv", encoding="utf-8") as table:
            entries = {entry["problem_name"]: entry for entry in csv.DictReader(table)}
        for path in (s2mpj_folder / locations.S2MPJ_PROBLEMS).glob("*.py"):
            name = locations.cutest_name(path.stem)
            if entry := entries.get(path.stem):
                n, m = int(entry["dim"]), int(entry["mcon"])
                specs.append(Spec(name, n=n, m=m, kind=kinds[entry["ptype"]]))
            elif locations.is_s2mpj_problem(path):
                specs.append(Spec(name))
    specs += [spec for name in TIME_LIMITS for spec in suite(name)]
    return {spec.label: spec for spec in specs}

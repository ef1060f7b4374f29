"""The solvers of a batch, by name: psqp with any options, its peers, and the user's own.

Each has a module that meets the `contract`, and is imported only when it is used.
"""

import difflib
import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib import import_module, metadata
from typing import Any, NamedTuple

from cutest_runs.errors import UsageError, describe, require
from cutest_runs.problem import CutestProblem
from cutest_runs.solvers.contract import Limits, Outcome
from cutest_runs.solvers.own import OwnCode, checked_outcome, read_reference


class Adapter(NamedTuple):
    """A peer.

    Attributes:
        module, function: Where its adapter is.
        library: The package that it needs.
        exact: Whether it gets Hessians.
        differences: Whether it can do without derivatives.
        looseness: The factor on the batch's tolerances. It is the largest power of ten at which
            the peer solves as many of the suite `hs`, so that none is timed on needless digits.
    """

    module: str
    function: str
    library: str
    exact: bool
    differences: bool = False
    looseness: float = 1.0


PEERS = {
    "slsqp": Adapter("scipy_methods", "solve_slsqp", "scipy", False, True),
    "trust-constr": Adapter("scipy_methods", "solve_trust_constr", "scipy", True, True),
    "ipopt": Adapter("ipopt", "solve_ipopt", "cyipopt", True),
    "ipopt-lbfgs": Adapter("ipopt", "solve_ipopt", "cyipopt", False),
    "casadi-ipopt": Adapter("ipopt", "solve_casadi_ipopt", "casadi", True),
    "casadi-ipopt-lbfgs": Adapter("ipopt", "solve_casadi_ipopt", "casadi", False, looseness=10.0),
    "pounce": Adapter("ipopt", "solve_pounce", "pounce", True),
    "pounce-lbfgs": Adapter("ipopt", "solve_pounce", "pounce", False),
    "uno": Adapter("uno", "solve", "unopy", True, looseness=10.0),
    "uno-lbfgs": Adapter("uno", "solve", "unopy", False, looseness=10.0),
}
NAMES = ("psqp", *PEERS)
# The first SciPy whose SLSQP returns the multipliers that the verdict needs.
SLSQP_MULTIPLIERS_SINCE = (1, 16)
# TITLE=SOLVER. A title may itself hold ":" or "=" if a solver's name follows it.
TITLED = re.compile(rf"(.*?)=(\s*(?:{'|'.join(NAMES)})\s*(?::.*)?)|([^:=]*)=(.*)", re.I | re.S)


@dataclass(frozen=True)
class Solver:
    """psqp, a peer, or the user's `function`.

    Attributes:
        options: psqp's, as (name, value) pairs sorted by name.
        title: What the user wants it called.
    """

    name: str
    options: tuple[tuple[str, Any], ...] = ()
    title: str = field(default="", compare=False)
    function: OwnCode | None = None

    @property
    def own_code(self) -> list[OwnCode]:
        """Whatever it takes from the user's files."""
        parts = self.function, *dict(self.options).values()
        return [part for part in parts if isinstance(part, OwnCode)]

    def loaded_options(self) -> dict[str, Any]:
        """The options as psqp takes them. This runs the user's files."""
        return {k: v.load() if isinstance(v, OwnCode) else v for k, v in self.options}

    def check_own_code(self) -> None:
        """Run the user's files, and raise UsageError unless they give what is needed."""
        if self.function is not None:
            self.function.check_solver()
        elif self.own_code:
            _check_options(self.loaded_options(), self.own_code)

    @property
    def definition(self) -> str:
        """The solver as `parse_solver` reads it, such as `psqp:subsolver=irwa`."""
        settings = ",".join(f"{name}={value}" for name, value in self.options)
        return f"{self.name}:{settings}" if settings else self.name

    @property
    def label(self) -> str:
        """What run folders and tables call it."""
        return self.title or self.definition

    @property
    def needs(self) -> set[str]:
        """The derivatives that it cannot do without."""
        if self.name not in PEERS:
            return {"hessian"} if dict(self.options).get("hessian") == "exact" else set()
        if PEERS[self.name].differences:
            return set()
        return {"gradient", "jacobian", "hessian"} if self.exact else {"gradient", "jacobian"}

    @property
    def exact(self) -> bool:
        """Whether it is given the Hessian of the Lagrangian."""
        if self.name in PEERS:
            return PEERS[self.name].exact
        return self.function is not None or dict(self.options).get("hessian") in ("exact", "auto")

    def solve(self, problem: CutestProblem, limits: Limits) -> Outcome:
        """Run it. Adapters are imported only now, so that a missing peer costs nobody else."""
        exact = self.exact and "hessian" in problem.provides
        if self.function is not None:
            return checked_outcome(self.name, self.function.load()(problem, limits), problem)
        if self.name in PEERS:
            adapter = PEERS[self.name]
            solve = getattr(import_module(f"{__name__}.{adapter.module}"), adapter.function)
            return solve(problem, replace(limits, tol=adapter.looseness * limits.tol), exact)
        from cutest_runs.solvers import penalty_sqp

        return penalty_sqp.solve(problem, limits, exact, self.loaded_options())

    def versions(self) -> dict[str, str]:
        """The versions of what it runs on, which for the user's files are their digests.

        Raises UsageError if something is missing or too old.
        """
        if self.name not in PEERS:
            versions = {name: metadata.version(name) for name in ("psqp", "numba")}
            with suppress(metadata.PackageNotFoundError):  # psqp does without it.
                versions["feral-solver"] = metadata.version("feral-solver")
            return versions | dict(pair for code in self.own_code for pair in code.digests)
        name = PEERS[self.name].library
        library = require(name, "peers")
        version = library.current_uno_version() if name == "unopy" else library.__version__
        release = tuple(map(int, version.split(".")[:2]))
        if self.name == "slsqp" and release < SLSQP_MULTIPLIERS_SINCE:
            raise UsageError(f"slsqp needs SciPy 1.16 or later for its multipliers; got {version}")
        if name == "casadi":
            from cutest_runs.solvers import ipopt_c

            return {name: version, "casadi-ipopt": ipopt_c.version()}
        return {"uno" if name == "unopy" else name: version}


def parse_solver(text: str) -> Solver:
    """Read `NAME`, `psqp:OPTION=VALUE,…` or `FILE.py:NAME`, and check the options.

    Each may follow `TITLE=`. Letter case matters only in titles and in the user's own code.
    """
    if not isinstance(text, str):
        raise UsageError(f"solvers: expected a name such as 'psqp', got {text!r}")
    if (titled := TITLED.fullmatch(text)) is None:
        return _parse_untitled(text)
    title, definition = (part for part in titled.groups() if part is not None)
    if not title.strip():
        raise UsageError(f"solver {text!r}: expected a title before the '='")
    return replace(_parse_untitled(definition), title=title.strip())


def _parse_untitled(text: str) -> Solver:
    name, _, settings = (part.strip() for part in text.partition(":"))
    if (name := name.lower()) not in NAMES and (function := read_reference(text)):
        return Solver(str(function), function=function)
    if name not in NAMES:
        hint = "".join(
            f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, NAMES, 1)
        )
        raise UsageError(
            f"unknown solver {name!r}.{hint} The solvers are {', '.join(NAMES)}, "
            "and your own as FILE.py:NAME."
        )
    if name in PEERS:
        if settings:
            raise UsageError(f"solver {text!r}: only psqp takes options")
        return Solver(name)
    try:
        return psqp_solver(parse_options(settings))
    except UsageError as error:
        raise UsageError(f"solver {text!r}: {error}") from None


def parse_options(text: str) -> dict[str, Any]:
    """Read `OPTION=VALUE,…`."""
    options: dict[str, Any] = {}
    for setting in filter(None, map(str.strip, text.split(","))):
        key, _, value = (part.strip() for part in setting.partition("="))
        if not key or not value:
            raise UsageError(f"expected OPTION=VALUE, got {setting!r}")
        if (key := key.lower()) in options:
            raise UsageError(f"the option {key} is given twice")
        options[key] = parse_value(value)
    return options


def psqp_solver(options: dict[str, Any]) -> Solver:
    """psqp with these options. All but the user's own code are checked now, not in each trial."""
    from psqp.options import OWN_CLASSES

    own = {name for name in OWN_CLASSES if isinstance(options.get(name), OwnCode)}
    # Until its file is run, the user's subsolver is taken for one that accepts every other option.
    stand_ins = {"subsolver": "adal", "penalty_update": "dust"}
    _check_options({k: stand_ins[k] if k in own else v for k, v in options.items()}, [])
    return Solver("psqp", tuple(sorted(options.items())))


def _check_options(options: dict[str, Any], own_code: list[OwnCode]) -> None:
    from psqp.options import Options

    try:
        Options(**options)
    except Exception as error:
        # Any other error comes from the user's constructor, and needs its place.
        refused = not own_code or str(error).startswith("option ")
        paths = (code.path for code in own_code)
        raise UsageError(str(error) if refused else describe(error, *paths)) from None


def parse_value(text: str) -> Any:
    """Read the value of an option: a number, a word, or the user's `FILE.py:NAME`."""
    for number in (int, float):
        try:
            return number(text)
        except ValueError:
            continue
    word = text.strip().lower()
    return read_reference(text) or {"true": True, "false": False, "none": None}.get(word, word)

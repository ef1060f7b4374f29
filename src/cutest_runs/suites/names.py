"""Reading the names of suites and problems, with their parameters."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from cutest_runs.sources import locations
from cutest_runs.suites.known import SUITES, infeasible, known, suite
from cutest_runs.suites.spec import INFEASIBLE_MARK, Spec, read_parameters


def parse_names(text: str) -> list[Spec]:
    """Suites and problems apart by commas or spaces; a KEY=VALUE belongs to the name before it."""
    entries: list[tuple[str, list[str]]] = []
    for word in re.findall(r"""[^\s,;:"']+""", re.sub(r"\s*=\s*", "=", text)):
        # No name is a bare number: that is a parameter without its key, and is refused as one.
        if "=" not in word and not (entries and word.isdigit()):
            entries.append((word, []))
        elif entries:
            entries[-1][1].append(word)
        else:
            raise ValueError(f"the parameter {word!r} must follow a problem, as in LUKVLE1:N=100")
    return [spec for name, settings in entries for spec in _lookup(name, settings)]


def _lookup(word: str, settings: list[str]) -> Sequence[Spec]:
    if word.lower() in SUITES:
        if settings:
            raise ValueError(f"the suite {word!r} takes no parameters, got {settings[0]!r}")
        return suite(word.lower())
    marked = word.lower().endswith(INFEASIBLE_MARK)
    stem = word[: -len(INFEASIBLE_MARK)] if marked else word
    name = _problem_name(stem)
    spec = Spec(name, read_parameters(name, settings))
    kind = known().get(name, spec).kind
    spec = known().get(spec.label, replace(spec, kind=kind))
    return [infeasible(spec) if marked else spec]


def _problem_name(word: str) -> str:
    stem = re.sub(r"\.sif$", "", word, flags=re.IGNORECASE)
    path = Path(stem)
    if stem != word and path.name != stem:
        if not locations.is_in_sif_folder(path):
            raise ValueError(f"the file {word!r} does not exist, and is not in the folder MASTSIF")
        stem = path.name
    spellings = (stem.upper(), locations.cutest_name(stem))
    if spellings[0] in known():
        return spellings[0]
    names = {spec.name for spec in known().values()}
    for name in spellings:
        if name in names:
            return name
    choices = {name.upper(): name for name in (*names, *SUITES)}
    nearest = [choices[name] for name in difflib.get_close_matches(stem.upper(), choices, n=5)]
    hint = f"the nearest names are {', '.join(nearest)}" if nearest else "see `psqp list`"
    raise ValueError(f"unknown problem or suite {word!r}; {hint}")

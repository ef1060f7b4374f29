"""Which problems to run: suites, names with parameters, and list files."""

import codecs
import csv
import difflib
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import resources
from pathlib import Path

from cutest_runs.sources import locations

__all__ = ["KINDS", "SUITES", "Spec", "catalogue", "resolve"]

SUITES = ("small", "hs", "hs-infeasible", "thesis", "large")
# A problem's kind is that of its most general constraint.
KINDS = ("unconstrained", "bounds", "linear", "nonlinear")

# Seconds for each solve: the limits under which the suites' reference results were measured.
TIME_LIMITS = {"small": 10.0, "thesis": 60.0, "large": 60.0}
INFEASIBLE_MARK = "+infeasible"
# What the first line of a spreadsheet's column of names may say.
HEADINGS = {"name", "names", "problem", "problems"}

Parameters = tuple[tuple[str, int | float], ...]


@dataclass(frozen=True)
class Spec:
    """A problem at one size, whichever source gives it.

    `params` holds (name, value) pairs of SIF parameters, sorted by name. `best_objective` is the
    lowest objective known at a KKT point, and `time_limit` is in seconds. `infeasible` adds rows
    x₁ ≤ 0 and x₁ ≥ 1. `n`, `m` and `kind` are None where only loading the problem would tell.
    """

    name: str
    params: Parameters = ()
    best_objective: float | None = None
    time_limit: float = TIME_LIMITS["large"]
    infeasible: bool = False
    n: int | None = field(default=None, compare=False)
    m: int | None = field(default=None, compare=False)
    kind: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        # One spelling for one problem, also when a dict or JSON's lists were passed.
        object.__setattr__(self, "params", tuple(sorted(dict(self.params).items())))

    @property
    def label(self) -> str:
        """The problem as `resolve` reads it, such as `LUKVLE1:N=10000` or `HS71+infeasible`."""
        name = self.name + INFEASIBLE_MARK * self.infeasible
        settings = ",".join(f"{key}={value}" for key, value in self.params)
        return f"{name}:{settings}" if settings else name


def resolve(items: Sequence[str | Path]) -> list[Spec]:
    """The problems that suite names, problem names and list files stand for, in order, each once.

    Raises ValueError for an unknown name, a malformed parameter or a list that cannot be read.
    """
    if isinstance(items, str | Path):
        items = [items]
    specs: dict[str, Spec] = {}
    for item in map(str, items):
        found = _read_list(Path(item)) if _is_list(item) else _parse(item)
        if not found:
            raise ValueError(f"{item!r} names no problem")
        for spec in found:
            specs.setdefault(spec.label, spec)
    return list(specs.values())


def catalogue(
    items: Sequence[str] = (),
    *,
    kind: str | None = None,
    min_n: int | None = None,
    max_n: int | None = None,
    min_m: int | None = None,
    max_m: int | None = None,
) -> list[Spec]:
    """The problems of `items`, or all known ones, that pass the filters on kind and size.

    A filter drops the problems whose size or kind is not known.
    """
    if kind is not None and kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(KINDS)}; got {kind!r}")
    specs = resolve(items) if items else sorted(_known().values(), key=lambda spec: spec.label)
    return [
        spec
        for spec in specs
        if kind in (None, spec.kind)
        and _within(spec.n, min_n, max_n)
        and _within(spec.m, min_m, max_m)
    ]


def _within(size: int | None, low: int | None, high: int | None) -> bool:
    if size is None:
        return low is None and high is None
    return (low is None or low <= size) and (high is None or size <= high)


@cache
def _suite(name: str) -> tuple[Spec, ...]:
    if name == "hs":
        return tuple(spec for spec in _suite("small") if re.fullmatch(r"HS\d+", spec.name))
    if name == "hs-infeasible":
        return tuple(map(_infeasible, _suite("hs")))
    table = (resources.files("cutest_runs") / "data" / f"{name}.csv").read_text(encoding="utf-8")
    return tuple(
        Spec(
            row["name"],
            _parameters(row["name"], row["params"].split()),
            float(row["best_objective"]) if row["best_objective"] else None,
            TIME_LIMITS[name],
            n=int(row["n"]),
            m=int(row["m"]),
            kind=row["kind"],
        )
        for row in csv.DictReader(table.splitlines())
    )


def _infeasible(spec: Spec) -> Spec:
    m = None if spec.m is None else spec.m + 2
    kind = "linear" if spec.kind in ("unconstrained", "bounds") else spec.kind
    return replace(spec, infeasible=True, best_objective=None, m=m, kind=kind)


def _known() -> dict[str, Spec]:
    """By label, every problem of a suite or of an installed source."""
    return _index(locations.sif_folder(), locations.s2mpj_folder())


@cache
def _index(sif_folder: Path | None, s2mpj_folder: Path | None) -> dict[str, Spec]:
    specs = [Spec(path.stem) for path in sif_folder.glob("*.SIF")] if sif_folder else []
    if s2mpj_folder:
        kinds = dict(zip("ubln", KINDS, strict=True))
        with open(s2mpj_folder / "probinfo_python.csv", encoding="utf-8") as table:
            rows = {row["problem_name"]: row for row in csv.DictReader(table)}
        for path in (s2mpj_folder / locations.S2MPJ_PROBLEMS).glob("*.py"):
            name = locations.cutest_name(path.stem)
            if row := rows.get(path.stem):
                n, m = int(row["dim"]), int(row["mcon"])
                specs.append(Spec(name, n=n, m=m, kind=kinds[row["ptype"]]))
            elif locations.is_s2mpj_problem(path):
                specs.append(Spec(name))
    specs += [spec for suite in TIME_LIMITS for spec in _suite(suite)]
    return {spec.label: spec for spec in specs}


def _is_list(item: str) -> bool:
    """Whether `item` is meant as a file. A suite or problem wins over a file of the same name."""
    if item.lower() in SUITES or item.upper() in _known() or item.upper().endswith(".SIF"):
        return False
    if os.path.exists(item):
        return True
    return "=" not in item and re.search(r"[/\\]|\.(txt|csv|lst|list)$", item, re.I) is not None


def _read_list(path: Path) -> list[Spec]:
    try:
        text = _decode(path.read_bytes())
    except OSError as error:
        raise ValueError(f"cannot read the list file {str(path)!r}: {error.strerror}") from None
    specs: list[Spec] = []
    for number, line in enumerate(text.splitlines(), start=1):
        line = re.sub(r"#.*|^\s*(\*|%|//).*", "", line)
        if not specs and line.strip(" \t\"',;").lower() in HEADINGS:
            continue
        try:
            specs += _parse(line)
        except ValueError as error:
            raise ValueError(f"{path}, line {number}: {error}") from None
    return specs


def _decode(data: bytes) -> str:
    """A list's text. Names are ASCII, so an unknown code page can only garble comments."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    # Byte-order marks and zero-width characters are in category Cf; Ctrl-Z ends a DOS file.
    text = unicodedata.normalize("NFKC", data.decode(encoding, errors="replace"))
    return "".join(c for c in text if unicodedata.category(c) != "Cf" and c != "\x1a")


def _parse(text: str) -> list[Spec]:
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
        return _suite(word.lower())
    infeasible = word.lower().endswith(INFEASIBLE_MARK)
    stem = word[: -len(INFEASIBLE_MARK)] if infeasible else word
    name = _problem_name(stem)
    spec = Spec(name, _parameters(name, settings))
    kind = _known().get(name, spec).kind
    spec = _known().get(spec.label, replace(spec, kind=kind))
    return [_infeasible(spec) if infeasible else spec]


def _problem_name(word: str) -> str:
    stem = re.sub(r"\.sif$", "", word, flags=re.IGNORECASE)
    path = Path(stem)
    if stem != word and path.name != stem:
        # A source finds problems by name, so a file elsewhere would silently not be the one run.
        folder = locations.sif_folder()
        if folder is None or path.parent.resolve() != folder.resolve():
            raise ValueError(f"{word!r} is not in the folder MASTSIF; give the problem's name")
        stem = path.name
    spellings = (stem.upper(), locations.cutest_name(stem))
    if spellings[0] in _known():
        return spellings[0]
    names = {spec.name for spec in _known().values()}
    for name in spellings:
        if name in names:
            return name
    choices = {name.upper(): name for name in (*names, *SUITES)}
    nearest = [choices[name] for name in difflib.get_close_matches(stem.upper(), choices, n=5)]
    hint = f"the nearest names are {', '.join(nearest)}" if nearest else "see `psqp list`"
    raise ValueError(f"unknown problem or suite {word!r}; {hint}")


def _parameters(name: str, settings: list[str]) -> Parameters:
    values: dict[str, int | float] = {}
    for setting in settings:
        key, _, text = setting.upper().partition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not key or not math.isfinite(value):
            raise ValueError(f"{name}: a parameter must read NAME=NUMBER, got {setting!r}")
        if key in values:
            raise ValueError(f"{name}: the parameter {key} is given twice")
        values[key] = int(value) if value.is_integer() else value
    return tuple(values.items())

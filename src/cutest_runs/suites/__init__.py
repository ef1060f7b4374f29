"""Which problems to run, each described by a `spec`.

They are given as `names` of `known` suites and problems, as the user's own `files`, or in `lists`.
"""

import os
import re
from collections.abc import Sequence
from pathlib import Path

from cutest_runs.suites.files import own_problems, tell_apart
from cutest_runs.suites.known import KINDS, SUITES, known
from cutest_runs.suites.lists import read_list
from cutest_runs.suites.names import parse_names
from cutest_runs.suites.spec import Spec

__all__ = ["KINDS", "SUITES", "Spec", "catalogue", "resolve"]


def resolve(items: Sequence[str | Path]) -> list[Spec]:
    """The problems that suites, names, files, folders and lists stand for, in order, each once.

    Raises ValueError for an unknown name, a malformed parameter or a file that cannot be read.
    """
    if isinstance(items, str | Path):
        items = [items]
    found: list[Spec] = []
    for item in map(str, items):
        if not (named := _resolve_one(item)):
            raise ValueError(f"{item!r} names no problem")
        found += named
    specs: dict[str, Spec] = {}
    for spec in tell_apart(found):
        specs.setdefault(spec.label, spec)
    return list(specs.values())


def _resolve_one(item: str) -> list[Spec]:
    # A suite or problem wins over a file of the same name.
    if not item or item.lower() in SUITES or item.upper() in known():
        return parse_names(item)
    if (own := own_problems(item, Path())) is not None:
        return own
    return read_list(Path(item)) if _is_list(item) else parse_names(item)


def _is_list(item: str) -> bool:
    if item.upper().endswith(".SIF"):
        return False
    if os.path.exists(item):
        return True
    return "=" not in item and re.search(r"[/\\]|\.(txt|csv|lst|list)$", item, re.I) is not None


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
    specs = resolve(items) if items else sorted(known().values(), key=lambda spec: spec.label)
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

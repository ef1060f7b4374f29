"""Options as they are written on a command line, and in Ipopt's option files."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from psqp.text import decode

_PAIR = re.compile(r"""([^\s=]+)\s*=?\s*(?:"([^"]*)"|'([^']*)'|(\S+))?""")
# A comment, or a pair. As in Ipopt, # begins a comment only where a word could begin.
_IN_FILE = re.compile(r"""#.*|([^\s=]+)(?:[\s=]|#.*)*(?:"([^"]*)"|'([^']*)'|(\S+))?""")
_DEFAULT_FILE = "ipopt.opt"


def read_pairs(text: str) -> dict[str, str]:
    """Read options that are written as name=value, name = value or name value."""
    return dict(map(_pair, _PAIR.finditer(text)))


def read_file(path: Path) -> dict[str, str]:
    """Read an option file. As in Ipopt, the first value of a repeated option holds."""
    options: dict[str, str] = {}
    for match in _IN_FILE.finditer(decode(path.read_bytes())):
        if match[1]:
            options.setdefault(*_pair(match))
    return options


def with_default_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """Add the file that Ipopt reads unless it is given another."""
    file = {"option_file_name": _DEFAULT_FILE} if Path(_DEFAULT_FILE).is_file() else {}
    return {**file, **options}


def _pair(match: re.Match[str]) -> tuple[str, str]:
    name = match[1].lower()
    if match.lastindex == 1:
        raise ValueError(f"option {name}: expected a value, as in {name}=VALUE")
    return name, match[match.lastindex or 0]

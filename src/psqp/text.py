"""Text files as editors, shells and spreadsheets save them."""

import math
import re

from charset_normalizer import from_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
_UNMARKED = ["utf_16_le", "utf_16_be"]  # These lack a byte-order mark, and have zero bytes.
_ASCII = re.compile(r"[\t\n\r -~]+")


def decode(data: bytes) -> str:
    """Return a file's text, with line feeds as line ends.

    The library ranks the valid readings as prose, which garbles some short lists of names. So the
    reading with the smallest share of characters outside ASCII is taken.
    """
    encodings = _ENCODINGS + _UNMARKED * (0 in data)
    readings = from_bytes(data, cp_isolation=encodings, threshold=math.inf)
    text = min(map(str, readings), key=_foreign_share, default=data.decode(errors="replace"))
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _foreign_share(text: str) -> float:
    return len(_ASCII.sub("", text)) / max(len(text), 1)

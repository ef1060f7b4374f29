"""Text files as editors, shells and spreadsheets save them."""

import codecs
import warnings
from pathlib import Path


def wide_encoding(data: bytes) -> str | None:
    """Return the form of UTF-16 or UTF-32 that mostly Latin text is in, or None."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if data.count(0) > len(data) / 4:  # Half of the bytes of ASCII in UTF-16 are 0.
        return "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    return None


def read_text(path: Path) -> str:
    """Return a file's text, with line feeds as line ends. Warn if the encoding is a guess."""
    data = path.read_bytes()
    encoding = wide_encoding(data) or "utf-8-sig"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        guess = "cp1252" if encoding == "utf-8-sig" else encoding
        text = data.decode(guess, "replace")
        warnings.warn(f"{path} is not valid Unicode, and is read as {guess}", stacklevel=2)
    return text.replace("\r\n", "\n").replace("\r", "\n")

"""Any text as LaTeX that pdflatex sets without packages, and how wide it will be."""

import re
import unicodedata

from cutest_runs.errors import printable

_LETTERS = "ßss æae ÆAE øo ØO åaa ÅAA łl ŁL œoe ŒOE"
ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    # At the start of a line these would be read as part of the \\ before them.
    "[": "{[}",
    "*": "{*}",
    **dict(zip("–—‘’“”", ("{--}", "{---}", "{`}", "{'}", "{``}", "{''}"), strict=True)),
    **{entry[0]: rf"\{entry[1:]}{{}}" for entry in _LETTERS.split()},
}
_SYMBOLS = (
    "≤leq ≥geq ≠neq ≈approx ∞infty ∇nabla ∂partial ×times ·cdot ±pm →rightarrow ←leftarrow ∈in "
    "√surd ℓell …ldots ‖Vert •bullet"
)
_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ιiota κkappa λlambda μmu "
    "νnu ξxi πpi ρrho ςvarsigma σsigma τtau υupsilon φvarphi ϕphi χchi ψpsi ωomega ΓGamma ΔDelta "
    "ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
MATHEMATICS = {
    **{entry[0]: "\\" + entry[1:] for entry in f"{_SYMBOLS} {_GREEK}".split()},
    **{digit: f"{{}}_{k}" for k, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    **{digit: f"{{}}^{k}" for k, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    "−": "-",
    "⁻": "{}^-",
    "°": r"{}^\circ",
}
# The combining marks that every font encoding has a command for.
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327"
ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvc", strict=True))

# Upper bounds, in points, on the widths of characters in 8 pt Computer Modern, which is wider than
# the other usual text fonts.
WIDTHS = (
    (re.compile(r"[ .,:;'!ijlf\-\[\]]"), 2.9),
    (re.compile(r"[rst()I]"), 3.4),
    (re.compile(r"[0-9aceogz/_]"), 4.3),
    (re.compile(r"[a-ln-vxy]"), 4.8),
    (re.compile(r"[A-LN-Vwm+=<>%#&X-Z]"), 7.1),
)
WIDEST = 8.8
# A word longer than this may be broken: best after one of BREAKS, or else after every RUN letters.
LONG_WORD, BREAKS, RUN = 12, ",:=/_", 4


def escape(text: str, breakable: bool = False) -> str:
    """`text` as LaTeX. In `breakable` text, long words may be broken at the end of a line."""
    words = unicodedata.normalize("NFC", printable(text)).split(" ")
    return " ".join(_word(word, breakable and len(word) > LONG_WORD) for word in words)


def _word(word: str, breakable: bool) -> str:
    pieces = []
    for place, character in enumerate(word, start=1):
        pieces.append(_character(character))
        if breakable and character in BREAKS:
            pieces.append(r"\allowbreak{}")
        elif breakable and (place % RUN == 0 or not character.isascii()):
            pieces.append(r"\penalty5000{}")
        elif character == "-" == word[place : place + 1]:
            pieces.append("{}")  # Two hyphens would become a dash.
    return "".join(pieces)


def _character(character: str) -> str:
    if character in MATHEMATICS:
        return f"${MATHEMATICS[character]}$"
    if character in ESCAPES or character.isascii():
        return ESCAPES.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFKD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in ACCENTS:
        return rf"\{ACCENTS[marks[0]]}{{{letter}}}"
    if (plain := unicodedata.normalize("NFKC", character)) != character:
        return "".join(map(_character, plain))
    return f"{{[}}U+{ord(character):04X}]"


def width(text: str) -> float:
    """At least the points that `text` takes on one line, at 8 pt."""
    return sum(map(_character_width, printable(text)))


def _character_width(character: str) -> float:
    if code := re.search(r"U\+\w+", _character(character)):
        return width(f"[{code[0]}]")
    return next((points for kind, points in WIDTHS if kind.match(character)), WIDEST)

"""Split a formula into numbers, names and operators, as people type or paste them."""

import re
from dataclasses import dataclass
from typing import Literal

from dgfrac.errors import InputError

_RAISED_DIGITS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_LOWERED = str.maketrans(_RAISED_DIGITS + "⁺⁻", "0123456789+-")
# One character for one, so that positions in messages stay true.
_TYPESET = str.maketrans("−–‐‑×·⋅∙∗÷∕⁄\u200b\ufeff", "----*****///  ")
_SPELLINGS = {"**": "^", "≤": "<=", "≥": ">=", "≠": "!=", "<>": "!=", "&&": "and", "||": "or"}

NAME = re.compile(rf"[^\W\d{_RAISED_DIGITS}¼½¾][^\W{_RAISED_DIGITS}¼½¾]*")
_TOKEN = re.compile(
    rf"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?)
    | (?P<name>{NAME.pattern})
    | (?P<raised>[⁺⁻]?[{_RAISED_DIGITS}]+(?!\s*(\^|\*\*)|[⁺⁻{_RAISED_DIGITS}]))
    | (?P<operator>\*\*|<=|>=|==|!=|<>|&&|\|\||[-+*/^(),<>≤≥≠])
    | (?P<other>\S)""",
    re.VERBOSE,
)
_ADVICE = {
    "=": "Compare with ==, <= or >=, and give only the right-hand side of an equation.",
    "[]{}": "Use round brackets, and x, y, z for the coordinates.",
    ".": "Write names without a prefix (sin, not np.sin), and * for a product.",
    ";": "Separate arguments with commas, and write decimals with a point.",
    "&": "Join conditions with 'and'.",
    "|": "Write abs(a) for a magnitude, and join conditions with 'or'.",
    "!~": "Write 'not' before a condition, and gamma(n + 1) for a factorial.",
    "?:": "Write if(condition, a, b).",
    "%": "Write a percentage as a fraction, such as 0.05. There is no remainder operator.",
    "√": "Write sqrt(a).",
    "¼½¾": "Write a fraction as 1/2.",
    "°": "Angles are in radians: multiply degrees by pi/180.",
    "\\$": "Write plain text, not LaTeX.",
    "'\"‘’“”": "Leave out the quotes.",
    _RAISED_DIGITS + "⁺⁻": "Write this power with ^ and brackets.",
}
_GENERAL_ADVICE = "Use numbers, names, + - * / ^, comparisons and round brackets."


@dataclass(frozen=True)
class Token:
    """A piece of a formula, and the offset of its first character."""

    kind: Literal["number", "name", "operator", "end"]
    text: str
    start: int

    def __str__(self) -> str:
        return "the end" if self.kind == "end" else f"{self.text!r} at character {self.start + 1}"


def tokenize(text: str) -> list[Token]:
    """Return the tokens of a formula. The last is of the kind "end"."""
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        piece, start = match[0], match.start()
        if match["number"]:
            tokens.append(Token("number", piece, start))
        elif match["name"]:
            tokens.append(Token("name", piece, start))
        elif match["raised"]:
            tokens.append(Token("operator", "^", start))
            tokens.append(Token("number", piece.translate(_LOWERED), start))
        elif match["operator"]:
            tokens.append(Token("operator", _SPELLINGS.get(piece, piece), start))
        else:
            advice = next((a for marks, a in _ADVICE.items() if piece in marks), _GENERAL_ADVICE)
            raise InputError(f"{Token('operator', piece, start)} is not allowed. {advice}")
    return [*tokens, Token("end", "", len(text))]

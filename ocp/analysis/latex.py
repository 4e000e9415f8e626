"""Any text as ASCII that pdflatex sets with amsmath alone."""

from __future__ import annotations

import re
import unicodedata

_LETTERS = "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi pi rho varsigma sigma tau "
_LETTERS += "upsilon varphi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega "
_LETTERS += "epsilon vartheta phi varrho varpi mu"
GREEK = {c: "\\" + name for c, name in zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩϵϑϕϱϖµ", _LETTERS.split(), strict=True)}
GREEK |= {c: rf"\mathrm{{{latin}}}" for c, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)}

_SIGNS = "times cdot pm le ge ne approx infty partial ell to"
_MATHS = GREEK | {c: "\\" + name for c, name in zip("×·±≤≥≠≈∞∂ℓ→", _SIGNS.split(), strict=True)}
_MATHS |= {"−": "-", "°": r"^\circ", "′": "'"}
_WORDS = "ss ae AE oe OE o O l L i texteuro pounds dots textendash textemdash textquoteleft textquoteright "
_WORDS += "textquotedblleft textquotedblright"
_TEXT = {c: rf"\{name}{{}}" for c, name in zip("ßæÆœŒøØłŁı€£…–—‘’“”", _WORDS.split(), strict=True)}
_TEXT |= {c: rf"\ensuremath{{{maths}}}" for c, maths in _MATHS.items()}
# LaTeX's default encoding has no ogonek, the last of these, so a cedilla stands in.
_MARKS = "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0328"
_ACCENTS = dict(zip(_MARKS, "`'^~=u.\"rHvdcc", strict=True))
_SCRIPTS = {"<sub>": "textsubscript", "<super>": "textsuperscript"}


def in_ascii(latex: str) -> str:
    """LaTeX in which all that is not ASCII stands in text mode, with that spelt out."""
    return re.sub(rf"[a-zA-Z][{_MARKS}]+|[^ -~\n][{_MARKS}]*", lambda found: _spelt(found[0]), latex)


def _spelt(letter: str) -> str:
    """One character with its accents. What the standard fonts lack is shown by its Unicode number."""
    base, *marks = list(unicodedata.normalize("NFD", letter))
    plain = unicodedata.normalize("NFKC", base)  # as "2" for "²"
    known = base in _TEXT or plain in _TEXT or (plain.isascii() and plain.isalnum())
    if not (known and all(mark in _ACCENTS for mark in marks)):
        return "".join(f"[U+{ord(c):04X}]" for c in letter)
    spelt = _TEXT.get(base) or _TEXT.get(plain, plain)
    for mark in marks:
        spelt = f"\\{_ACCENTS[mark]}{{{spelt}}}"
    script = _SCRIPTS.get(unicodedata.decomposition(base).partition(" ")[0])
    return rf"\{script}{{{spelt}}}" if script else spelt

"""Names and text in LaTeX; and that as ASCII which pdflatex sets with amsmath alone."""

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
_SPECIAL = {"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"}
_SPECIAL |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"} | {c: "\\" + c for c in "{}$&#%_"}
_LETTER = f"[a-zA-Z0-9{''.join(GREEK)}]"
_SPELT = {name for name in _LETTERS.split() if not name.startswith("var")}


def latex_text(text: str) -> str:
    return r"\text{" + "".join(_SPECIAL.get(c, c) for c in " ".join(text.split())) + "}"


def latex_name(name: str) -> str:
    """With Greek letters and subscripts. An odd name stays text."""
    if shifted := re.fullmatch(r"(.+?)\((t [-+] [\w ./*+-]+)\)", name):
        time = re.sub(r"[^\W\d]\w*", lambda word: latex_name(word[0]), shifted[2].replace("*", " "))
        return f"{latex_name(shifted[1])}({time})"
    for prefix in ("lambda_", "mu_", "nu_"):
        if name.startswith(prefix):
            return rf"\{prefix}{{{latex_name(name.removeprefix(prefix))}}}"
    if entry := re.fullmatch(r"(.+)\[(\d+)\]", name):
        return f"{{{latex_name(entry[1])}}}_{{{entry[2]}}}"
    if end := re.fullmatch(r"(initial|final)\((.+)\)", name):
        return latex_name(end[2]) + ("(t_0)" if end[1] == "initial" else "(T)")
    if not re.fullmatch(f"{_LETTER}+(_{_LETTER}+)*", name):
        return latex_text(name)
    base, *below = map(_word, re.sub(r"^([^\d_]+)(\d+)(?=_|$)", r"\1_\2", name).split("_"))
    return f"{base}_{{{' '.join(below)}}}" if below else base


def _word(word: str) -> str:
    if word in _SPELT:
        return "\\" + word
    upright = re.sub(r"[a-zA-Z]{2,}", lambda letters: rf"\mathrm{{{letters[0]}}}", word)
    return "".join(GREEK[c] + " " if c in GREEK else c for c in upright).rstrip()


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

"""Users' names as identifiers of MATLAB, R, Python and CasADi."""

from __future__ import annotations

import keyword
import re
import unicodedata
from collections.abc import Iterable

_MATLAB_WORDS = "break case catch classdef continue do else elseif end for function global if otherwise parfor "
_MATLAB_WORDS += "persistent return spmd switch try until while"
MATLAB_WORDS = frozenset(_MATLAB_WORDS.split())
_RESERVED = {*MATLAB_WORDS, "in", "next", "repeat", "TRUE", "FALSE", "NULL", "NA", "Inf", "NaN"}  # and R's
LONGEST = 63  # MATLAB's limit


def identifiers(names: Iterable[str], taken: Iterable[str] = (), python: bool = False) -> dict[str, str]:
    """Valid and distinct identifiers. A name that is one already stays as it is, unless it is taken."""
    names, used, chosen = list(names), set(taken), {}
    for name in sorted(names, key=lambda name: not (name.isidentifier() and (python or name.isascii()))):
        word = unicodedata.normalize("NFKC", name)
        if not (python and word.isidentifier() and not word.startswith("_")):
            word = re.sub(r"\W+", "_", "".join(map(_spelt, word)), flags=re.ASCII).strip("_")[:55]
            word = word if word[:1].isalpha() else "x" + word
        while word in used or (keyword.iskeyword(word) if python else word in _RESERVED):
            word = word + "_" if python or len(word) < LONGEST else f"{word[:55]}_{len(used)}"
        used.add(word)
        chosen[name] = word
    return {name: chosen[name] for name in names}


def _spelt(character: str) -> str:
    """A Latin letter without its accent, and any other character by its name."""
    if character.isascii():
        return character
    words = unicodedata.name(character, "_").partition(" WITH ")[0].split()
    word = "ss" if words[-2:] == ["SHARP", "S"] else words[-1].lower()
    return word.capitalize() if words[:2] == ["LATIN", "CAPITAL"] else word

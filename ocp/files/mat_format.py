"""MATLAB's level 5 format, for numbers, texts and structs.

SciPy writes text as UTF-8 with its length in characters, which Octave takes for a length in bytes.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from typing import Any, BinaryIO

import numpy as np

from ocp.solution.identifiers import identifiers

_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX, _UTF8, _UTF16, _UTF32 = 1, 5, 6, 9, 14, 16, 17, 18  # kinds of element
_STRUCT, _CHAR, _REAL = 2, 4, 6  # classes of array
_NAME_BYTES = 64


def write_mat(file: BinaryIO, columns: Mapping[str, Any], data: Mapping[str, Any]) -> None:
    """Each entry is a variable. Where names clash, the columns keep theirs."""
    file.write(b"MATLAB 5.0 MAT-file, written by ocp".ljust(116) + bytes(8) + b"\x00\x01IM")
    taken = identifiers(columns)
    for group, words in ((columns, taken), (data, identifiers(data, taken.values()))):
        for name, word in words.items():
            file.write(_array(group[name], word))


def _element(kind: int, content: bytes) -> bytes:
    if 0 < len(content) <= 4:
        return struct.pack("<HH4s", kind, len(content), content)
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def _array(value: Any, name: str = "") -> bytes:
    shape: tuple[int, ...]
    if isinstance(value, Mapping):
        words = b"".join(word.encode().ljust(_NAME_BYTES, b"\0") for word in identifiers(value).values())
        kind, shape = _STRUCT, (1, 1)
        body = _element(_INT32, struct.pack("<i", _NAME_BYTES)) + _element(_INT8, words)
        body += b"".join(map(_array, value.values()))
    elif isinstance(value, str):
        # One unit for each character, so that all readers agree on the length.
        widest = ord(max(value, default=" "))
        unit, codec = (
            (_UTF8, "ascii") if widest < 0x80 else (_UTF16, "utf-16-le") if widest <= 0xFFFF else (_UTF32, "utf-32-le")
        )
        kind, shape, body = _CHAR, (min(len(value), 1), len(value)), _element(unit, value.encode(codec))
    else:
        numbers = np.asarray(value, dtype="<f8")
        shape = numbers.shape if numbers.ndim > 1 else (numbers.size, min(numbers.size, 1))
        kind, body = _REAL, _element(_DOUBLE, numbers.tobytes("F"))
    head = _element(_UINT32, struct.pack("<II", kind, 0)) + _element(_INT32, struct.pack(f"<{len(shape)}i", *shape))
    return _element(_MATRIX, head + _element(_INT8, name.encode()) + body)

"""Pickling objects that hold SX expressions.

CasADi serialises each expression on its own, which would turn one symbol into many. All of them go into one stream.
"""

from __future__ import annotations

import io
import pickle
from typing import Any

import casadi as ca

_RENAMED = {("ocp.model.statement", "Table"): "Series"}  # as released pickles name them


def pack(value: Any) -> tuple[bytes, str]:
    expressions: list[ca.SX] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, obj: Any) -> int | None:
            if not isinstance(obj, ca.SX):
                return None
            expressions.append(obj)
            return len(expressions) - 1

    stream = io.BytesIO()
    Packer(stream).dump(value)
    serializer = ca.StringSerializer()
    serializer.pack(expressions)
    return stream.getvalue(), serializer.encode()


def unpack(structure: bytes, encoded: str) -> Any:
    expressions = ca.StringDeserializer(encoded).unpack()

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, pid: Any) -> ca.SX:
            return expressions[pid]

        def find_class(self, module: str, name: str) -> Any:
            return super().find_class(module, _RENAMED.get((module, name), name))

    return Unpacker(io.BytesIO(structure)).load()

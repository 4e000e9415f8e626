"""A tape of operations as a plain Python function, which works on any package's symbols."""

from collections.abc import Callable
from typing import Any

_INFIX = {"add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "div": "{} / {}", "pow": "{} ** {}"}
_FORMS = _INFIX | {"constpow": "{} ** {}", "neg": "-{}", "sq": "{} ** 2", "twice": "2 * {}", "inv": "1 / {}"}
_FORMS |= {name: f"math.{name}({{}})" for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}


def replay(tape: dict[str, Any], math: Any) -> Callable[..., list[Any]]:
    """`math` provides exp, log and the like. The tape holds only numbers and the names of operations."""
    lines = ["def function(*inputs):", f"outputs = [0.0] * {int(tape['outputs'])}"]
    for name, target, *sources in tape["steps"]:
        if name == "output":
            lines.append(f"outputs[{target:d}] = w{sources[0]:d}")
        elif name in ("input", "constant"):
            lines.append(
                f"w{target:d} = " + (f"inputs[{sources[0]:d}]" if name == "input" else repr(float(sources[0])))
            )
        else:
            lines.append(f"w{target:d} = " + _FORMS[name].format(*(f"w{source:d}" for source in sources)))
    names = {"math": math, "inf": float("inf")}
    exec("\n    ".join([*lines, "return outputs"]), names)
    return names["function"]

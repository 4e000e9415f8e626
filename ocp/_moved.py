"""Modules that released pickles name, and where their classes live now."""

from __future__ import annotations

from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType

_HOMES = {
    "ocp.calendars": "ocp.policies.calendars",
    "ocp.comparison": "ocp.solving.comparison",
    "ocp.counts": "ocp.policies.counts",
    "ocp.solution.reading": "ocp.files.reading",
    "ocp.thresholds": "ocp.policies.thresholds",
}


class MovedModules:
    """An import hook that gives an old module's name the contents of the new one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(import_module(_HOMES[module.__name__]))
        vars(module).update({name: value for name, value in home.items() if not name.startswith("_")})

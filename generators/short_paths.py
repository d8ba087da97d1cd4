"""Let a family's modules be imported without their subject: ``generators.polling`` is ``generators.queues.polling``.

Programs and pickles that name a module in this way work wherever the family is filed.
"""

import importlib
import importlib.util
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


@dataclass(frozen=True)
class _Finder:
    package: str
    subjects: Mapping[str, str]

    def _full_name(self, name: str) -> str | None:
        inner = name.removeprefix(f"{self.package}.")
        subject = self.subjects.get(inner.partition(".")[0]) if inner != name else None
        return subject and f"{self.package}.{subject}.{inner}"

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        full = self._full_name(name)
        loader: Any = self
        return ModuleSpec(name, loader, origin=full) if full and importlib.util.find_spec(full) else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave it to Python to make a stand-in."""

    def exec_module(self, module: ModuleType) -> None:
        """Replace the stand-in by the module itself, so that both names give the same classes."""
        sys.modules[module.__name__] = importlib.import_module(self._full_name(module.__name__) or "")


def install(package: str, subjects: Mapping[str, str]) -> None:
    """Make ``package.name`` stand for ``package.subjects[name].name``."""
    sys.meta_path.insert(0, _Finder(package, subjects))

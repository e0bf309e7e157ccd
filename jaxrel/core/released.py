"""Keep the import paths of earlier releases working. An old path gives the very module that is now elsewhere."""

import importlib
import importlib.util
import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType

_IN_CORE = "backends blas compiling errors expressions forks limits precision progress symbolic"
_IN_EVALUATE = "accuracy catalogue drn generators measures structure system uncertainty"

# The modules of a package move with it. All these paths follow "jaxrel.".
MOVED = {
    **{name: f"core.{name}" for name in _IN_CORE.split()},
    **{name: f"evaluate.{name}" for name in _IN_EVALUATE.split()},
    "_version": "core.version",
    "distributions.relative": "distributions.phase_fit",
    "fitting": "analysis.fitting",
    "search": "study.search",
}


def keep_released_paths() -> None:
    sys.meta_path.insert(0, _Finder())


class _Finder:
    """It must come first, or a module of a moved package would be found there, and loaded a second time."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith("jaxrel."):
            return None
        for old, new in MOVED.items():
            if f"{name}.".startswith(f"jaxrel.{old}."):
                present = name.replace(f"jaxrel.{old}", f"jaxrel.{new}", 1)
                return importlib.util.find_spec(present) and ModuleSpec(name, _Alias(present))  # type: ignore[arg-type]
        return None


class _Alias:
    def __init__(self, present: str) -> None:
        self._present = present

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._present)  # which `import` then returns

"""Turn on JAX's 64-bit mode without importing JAX, which is slow, and without an environment variable, which leaks."""

import sys
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def enable_x64() -> None:
    """Do so now if JAX is imported, and otherwise as soon as it is."""
    if "jax" in sys.modules:
        _enable(sys.modules["jax"])
    else:
        sys.meta_path.insert(0, _Finder())


def _enable(jax: ModuleType) -> None:
    jax.config.update("jax_enable_x64", True)


class _Finder:
    """Finds JAX where the other finders do. It stays in place: removing it could make another thread skip one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if name != "jax":
            return None
        for finder in sys.meta_path[sys.meta_path.index(self) + 1 :]:
            spec = finder.find_spec(name, path, target) if hasattr(finder, "find_spec") else None
            if spec and spec.loader:
                spec.loader = _Loader(spec.loader)  # type: ignore[assignment]
                return spec
        return None


class _Loader:
    """JAX's own loader, and one more step."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: ModuleType) -> None:
        self._loader.exec_module(module)
        _enable(module)

"""All that a kernel's machine code depends on, beside its own function and the types of its arguments."""

import functools
import hashlib
from collections.abc import Iterator
from enum import Enum
from numbers import Number
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parents[2]
# The imports by which a file of kernels is known, and the mark of one that lays out records for them.
_COMPILES = (b" numba", b" jaxrel.core.compiling", b" jaxrel.linalg.jit", b"align=True")


def package_of(function: FunctionType) -> Path:
    """Return the folder of jaxrel that holds a kernel, such as linalg. No kernel calls one in another."""
    return _PACKAGE / [*function.__module__.split("."), ""][1]


@functools.cache
def kernel_sources(package: Path) -> str:
    """Return a hash of a package's files of compiled code. A kernel has the code of those it calls built in."""
    texts = (path.read_bytes() for path in sorted({*package.rglob("*.py"), *Path(__file__).parent.glob("*.py")}))
    return hashlib.sha256(b"\0".join(text for text in texts if any(mark in text for mark in _COMPILES))).hexdigest()


def constants(function: FunctionType) -> str:
    """Return a hash of the global values that a kernel and its callees read, which Numba takes for constants."""
    return hashlib.sha256("\n".join(_described(function, set())).encode()).hexdigest()


def field_names(kind: Any) -> tuple:
    """Return those of the named tuples in a Numba type. Numba's own key misses a change in their order."""
    return tuple(getattr(kind, "fields", ())), tuple(map(field_names, getattr(kind, "types", ())))


def _described(value: Any, seen: set[FunctionType], names: tuple[str, ...] = ()) -> Iterator[str]:
    """Describe a value. Of a module, only the attributes among `names` can have been read."""
    value = getattr(value, "py_func", value)
    if isinstance(value, FunctionType):
        if value not in seen and not (value.__module__ or "").startswith(("numba", "numpy")):
            seen.add(value)
            yield from _members(value.__globals__, seen, tuple(_names(value.__code__)))
    elif isinstance(value, ModuleType):
        yield from _members({name: one for name, one in vars(value).items() if isinstance(one, Number)}, seen, names)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {value.tobytes().hex()}"
    elif isinstance(value, tuple):
        for entry in value:
            yield from _described(entry, seen)
    elif isinstance(value, type):
        yield repr(list(value) if issubclass(value, Enum) else getattr(value, "_fields", value.__name__))
    elif isinstance(value, Number | np.generic | str | Enum):
        yield repr(value)


def _members(space: dict[str, Any], seen: set[FunctionType], names: tuple[str, ...]) -> Iterator[str]:
    for name in names:
        if name in space:
            yield from _described(space[name], seen, names)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)

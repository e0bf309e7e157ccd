"""Numba's cache of machine code, made safe against upgrades, damaged files and disks that cannot be written.

All use of Numba's private interfaces is here. `tests/core/test_private_interfaces.py` checks each.
"""

import contextlib
import pickle
import zlib
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps

from jaxrel.core.compiling.sources import constants, field_names, kernel_sources, package_of


def cache_on_disk(dispatcher: Any, function: Any) -> None:
    """Give a function's dispatcher a `KernelCache`, if there is a folder that can be written."""
    with contextlib.suppress(RuntimeError, OSError):
        dispatcher._cache = KernelCache(function)


class KernelCache(FunctionCache):
    """Whatever goes wrong with it, the kernel is compiled as if there were no cache."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), kernel_sources(package_of(function))
        self._cache_file = _Files(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(signature, result)

    def _index_key(self, signature: Any, codegen: Any) -> tuple:
        fields = tuple(map(field_names, getattr(signature, "args", signature)))
        return *super()._index_key(signature, codegen), constants(self._py_func), fields


class _Files(IndexDataCacheFile):
    """Each file of code says what it holds, and has a checksum.

    Numba writes the index first and reuses the files' names. After a full disk, a kill or a race between two
    processes, the index may therefore point to the code of an older version, or of other types.
    """

    def save(self, key: Any, data: Any) -> None:
        content = dumps((self._version, self._source_stamp, key, data))
        super().save(key, (zlib.crc32(content), content))

    def load(self, key: Any) -> Any:
        if (found := super().load(key)) is None or found[0] != zlib.crc32(found[1]):
            return None
        *origin, data = pickle.loads(found[1])
        return data if origin == [self._version, self._source_stamp, key] else None

    def _load_index(self) -> dict:
        with contextlib.suppress(Exception):
            return dict(super()._load_index())
        return {}  # so that the next save replaces a damaged one

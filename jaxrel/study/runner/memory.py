"""The memory that a run may use, as `--memory` gives it."""

import math
import re
from numbers import Real

from jaxrel.core.errors import ConfigError, LimitError

DEFAULT_MEMORY = 512 * 2**20

_SIZE = re.compile(r"\s*((?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[0-9]+)?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def read_memory(memory: int | str | None) -> int:
    """Return the bytes in a size such as "2GB" or "512 MiB"."""
    if memory is None:
        return DEFAULT_MEMORY
    size = float(memory) if isinstance(memory, Real) and not isinstance(memory, bool) else math.nan
    if isinstance(memory, str) and (match := _SIZE.fullmatch(memory)):
        size = float(match[1]) * (1024 if match[3] else 1000) ** " kmgt".index((match[2] or " ").lower())
    if not 1 <= size < math.inf:
        raise ConfigError(f"--memory: {memory!r} is not a size; write one such as 500MB or 2GB")
    return int(size)


def spell_bytes(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"


def require_room(design_bytes: int, memory: int) -> None:
    """Refuse a study of which one design does not fit."""
    if design_bytes > memory:
        raise LimitError(
            f"--memory: one design needs {spell_bytes(design_bytes)}, and the limit is {spell_bytes(memory)}"
        )

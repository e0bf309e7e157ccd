"""Keep matches on disk, so that each is searched for once. A cache that cannot be read or written only costs time."""

import contextlib
import hashlib
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxrel.core.progress import doing


def _folder() -> Path:
    if given := os.environ.get("JAXREL_CACHE_DIR"):
        return Path(given, "matches")
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxrel", "matches")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def cached(key: str, compute: Callable[[], Any]) -> Any:
    """What `compute` gives, which must be made of JSON's types, from the last call with this key if there was one."""
    name, unavailable = _digest(key)[:32], contextlib.suppress(OSError, ValueError, RuntimeError)
    with unavailable:
        checksum, text = (_folder() / name).read_text("ascii").split("\n")
        if checksum == _digest(key + text):
            return json.loads(text)
    with doing("matching a time with phases"):
        text = json.dumps(compute())
    with unavailable:
        _folder().mkdir(parents=True, exist_ok=True)
        # Renamed when whole, so that another process never reads half of it.
        with tempfile.TemporaryDirectory(dir=_folder()) as private:
            draft = Path(private, name)
            draft.write_text(f"{_digest(key + text)}\n{text}", "ascii")
            draft.replace(_folder() / name)
    return json.loads(text)

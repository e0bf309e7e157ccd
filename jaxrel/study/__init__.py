"""Studies of many designs: sweeps and optimisation."""

import importlib
from typing import Any

# Imported on first use, so that a sweep does not wait for optax.
_HOMES = {"sweep": "sweeps.job", "optimize": "optimization.job", "Summary": "runner.running"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)

"""Batch evaluation, exact gradients and optimisation of Markov reliability models."""

import importlib
import os
import sys
from typing import Any

__version__ = "0.1.0"

# JAX takes most of a second to import, and `jaxrel --help` must not wait for it.
if "jax" in sys.modules:
    sys.modules["jax"].config.update("jax_enable_x64", True)
else:
    os.environ["JAX_ENABLE_X64"] = "1"

_HOMES = {
    "ConfigError": "errors",
    "System": "system",
    "load": "system",
    "sweep": "study",
    "optimize": "study",
    "open_results": "analysis",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")
    return getattr(importlib.import_module(f"jaxrel.{_HOMES[name]}"), name)

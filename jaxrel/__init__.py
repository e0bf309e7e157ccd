"""Batch evaluation, exact gradients and optimisation of Markov reliability models."""

import importlib
from typing import TYPE_CHECKING, Any

from jaxrel.core import released as _released
from jaxrel.core.forks import watch_forks as _watch_forks
from jaxrel.core.precision import enable_x64 as _enable_x64
from jaxrel.core.version import __version__ as __version__

_enable_x64()
_watch_forks()
_released.keep_released_paths()

if TYPE_CHECKING:
    from jaxrel.analysis import open_results
    from jaxrel.analysis.fitting import fit
    from jaxrel.chain import FRESH, Chain
    from jaxrel.config import model
    from jaxrel.core.errors import ConfigError, Status
    from jaxrel.evaluate.generators import from_generator
    from jaxrel.evaluate.system import System, jit, load
    from jaxrel.study.optimization.job import optimize
    from jaxrel.study.sweeps.job import sweep

__all__ = [
    "FRESH",
    "Chain",
    "ConfigError",
    "Status",
    "System",
    "fit",
    "from_generator",
    "jit",
    "load",
    "model",
    "open_results",
    "optimize",
    "sweep",
]

_HOMES = {
    "analysis": ("open_results",),
    "chain": ("FRESH", "Chain"),
    "config": ("model",),
    "core.errors": ("ConfigError", "Status"),
    "analysis.fitting": ("fit",),
    "evaluate.generators": ("from_generator",),
    "study": ("optimize", "sweep"),
    "evaluate.system": ("System", "jit", "load"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"jaxrel.{home}"), name)
    if name in _released.MOVED:
        return importlib.import_module(f"jaxrel.{name}")
    raise AttributeError(f"module 'jaxrel' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

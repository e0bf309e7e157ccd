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

# Modules that were renamed or joined to others: their package, their names, and where their contents are now.
_JOINED = (
    ("analysis", "edges", "analysis.caveats"),
    ("analysis", "approximation", "analysis.error_tables"),
    ("analysis", "resolution", "analysis.ties"),
    ("cli", "approximation", "cli.error_estimates"),
    ("distributions.lives", "maximum sample", "distributions.lives.likelihood"),
    ("distributions.lives", "prior", "distributions.lives.posterior"),
    ("distributions.phase_fit", "curves", "distributions.phase_fit.criteria"),
    ("distributions.phase_fit", "ladder", "distributions.phase_fit.match"),
    ("distributions.phase_fit", "range_criteria range_ladder range_starts", "distributions.phase_fit.range_match"),
    ("evaluate.accuracy", "blur", "evaluate.accuracy.blind_spots"),
    ("evaluate.measures.composed", "prepared", "evaluate.measures.composed.batches"),
    ("evaluate.measures.composed", "measures", "evaluate.measures.composed.evaluator"),
    ("evaluate.system", "memory", "evaluate.measures.memory"),
    ("evaluate.measures", "prepared", "evaluate.measures.solver_cache"),
    ("evaluate.measures", "rows", "evaluate.rows"),
    ("evaluate.system", "plain", "evaluate.system.loading"),
    ("evaluate.measures", "times", "evaluate.times"),
    ("formats.lives", "cells", "formats.lives.sheet"),
    ("formats.tables", "rows", "formats.tables.splitting"),
    ("formats", "slips", "formats.typo_hints"),
    ("linalg.cpu", "jump_layout", "linalg.cpu.uniformisation"),
    ("linalg.direct", "layout scalar", "linalg.direct.cpu"),
    ("linalg.direct.plan", "cost elimination reversal", "linalg.direct.elimination"),
    ("linalg.direct.plan", "anchor bits ordering", "linalg.direct.ordering"),
    ("linalg.direct.plan", "program regrouping tiling", "linalg.direct.program"),
    ("linalg.direct.plan", "fill panels", "linalg.direct.symbolic"),
    ("linalg.iterative", "extrapolation", "linalg.iterative.anderson"),
    ("linalg.iterative", "progress times values workspace", "linalg.iterative.passes"),
    ("linalg.kronecker", "sweeps times values", "linalg.kronecker.gauss_seidel"),
    ("linalg.kronecker", "krylov", "linalg.kronecker.gmres"),
    ("linalg.kronecker", "fallback", "linalg.kronecker.solver"),
    ("linalg", "tables", "linalg.xla"),
    ("models.components", "apart", "models.components.chains.apart"),
    ("models.components", "joint", "models.components.chains.joint"),
    ("models.components", "pools", "models.components.chains.pools"),
    ("models.components", "size", "models.components.chains.size"),
    ("solve.calendar", "resolvent", "solve.calendar.marched"),
    ("solve", "reserve", "solve.device"),
    ("solve", "gradient_primitive lowering", "solve.primitive"),
    ("solve", "graph", "solve.program"),
    ("solve.transient", "balance blocks", "solve.transient.augmented"),
    ("solve.transient", "accuracy", "solve.transient.error_control"),
    ("solve.transient", "forward", "solve.transient.evolution"),
    ("solve.transient", "series", "solve.transient.faber"),
    ("solve.transient", "control effort periods", "solve.transient.marching"),
    ("solve.transient", "plain", "solve.transient.uniformisation"),
    ("store", "heaps", "store.checksums"),
    ("study.designs", "bits", "study.designs.bitset"),
    ("study.designs", "sobol", "study.designs.dimensions"),
    ("study.designs", "group_configs", "study.designs.listing"),
    ("study.runner", "draws", "study.runner.best"),
    ("study.runner", "saved", "study.runner.dispatch"),
    ("study.runner", "summary", "study.runner.running"),
    ("study.runner", "workers", "study.runner.tasks"),
    ("study.runner", "roll", "study.runner.worker_status"),
    ("study.search", "custom", "study.search.augmented_lagrangian"),
    ("study.search", "screening standing", "study.search.multistart"),
    ("study.search", "descent line quadratic", "study.search.sqp"),
)


def keep_released_paths() -> None:
    sys.meta_path.insert(0, _Finder())


def present_path(path: str) -> str:
    """Where the module is now that a release had at this path."""
    moved = (new + path[len(old) :] for old, new in MOVED.items() if f"{path}.".startswith(f"{old}."))
    path = next(moved, path)
    package, _, name = path.rpartition(".")
    return next((new for owner, names, new in _JOINED if owner == package and name in names.split()), path)


class _Finder:
    """It must come first, or a module of a moved package would be found there, and loaded a second time."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        if not name.startswith("jaxrel.") or (present := f"jaxrel.{present_path(name[7:])}") == name:
            return None
        return ModuleSpec(name, _Alias(present)) if importlib.util.find_spec(present) else None  # type: ignore[arg-type]


class _Alias:
    def __init__(self, present: str) -> None:
        self._present = present

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(self._present)  # which `import` then returns

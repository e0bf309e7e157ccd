"""The names of the back ends, and how to compile quickly for them. The command line reads this before JAX loads."""

from functools import cache
from typing import Any

from jaxrel.core.errors import ConfigError, suggestion

BACKENDS = ("auto", "cpu", "xla")

# For a program that is small and seldom run, optimising its code would take most of the time.
_UNOPTIMISED = {
    "xla_backend_optimization_level": 0,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_llvm_disable_expensive_passes": True,
}


def require_backend(backend: str) -> None:
    if backend not in BACKENDS:
        hint = suggestion(str(backend), BACKENDS)
        raise ConfigError(f"backend: must be one of {', '.join(BACKENDS)}, not {backend!r}{hint}")


def unoptimised_options(**more: Any) -> dict[str, Any]:
    """Return the `compiler_options` that compile quickest, and `more`, without those that this JAX does not have.

    The first call starts JAX's back end, so it must not be made on import.
    """
    return dict(_accepted(tuple((_UNOPTIMISED | more).items())))


@cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> tuple[tuple[str, Any], ...]:
    """Compile an empty program, once if all are known, and again without each option that the compiler names."""
    import jax

    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError as error:
        others = tuple(option for option in options if option[0] not in str(error))
        return _accepted(others) if len(others) < len(options) else ()
    return options

"""All that jaxrel asks of JAX beyond its public interface. `tests/core/test_private_interfaces.py` checks each use.

Importing this does not import JAX, since the command line loads it first.
"""

import sys
from collections.abc import Callable
from typing import Any

# From which results of an equation are used, and the equation: which operands are, and what replaces it, if anything.
DeadCodeRule = Callable[[list[bool], Any], tuple[list[bool], Any]]


def backend_has_started() -> bool:
    """JAX has no public way to ask without starting, and its private one takes a lock that a fork may have frozen."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def register_dead_code_rule(primitive: Any, rule: DeadCodeRule) -> None:
    """Let dead-code elimination rewrite a primitive's equations."""
    from jax.interpreters import partial_eval

    # From 0.12, JAX passes which operands are live between the two arguments.
    partial_eval.dce_rules[primitive] = lambda used, *rest: rule(used, rest[-1])


def without_dead_code(jaxpr: Any) -> Any:
    """The jaxpr less the equations that no result needs. It keeps all its arguments."""
    from jax.interpreters import partial_eval

    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]

"""Check the objective and the optimiser that come from Python, and tell one from another.

A run may only resume with the same ones. They are told apart by what they compute, not by their source, so a changed
global or learning rate counts and a changed comment does not.
"""

import contextlib
import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxrel.core.errors import ConfigError

_NUMBER = jax.ShapeDtypeStruct((), np.float64)


@contextlib.contextmanager
def _traceable() -> Iterator[None]:
    try:
        yield
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ConfigError(
            "objective: JAX cannot differentiate it; use jax.numpy in place of math, numpy, if, min and max"
        ) from error


def require_scalar(rehearse: Callable[[Any, Any], Any]) -> None:
    """Trace `rehearse(number, jnp)`, and refuse an objective that JAX cannot follow or that is not one real number."""
    with _traceable():
        result = jax.eval_shape(lambda number: rehearse(number, jnp), _NUMBER)
    if not isinstance(result, jax.ShapeDtypeStruct) or result.shape or result.dtype.kind != "f":
        raise ConfigError(f"objective: must return one real number, not {result}")


class _StandIns(Mapping[str, Any]):
    """Gives a traced number of its own for each name that is asked for."""

    def __init__(self, number: jax.Array, listed: Sequence[str]) -> None:
        self._number, self._listed = number, listed
        self.asked: dict[str, jax.Array] = {}

    def __getitem__(self, name: str) -> jax.Array:
        return self.asked.setdefault(name, self._number + len(self.asked))

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed)

    def __len__(self) -> int:
        return len(self._listed)


def objective_digest(function: Callable[[Mapping[str, Any]], Any], listed: Sequence[str]) -> str:
    """Hash what an objective computes, from a mapping that lists these measures."""
    names: list[str] = []

    def objective(number: jax.Array) -> Any:
        quantities = _StandIns(number, listed)
        value = function(quantities)
        names.extend(quantities.asked)
        return value

    with _traceable():
        return _digest(jax.jit(objective).lower(_NUMBER).as_text(), *names)


def optimizer_digest(optimizer: Any) -> str:
    """Hash what one step of an optax optimiser computes."""
    if not (callable(getattr(optimizer, "init", None)) and callable(getattr(optimizer, "update", None))):
        raise ConfigError(f"optimizer: must be an optax optimiser, such as optax.adam(0.05), not {optimizer!r}")

    def step(number: jax.Array) -> Any:
        vector, update = number[None], optax.with_extra_args_support(optimizer).update
        return update(vector, optimizer.init(vector), vector, value=number, grad=vector, value_fn=jnp.sum)

    return _digest(jax.jit(step).lower(_NUMBER).as_text())


def _digest(*texts: str) -> str:
    return hashlib.sha256("\n".join(texts).encode()).hexdigest()[:16]

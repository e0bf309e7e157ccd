"""The chain of a generator that is a JAX function."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxrel.chain import Chain
from jaxrel.chain.legend import Legend
from jaxrel.config import ModelConfig
from jaxrel.config.fields.section import attribute
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Sparse, require_nonnegative
from jaxrel.core.symbolic.algebra import TYPING_SLACK
from jaxrel.core.symbolic.vectors import SymbolVector
from jaxrel.evaluate.generators.recording import Recorded

# How far a row may miss its sum, as a share of its entries' sizes. It is computed, not typed, so this is only rounding.
ROW_SLACK = 1e-12


def traced(function: Callable[..., Any], continuous: Mapping[str, Any], structural: Mapping[str, Any]) -> ClosedJaxpr:
    """The function of its continuous arguments, in their order."""

    def positional(*arrays: jax.Array) -> jax.Array:
        return jnp.asarray(function(**dict(zip(continuous, arrays, strict=True)), **structural), float)

    with jax.core.eval_context():
        return jax.make_jaxpr(positional)(*(np.zeros(np.shape(value)) for value in continuous.values()))


@dataclass(frozen=True)
class Description:
    """The arguments of `from_generator`. Called with a config's keys, it gives their chain."""

    function: Callable[..., Any]
    continuous: tuple[str, ...]
    structural: tuple[str, ...]
    up: Any
    reward: Any
    start: Any
    discrete: bool

    def __call__(self, config: ModelConfig) -> Chain:
        values = {name: attribute(config, name) for name in (*self.continuous, *self.structural)}
        matrix = self._recorded("function", self.function, values)
        shape = matrix.result.values.shape
        if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
            raise ConfigError(f"function: must return a square matrix, not an array of shape {shape}")
        size = shape[0]
        start = _start(self.start, size)
        chain: Chain[str] = Chain(lambda _: {"state": start}, discrete=self.discrete, verified=True)
        chain.legend = Legend.of_states(lambda: {"state": np.arange(size)})
        chain.start("matrix")
        chain.move("matrix", "matrix", state=self._moves(matrix, size))
        if self.up is not None:
            chain.gauge("availability", "matrix", state=_marked(self.up, size, "up"))
        if self.reward is not None:
            chain.reward("matrix", state=self._rewards(values, size))
        return chain

    def digest(self, values: Mapping[str, Any]) -> str:
        """A hash of what the functions compute, so that a result of other functions is not resumed."""
        parts = [repr(np.asarray(part).tolist()) for part in (self.up, self.start, self.discrete)]
        for place, function in (("function", self.function), ("reward", self.reward)):
            if callable(function):
                jaxpr = self._traced(place, function, values)
                parts.append(jax.jit(jaxpr_as_fun(jaxpr)).lower(*jaxpr.in_avals).as_text())
            else:
                parts.append(repr(np.asarray(function).tolist()))
        return hashlib.sha256("\0".join(parts).encode()).hexdigest()

    def _traced(self, place: str, function: Callable[..., Any], values: Mapping[str, Any]) -> ClosedJaxpr:
        continuous, structural = (
            {name: values[name] for name in names} for names in (self.continuous, self.structural)
        )
        try:
            return traced(function, continuous, structural)
        except (TypeError, ValueError, IndexError) as error:
            raise ConfigError(
                f"{place}: JAX cannot trace it with the arguments ({', '.join(values)}); use jax.numpy throughout, "
                f"and jnp.where for a branch: {str(error).splitlines()[0]}"
            ) from error

    def _recorded(self, place: str, function: Callable[..., Any], values: Mapping[str, Any]) -> Recorded:
        return Recorded(self._traced(place, function, values), {name: values[name] for name in self.continuous})

    def _moves(self, matrix: Recorded, size: int) -> Sparse:
        pattern = np.nonzero(matrix.result.nonzero)
        rows, columns = (axis[pattern[0] != pattern[1]] for axis in pattern)
        rates, kind = matrix.entries(rows, columns), "chance" if self.discrete else "rate"
        _require(
            rates, lambda k: f"function: the {kind} from state {rows[k]} to {columns[k]}", "is negative or not finite"
        )

        def margins(found: Any) -> Any:
            slack = ROW_SLACK * jnp.abs(found).sum(axis=1)
            # Should the proof of the pattern ever fail, the design gets a status.
            outside = jnp.count_nonzero(found, axis=1) - jnp.bincount(
                pattern[0], 1 * (found[pattern] != 0), length=size
            )
            margin = slack - jnp.abs(found.sum(axis=1) - self.discrete) - outside
            return jnp.minimum(margin, jnp.diag(found) + slack) if self.discrete else margin

        cause = "must hold chances that sum to 1" if self.discrete else "must be finite and sum to 0"
        _require(matrix.derived(margins, size), lambda row: f"function: row {row}", cause)
        return rates.placed((size, size), rows, columns)

    def _rewards(self, values: Mapping[str, Any], size: int) -> Sparse:
        vector = self._recorded("reward", self.reward if callable(self.reward) else lambda **_: self.reward, values)
        if (shape := vector.result.values.shape) != (size,):
            raise ConfigError(f"reward: must have one number for each of the {size} states, but has shape {shape}")
        _require(vector.derived(lambda found: jnp.abs(found).max()[None], 1), lambda _: "reward", "must be finite")
        (states,) = np.nonzero(vector.result.nonzero)
        return vector.entries(states).placed((size, 1), states, 0)


def _require(values: SymbolVector, place: Callable[[int], str], cause: str) -> None:
    """That no entry is negative, or other than finite."""
    faulty = ~(np.isfinite(values.coefficients) & (values.coefficients >= 0))
    for position in (*np.flatnonzero(faulty)[:1], *np.flatnonzero(values.nodes)):
        require_nonnegative(values.entry(position), place(position), cause)


def _marked(given: Any, size: int, place: str) -> np.ndarray:
    states = np.atleast_1d(np.asarray(list(given) if isinstance(given, set | frozenset) else given))
    if states.dtype == bool and states.shape == (size,):
        return states.astype(float)
    if states.ndim != 1 or (states.size and states.dtype.kind not in "iu"):
        raise ConfigError(f"{place}: must name states by their numbers, counted from 0, not {given!r}")
    if len(outside := states[(states < 0) | (states >= size)]):
        raise ConfigError(f"{place}: there is no state {outside[0]}; the states are 0 to {size - 1}")
    if len(states) > 2 and len(states) == size and set(states.tolist()) == {0, 1}:
        raise ConfigError(f"{place}: must list the states' numbers; as a mask, give it True and False")
    return np.isin(np.arange(size), states).astype(float)


def _start(given: Any, size: int) -> np.ndarray:
    if np.ndim(given) == 0:
        return _marked(given, size, "start")
    chances = np.asarray(given, float)
    if chances.shape != (size,) or not ((chances >= 0).all() and abs(chances.sum() - 1) <= TYPING_SLACK):
        raise ConfigError(f"start: must be a state's number, or {size} chances that sum to 1")
    return chances

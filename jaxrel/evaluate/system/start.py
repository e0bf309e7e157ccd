"""A start that the caller gives, in place of the model's own.

The chain is described again with one more input, which is the chance of each state at time 0. So its subchains keep
every state that such a start may lead to, and all measures and their derivatives follow as they do for any input.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain import matrices
from jaxrel.chain.builder import Term
from jaxrel.chain.discount import add_discount
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.evaluator import Arrays, Evaluator, Question, Stacked, Wrapper, shapes_in
from jaxrel.evaluate.measures.evaluator import ChainEvaluator
from jaxrel.evaluate.structure import ChainStructure, ComposedStructure, Inputs, Shapes, Structure, SymbolicChain
from jaxrel.evaluate.system.arguments import as_arrays
from jaxrel.solve.program import tracing

START = "start="  # its name among the inputs, which none of a config can have
NOT_A_DISTRIBUTION = "start: its chances must not be negative, and must add up to 1"

_SUM_SLACK = 1e-6  # enough for chances in single precision
_ROUNDING = 1e-14  # a chance this far below 0 is taken for 0


def checked_start(start: Any) -> Any:
    """A vector of chances. Traced ones cannot be refused, so bad ones make the design invalid."""
    vector = as_arrays({"start": start})["start"]
    if vector.ndim != 1:
        raise ConfigError(f"start: must be a vector with a chance for each state, but has shape {vector.shape}")
    if not isinstance(vector, jax.core.Tracer):
        chances = np.asarray(vector)
        if len(bad := np.flatnonzero(~(chances >= -_ROUNDING))):
            raise ConfigError(f"start: a chance must be at least 0, but that at index {bad[0]} is {chances[bad[0]]:g}")
        if not abs(chances.sum() - 1) <= _SUM_SLACK:
            raise ConfigError(f"start: its chances must add up to 1, not to {chances.sum():.9g}")
    return vector


class StartedStructure(ChainStructure):
    """The whole of another structure as one chain, whose start is the input `START`."""

    def __init__(self, own: Structure) -> None:
        super().__init__(own.config)
        self._own = own

    def describe(self, shapes: Shapes = ()) -> SymbolicChain:
        if shapes not in self._described:
            _, tape, chain, timetable = self._afresh(tuple(pair for pair in shapes if pair[0] != START))
            rows = np.flatnonzero(matrices.reachable(chain)).astype(np.int32)
            if (given := dict(shapes)[START][0]) != len(rows):
                raise ConfigError(
                    f"start: has {given:,} chances, but with these values `state_table` has {len(rows):,} states"
                )
            nodes = np.array([tape.input().node for _ in rows], np.int32)
            # The tape's inputs are in the order of the shapes.
            earlier, place = tape.inputs[:-given], sum(math.prod(shape) for name, shape in shapes if name < START)
            tape.inputs = [*earlier[:place], *nodes.tolist(), *earlier[place:]]
            chain.starts = [Term(0, 0, (Sparse((chain.size, 1), rows, 0 * rows, np.ones(given), nodes, tape),))]
            self._described[shapes] = SymbolicChain(shapes, tape, chain, timetable)
        return self._described[shapes]

    def _afresh(self, shapes: Shapes) -> SymbolicChain:
        """The model's own chain, on a tape that nothing else holds."""
        if not isinstance(self._own, ComposedStructure):
            return ChainStructure(self.config).describe(shapes)
        whole = ComposedStructure(self.config)
        joint = whole.joint().describe(shapes)
        add_discount(joint.chain, whole.describe(shapes).composition.outline.discount)
        return joint

    def value(self, name: str) -> np.ndarray:
        return np.array(0.5) if name == START else super().value(name)


class FromStart(Wrapper):
    """Takes `START` among the arrays. Its reasons are those of `own`, the evaluator without one, and then one more."""

    def __init__(self, own: Evaluator, few_solves: bool) -> None:
        if own.structure.config.simulated:
            raise ConfigError("start: this plant is simulated, so it has no states")
        super().__init__(ChainEvaluator(StartedStructure(own.structure), own.backend, few_solves))
        self._own = own

    def reasons(self, inputs: Inputs) -> tuple[str, ...]:
        return *self._own.reasons(inputs), NOT_A_DISTRIBUTION

    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        self._refuse_what_is_not_of_one_chain(question)
        arrays, weighted = _normalised(arrays)
        stationary, transient, status, reason = self.inner.evaluate(arrays, question, times)
        shapes = shapes_in(arrays)
        outer = self.reasons({name: shape for name, shape in shapes.items() if name != START})
        places = [outer.index(text) if text in outer else len(outer) - 1 for text in self.inner.reasons(shapes)]
        reason = jnp.array(places)[reason] if tracing() else jax.device_put(np.array(places)[np.asarray(reason)])
        return Stacked(jax.tree.map(weighted, stationary), jax.tree.map(weighted, transient), status, reason)

    def distribution(self, arrays: Arrays, times: Any) -> jax.Array:
        arrays, weighted = _normalised(arrays)
        return weighted(self.inner.distribution(arrays, times))

    def _refuse_what_is_not_of_one_chain(self, question: Question) -> None:
        config, catalogue = self.structure.config, self._own.structure.measures
        for name in (*question.stationary, *question.transient):
            if catalogue.statistic(name):
                raise ConfigError(f"start: {name} is a statistic of all draws; name a plain measure")
            if catalogue.is_simulated(name):
                raise ConfigError(f"start: {name} is simulated, and a simulation begins with a new plant")
        if config.fixed_phases and not config.matching.stand_ins:
            raise ConfigError(
                "start: with a fixed time, measures are extrapolated from several chains, whose states differ; "
                "give that time as an Erlang distribution"
            )


def _normalised(arrays: Arrays) -> tuple[Arrays, Callable[[Any], Any]]:
    """With a start that adds up to 1, or else is NaN; and what puts its sum back into the derivatives of a result.

    The gradient of a measure that is linear in the start is then its value from each state.
    """
    start = arrays[START]
    if not isinstance(start, jax.core.Tracer):
        start = np.maximum(np.asarray(start), 0.0)
        return {**arrays, START: start / start.sum()}, lambda result: result
    sound = (start >= -_ROUNDING).all() & (abs(start.sum() - 1) <= _SUM_SLACK)
    start -= jax.lax.stop_gradient(jnp.minimum(start, 0.0))
    total = start.sum()
    change = total - jax.lax.stop_gradient(total)  # 0, but for its derivatives

    def weighted(result: jax.Array) -> jax.Array:
        return result + change * jnp.where(jnp.isfinite(result), result, 0.0)

    return {**arrays, START: start / total * jnp.where(sound, 1.0, jnp.nan)}, weighted

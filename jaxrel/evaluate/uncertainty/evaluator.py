"""Statistics over the uncertain inputs, as measures beside the plain ones of any evaluator."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.evaluate.evaluator import Arrays, Evaluator, Question, Stacked, Wrapper, shapes_in
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs
from jaxrel.evaluate.uncertainty.sampler import TOO_MANY_FAILED, Sampler
from jaxrel.solve.program import tracing


class WithStatistics(Wrapper):
    """The sampler is asked for only when a statistic is."""

    def __init__(self, inner: Evaluator, sampler: Callable[[], Sampler]) -> None:
        super().__init__(inner)
        self._sampler = sampler

    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        plain, drawn = question.split(self.structure.measures.statistic)
        if not any(drawn):
            return self.inner.evaluate(arrays, question, times)
        *statistics, status = self._sampler().statistics(arrays, drawn.stationary, drawn.transient, times, tracing())
        stationary, transient = map(Rows, statistics)
        xp = jnp if tracing() else np  # outside a transformation, there is no need to compile anything
        reason = xp.where(status != 0, len(self.inner.reasons(shapes_in(arrays))), 0)
        if any(plain):
            own = self.inner.evaluate(arrays, plain, times if plain.transient else None)
            stationary.update(own.stationary)
            transient.update(own.transient)
            sound = xp.asarray(own.status) == 0
            status, reason = xp.where(sound, status, own.status), xp.where(sound, reason, own.reason)
        return Stacked(stationary, transient, *jax.device_put((status, reason)))

    def reasons(self, inputs: Inputs) -> tuple[str, ...]:
        reasons = self.inner.reasons(inputs)
        return *reasons, TOO_MANY_FAILED, reasons[-1]

    def has_loops(self, inputs: Inputs, stationary: Sequence[str]) -> bool:
        return any(map(self.structure.measures.statistic, stationary)) or self.inner.has_loops(inputs, stationary)

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        plain, drawn = question.split(self.structure.measures.statistic)
        total = self.inner.bytes_per_design(inputs, plain, times, gradients)
        if any(drawn):
            total += self._sampler().bytes_per_design(inputs, drawn.stationary, drawn.transient, times, gradients)
        return total

    def solves_per_design(self, question: Question) -> int:
        plain, drawn = question.split(self.structure.measures.statistic)
        return self._sampler().solves(drawn.stationary, drawn.transient) + any(plain) if any(drawn) else 1

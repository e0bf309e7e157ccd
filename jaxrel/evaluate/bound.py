"""A structure with some inputs bound to a tape: the values of its numbers, and the checks that a design must pass."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from jaxrel.chain.outline import Outline
from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.symbolic import Tape
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.evaluate.catalogue import Catalogue
from jaxrel.evaluate.structure import Shapes, Structure

Made = TypeVar("Made")


class BoundStructure:
    """What every design shares that varies the inputs in `shapes`, however it is evaluated."""

    inaccurate = "the solver could not reach its accuracy within its limit of work"

    def __init__(self, structure: Structure, shapes: Shapes, tape: Tape, outline: Outline) -> None:
        self.config, self._value = structure.config, structure.value
        self.shapes, self.tape, self.outline = shapes, tape, outline
        self.catalogue: Catalogue = structure.measures
        self.cost_only = structure.cost_only(dict(shapes))
        self._checks = list({check[:2]: check for check in tape.checks[::-1]}.values())[::-1]
        self._made: dict[Hashable, Any] = {}
        faults = [f"{name}: is not a finite number" for name, _ in shapes] + [check.message for check in self._checks]
        self.reasons = ("", *faults, self.inaccurate)

    def once(self, key: Hashable, make: Callable[[], Made]) -> Made:
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def faults(self, xp: Any, inputs: Sequence[Any]) -> tuple[Any, Any]:
        """Which inputs are not finite, and which checks fail, along the first axis and in the order of `reasons`."""
        values = evaluate(self.tape, [check.value[1] for check in self._checks], inputs, xp)
        across = (..., *(None for _ in values.shape[1:]))
        values = np.array([check.value[0] for check in self._checks])[across] * values
        strict = np.array([check.strict for check in self._checks], bool)[across]
        passed = xp.where(strict, values > 0, values >= 0) & (values < np.inf)
        return xp.array([~xp.isfinite(vector).all(axis=0) for vector in inputs], bool), ~passed

    def verdict(self, xp: Any, faults: Sequence[Any], unsolved: Any) -> tuple[Any, Any]:
        """A design's status, and its reason as an index."""
        flags = xp.concatenate([xp.zeros_like(unsolved)[None], *filter(len, faults), unsolved[None]])
        reason = xp.argmax(flags, axis=0)
        failure = xp.where(reason == len(self.reasons) - 1, int(Status.NOT_CONVERGED), int(Status.INVALID))
        return xp.where(reason == 0, int(Status.OK), failure), reason

    def typical(self, nodes: np.ndarray) -> np.ndarray:
        """The values of nodes at the config's own inputs, or a guess where it gives none of the right shape."""
        inputs = []
        for name, shape in self.shapes:
            try:
                inputs.append(np.broadcast_to(self._value(name), shape).astype(float).ravel())
            except (ConfigError, ValueError):
                inputs.append(np.full(shape, 0.5).ravel())
        with np.errstate(all="ignore"):
            return np.nan_to_num(evaluate(self.tape, nodes, inputs), posinf=0.0, neginf=0.0)

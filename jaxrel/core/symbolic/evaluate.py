"""Evaluate nodes of a tape for given inputs, in NumPy or JAX, by level scheduling.

A node's level is its depth in the graph, so the nodes of one level do not depend on each other. Those with the same
operation are computed as one array operation, which keeps a traced program small.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxrel.core.symbolic.algebra import TYPING_SLACK
from jaxrel.core.symbolic.segments import segment_sums, take
from jaxrel.core.symbolic.tape import ONE, ROUNDING, Call, Operand, Operation, Tape


def evaluate(
    tape: Tape,
    nodes: Sequence[int] | np.ndarray,
    inputs: Sequence[Any],
    xp: Any = np,
    frozen: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """The values of `nodes`. `inputs` are vectors that hold the tape's inputs in order; `frozen` stops a gradient.

    The vectors may share trailing axes. One that the nodes do not depend on is left untouched, so `vmap` over it
    does not batch the result.
    """
    one = xp.ones((1, *(inputs[0].shape[1:] if inputs else ())))
    return walk(tape, nodes, inputs, one, xp, lambda kind, *operands: apply(kind, operands, xp, frozen))


def apply(
    kind: Operation | Call, operands: Sequence[Any], xp: Any = np, frozen: Callable[[Any], Any] = lambda value: value
) -> Any:
    """The value of any operation but a sum."""
    if isinstance(kind, Call):
        return kind.values(*operands)
    if kind is Operation.REMAINDER:
        rest, size = map(frozen, operands)
        return operands[0] - xp.where((rest >= -TYPING_SLACK * size) & (rest <= ROUNDING * size), rest, 0.0)
    return getattr(xp, _FUNCTIONS[kind])(*operands)


def walk(
    tape: Tape, nodes: Sequence[int] | np.ndarray, inputs: Sequence[Any], one: Any, xp: Any, rule: Callable[..., Any]
) -> Any:
    """Compute `nodes` level by level. `one` is the row of the node ONE; `rule(kind, *operands)` does all but sums."""
    wanted = np.asarray(nodes, int).tolist()
    batch = one.shape[1:]
    needed, layout, known, first = tape.ancestors(wanted), [ONE], [one], 0
    for vector in inputs:
        held = tape.inputs[first : first + len(vector)]
        first += len(vector)
        if not needed.isdisjoint(held):
            layout += held
            known.append(vector)
    place, values = {node: index for index, node in enumerate(layout)}, xp.concatenate(known)

    def gather(operands: Sequence[Operand], index: Any = slice(None)) -> Any:
        coefficients = np.array([coefficient for coefficient, _ in operands])[index]
        found = take(values, np.array([place[node] for _, node in operands], np.int32)[index])
        return found if (coefficients == 1).all() else coefficients[(..., *(None for _ in batch))] * found

    def compute(kind: Operation | Call, group: list[int]) -> Any:
        operands = [tape.operands[node] for node in group]
        if isinstance(kind, Call):
            given = operands[0][0][1]
            return take(rule(kind, gather(tape.operands[given])), np.array(group, np.int32) - given - 1)
        if kind is Operation.SUM:
            terms = [term for summed in operands for term in summed]
            return segment_sums(xp, np.cumsum([0, *map(len, operands)]), lambda index: gather(terms, index))
        return rule(kind, *map(gather, zip(*operands, strict=True)))

    for level in _levels(tape, needed):
        values = xp.concatenate([values, *(compute(kind, group) for kind, group in level.items())])
        for group in level.values():
            place |= {node: index for index, node in enumerate(group, len(place))}
    return take(values, np.array([place[node] for node in wanted], np.int32))


_FUNCTIONS = {
    Operation.PRODUCT: "multiply",
    Operation.RECIPROCAL: "reciprocal",
    Operation.EXP: "exp",
    Operation.LOG: "log",
    Operation.POWER: "power",
    Operation.MAGNITUDE: "abs",
    Operation.MINIMUM: "minimum",
    Operation.MAXIMUM: "maximum",
}


def _levels(tape: Tape, needed: set[int]) -> list[dict[Operation | Call, list[int]]]:
    depths: dict[int, int] = {}
    levels: list[dict[Operation | Call, list[int]]] = []
    for node in sorted(needed):
        depth = depths[node] = 1 + max((depths[operand] for _, operand in tape.operands[node]), default=-1)
        if depth > len(levels):
            levels.append(defaultdict(list))
        if depth:
            kind = tape.kinds[node]
            levels[depth - 1][tape.calls[tape.operands[node][0][1]] if kind is Operation.CALL else kind].append(node)
    return levels

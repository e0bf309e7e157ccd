"""The measures of a whole plant that turn only on which groups are down, or on the groups' values."""

import operator
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from jaxrel.chain import Chain
from jaxrel.chain.builder import Term
from jaxrel.core.symbolic import Number, is_zero
from jaxrel.core.symbolic.algebra import difference
from jaxrel.core.symbolic.tape import operand
from jaxrel.models.components.diagram import Block, Diagram, Gate, value_of
from jaxrel.models.components.plant import Plant
from jaxrel.models.parts.ratio import ratio


def add_importances(chain: Chain, plant: Plant, names: Sequence[str], patterns: Mapping[int, list[Term]]) -> None:
    """Birnbaum's measure, criticality and the risk achievement worth of each group.

    `patterns` has the terms of a gauge that is 1 while just these groups are down. The new gauges share those terms, so
    they cost next to nothing until they are read.
    """
    down = np.array([[pattern >> bit & 1 for pattern in patterns] for bit in range(len(names))], bool)
    # Row i of `flipped` is whether `up` would hold if group i were the other way, and the last is whether it does.
    rows, known = np.arange(len(names) + 1)[:, None], dict[Block, np.ndarray]()
    bits = {name: bit for bit, name in enumerate(names)}

    def holds(diagram: Diagram) -> np.ndarray:
        if isinstance(diagram, str):
            return down[bits[diagram]] == (rows == bits[diagram])
        if isinstance(diagram, Block):
            return known[diagram] if diagram in known else known.setdefault(diagram, holds(diagram.body))
        assert isinstance(diagram, Gate)
        return sum(map(holds, diagram.inputs), np.zeros((len(rows), len(patterns)), np.int32)) >= diagram.needed

    flipped, terms = holds(plant.diagram), list(patterns.values())
    critical = flipped[:-1] != flipped[-1]
    kinds = {"_critical": critical, "_blamed": critical & down, "_fatal": ~(flipped[:-1] & flipped[-1])}
    for bit, name in enumerate(names):
        for kind, where in kinds.items():
            chain.gauges[f"{kind}.{name}"] = [term for at in np.flatnonzero(where[bit]).tolist() for term in terms[at]]
        chain.derive(f"birnbaum.{name}", operator.pos, f"_critical.{name}")
        chain.derive(f"criticality.{name}", ratio, f"_blamed.{name}", "unavailability")
        chain.derive(f"raw.{name}", ratio, f"_fatal.{name}", "unavailability")
        chain.unlisted |= {f"birnbaum.{name}", f"raw.{name}"}


def output_gauges(
    output: Diagram, values: Mapping[str, Number], full: Mapping[str, Number]
) -> Iterator[tuple[str, Number]]:
    """The gauges of output that are not 0 while the groups have these values, and not those of the new plant."""
    made = value_of(output, values)
    gauges = {"output": made, "lost_output": difference(value_of(output, full), made)}
    for name, value in values.items():
        if operand(value) != operand(full[name]):
            gauges[f"_regained.{name}"] = difference(value_of(output, {**values, name: full[name]}), made)
    return ((name, value) for name, value in gauges.items() if not is_zero(value))

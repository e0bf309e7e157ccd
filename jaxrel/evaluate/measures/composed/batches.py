"""What every design of a composed system shares: its batches of like parts, and the joint chain if it is asked for."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxrel.chain.builder import Chain
from jaxrel.chain.independent.composition import Composition
from jaxrel.chain.independent.templates import FIXED, Template, templates
from jaxrel.evaluate.bound import BoundStructure
from jaxrel.evaluate.measures.composed.quadrature import POINTS
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.solver_cache import Piece, SolverCache
from jaxrel.evaluate.measures.stationary import with_arguments
from jaxrel.evaluate.structure import ComposedStructure, Shapes, TemplateStructure


class Batch:
    """Parts that share a template. Its measures go by the names of the first of them."""

    def __init__(
        self, composition: Composition, template: Template, structure: TemplateStructure, many_solves: bool
    ) -> None:
        self.members, self.inputs, first = template.members, template.inputs, template.members[0]
        self.bound = SolverCache(structure, structure.shapes, many_solves)
        own = _measures(template.chain)
        self._own = [dict(zip(_measures(composition.parts[i].chain), own, strict=True)) for i in self.members]
        self.readings = composition.parts[first].readings

    def needed(self, names: Sequence[str]) -> list[str]:
        """The template's measures that stand for any of these."""
        return list(dict.fromkeys(own[name] for name in names for own in self._own if name in own))

    def shares(self, names: Sequence[str]) -> np.ndarray:
        """Rows of a place in `names`, a member that has that measure, and its place in `needed(names)`."""
        place = {name: index for index, name in enumerate(self.needed(names))}
        rows = [(i, j, place[own[n]]) for i, n in enumerate(names) for j, own in enumerate(self._own) if n in own]
        return np.array(rows, int).reshape(-1, 3)

    def each(self, design: Design, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(part, *arguments)` for the design of each member. Arguments and results go by member."""
        spoiled = design.xp.where(design.faults[1].any(), np.nan, 1.0)
        inputs = [
            design.xp.asarray(factors)
            if kind == FIXED
            else spoiled * factors * design.values(nodes.ravel()).reshape(nodes.shape)
            for kind, (factors, nodes) in self.inputs.items()
        ]

        def one(inputs: list[jax.Array], *arguments: Any) -> tuple[Any, jax.Array]:
            part = Design(self.bound, design.backend, inputs, design.engine)
            return function(part, *arguments), part.unsolved

        found, unsolved = design.engine.map(one, len(self.members), inputs, *arguments)
        design.unsolved |= unsolved.any()
        return found


class BoundComposition(BoundStructure):
    """Independent chains, for designs that vary the inputs in `shapes`."""

    def __init__(self, structure: ComposedStructure, shapes: Shapes, many_solves: bool) -> None:
        _, tape, self.composition = structure.describe(shapes)
        super().__init__(structure, shapes, tape, self.composition.outline)
        self._structure, self._many_solves = structure, many_solves
        self.batches = [
            Batch(self.composition, template, TemplateStructure(self.config, template, self.typical), many_solves)
            for template in templates(self.composition.parts)
        ]

    def joint(self, names: Sequence[str]) -> SolverCache:
        """The joint chain, for these measures that need it."""
        self.catalogue.require(names)
        return self.joint_chain(until_failure=all(map(self.catalogue.ends_at_failure, names)))

    def joint_chain(self, until_failure: bool) -> SolverCache:
        structure = self._structure.joint(until_failure)
        return self.once(structure, lambda: SolverCache(structure, self.shapes, self._many_solves))

    def pieces(self, stationary: Sequence[str] = (), transient: Sequence[str] = ()) -> list[Piece]:
        """The chains that are solved for these measures."""
        found: list[Piece] = []
        for batch in self.batches:
            long_run, timed = (
                [*batch.readings, *batch.needed(names)] if names else [] for names in (stationary, transient)
            )
            found.append(Piece(batch.bound, len(batch.members), long_run, timed))
        long_run, timed = ([n for n in names if self.catalogue.needs_joint(n)] for names in (stationary, transient))
        return found + ([Piece(self.joint([*long_run, *timed]), 1, long_run, timed)] if long_run or timed else [])

    def workspace_size(self, stationary: Sequence[str], transient: Sequence[str], times: int) -> int:
        """About how many numbers one design needs to put the `pieces` together."""
        system, nodes = self.composition.system, POINTS if transient or self.outline.occasions else 1
        sources = self.catalogue.totals | self.catalogue.counts
        asked = [*with_arguments(self.outline, stationary), *(sources.get(name, name) for name in transient)]
        diagrams = system.program([name for name in dict.fromkeys(["availability", *asked]) if name in system]).size
        parts = sum(
            len(batch.members) * (len(batch.readings) + batch.bound.chain.size * (nodes > 1)) for batch in self.batches
        )
        outputs = len(self.tape.kinds) + len(stationary) + len(transient) * times
        return 4 * ((diagrams + 2 * parts) * (nodes + times) + outputs)


def _measures(chain: Chain) -> list[str]:
    """Those that add up over the parts."""
    gauges = [name for name in chain.gauges if name != "availability"]
    return [
        *(name + ending for name in gauges for ending in ("", "_total")),
        *(name + ending for name in chain.events for ending in ("_rate", "_count")),
        "profit_rate",
        "profit",
    ]

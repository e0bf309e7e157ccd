"""A config's chain and the names of its measures. Nothing here solves anything, or waits for JAX."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxrel.chain import Chain, matrices
from jaxrel.chain.calendar import Timetable, add_calendar
from jaxrel.chain.checks import check_chain
from jaxrel.chain.independent.composition import Composition
from jaxrel.chain.independent.templates import Template
from jaxrel.config import Config
from jaxrel.core import limits
from jaxrel.core.progress import doing
from jaxrel.core.symbolic import Tape
from jaxrel.core.symbolic.misuse import explaining_jax
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.catalogue import Catalogue

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
Inputs = Iterable[str] | Mapping[str, tuple[int, ...]]


def shapes_of(inputs: Inputs) -> Shapes:
    """Inputs in the one order that does not depend on how they were given; a bare name is one number."""
    return tuple(sorted((name, tuple(inputs[name]) if isinstance(inputs, Mapping) else ()) for name in inputs))


class Described(NamedTuple):
    """A chain in which the inputs in `shapes` are symbols."""

    shapes: Shapes
    tape: Tape
    chain: Chain  # the averaged one, if it has a calendar; only the outline, if it is composed
    timetable: Timetable | None
    composition: Composition | None = None


class Structure:
    """What all the designs share that differ from `config` only in continuous inputs."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self._described: dict[Shapes, Described] = {}
        self._joint: dict[bool, Structure] = {}

    def describe(self, shapes: Shapes = ()) -> Described:
        if shapes not in self._described:
            with doing("building the chain"):
                self._described[shapes] = self._describe(shapes)
        return self._described[shapes]

    def _describe(self, shapes: Shapes) -> Described:
        tape, sections = self.config.bind(dict(shapes)) if shapes else (Tape(), self.config.sections)
        with explaining_jax():
            found = self.config.model.describe(sections)
        if not isinstance(found, Composition):
            check_chain(found)
            return Described(shapes, tape, found, add_calendar(found, tape))
        for part in found.parts:
            check_chain(part.chain)
        return Described(shapes, tape, found.outline, None, found)

    def joint(self, until_failure: bool = False) -> "Structure":
        """The same system as one chain. With `until_failure`, that may serve for first failure alone."""
        if not self.composition:
            return self
        return self._joint.setdefault(until_failure, _JointStructure(self, until_failure))

    def value(self, name: str) -> np.ndarray:
        """The value that an input usually has."""
        return self.config.value(name)

    @property
    def _any(self) -> Described:
        """For what does not depend on which inputs are symbols."""
        return next(iter(self._described.values())) if self._described else self.describe()

    @property
    def composition(self) -> Composition | None:
        return self._any.composition

    @property
    def chain(self) -> Chain:
        """The one chain at the config's own values."""
        return self.joint().describe().chain

    @cached_property
    def measures(self) -> Catalogue:
        uncertain = self.config.uncertain
        return Catalogue(self._any.chain, self.composition, tuple(uncertain.inputs) if uncertain else None)

    @cached_property
    def states(self) -> int:
        """How many states can be reached; for a chain too large to write out, how many are described.

        Where parts are solved apart, the sum of theirs.
        """
        described = self.describe()
        if not described.composition:
            return _count_states(described.chain)
        return sum(_count_states(_with_jumps(part.chain)) for part in described.composition.parts)

    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        """Those of these inputs that neither the moves nor the start depend on."""
        shapes, tape, whole, _, composition = self.describe(shapes_of(inputs))
        chains = [part.chain for part in composition.parts] if composition else [whole]
        occasions = [occasion for chain in chains for occasion in chain.occasions.values()]
        terms = [term for chain in chains for term in (*chain.moves, *chain.starts)]
        terms += [term for occasion in occasions for term in occasion.jumps]
        factors = {factor for term in terms for factor in term.factors if factor.tape}
        nodes = [node for factor in factors for node in np.unique(factor.nodes).tolist()]
        touched = tape.ancestors([*nodes, *(operand(occasion.interval)[1] for occasion in occasions)])
        owners = [name for name, shape in shapes for _ in np.ndindex(shape)]
        return frozenset(dict(shapes)) - {
            name for name, node in zip(owners, tape.inputs, strict=True) if node in touched
        }


def _with_jumps(chain: Chain) -> Chain:
    both = copy.copy(chain)
    both.moves = [*chain.moves, *(term for occasion in chain.occasions.values() for term in occasion.jumps)]
    return both


@doing("counting the states")
def _count_states(chain: Chain) -> int:
    if matrices.count_entries(chain) > limits.MAX_FORMED_ENTRIES:
        return chain.size
    return int(matrices.reachable(chain).sum())


class _JointStructure(Structure):
    """The joint chain of a composed system, on the same tapes."""

    def __init__(self, whole: Structure, until_failure: bool) -> None:
        super().__init__(whole.config)
        self._whole, self._until_failure = whole, until_failure

    @property
    def composition(self) -> None:
        return None

    def _describe(self, shapes: Shapes) -> Described:
        whole = self._whole.describe(shapes)
        assert whole.composition
        chain = whole.composition.joint.build(until_failure=self._until_failure)
        check_chain(chain)
        return Described(shapes, whole.tape, chain, add_calendar(chain, whole.tape))


class TemplateStructure(Structure):
    """The chain that stands for like parts of a composed system. Its only inputs are `shapes`."""

    def __init__(self, config: Config, template: Template, usual: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(config)
        self.shapes = shapes_of({kind: nodes.shape[1:] for kind, (_, nodes) in template.inputs.items()})
        self._values = {kind: factors[0] * usual(nodes[0]) for kind, (factors, nodes) in template.inputs.items()}
        timetable = add_calendar(template.chain, template.tape)
        self._described[self.shapes] = Described(self.shapes, template.tape, template.chain, timetable)

    def value(self, name: str) -> np.ndarray:
        return self._values[name]

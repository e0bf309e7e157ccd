"""A config's structure: the names of its measures, and what it is evaluated as. Nothing here solves, or loads JAX."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxrel.chain import Chain, matrices
from jaxrel.chain.calendar import Timetable, add_calendar
from jaxrel.chain.checks import check_chain
from jaxrel.chain.discount import add_discount
from jaxrel.chain.independent.composition import Composition
from jaxrel.chain.independent.templates import Template
from jaxrel.chain.outline import Outline
from jaxrel.config import Config, ModelConfig
from jaxrel.config.discount import DISCOUNT, discount_of, has_discount_key
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.progress import doing
from jaxrel.core.symbolic import Number, Tape
from jaxrel.core.symbolic.misuse import explaining_jax
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.catalogue import Catalogue, Discount
from jaxrel.evaluate.plant_catalogue import PlantCatalogue

if TYPE_CHECKING:
    from jaxrel.simulate.formulas import Formulas
    from jaxrel.simulate.layout import PlantLayout

Shapes = tuple[tuple[str, tuple[int, ...]], ...]
Inputs = Iterable[str] | Mapping[str, tuple[int, ...]]


def shapes_of(inputs: Inputs) -> Shapes:
    """Inputs in the one order that does not depend on how they were given; a bare name is one number."""
    return tuple(sorted((name, tuple(inputs[name]) if isinstance(inputs, Mapping) else ()) for name in inputs))


class Structure(ABC):
    """What all the designs share that differ from `config` only in continuous inputs."""

    def __init__(self, config: Config) -> None:
        self.config = config

    @property
    @abstractmethod
    def measures(self) -> Catalogue: ...

    @property
    @abstractmethod
    def states(self) -> int: ...

    @property
    @abstractmethod
    def summary(self) -> str:
        """What is evaluated, as in "36 states"."""

    @abstractmethod
    def build(self, inputs: Inputs) -> int:
        """Do now whatever can show a fault in the description. Return about how many terms are then held."""

    @abstractmethod
    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        """Those of these inputs that only put a price on what happens."""

    def value(self, name: str) -> np.ndarray:
        """The value that an input usually has."""
        return self.config.value(name)

    def _bound(self, shapes: Shapes) -> tuple[Tape, ModelConfig]:
        return self.config.bind(dict(shapes)) if shapes else (Tape(), self.config.sections)

    def _catalogue(self, outline: Outline, gauge_values: Callable, composition: Composition | None = None) -> Catalogue:
        uncertain = tuple(self.config.uncertain.inputs) if self.config.uncertain else None
        kind = partial(PlantCatalogue, self.config) if self.config.model.plant else Catalogue
        return kind(outline, gauge_values, composition, uncertain, self._discount)

    @property
    def _discount(self) -> Discount:
        config = self.config
        if not has_discount_key(config.model):
            return Discount.OWN_KEY
        if discount_of(config.model, config.stated) is not None:
            return Discount.GIVEN
        studied = (*config.sweep.inputs, *(config.optimize.over if config.optimize else ()))
        return Discount.STUDIED if DISCOUNT in studied else Discount.MISSING


class SymbolicChain(NamedTuple):
    """A chain in which the inputs in `shapes` are symbols."""

    shapes: Shapes
    tape: Tape
    chain: Chain  # the averaged one, if it has a calendar
    timetable: Timetable | None


class ChainStructure(Structure):
    """One Markov chain."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._described: dict[Shapes, SymbolicChain] = {}

    def describe(self, shapes: Shapes = ()) -> SymbolicChain:
        if shapes not in self._described:
            with doing("building the chain"):
                tape, chain, discount = self._describe(shapes)
                check_chain(chain)
                add_discount(chain, discount)
                self._described[shapes] = SymbolicChain(shapes, tape, chain, add_calendar(chain, tape))
        return self._described[shapes]

    def _describe(self, shapes: Shapes) -> tuple[Tape, Chain, Number | None]:
        tape, sections = self._bound(shapes)
        with explaining_jax():
            return tape, self.config.model.describe(sections), discount_of(self.config.model, sections)

    @property
    def chain(self) -> Chain:
        """The chain at the config's own values."""
        return self.describe().chain

    @cached_property
    def measures(self) -> Catalogue:
        # The names do not depend on which inputs are symbols.
        chain = (next(iter(self._described.values()), None) or self.describe()).chain
        return self._catalogue(chain, partial(matrices.gauge_values, chain))

    @cached_property
    def states(self) -> int:
        """How many states can be reached; for a chain too large to write out, how many are described."""
        return _count_states(self.chain)

    @property
    def summary(self) -> str:
        return f"{self.states:,} states"

    def build(self, inputs: Inputs) -> int:
        return len(self.describe(shapes_of(inputs)).chain.moves)

    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        shapes, tape, chain, _ = self.describe(shapes_of(inputs))
        return inputs_beside(shapes, tape, _moving_nodes([chain]))


class SymbolicComposition(NamedTuple):
    """Independent chains in which the inputs in `shapes` are symbols."""

    shapes: Shapes
    tape: Tape
    composition: Composition


class ComposedStructure(Structure):
    """Independent chains under a decision diagram. Their joint chain is built only for the measures that need it."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._described: dict[Shapes, SymbolicComposition] = {}
        self._joint: dict[bool, ChainStructure] = {}

    def describe(self, shapes: Shapes = ()) -> SymbolicComposition:
        if shapes not in self._described:
            assert self.config.model.plant
            with doing("building the chains"):
                tape, sections = self._bound(shapes)
                composition = self.config.model.plant.compose(sections)
                composition.outline.discount = discount_of(self.config.model, sections)
                for part in composition.parts:
                    add_discount(part.chain, composition.outline.discount)
                self._described[shapes] = SymbolicComposition(shapes, tape, composition)
        return self._described[shapes]

    def joint(self, until_failure: bool = False) -> ChainStructure:
        """The same system as one chain. With `until_failure`, that may serve for first failure alone."""
        return self._joint.setdefault(until_failure, _JointStructure(self.config, self, until_failure))

    @property
    def chain(self) -> Chain:
        return self.joint().chain

    @cached_property
    def measures(self) -> Catalogue:
        composition = (next(iter(self._described.values()), None) or self.describe()).composition
        return self._catalogue(composition.outline, composition.gauge_values, composition)

    @cached_property
    def states(self) -> int:
        """The sum of those of the parts."""
        return sum(_count_states(_with_jumps(part.chain)) for part in self.describe().composition.parts)

    @property
    def summary(self) -> str:
        return f"{self.states:,} states in {len(self.describe().composition.parts)} independent chains"

    def build(self, inputs: Inputs) -> int:
        return sum(len(part.chain.moves) for part in self.describe(shapes_of(inputs)).composition.parts)

    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        shapes, tape, composition = self.describe(shapes_of(inputs))
        return inputs_beside(shapes, tape, _moving_nodes([part.chain for part in composition.parts]))


class _JointStructure(ChainStructure):
    """The joint chain of a composed system, on the same tapes."""

    def __init__(self, config: Config, whole: ComposedStructure, until_failure: bool) -> None:
        super().__init__(config)
        self._whole, self._until_failure = whole, until_failure

    def _describe(self, shapes: Shapes) -> tuple[Tape, Chain, None]:
        _, tape, composition = self._whole.describe(shapes)
        return tape, composition.joint.build(until_failure=self._until_failure), None


class TemplateStructure(ChainStructure):
    """The chain that stands for like parts of a composed system. Its only inputs are `shapes`."""

    def __init__(self, config: Config, template: Template, usual: Callable[[np.ndarray], np.ndarray]) -> None:
        super().__init__(config)
        self.shapes = shapes_of({kind: nodes.shape[1:] for kind, (_, nodes) in template.inputs.items()})
        self._values = {kind: factors[0] * usual(nodes[0]) for kind, (factors, nodes) in template.inputs.items()}
        timetable = add_calendar(template.chain, template.tape)
        self._described[self.shapes] = SymbolicChain(self.shapes, template.tape, template.chain, timetable)

    def value(self, name: str) -> np.ndarray:
        return self._values[name]


class SymbolicPlant(NamedTuple):
    """A plant laid out for simulation, in which the inputs in `shapes` are symbols."""

    shapes: Shapes
    tape: Tape
    layout: "PlantLayout"
    formulas: "Formulas"


class SimulatedStructure(Structure):
    """A plant with its true distributions. It has no states."""

    states, summary = 0, "simulated"

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._described: dict[Shapes, SymbolicPlant] = {}

    def describe(self, shapes: Shapes = ()) -> SymbolicPlant:
        from jaxrel.simulate.formulas import Formulas
        from jaxrel.simulate.layout import PlantLayout

        if shapes not in self._described:
            plant: Any
            tape, plant = self.config.bind(dict(shapes), phases=False) if shapes else (Tape(), self.config.stated)
            self._described[shapes] = SymbolicPlant(shapes, tape, layout := PlantLayout(plant), Formulas(layout))
        return self._described[shapes]

    @cached_property
    def measures(self) -> Catalogue:
        outline = (next(iter(self._described.values()), None) or self.describe()).formulas.outline
        return self._catalogue(outline, lambda name: np.ones(1) if name == "availability" else None)

    def build(self, inputs: Inputs) -> int:
        return len(self.describe(shapes_of(inputs)).layout.parameters)

    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        shapes, tape, layout, _ = self.describe(shapes_of(inputs))
        return inputs_beside(shapes, tape, [operand(parameter.value)[1] for parameter in layout.parameters])


def structure_for(config: Config) -> Structure:
    """The kind of structure that suits a config."""
    return SimulatedStructure(config) if config.simulated else exact_structure(config)


def exact_structure(config: Config) -> ChainStructure | ComposedStructure:
    """One chain or independent chains. A plant that can only be simulated is refused."""
    if config.simulated:
        raise LimitError(config.reading.matched.refusal or 'solver: is "simulation", so the plant has no chain')
    plant = config.model.plant
    return ComposedStructure(config) if plant and plant.is_composed(config.sections) else ChainStructure(config)


def inputs_beside(shapes: Shapes, tape: Tape, nodes: Iterable[int]) -> frozenset[str]:
    """The inputs that none of these nodes depends on."""
    touched = tape.ancestors(nodes)
    owners = [name for name, shape in shapes for _ in np.ndindex(shape)]
    return frozenset(dict(shapes)) - {name for name, node in zip(owners, tape.inputs, strict=True) if node in touched}


def _moving_nodes(chains: list[Chain]) -> list[int]:
    """The nodes on which the start, the moves or the calendar of any of these depend."""
    occasions = [occasion for chain in chains for occasion in chain.occasions.values()]
    terms = [term for chain in chains for term in (*chain.moves, *chain.starts)]
    terms += [term for occasion in occasions for term in occasion.jumps]
    factors = {factor for term in terms for factor in term.factors if factor.tape}
    nodes = [node for factor in factors for node in np.unique(factor.nodes).tolist()]
    return [*nodes, *(operand(occasion.interval)[1] for occasion in occasions)]


def _with_jumps(chain: Chain) -> Chain:
    both = copy.copy(chain)
    both.moves = [*chain.moves, *(term for occasion in chain.occasions.values() for term in occasion.jumps)]
    return both


@doing("counting the states")
def _count_states(chain: Chain) -> int:
    if matrices.count_entries(chain) > limits.MAX_FORMED_ENTRIES:
        return chain.size
    return int(matrices.reachable(chain).sum())

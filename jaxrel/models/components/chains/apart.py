"""A plant whose independent sets of groups are solved apart.

The joint distribution of independent chains is the product of theirs. So each set gets a small chain of its own, and
the block diagram, as a structure function, combines the chances that their groups are down.
"""

import math
from functools import partial

from jaxrel.chain import Chain
from jaxrel.chain.independent.composition import Composition, Joint
from jaxrel.chain.independent.formula import Formula
from jaxrel.chain.independent.system import Expressions
from jaxrel.models.components.chains.joint import joint_chain, part_chain
from jaxrel.models.components.chains.size import count_states, require_buildable
from jaxrel.models.components.diagram import Block, Constant, Diagram, Gate, logic
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.schedule import Schedule, has_common_period
from jaxrel.models.components.sharing import independent_sets
from jaxrel.models.parts.ratio import ratio

JOINT_STATES = 1000  # up to which one chain is no slower than its parts, and gives first failure as well
_LISTED_BLOCKS = 30  # beyond which their measures come only by name, as each block takes a diagram of its own
_DENSE_SHARE = 0.1  # of that, with a calendar: the work then grows as the cube of the states


def describe_plant(plant: Plant) -> Chain | Composition:
    """The plant as one chain or, where that is quicker or the only way, as independent chains under its diagram."""
    return compose(plant) if is_composed(plant) else joint_chain(plant)


def is_composed(plant: Plant) -> bool:
    """Whether the plant's independent sets of groups are solved apart. No chain is built to find out."""
    if len(independent_sets(plant)) == 1:
        return False
    most = JOINT_STATES * (_DENSE_SHARE if plant.intervals() else 1)
    return not has_common_period(plant) or count_states(plant) > most


def _joint_states(plant: Plant, until_failure: bool) -> float:
    return count_states(plant, until_failure=until_failure) if has_common_period(plant) else math.inf


def _require_joint(plant: Plant, until_failure: bool) -> None:
    Schedule(plant, list(plant.group))
    require_buildable(plant, tuple(plant.group), until_failure=until_failure)


def compose(plant: Plant) -> Composition:
    """One chain for each independent set of groups, and the diagram that combines them."""
    sets = independent_sets(plant)
    for names in sets:
        require_buildable(plant, names)
    parts = [part_chain(plant, names) for names in sets]
    joint = Joint(partial(joint_chain, plant), partial(_joint_states, plant), partial(_require_joint, plant))
    money = plant.economics
    earnings = {"availability": money.revenue, "unavailability": -money.downtime, "output": money.per_output}
    composition = Composition(parts, _expressions(plant, sets), joint, earnings)
    outline = composition.outline
    # As in the joint chain: by kind, and then in the order of the file.
    outline.gauges = {name: outline.gauges[name] for name in plant.gauges() if name in outline.gauges} | outline.gauges
    outline.events = tuple(dict.fromkeys(["outage", *(f"repair.{name}" for name in plant.group), *outline.events]))
    outline.derive("mean_downtime", ratio, "unavailability", "outage_rate")
    shares = {"importance": "_both_down", "criticality": "_critical", "raw": "_down_without"}
    for kind, source in shares.items():
        for name in plant.group:
            outline.derive(f"{kind}.{name}", ratio, f"{source}.{name}", "unavailability")
    for name in plant.group:
        outline.derive(f"birnbaum.{name}", ratio, f"_birnbaum.{name}", 1.0)
        outline.unlisted |= {f"birnbaum.{name}", f"raw.{name}"}
        if plant.production is not None:
            outline.derive(f"loss_share.{name}", ratio, f"_regained.{name}", "lost_output")
    for name in plant.block if len(plant.block) > _LISTED_BLOCKS else ():
        outline.unlisted |= {f"down.{name}", f"outage.{name}_rate", f"outage.{name}_count"}
    return composition


def _expressions(plant: Plant, sets: list[tuple[str, ...]]) -> Expressions:
    places = {name: (part, block) for part, names in enumerate(sets) for block, name in enumerate(names)}
    formula, blocks = Formula(), dict[tuple[Block, str], int]()

    def term(diagram: Diagram, reading: str) -> int:
        """`reading` is what is asked of a group: its "value", or only whether it is "up"."""
        if isinstance(diagram, str):
            return formula.add(reading, parameter=places[diagram])
        if isinstance(diagram, Constant):
            return formula.add("constant", parameter=diagram.value)
        if isinstance(diagram, Block):
            if (diagram, reading) not in blocks:
                blocks[diagram, reading] = term(diagram.body, reading)
            return blocks[diagram, reading]
        if isinstance(diagram, Gate):
            gate = diagram if reading == "up" else logic(diagram)
            assert isinstance(gate, Gate)
            return formula.add("at_least", [term(one, "up") for one in gate.inputs], gate.needed)
        return formula.add(diagram.operation, [term(one, reading) for one in diagram.inputs])

    up, subsystems = term(plant.diagram, "up"), {name: term(one.logic, "up") for name, one in plant.blocks.items()}
    output = None if plant.production is None else term(plant.production, "value")
    return Expressions(formula.terms, sets, up, subsystems, output)

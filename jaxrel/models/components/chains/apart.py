"""A plant whose independent sets of groups are solved apart.

The joint distribution of independent chains is the product of theirs. So each set gets a small chain of its own, and
the block diagram, as a structure function, combines the chances that their groups are down.
"""

import math
from functools import partial

from jaxrel.chain import Chain
from jaxrel.chain.independent.composition import Composition, Joint
from jaxrel.chain.independent.diagram import AtLeast, BlockUp
from jaxrel.models.components.chains.joint import joint_chain, part_chain
from jaxrel.models.components.chains.size import count_states, require_buildable
from jaxrel.models.components.diagram import Diagram, groups_in
from jaxrel.models.components.plant import Plant
from jaxrel.models.components.schedule import Schedule, has_common_period
from jaxrel.models.components.sharing import independent_sets
from jaxrel.models.parts.ratio import ratio

JOINT_STATES = 1000  # up to which one chain is no slower than its parts, and gives first failure as well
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
    # Blocks that are written side by side stay so, which keeps the decision diagram narrow.
    rank = {name: index for index, name in enumerate(dict.fromkeys([*groups_in(plant.diagram), *plant.group]))}
    sets = sorted(independent_sets(plant), key=lambda names: min(map(rank.__getitem__, names)))
    for names in sets:
        require_buildable(plant, names)
    parts = [part_chain(plant, names) for names in sets]
    blocks = {name: BlockUp(part, bit) for part, names in enumerate(sets) for bit, name in enumerate(names)}

    def formula(diagram: Diagram) -> BlockUp | AtLeast:
        if isinstance(diagram, str):
            return blocks[diagram]
        return AtLeast(diagram.needed, tuple(map(formula, diagram.inputs)))

    both_down = {
        f"_both_down.{name}": (part, [mask for mask in parts[part].patterns if mask >> bit & 1])
        for name, (part, bit) in blocks.items()
    }
    joint = Joint(partial(joint_chain, plant), partial(_joint_states, plant), partial(_require_joint, plant))
    earnings = plant.economics.revenue, -plant.economics.downtime
    composition = Composition(parts, formula(plant.diagram), joint, earnings, both_down)
    outline = composition.outline
    # As in the joint chain: by kind, and then in the order of the file.
    kinds = ("down", plant.group), ("busy", plant.crew), ("stockout", plant.store)
    first = ["availability", *(f"{kind}.{name}" for kind, names in kinds for name in names)]
    outline.gauges = {name: outline.gauges[name] for name in first if name in outline.gauges} | outline.gauges
    outline.events = tuple(dict.fromkeys(["outage", *(f"repair.{name}" for name in plant.group), *outline.events]))
    outline.derive("mean_downtime", ratio, "unavailability", "outage_rate")
    for name in plant.group:
        outline.derive(f"importance.{name}", ratio, f"_both_down.{name}", "unavailability")
    return composition

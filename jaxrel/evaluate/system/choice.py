"""Which evaluator a structure gets."""

from jaxrel.evaluate.accuracy.extrapolation import Extrapolated
from jaxrel.evaluate.evaluator import Evaluator
from jaxrel.evaluate.measures.composed.evaluator import ComposedEvaluator
from jaxrel.evaluate.measures.evaluator import ChainEvaluator
from jaxrel.evaluate.structure import ComposedStructure, SimulatedStructure, Structure, exact_structure


def evaluator_for(structure: Structure, backend: str, few_solves: bool) -> Evaluator:
    """The one for its kind of structure. A plant that is solved exactly has a simulator for what a chain cannot say."""
    if not structure.config.model.plant:
        return _exact(structure, backend, few_solves)
    from jaxrel.evaluate.simulated import PartlySimulated, SimulationEvaluator

    if isinstance(structure, SimulatedStructure):
        return SimulationEvaluator(structure, backend)
    return PartlySimulated(_exact(structure, backend, few_solves))


def _exact(structure: Structure, backend: str, few_solves: bool) -> Evaluator:
    """With extrapolation around it if the config has fixed times."""
    config = structure.config
    kind = ComposedEvaluator if isinstance(structure, ComposedStructure) else ChainEvaluator
    evaluator = kind(structure, backend, few_solves)
    if not config.fixed_phases or config.matching.stand_ins:
        return evaluator
    return Extrapolated(
        evaluator, lambda: [_exact(exact_structure(one), backend, few_solves) for one in config.coarser_stand_ins()]
    )

"""Which evaluator a structure gets."""

from jaxrel.evaluate.accuracy.extrapolation import Extrapolated
from jaxrel.evaluate.evaluator import Evaluator
from jaxrel.evaluate.measures.composed.evaluator import ComposedEvaluator
from jaxrel.evaluate.measures.evaluator import ChainEvaluator
from jaxrel.evaluate.structure import ComposedStructure, Structure, structure_for


def evaluator_for(structure: Structure, backend: str, few_solves: bool) -> Evaluator:
    """The one for its kind of structure, with extrapolation around it if the config has fixed times."""
    config = structure.config
    kind = ComposedEvaluator if isinstance(structure, ComposedStructure) else ChainEvaluator
    evaluator = kind(structure, backend, few_solves)
    if not config.fixed_phases or config.matching.stand_ins:
        return evaluator
    return Extrapolated(
        evaluator,
        lambda: [evaluator_for(structure_for(one), backend, few_solves) for one in config.coarser_stand_ins()],
    )

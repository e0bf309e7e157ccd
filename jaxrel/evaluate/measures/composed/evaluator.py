"""The exact evaluator of independent chains. Each measure goes to the parts, or else to their joint chain."""

from collections.abc import Sequence
from typing import Any

from jaxrel.evaluate.catalogue import PRESENT_VALUE
from jaxrel.evaluate.evaluator import Question
from jaxrel.evaluate.measures.composed.batches import BoundComposition
from jaxrel.evaluate.measures.composed.long_run import composed_means
from jaxrel.evaluate.measures.composed.present_value import composed_present_value
from jaxrel.evaluate.measures.composed.transient import composed_transient
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.evaluator import ChainEvaluator
from jaxrel.evaluate.measures.solver_cache import Piece, SolverCache
from jaxrel.evaluate.measures.stationary import stationary_measures
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import ComposedStructure, Inputs, Shapes


class ComposedEvaluator(ChainEvaluator):
    structure: ComposedStructure

    def _bind(self, shapes: Shapes, many_solves: bool) -> BoundComposition:
        return BoundComposition(self.structure, shapes, many_solves)

    def _pieces(self, inputs: Inputs, stationary: Sequence[str] = (), transient: Sequence[str] = ()) -> list[Piece]:
        return self.bound(inputs).pieces(stationary, transient)

    def _whole(self, inputs: Inputs) -> SolverCache:
        return self.bound(inputs).joint_chain(until_failure=False)

    def _measures(self, design: Design, question: Question, times: Any) -> tuple[Rows, Rows]:
        bound, stationary, transient = design.bound, Rows(), Rows()
        asked = [tuple(filter(bound.catalogue.needs_joint, names)) for names in question[:2]]
        if any(asked):
            joint = Design(bound.joint([*asked[0], *asked[1]]), design.backend, design.inputs, design.engine)
            stationary, transient = super()._measures(
                joint, Question(asked[0], asked[1], question.differentiated), times
            )
            stationary = stationary.only(asked[0], question.differentiated, design.xp)
            design.unsolved |= joint.unsolved
        if any(map(bound.catalogue.is_present_value, question.stationary)):
            stationary[PRESENT_VALUE] = composed_present_value(design)
        if any(map(bound.catalogue.is_present_value, question.transient)):
            transient[PRESENT_VALUE] = composed_present_value(design, times)
        rest = [name for name in question.stationary if name not in stationary]
        stationary.update(stationary_measures(design, rest, question.differentiated, composed_means))
        transient.update(composed_transient(design, [n for n in question.transient if n not in transient], times))
        return stationary, transient

    def host_measures(self, inputs: Inputs) -> set[str]:
        return set(self.bound(inputs).outline.mean_times)

    def has_loops(self, inputs: Inputs, stationary: Sequence[str]) -> bool:
        return True

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        joining = self.bound(inputs).workspace_size(question.stationary, question.transient, times)
        return 8 * (1 + gradients) * joining + super().bytes_per_design(inputs, question, times, gradients)

"""Which of two points, or of several searches, is the better one."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxrel.study.search.descent import LOOSE, TIGHT, Descent
from jaxrel.study.search.point import Verdict

TIE = 1e-13  # objectives this close, relatively, differ only by rounding
_CLEARLY_BETTER = 1e-7  # the relative lead by which a search that did not converge beats one that did


class Grade(IntEnum):
    FEASIBLE = 0
    INFEASIBLE = 1
    UNDEFINED = 2


class Standing(NamedTuple):
    """Less is better. `loss` is the objective of a feasible point, and else by how much it breaks the constraints."""

    grade: Grade
    loss: float = 0.0
    doubt: float = 0.0  # what the loss may change by within the tolerance of the search that ended here

    def beats(self, other: "Standing") -> bool:
        """Whether this is better by more than rounding and doubt."""
        return self[:2] < (other.grade, other.loss - max(TIE * abs(other.loss), other.doubt))


def of_points(terms: np.ndarray) -> list[Standing]:
    """Return the standing of each row of an objective and its margins."""
    violations = -np.minimum(terms[:, 1:], 0).sum(axis=1)
    return list(map(_of_point, terms[:, 0].tolist(), violations.tolist()))


def _of_point(value: float, violation: float) -> Standing:
    if not (math.isfinite(value) and math.isfinite(violation)):
        return Standing(Grade.UNDEFINED)
    return Standing(Grade.INFEASIBLE, violation) if violation else Standing(Grade.FEASIBLE, value)


def of_search(descent: Descent, tolerance: float = TIGHT) -> Standing:
    """Return the standing of a search's end, whose position is known to within `tolerance`."""
    if descent.verdict is Verdict.UNDEFINED:
        return Standing(Grade.UNDEFINED)
    last = descent.trail[-1]
    if descent.verdict is Verdict.INFEASIBLE:
        return Standing(Grade.INFEASIBLE, -np.minimum(last.margins, 0).sum())
    return Standing(Grade.FEASIBLE, last.value, tolerance * abs(last.gradient) @ last.resolution)


def best_search(descents: Sequence[Descent]) -> Descent:
    """Return a converged search, unless another is feasible and clearly better; of equals, the first."""
    best = _first_of_best(descents)
    if converged := [descent for descent in descents if descent.verdict is Verdict.CONVERGED]:
        settled = _first_of_best(converged)
        standing = of_search(settled, LOOSE)
        if of_search(best).loss >= standing.loss - max(_CLEARLY_BETTER * abs(standing.loss), standing.doubt):
            return settled
    return best


def _first_of_best(descents: Sequence[Descent]) -> Descent:
    least = min(standings := [of_search(descent) for descent in descents])
    return next(descent for descent, standing in zip(descents, standings, strict=True) if not least.beats(standing))

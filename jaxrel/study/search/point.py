"""What a search knows of one point, and what it ends with."""

from collections.abc import Callable, Generator, Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np

CLEARANCE = 1e-12  # how far inside an active constraint to aim, in sides of the cube
VALUE_ROUNDING = 1e-14  # the relative error of an objective: some tens of roundings
KINKED_ROUNDING = 1e-7  # among kinks, smaller gains cost many steps, and are far below any sampling error
FINEST_RESOLUTION = 1e-4  # keeps the length that steps are judged by above 0 on a bound


class Point(NamedTuple):
    """The function and its derivatives at one position in the unit cube."""

    position: np.ndarray
    value: float
    gradient: np.ndarray
    margins: np.ndarray  # one for each constraint; at least 0 where it holds
    normals: np.ndarray  # their gradients, as rows
    grain: np.ndarray  # scales the tolerances of each coordinate: see `Box.grain`
    output: tuple[Any, int] | None = None  # all that the function returned for its batch, and its row there
    kinked: bool = False  # whether the slope has many small jumps, as that of a percentile of draws does

    @property
    def clearance(self) -> np.ndarray:
        """The margins to aim for on active constraints: just inside, so that rounding does not break them."""
        return CLEARANCE * (abs(self.normals) * self.grain).sum(axis=1)

    @property
    def rounding(self) -> float:
        """A change in value that says nothing."""
        return (KINKED_ROUNDING if self.kinked else VALUE_ROUNDING) * abs(self.value)

    @property
    def resolution(self) -> np.ndarray:
        """The length against which a move counts as small; near a bound, it is the distance to that bound."""
        return np.maximum(np.minimum(self.position, 1 - self.position), FINEST_RESOLUTION * self.grain)

    def lagrangian_gradient(self, multipliers: np.ndarray) -> np.ndarray:
        return self.gradient - multipliers @ self.normals


class Step(NamedTuple):
    """The solution of the quadratic subproblem at a point."""

    move: np.ndarray
    multipliers: np.ndarray  # of the constraints; positive where one holds the step back
    pinned: np.ndarray  # which coordinates a bound holds back


# A search is a generator. It yields a list of the positions it wants and is sent their Points, with None where the
# function is not finite, so that a driver can evaluate the requests of many searches in one batch.
T = TypeVar("T")
Search = Generator[list[np.ndarray], list[Point | None], T]
Probe = Callable[[np.ndarray], Search[Point | None]]


def serve(
    searches: Sequence[Search[T]], wanted: dict[int, list[np.ndarray]], points: list[Point | None]
) -> dict[int, T]:
    """Deal out the points that were `wanted`, note there what is wanted next, and return the results of those done."""
    dealt, results = iter(points), {}
    for index, positions in list(wanted.items()):
        try:
            wanted[index] = searches[index].send([next(dealt) for _ in positions])
        except StopIteration as end:
            results[index] = end.value
            del wanted[index]
    return results


def together(searches: Sequence[Search[T]]) -> Search[list[T]]:
    """Run searches in step, as one."""
    wanted = {index: next(search) for index, search in enumerate(searches)}
    results: dict[int, T] = {}
    while wanted:
        results |= serve(searches, wanted, (yield [position for some in wanted.values() for position in some]))
    return [results[index] for index in range(len(searches))]


class Verdict(Enum):
    """How a search ended."""

    CONVERGED = auto()
    OUT_OF_STEPS = auto()
    STALLED = auto()  # no step improves, yet the optimality conditions do not hold
    BLOCKED = auto()  # the same, against a region where the function is not finite
    BEATEN = auto()  # every screen found a better point, to the last
    INFEASIBLE = auto()
    UNDEFINED = auto()  # the function is not finite at the start


class Optimum(NamedTuple):
    """The end of the best search of one problem."""

    verdict: Verdict
    values: np.ndarray
    objective: float
    margins: np.ndarray
    path: np.ndarray  # the objective at the start and after each step
    extras: Any  # what else the function returned there

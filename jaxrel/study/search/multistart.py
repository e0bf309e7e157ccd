"""Look for the global minimum by multistart: local searches from many points, evaluated together in batches.

For each of several problems, `Minimizer` does this:

1. It runs a local search (`sqp.Descent`) from the typical values and from the points of a Latin hypercube.
2. It *screens* the best end: it evaluates the function, with no gradient, along a line through that point for each
   input, and the first time on a Latin hypercube too. This shows what a local search cannot see from a plateau or from
   a lesser valley.
3. It searches again from the better points and the other valleys that the screen shows, and repeats while that helps.

Points are compared by their `Standing`: a feasible one beats an infeasible one, feasible ones are ranked by the
objective, and infeasible ones by their violation. This heuristic does not prove that a minimum is global.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.study.search.augmented_lagrangian import AugmentedLagrangian
from jaxrel.study.search.box import Box
from jaxrel.study.search.point import Optimum, Point, Search, Verdict, serve
from jaxrel.study.search.sqp import LOOSE, TIGHT, Descent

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


def standings_of(terms: np.ndarray) -> list[Standing]:
    """Return the standing of each row of an objective and its margins."""
    violations = -np.minimum(terms[:, 1:], 0).sum(axis=1)
    return list(map(_standing, terms[:, 0].tolist(), violations.tolist()))


def _standing(value: float, violation: float) -> Standing:
    if not (math.isfinite(value) and math.isfinite(violation)):
        return Standing(Grade.UNDEFINED)
    return Standing(Grade.INFEASIBLE, violation) if violation else Standing(Grade.FEASIBLE, value)


def standing_of(descent: Descent, tolerance: float = TIGHT) -> Standing:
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
        standing = standing_of(settled, LOOSE)
        if standing_of(best).loss >= standing.loss - max(_CLEARLY_BETTER * abs(standing.loss), standing.doubt):
            return settled
    return best


def _first_of_best(descents: Sequence[Descent]) -> Descent:
    least = min(standings := [standing_of(descent) for descent in descents])
    return next(descent for descent, standing in zip(descents, standings, strict=True) if not least.beats(standing))


POINTS_PER_DECADE = 3  # the ages at which replacement beats running to failure span about a decade
LEAST_ON_A_LINE = 12  # points, however few decades an input spans
MOST_ON_A_LINE = 120  # and however many
DECADES_TOWARDS_ZERO = 9  # how far below its larger bound a range that reaches 0 is screened
SPREAD_PER_INPUT = 12  # points of the screen's Latin hypercube
MOST_VALLEYS = 2  # that are searched although no point in them is yet better than the best


class Finding(NamedTuple):
    """What a screen shows: where to search from, and its best point."""

    starts: list[np.ndarray]
    leader: np.ndarray
    standing: Standing


class Screen:
    """A line along each input through a given point and, for several inputs, a Latin hypercube."""

    def __init__(self, box: Box, seed: int) -> None:
        self._lines = [_line(box, index) for index in range(box.low.size)]
        count = SPREAD_PER_INPUT * len(self._lines) * (len(self._lines) > 1)
        shares = box.starts(count + 1, seed)[1:].T
        self._spread = np.transpose(
            [
                np.interp(share, np.linspace(0, 1, len(line)), line)
                for share, line in zip(shares, self._lines, strict=True)
            ]
        )

    def positions(self, centre: np.ndarray, spread: bool) -> np.ndarray:
        """Return the lines through `centre`, one after another, and then the hypercube if it is wanted."""
        lines = [
            np.where(np.arange(centre.size) == index, line[:, None], centre) for index, line in enumerate(self._lines)
        ]
        return np.vstack([*lines, *[self._spread] * spread])

    def read(self, centre: np.ndarray, own: Standing, positions: np.ndarray, terms: np.ndarray) -> Finding:
        """Judge the terms at these `positions` beside the standing of their centre."""
        standings = standings_of(terms)
        order = sorted(range(len(standings)), key=standings.__getitem__)
        # A bound may have a value but no gradient, as a square root has at 0, so the runner-up is tried with it.
        leaders = order[: 1 + (positions[order[0]] % 1 == 0).any()]
        better = [row for row in leaders if standings[row].beats(own)]
        starts = [positions[row] for row in dict.fromkeys([*better, *self._valleys(centre, own, standings)])]
        return Finding(starts, positions[order[0]], standings[order[0]])

    def _valleys(self, centre: np.ndarray, own: Standing, standings: list[Standing]) -> list[int]:
        """Return the lowest few points that are below both neighbours on their line, of which `centre` is one."""
        found = []
        for place, line, rows in zip(centre, self._lines, self._rows(), strict=True):
            cut = int(np.searchsorted(line, place))
            order = [*rows[:cut], None, *rows[cut:]]
            along = [own if row is None else standings[row] for row in order]
            for index, row in enumerate(order):
                beside = along[max(index - 1, 0) : index] + along[index + 1 : index + 2]
                if row is not None and along[index].grade is Grade.FEASIBLE and all(map(along[index].beats, beside)):
                    found.append(row)
        return sorted(found, key=standings.__getitem__)[:MOST_VALLEYS]

    def _rows(self) -> list[range]:
        ends = np.cumsum([len(line) for line in self._lines])
        return [range(end - len(line), end) for end, line in zip(ends, self._lines, strict=True)]


def _line(box: Box, index: int) -> np.ndarray:
    """Return coordinates from bound to bound: evenly spaced, and by decades where the box is linear around 0."""
    low, high = box.low[index], box.high[index]
    if low == high:
        return np.zeros(1)
    count = np.clip(math.ceil(POINTS_PER_DECADE * box.decades[index]) + 1, LEAST_ON_A_LINE, MOST_ON_A_LINE)
    even = np.linspace(0, 1, count)
    if low > 0:
        return even
    sizes = max(-low, high) * np.logspace(-DECADES_TOWARDS_ZERO, 0, POINTS_PER_DECADE * DECADES_TOWARDS_ZERO + 1)
    values = np.concatenate([-sizes, sizes])
    near_zero = box.positions(values[(low < values) & (values < high), None])[:, index]
    zero = box.positions(np.zeros(1))[index]
    return np.union1d(even, near_zero[abs(near_zero - zero) < even[1]])


Function = Callable[[jax.Array, Any], tuple[jax.Array, Any]]
Evaluate = Callable[[tuple[Any, Any]], tuple[Any, tuple[Any, Any]]]
ValuesOnly = tuple[Callable[[tuple[Any, Any]], np.ndarray], int]

SPARE_STARTS = 4  # further starts for a problem in which no search found a feasible point
_SPARE_SCREENS = 8  # beside one for each input, as a screen may take only one input off its plateau


class Method(NamedTuple):
    """How to search."""

    starts: int = 1
    seed: int = 0
    steps: int = 500
    optimizer: Any = None  # an optax optimiser to run first, in place of L-BFGS
    polish: bool = True  # whether L-BFGS finishes from where that one stops
    kinked: bool = False  # whether the function's slope has small jumps


def with_jacobian(function: Function) -> Evaluate:
    """Return the map from `(values, problem)` to `(jacobian, (terms, extras))`."""

    def both(values: jax.Array, problem: Any) -> tuple[jax.Array, Any]:
        terms, extras = function(values, problem)
        return terms, (terms, extras)

    return lambda arguments: jax.jacrev(both, has_aux=True)(*arguments)


class Minimizer:
    """Minimises `function(values, problem) -> (terms, extras)` over the box.

    The terms are the objective and then margins that must be at least 0. `evaluate` is `with_jacobian(function)` for
    batches of `width`. `values_only` is a cheaper way to the terms alone, if there is one, and its largest batch.
    A `pilot` minimises a cheap surrogate of the function, such as a statistic of fewer draws. It does the starts and
    the screening, and this one goes on from its best end. A problem's result does not depend on those solved with it.
    """

    def __init__(
        self,
        function: Function,
        evaluate: Evaluate,
        width: int,
        box: Box,
        method: Method,
        values_only: ValuesOnly | None = None,
        pilot: "Minimizer | None" = None,
    ) -> None:
        def terms_at(position: jax.Array, problem: Any) -> jax.Array:
            return function(box.values(position, jnp), problem)[0]

        self._evaluate, self._width, self._box, self._method = evaluate, width, box, method
        self._values_only, self._screen = values_only, Screen(box, method.seed + 2)
        self._pilot = pilot
        self._custom = method.optimizer and AugmentedLagrangian(terms_at, method.optimizer, method.steps)

    @np.errstate(all="ignore")  # what is not finite is looked for, not warned of
    def solve(self, problems: Any, count: int) -> list[Optimum]:
        """Return the best optimum of each of `count` problems, given as a pytree of NumPy arrays with a row each."""
        best = self._follow(self._pilot._explore(list(range(count)), problems), problems) if self._pilot else {}
        best |= self._explore([number for number in range(count) if number not in best], problems)
        home = self._box.starts(1, self._method.seed)[0]
        self._drive([best[number].reset_idle(home) for number in range(count)], np.arange(count), problems)
        return [self._optimum(best[number], number, problems) for number in range(count)]

    def _follow(self, leads: dict[int, Descent], problems: Any) -> dict[int, Descent]:
        """Go on from the ends of a pilot's searches. Leave out the problems in which it turns out to have misled."""
        method, graded = self._method, {number: standing_of(lead).grade for number, lead in leads.items()}
        steps = method.steps if method.polish or not self._custom else 0
        ends = {number: Descent(lead.end, steps) for number, lead in leads.items()}
        self._drive([descent.run() for descent in ends.values()], np.array(list(ends), int), problems)
        for number, descent in ends.items():
            if leads[number].verdict is Verdict.BEATEN and descent.verdict is Verdict.CONVERGED:
                descent.verdict = Verdict.BEATEN
        return {
            number: end for number, end in ends.items() if standing_of(end).grade <= graded[number] < Grade.UNDEFINED
        }

    def _explore(self, numbers: list[int], problems: Any) -> dict[int, Descent]:
        """Return the best search of each of these problems, from all starts and from what screening finds."""
        method = self._method
        starts = list(self._box.starts(method.starts, method.seed))
        searches = self._search(dict.fromkeys(numbers, starts), problems)
        best = {number: best_search(descents) for number, descents in searches.items()}

        moved = list(best)
        for turn in range(_SPARE_SCREENS + self._box.low.size):
            moved = self._improve(best, moved, problems, first=turn == 0)
        for number in moved:  # each screen led to a better point, so the next one might too
            if best[number].verdict is Verdict.CONVERGED:
                best[number].verdict = Verdict.BEATEN

        # One unlucky start does not show that a problem has no answer.
        lost = [number for number, descent in best.items() if standing_of(descent).grade is not Grade.FEASIBLE]
        spares = list(self._box.starts(SPARE_STARTS + 1, method.seed + 1)[1:])
        for number, descents in self._search(dict.fromkeys(lost, spares), problems).items():
            best[number] = best_search([best[number], *descents])
        return best

    def _improve(self, best: dict[int, Descent], numbers: list[int], problems: Any, first: bool) -> list[int]:
        """Screen around the `best` of these problems, and search on. Return those that need another screen."""
        if not numbers:
            return []
        before = {number: standing_of(best[number]) for number in numbers}
        positions = np.array([self._screen.positions(best[number].end, spread=first) for number in numbers])
        terms = self._terms(np.concatenate(positions), np.repeat(numbers, positions.shape[1]), problems)
        findings = {
            number: self._screen.read(best[number].end, before[number], places, found)
            for number, places, found in zip(numbers, positions, np.split(terms, len(numbers)), strict=True)
        }
        for number, descents in self._search({key: one.starts for key, one in findings.items()}, problems).items():
            best[number] = best_search([best[number], *descents])

        # Another optimiser may end above its start, and a converged search is preferred to a slightly better one.
        beaten = [number for number, one in findings.items() if one.standing.beats(standing_of(best[number]))]
        leaders = [Descent(findings[number].leader, steps=0) for number in beaten]
        self._drive([leader.run() for leader in leaders], np.array(beaten), problems)
        best |= {number: leader for number, leader in zip(beaten, leaders, strict=True) if leader.trail}

        if self._box.low.size == 1:  # there is only one line
            return []
        return [number for number in numbers if standing_of(best[number]).beats(before[number])]

    def _terms(self, wanted: np.ndarray, owners: np.ndarray, problems: Any) -> np.ndarray:
        """Return the terms at each position."""
        terms_of, width = self._values_only or (lambda batch: self._evaluate(batch)[1][0], self._width)
        width = min(width, len(wanted)) if self._values_only else width
        batches = _batches(wanted, owners, problems, width)
        return np.vstack([terms_of((self._box.values(at), batch))[: len(rows)] for rows, at, batch in batches])

    def _optimum(self, descent: Descent, number: int, problems: Any) -> Optimum:
        position = descent.end
        if descent.trail:
            output = descent.trail[-1].output
        else:  # the extras may say why the function is not finite
            _, positions, batch = next(_batches(position[None], np.array([number]), problems, self._width))
            output = self._evaluate((self._box.values(positions), batch))[1], 0
        assert output
        whole, lane = output
        terms, extras = jax.tree.map(lambda leaf: np.asarray(leaf)[lane], whole)
        path = np.array([*descent.lead, *(point.value for point in descent.trail)])
        return Optimum(descent.verdict, self._box.values(position), terms[0], terms[1:], path, extras)

    def _search(self, starts: dict[int, list[np.ndarray]], problems: Any) -> dict[int, list[Descent]]:
        """Search each of these problems from each of its starts."""
        steps = self._method.steps if self._method.polish or not self._custom else 0
        owners = np.array([number for number, own in starts.items() for _ in own], int)
        every = np.array([start for own in starts.values() for start in own])
        if self._custom:
            descents = []
            for rows, positions, batch in _batches(every, owners, problems, self._width):
                ends, paths = self._custom.run(positions, batch)
                descents += [Descent(ends[lane], steps, paths[lane].tolist()) for lane in range(len(rows))]
        else:
            descents = [Descent(start, steps) for start in every]
        self._drive([descent.run() for descent in descents], owners, problems)
        dealt = iter(descents)
        return {number: [next(dealt) for _ in own] for number, own in starts.items()}

    def _drive(self, searches: list[Search[None]], owners: np.ndarray, problems: Any) -> None:
        """Run the searches to their ends, serving the requests of all in every round."""
        wanted = {index: positions for index, search in enumerate(searches) if (positions := next(search, None))}
        while wanted:
            asking = [owners[index] for index, positions in wanted.items() for _ in positions]
            points = list(self._points(np.concatenate(list(wanted.values())), np.array(asking), problems))
            serve(searches, wanted, points)

    def _points(self, wanted: np.ndarray, owners: np.ndarray, problems: Any) -> Iterator[Point | None]:
        for rows, positions, batch in _batches(wanted, owners, problems, self._width):
            jacobian, output = self._evaluate((self._box.values(positions), batch))
            jacobian, terms = np.asarray(jacobian) * self._box.slopes(positions)[:, None], np.array(output[0])
            ample = terms[:, 1:] == np.inf  # such as a lower limit on a time that never comes
            terms[:, 1:][ample], jacobian[:, 1:][ample] = 1.0, 0.0
            finite = np.isfinite(terms).all(axis=1) & np.isfinite(jacobian).all(axis=(1, 2))
            grains, kinked = self._box.grain(positions), self._method.kinked
            for lane in range(len(rows)):
                position, term, slopes = (part[lane].copy() for part in (positions, terms, jacobian))
                point = Point(position, term[0], slopes[0], term[1:], slopes[1:], grains[lane], (output, lane), kinked)
                yield point if finite[lane] else None


def _batches(positions: np.ndarray, owners: np.ndarray, problems: Any, width: int) -> Iterator[tuple[range, Any, Any]]:
    """Cut requests into batches of one size, filling the last with repeats."""
    for first in range(0, len(positions), width):
        rows = range(first, min(first + width, len(positions)))
        padded = np.minimum(np.arange(first, first + width), rows[-1])
        yield rows, positions[padded], jax.tree.map(lambda leaf, at=owners[padded]: leaf[at], problems)

"""Measures of a model with fixed times, from those of its Erlang stand-ins, by Richardson extrapolation.

With k phases, a measure is off by a power series in 1/k. The polynomial in 1/k through four stand-ins, taken at 0,
cancels three terms (Sidi, Practical Extrapolation Methods, 2003, chapter 1). A rare measure is a product of many
factors that each err so, and there the series converges far sooner for the logarithm.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import Status
from jaxrel.distributions.fixed import STAND_INS
from jaxrel.evaluate.evaluator import Arrays, Cost, Evaluator, Means, Question, Stacked, Wrapper, shapes_in
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs

# Where the series holds, the correction is about 3 times the gap between the two finest stand-ins, and a third of that
# between the finest and the coarsest. Past these multiples it does not hold, as near a jump, and the finest is kept.
MAX_BY_NEAREST_GAP = 8.0
MAX_BY_WIDEST_GAP = 1.0

# The series of a rare measure's logarithm has terms that shrink steadily, so a rational function through the same four
# values sums much of what the polynomial leaves out. It is used up to this `bend`; its pole is at an infinite one.
MAX_BEND = 1.5

SMALLEST = 1e-290  # a smaller value is near underflow, and its logarithm is not used


def _weights(count: int) -> np.ndarray:
    """Lagrange's weights at 1/k = 0 for the `count` finest stand-ins, and 0 for the others."""
    shares = range(STAND_INS, STAND_INS - count, -1)
    weights = [math.prod(own / (own - other) for other in shares if other != own) for own in shares]
    return np.pad(weights, (0, STAND_INS - count))


_WEIGHTS = np.array([_weights(count) for count in range(STAND_INS, 1, -1)])  # from the highest order down

# Second divided differences in 1/k = 1/4, 1/3, 1/2 and 1: of the two finest stand-ins with the third, and the fourth.
_CURVATURES = np.array([[48, -72, 24, 0], [16, -18, 0, 2]])


class Rule(NamedTuple):
    """What is known of a measure beforehand."""

    low: float
    high: float
    complement: str | None


Wanted = tuple[tuple[str, Rule], ...]


class Extrapolated(Wrapper):
    """Joins what the finest stand-in gives with what the `coarser` ones do. Those are made when first needed."""

    def __init__(self, finest: Evaluator, coarser: Callable[[], list[Evaluator]]) -> None:
        super().__init__(finest)
        self._coarser = coarser

    @cached_property
    def _stand_ins(self) -> list[Evaluator]:
        return [self.inner, *self._coarser()]

    @cached_property
    def _complements(self) -> dict[str, str]:
        complements = self.structure.measures.complements
        return complements | {other: name for name, other in complements.items()}

    @cached_property
    def _rule(self) -> Callable[[str], Rule]:
        return cache(lambda name: Rule(*self.structure.measures.bounds(name), self._complements.get(name)))

    def with_backend(self, backend: str) -> "Extrapolated":
        finest = self.inner.with_backend(backend)
        return Extrapolated(finest, lambda: [one.with_backend(backend) for one in self._stand_ins[1:]])

    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        stationary, transient, differentiated = question
        # Measures that are joined together are differentiated together.
        alone = () if differentiated.issuperset(stationary) else self._needed(list(differentiated))
        asked = Question(self._needed(stationary), self._needed(transient), frozenset(alone))
        solved = [tuple(one.evaluate(arrays, asked, times)) for one in self._stand_ins]
        groups = tuple(self._wanted([n for n in stationary if (n in differentiated) == side]) for side in (True, False))
        rest = groups, (self._wanted(transient),), len(self.reasons(shapes_in(arrays)))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(solved)):
            return Stacked(*_compiled(solved, *rest))
        with np.errstate(all="ignore"):  # with nothing more to compile
            return Stacked(*jax.device_put(_join(np, jax.device_get(solved), *rest)))

    @np.errstate(all="ignore")
    def on_host(self, values: Mapping[str, np.ndarray], measures: Sequence[str], by: Sequence[str]) -> Means:
        solved = [one.on_host(values, self._needed(measures), by) for one in self._stand_ins]
        limits, levels = {}, [one.values for one in solved]
        jacobian: dict[str, dict[str, np.ndarray]] = {}
        for name, rule in self._wanted(measures):
            near_one = _near_one(levels, name, rule)
            found, slopes = limit(np, _smaller(np, levels, name, rule), rule.low, rule.high)
            limits[name] = np.where(near_one, 1 - found, found)
            for key in by:
                own, other = ([one.jacobian[of][key] for one in solved] for of in (name, rule.complement or name))
                jacobian.setdefault(name, {})[key] = (slopes * np.where(near_one, np.negative(other), own)).sum(axis=0)
        statuses, reasons = [one.status for one in solved], len(self.reasons(list(values)))
        return Means(limits, jacobian, *_verdict(np, statuses, solved[0].reason, reasons))

    def cost(self, inputs: Inputs) -> Cost:
        finest = self.inner.cost(inputs)
        return finest._replace(multiply_adds=finest.multiply_adds * (STAND_INS + 1) / 2)  # in step with the phases

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        return sum(one.bytes_per_design(inputs, question, times, gradients) for one in self._stand_ins)

    def _needed(self, names: Sequence[str]) -> tuple[str, ...]:
        """What to solve for: of a probability and its complement, only the smaller is extrapolated."""
        return tuple(dict.fromkeys([*names, *(self._complements.get(name, name) for name in names)]))

    def _wanted(self, names: Sequence[str]) -> Wanted:
        return tuple((name, self._rule(name)) for name in names)


def limit(xp: Any, values: Any, low: Any, high: Any) -> tuple[Any, Any]:
    """Extrapolate each column, whose rows are the stand-ins from the finest. Also return its derivative by each."""
    finest, finite = values[0], xp.isfinite(values).all(axis=0)
    safe = xp.where(finite, values, 1.0)
    one_sign = (safe > SMALLEST).all(axis=0) | (safe < -SMALLEST).all(axis=0)
    sizes = xp.where(one_sign, xp.abs(safe), 1.0)
    gaps, log_gaps = safe - safe[0], xp.log(sizes) - xp.log(sizes[0])
    steps, log_steps = _combined(_WEIGHTS, gaps), _combined(_WEIGHTS, log_gaps)
    rest, rest_slopes = _rational_rest(xp, log_gaps)
    log_steps = log_steps + np.eye(len(_WEIGHTS), 1) * rest
    growth = xp.exp(xp.clip(log_steps, -700, 300))
    # Take the scale in which the orders agree better. A measure that passes through 0 has no use for the logarithm.
    logarithmic = one_sign & (sizes[0] * _disagreement(growth) <= _disagreement(steps))
    gaps, step = xp.abs(xp.where(logarithmic, log_gaps, gaps)), xp.where(logarithmic, log_steps[0], steps[0])
    most = xp.minimum(MAX_BY_NEAREST_GAP * gaps[1], MAX_BY_WIDEST_GAP * gaps.max(axis=0))
    found = xp.where(logarithmic, safe[0] * growth[0], safe[0] + steps[0])
    holds = finite & (xp.abs(step) <= most) & (low <= found) & (found <= high)
    weights = _WEIGHTS[0][:, None]
    slopes = xp.where(logarithmic, (weights + rest_slopes) * (xp.abs(found) / sizes), weights)
    # A stand-in that has no value leaves none, in the derivative too.
    spoiled = xp.where(xp.isnan(values).any(axis=0), np.nan, 1.0)
    return xp.where(holds, found, finest) * spoiled, xp.where(holds, slopes, np.eye(STAND_INS, 1)) * spoiled


def _rational_rest(xp: Any, gaps: Any) -> tuple[Any, Any]:
    """What a quadratic over a linear function adds to the cubic at 1/k = 0, and its derivative by each stand-in."""
    near, far = _combined(_CURVATURES, gaps)
    excess, room = near - far, 2 * far - near
    steady = (excess * room > 0) & (xp.abs(excess) < MAX_BEND * xp.abs(room))
    bend = xp.where(steady, excess / xp.where(steady, room, 1.0), 0.0)
    by_near, by_far = bend * (2 + bend) / 6, -bend * (1 + bend) / 3
    return excess * bend / 6, _CURVATURES[0][:, None] * by_near + _CURVATURES[1][:, None] * by_far


def _combined(weights: np.ndarray, gaps: Any) -> Any:
    """A product of matrices, summed term by term so that it rounds alike in batches of any size."""
    return sum(weights[:, row, None] * gaps[row] for row in range(1, STAND_INS))


def _disagreement(orders: Any) -> Any:
    return sum(abs(lower - orders[0]) for lower in orders[1:])


def _join(xp: Any, solved: Sequence[tuple], long_run: Sequence[Wanted], timed: Sequence[Wanted], reasons: int) -> tuple:
    stationary, transient, status, reason = zip(*solved, strict=True)
    return _limits(xp, stationary, long_run), _limits(xp, transient, timed), *_verdict(xp, status, reason[0], reasons)


_compiled = jax.jit(partial(_join, jnp), static_argnums=(1, 2, 3))


def _limits(xp: Any, solved: Sequence[Rows], groups: Sequence[Wanted]) -> Rows:
    rows = Rows()
    for wanted in filter(None, groups):
        names, complements = [name for name, _ in wanted], [rule.complement or name for name, rule in wanted]
        own, other = (xp.stack([one.stack(keys, xp) for one in solved]) for keys in (names, complements))
        near_one = ((own[0].T > 0.5) & np.not_equal(names, complements)).T
        low, high = np.repeat([rule[:2] for _, rule in wanted], own[0, 0].size, axis=0).T
        found = limit(xp, xp.where(near_one, other, own).reshape(STAND_INS, -1), low, high)[0].reshape(own.shape[1:])
        rows[names] = xp.where(near_one, 1 - found, found)
    return rows


def _near_one(solved: Sequence[Mapping[str, Any]], name: str, rule: Rule) -> Any:
    return rule.complement is not None and solved[0][name] > 0.5


def _smaller(xp: Any, solved: Sequence[Mapping[str, Any]], name: str, rule: Rule) -> Any:
    """Each stand-in's value, or that of the complement if it is the one that keeps the digits."""
    own, other = (xp.stack([one[key] for one in solved]) for key in (name, rule.complement or name))
    return xp.where(_near_one(solved, name, rule), other, own)


def _verdict(xp: Any, statuses: Sequence[Any], reason: Any, reasons: int) -> tuple[Any, Any]:
    """The finest stand-in's status and reason, unless only another failed. The last reason is a failed solve."""
    only_coarser = (statuses[0] == 0) & (sum(statuses[1:]) != 0)
    return xp.where(only_coarser, int(Status.NOT_CONVERGED), statuses[0]), xp.where(only_coarser, reasons - 1, reason)

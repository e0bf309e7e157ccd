"""Block Gauss-Seidel on Kronecker factors, for the sojourn times and the values. Each is checked, or else NaN.

Vectors here have an entry for each state of the whole chain. Macro-states whose phases have the same sizes make a
*stage*: they mostly share their factors, and so fill the lanes. A *pass* takes the stages in turn. The moves within a
macro-state are few, so it repeats those before it makes the rest.

States with a way out are solved as the chain that re-enters them whenever it leaves, so a mean time of 1e30 is as easy
as one of 10. The times are always the result of a pass, which subtracts nothing. Between passes, GMRES corrects each
state in proportion to its own flow, and aggregation sets the shares of the macro-states (Stewart, Introduction to the
Numerical Solution of Markov Chains, 1994, chapters 4 and 6). A second solve from a scattered start must agree, which is
a test and not a bound. The usual cause of failure is a set of states within one macro-state that is left less than once
in about 1e8 jumps.

For the values, a state's residual counts by the time that is spent in it, since that bounds the error of a gradient.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Indices, Reals
from jaxrel.linalg.cpu.lanes import LANES, aligned
from jaxrel.linalg.cpu.threads import share
from jaxrel.linalg.jit import kernel
from jaxrel.linalg.kronecker.gmres import Restarts, correction
from jaxrel.linalg.kronecker.products import Terms
from jaxrel.linalg.operators import FactorUses, Product
from jaxrel.linalg.subchains.kronecker import KroneckerSubchain

_REPEATS = (2, 6)  # the fewest and the most through a stage's inner moves, which get a quarter of its work
_AGGREGATES = 1024  # beyond this many, neighbouring macro-states share one
_UNDERFLOW = 1e-290  # a smaller flow is 0, since arithmetic on denormal numbers is slow

AGREEMENT = 1e-7  # the most by which a state's times from two starts may differ, in relative terms
_AIMS = (1e-9, 1e-12, 1e-14)  # the imbalance of each state, as a share of its flow, at which to compare them, in turn
_CHEAP = 1_000_000  # multiply-adds of a pass, below which the first aim is passed over
_LOOSER = 3  # the second start serves only as a check, so it stops at this many times the aim
_FLOOR = 1e-250  # of the whole flow; a state with less is not held to relative accuracy
_LIFETIMES = 600  # under a shift, the chance of lasting this many mean lives is below the floor
_GROWTH = 30  # the first passes end when no state's flow grows by more than this factor
_GAIN = 1e-11  # the most asked of one cycle
_SLOW = 100  # aggregation is applied if it changes a share by this many times the largest imbalance
_FAR = 1e3  # or by this factor, as the flows are then too far out to scale a cycle
_COARSE_ROUNDING = 1e-12  # a smaller change may be only its own rounding
_SCATTER = 1.5  # the standard deviation of the logarithms by which the second start differs
_JOLT = 5e-16  # and that of the relative changes to its rates of leaving

_VALUE_AIM, _VALUE_TOLERANCE = 1e-9, 1e-7  # the residual beside the reward: to stop at, and to accept if it stalls
_VALUE_GAIN = 1e-12  # the most asked of one cycle
_VALUE_FLOOR = 1e-280  # of the whole flow


class Stage(NamedTuple):
    states: Indices
    inner: Terms  # moves from its states that stay in their macro-state
    outer: Terms
    repeats: int


class Stages:
    """What the passes of every design share."""

    def __init__(self, subchain: KroneckerSubchain) -> None:
        blocks = list(subchain.chain.blocks.values())
        numbers: dict[tuple, int] = {}
        of_macro = np.array([numbers.setdefault(tuple(map(len, b.phases.values())), len(numbers)) for b in blocks])
        macros = np.repeat(np.arange(len(blocks)), [block.size for block in blocks])
        self.aggregates = (macros // -(-len(blocks) // _AGGREGATES)).astype(np.int32)
        parts = defaultdict(list)
        for group in subchain.flows.groups:
            sources = np.repeat(group.sources, np.diff(group.starts))
            keys = 2 * of_macro[macros[sources]] + (macros[sources] != macros[group.targets])
            for key in np.unique(keys).tolist():
                parts[key].append(_some_uses(group, sources, keys == key))
        order = np.argsort(of_macro[macros], kind="stable")
        self.stages = []
        for number, states in enumerate(np.split(order, np.cumsum(np.bincount(of_macro[macros]))[:-1])):
            inner, outer = Terms(parts[2 * number]), Terms(parts[2 * number + 1])
            repeats = np.clip(outer.work // max(4 * inner.work, 1), *_REPEATS) if outer.work else _REPEATS[1]
            self.stages.append(Stage(states, inner, outer, int(repeats) if inner.work else 1))
        self.room = max(max(stage.inner.room, stage.outer.room) for stage in self.stages)
        self.work = sum(stage.outer.work + stage.repeats * stage.inner.work for stage in self.stages)


def _some_uses(group: FactorUses, sources: Indices, chosen: np.ndarray) -> FactorUses:
    sources, starts = np.unique(sources[chosen], return_index=True)
    terms = {name: getattr(group, name)[chosen] for name in ("targets", "scales", "numberings")}
    return group._replace(sources=sources, starts=np.append(starts, chosen.sum()), **terms)


class BlockGaussSeidel:
    """Those of one design, among the states `within`. `leaving` is the rate at which each state is left."""

    def __init__(self, plan: Stages, weights: Reals, leaving: Reals, within: np.ndarray) -> None:
        self.plan, self.weights, self.leaving, self.within = plan, weights, leaving, within
        self.stays = np.divide(1.0, leaving, out=np.zeros(len(leaving)), where=within & (leaving > 0))
        self._stages = [stage for stage in plan.stages if within[stage.states].any()]

    def among(self, within: np.ndarray) -> "BlockGaussSeidel":
        return BlockGaussSeidel(self.plan, self.weights, self.leaving, within)

    def push(self, waiting: Reals, flows: np.ndarray | None = None) -> tuple[Reals, Reals]:
        """Move on the mass that is `waiting` to enter each state. Return the times that it spends, and what then waits.

        The change in what waits is the imbalance of those times. Their flows between aggregates are added to `flows`.
        """
        waiting, times, latest, room = waiting.copy(), np.zeros(len(waiting)), np.zeros(len(waiting)), self._room()
        tally = () if flows is None else ((flows, self.plan.aggregates, self.within),)
        for states, inner, outer, repeats in self._stages:
            for _ in range(repeats):
                _admit(states, self.stays, waiting, latest, times)
                inner.add(Product.LEFT, latest, self.weights, waiting, room)
            outer.add(Product.LEFT, times, self.weights, waiting, room, *tally)
        return times, waiting * self.within

    def pull(self, values: Reals, reward: Reals) -> Reals:
        """Better `values`: each state's is the reward of a stay in it, and the value of the state that follows."""
        values, outside, inside, room = values.copy(), reward.copy(), np.zeros(len(values)), self._room()
        for states, inner, outer, repeats in reversed(self._stages):
            outer.add(Product.RIGHT, values, self.weights, outside, room)
            for turn in range(repeats):
                inner.add(Product.RIGHT, values, self.weights, inside, room)
                # Undamped, an error that goes round a cycle in as many moves would pass for a solution.
                _revalue(states, self.stays, outside, inside, values, 0.5 if inner.work and not turn else 0.0)
        return values

    def product(self, vector: Reals, product: Product) -> Reals:
        """With the rates of all the moves, whether `within` or not."""
        out, room = np.zeros(len(vector)), self._room()
        for stage in self.plan.stages:
            for terms in (stage.inner, stage.outer):
                terms.add(product, vector, self.weights, out, room)
        return out

    def closure(self, marked: np.ndarray, forward: bool) -> tuple[np.ndarray, int]:
        """The states that these lead to, or that lead to them, and one of the last to be found."""
        marks, last, room = 1.0 * marked, int(marked.argmax()), self._room()
        found, product = np.zeros(len(marks)), Product.LEFT if forward else Product.RIGHT
        while (missing := self.within & (marks == 0)).any():
            for states, inner, outer, repeats in self._stages if forward else reversed(self._stages):
                if not (forward or missing[states].any()):
                    continue
                for terms in [inner] * repeats + [outer] if forward else [outer] + [inner] * repeats:
                    _mark(states, self.within, found, marks)
                    terms.add(product, marks, self.weights, found, room)
            marks[self.within & (found > 0)] = 1.0
            if not (new := np.flatnonzero(missing & (marks > 0))).size:
                break
            last = int(new[-1])
        return marks > 0, last

    def _room(self) -> np.ndarray:
        return aligned((self.plan.room, LANES))


@kernel
def _admit(states: Indices, stays: Reals, waiting: Reals, latest: Reals, times: Reals) -> None:
    for state in states:
        latest[state] = 0.0 if abs(waiting[state]) < _UNDERFLOW else waiting[state] * stays[state]
        times[state] += latest[state]
        waiting[state] = 0.0


@kernel
def _revalue(states: Indices, stays: Reals, outside: Reals, inside: Reals, values: Reals, kept: float) -> None:
    for state in states:
        values[state] = kept * values[state] + (1 - kept) * (outside[state] + inside[state]) * stays[state]
        inside[state] = 0.0


@kernel
def _mark(states: Indices, within: np.ndarray, found: Reals, marks: Reals) -> None:
    for state in states:
        if within[state] and found[state] > 0:
            marks[state] = 1.0


def times_until_exit(passes: BlockGaussSeidel, start: Reals, exits: Reals, shift: float = 0.0) -> Reals:
    """From a `start` that is not negative. Every state can reach `exits`: rates of leaving, `shift` included."""
    if not (total := start.sum()):
        return start
    # No set of states can hold its mass for more jumps than this, so a small imbalance then bounds the error.
    jumps = _LIFETIMES * passes.leaving.max() / shift if shift else np.inf
    chain = _Recurrent(passes, start / total, exits, np.zeros(len(start), int))
    return total * chain.solve(trusted=AGREEMENT / jumps)


def long_run_shares(passes: BlockGaussSeidel, start: Reals, classes: Indices) -> Reals:
    """The stationary law of each closed class. `classes` numbers them by state, and `start` has some mass in each."""
    return _Recurrent(passes, start / start.sum(), None, classes).solve(trusted=0.0)


class _Recurrent:
    """A chain that goes on for ever. The unknown is the mass that waits to enter each state between two passes."""

    def __init__(self, passes: BlockGaussSeidel, start: Reals, exits: Reals | None, classes: Indices) -> None:
        self.passes, self.start, self.exits, self.classes = passes, start, exits, classes
        self.aggregates = passes.plan.aggregates
        self.count = 0 if classes.any() or not self.aggregates[-1] else int(self.aggregates[-1]) + 1

    def solve(self, trusted: float) -> Reals:
        """A small imbalance says nothing of a set of states that is seldom left, so two starts must agree.

        An imbalance below `trusted` needs no such check.
        """
        # The errors of a transient's many solves add up, so they too pass over the first aim.
        waiting, aims = self._spread(), _AIMS[1:] if trusted or self.passes.plan.work < _CHEAP else _AIMS
        if aims[0] <= trusted:
            _, times, imbalance = self._converge(waiting, aims[0])
            return self._scaled(times) * (1.0 if imbalance <= trusted else np.nan)
        # Noise alone would average out over a large set, so a random walk along the states is added.
        noise = np.random.default_rng(0).normal(size=(2, len(waiting)))
        noise, passes = noise[0] + noise[1].cumsum() / np.sqrt(len(waiting)), self.passes
        # Both could settle on the same error of rounding, so the second is also rounded differently.
        jolted = BlockGaussSeidel(passes.plan, passes.weights, passes.leaving * (1 + _JOLT * noise), passes.within)
        chains = self, _Recurrent(jolted, self.start, self.exits, self.classes)
        other = waiting * np.exp(_SCATTER * noise)
        runs = [(waiting, waiting, np.inf), (other, other, np.inf)]
        for aim in aims:

            def work(_: None, part: slice, aim: float = aim) -> None:
                runs[part.start] = chains[part.start]._converge(runs[part.start][0], aim * _LOOSER**part.start)

            share(2, 1, work, lambda: None)
            if not all(imbalance <= _LOOSER * _AIMS[0] for _, _, imbalance in runs):
                break
            one, two = (self._scaled(times) for _, times, _ in runs)
            floor = _FLOOR * (one @ self.passes.leaving) * self.passes.stays
            if (abs(one - two) <= AGREEMENT * one + floor).all():
                return one
        return waiting * np.nan

    def _scaled(self, times: Reals) -> Reals:
        if self.exits is not None:
            return times / (times @ self.exits)
        return times / np.bincount(self.classes, times)[self.classes]

    def _pass(self, waiting: Reals, flows: np.ndarray | None = None) -> tuple[Reals, Reals]:
        times, following = self.passes.push(waiting, flows)
        return times, following if self.exits is None else following + (times @ self.exits) * self.start

    def _spread(self) -> Reals:
        """Make passes until the flows have their order of magnitude. The passes are averaged, as they may go round."""
        waiting, mean, flows = self.start, np.zeros(len(self.start)), np.zeros(len(self.start))
        for count in range(1, len(waiting) + 2):
            times, following = self._pass(waiting)
            flow, mean = count * times * self.passes.leaving, mean + count * following
            if not (flow > _GROWTH * flows + _FLOOR).any():
                break
            waiting, flows = following, flows + flow
        return mean

    def _converge(self, waiting: Reals, aim: float) -> tuple[Reals, Reals, float]:
        """What waits, the times that it gives, and their largest imbalance, once that is below `aim` or has stalled."""
        restarts, may_aggregate = Restarts(), True
        while True:
            waiting, flows = waiting / waiting.sum(), np.zeros((self.count + 1,) * 2) if self.count else None
            times, following = self._pass(waiting, flows)
            scale = times * self.passes.leaving + following + _FLOOR
            residual = (following - waiting) / scale
            imbalance, factors = abs(residual).max(), self._aggregated(times, flows)
            change = max(factors.max(), 1 / factors.min()) - 1
            slow = change > max(_SLOW * max(imbalance, aim), _COARSE_ROUNDING) or change > _FAR
            if slow and may_aggregate:
                waiting, may_aggregate = following * factors[self.aggregates], False
                continue
            if (imbalance <= aim and not slow) or not restarts.go_on(max(imbalance, slow * change)):
                return waiting, times, imbalance
            may_aggregate = True
            if imbalance > aim:

                def apply(step: Reals, scale: Reals = scale) -> Reals:
                    return step - self._pass(step * scale)[1] / scale

                gain = max(0.1 * aim / imbalance, _GAIN)
                corrected = waiting + scale * correction(apply, residual, gain)
                # Where it overshoots, the flow was too high by more than the cycle could resolve.
                waiting = np.where(corrected > 0, corrected, gain * waiting)

    def _aggregated(self, times: Reals, flows: np.ndarray | None) -> Reals:
        """The factor for each aggregate that balances the flows among them. The last row is for leaving."""
        if flows is None:
            return np.ones(1)
        mass = np.bincount(self.aggregates, times * self.passes.leaving)
        if self.exits is not None:
            flows[:-1, -1] = np.bincount(self.aggregates, times * self.exits)
            flows[-1, :-1] = flows[:-1, -1].sum() * np.bincount(self.aggregates, self.start)
        kept = np.flatnonzero(np.append(mass > _FLOOR, self.exits is not None))
        factors, found = np.ones(len(flows)), np.ones(len(kept))
        _balance(flows[np.ix_(kept, kept)].copy(), found)
        weights = np.append(mass, 0.0)[kept]
        factors[kept] = found * weights.sum() / (found @ weights)
        return factors[:-1] if np.isfinite(factors).all() and factors.all() else np.ones(1)


@kernel
def _balance(rates: np.ndarray, out: Reals) -> None:
    """A stationary vector, by the elimination of Grassmann, Taksar and Heyman (Operations Research 33, 1985)."""
    for last in range(len(out) - 1, 0, -1):
        onward = rates[last, :last]
        leaving = onward.sum()
        for row in range(last):
            if rates[row, last]:
                rates[row, last] = through = rates[row, last] / leaving
                changed = rates[row]
                for target in range(last):
                    changed[target] += through * onward[target]
    for state in range(1, len(out)):
        out[state] = 0.0
        for row in range(state):
            out[state] += out[row] * rates[row, state]


def solve_values(
    passes: BlockGaussSeidel,
    reward: Reals,
    times: Reals,
    centred: bool = False,
    restart: tuple[Reals, Reals] | None = None,
) -> Reals:
    """NaN if it does not converge. A `centred` reward sums to 0 over the `times`, and the states are never left.

    Or they are re-entered: `restart` has the rates of leaving and the law of entry, whose mean value is then 0.
    """
    reward, values, restarts = reward * passes.within, np.zeros(len(reward)), Restarts()
    if not (size := times @ abs(reward)):
        return values
    flows = times * passes.leaving
    scale = flows / flows.sum() + _VALUE_FLOOR

    def on_leaving(values: Reals) -> Reals:
        return restart[0] * (restart[1] @ values) if restart else np.zeros(len(values))

    def apply(step: Reals) -> Reals:
        values = step / scale
        # The last term fixes the free constant, which the error of the times would otherwise drive without bound.
        return step - scale * (passes.pull(values, on_leaving(values)) - centred * step.sum() * passes.within)

    error = 1.0
    while error > _VALUE_AIM and restarts.go_on(error):
        change = scale * (passes.pull(values, reward + on_leaving(values)) - values)
        if change.any():
            values = values + correction(apply, change, max(0.03 * _VALUE_AIM / error, _VALUE_GAIN)) / scale
        # The weights hardly see a rare state, so a pass gives it the value that its neighbours imply.
        values = passes.pull(values, reward + on_leaving(values))
        if restart:
            values = (values - restart[1] @ values) * passes.within
        error = times @ abs(reward + passes.product(values, Product.RIGHT) - passes.leaving * values) / size
    return values if error <= _VALUE_TOLERANCE else values * np.nan

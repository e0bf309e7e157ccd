"""Adaptive time stepping: march a batch of designs through their times, each with steps of its own length.

A step of length h takes the distribution p to p exp(hQ). With q the fastest rate of leaving a state, it spans qh
*jumps*. A *plain* step (`uniformisation`) costs about one product with Q for each jump. A *rational* step (`faber`)
costs a few dozen linear solves, however long it is. Each step is of the kind that is predicted to be cheaper, and
one that misses its tolerance (`error_control`) is tried again shorter. One step may serve several output times.

A rational step would mistake a faint oscillation that is much faster than itself for a mode that has died. So the
first is limited by the frequencies that Q can have, and later ones grow by a bounded factor: each frequency that is
still alive passes through the range in which it spoils the error estimate, and holds the steps short while it lasts.
In discrete time, rational steps begin only once the distribution is *smooth*: no short period is left in any state.

A march does not stop at a steady state, since a rare state may still be changing.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Flags, Readings, Reals, Scalars, Vectors
from jaxrel.linalg.solver import Work
from jaxrel.linalg.subchains.subchain import Subchain
from jaxrel.solve.transient.augmented import AugmentedGenerator, Blocks, Reader
from jaxrel.solve.transient.error_control import Accuracy, Errors, Ledger, StepRequest, TimeStep, tree_where
from jaxrel.solve.transient.faber import ONLY_DECAYING, STRETCH, rational_step
from jaxrel.solve.transient.uniformisation import uniformised_step, usual_terms

EXTINCT = 1e-280  # a survival probability below this counts as 0

_WINDOW = 16  # times that one step can serve
_TOTALS_ONLY = np.array([0.0, 1.0]).reshape(2, 1, 1, 1)  # of a pair of value and total, keeps the second
_MOST_FORCED_JUMPS = 1e6  # that plain steps may take over when solves fail; a longer march goes to the next solver
# A survival that is small, and fell by some e-folds in the last step, is given up if many more will follow.
_DYING_BELOW, _DYING_FALL, _DYING_E_FOLDS = 1e-3, 1.5, 1500

# The model of cost, in a solver's multiply-adds.
_PER_JUMP = 0.7, 500  # products, as the rates of a jump are in the cache; and multiply-adds for its Poisson chances
_PER_TERM = 1.5, 4.0  # of a rational step: solves, as their factors are not; and products for its sums and checks
_USUAL_RATIONAL_TERMS = 36  # of a usual rational step
_FEWEST_JUMPS, _FEWEST_DISCRETE = 48, 111  # that are always plain
_SHORT = 127  # jumps, which are too few to be worth a finer choice
_MOST_JUMPS = 8192  # in one plain step, whose Poisson tail then adds only a twelfth

# The test for short periods in discrete time.
SMOOTH = 0.4  # radians per step, above which a smooth distribution has no oscillation

_DIFFERENCE_ORDER = 6  # of the difference that shows one
_DIFFERENCE_ROUNDING = 2e-14  # a difference this small, in the 1-norm, shows none


class StepControl(NamedTuple):
    """Every number that decides the length of a step, and with it the accuracy."""

    tolerance: float  # of a step, in the 1-norm; less for one that is short beside the time so far
    growth: float  # the most that a step may be of the longest so far
    radians: float  # the most that an oscillation may turn in the first rational step
    least_share: float = 0.003  # of the tolerance, which even the shortest step gets
    open_share: float = 0.1  # of the tolerance, where the error is relative to a survival
    shrink: float = 3.0  # divides a step that failed
    plain_shrink: float = 1.5  # divides the longest plain step, when its terms did not reach far enough
    growth_after_failure: float = 1.3
    growth_recovery: float = 1.15  # multiplies the growth at each step that succeeds
    plain_recovery: float = 1.2  # multiplies the allowed length at each plain step, so rational ones are tried again
    at_rest: float = 1e-11  # a distribution that changes less than this hides no oscillation
    span: float = 3.0  # the latest time that a rational step serves, over the soonest
    shortest_discrete: float = 127.0  # steps; the expansion leaves out modes that outlast fewer
    e_folds: float = 23.0  # after which a mode is below the tolerance


# Round a cycle of up to 30 phases, or 14 steps, any oscillation that a step can overlook dies within it.
# So steps may grow 16-fold in a chain with no state further than that from the start or from the farthest state.
# That such a chain has no longer cycle is a heuristic, not a bound. In any other they grow threefold.
_SHALLOW, _DEEP = StepControl(1e-10, 16.0, 8 * STRETCH), StepControl(1e-11, 3.0, 2 * STRETCH)
_SHALLOW_PHASES, _SHALLOW_STEPS = 30, 14


def control_for(subchain: Subchain) -> StepControl:
    return _DEEP if subchain.depth > (_SHALLOW_STEPS if subchain.chain.discrete else _SHALLOW_PHASES) else _SHALLOW


def break_even_jumps(work: Work) -> float:
    """The jumps that cost as much as one rational step."""
    return max(_rational_cost(work) / _jump_cost(work), _FEWEST_JUMPS)


def longest_plain_jumps(work: Work, discrete: bool) -> int:
    """The mean number of jumps in the longest plain step."""
    return int(min(max(break_even_jumps(work), _FEWEST_DISCRETE * discrete), _MOST_JUMPS))


def march_cost(work: Work, jumps: float, times: int, control: StepControl) -> float:
    """For one copy, until the last of the `times`, which is this many `jumps` away."""
    first = math.sqrt(jumps / (2 * control.e_folds)) * control.radians  # as the bound on oscillations allows
    steps = max(1 + math.log(max(jumps / max(first, 1), 1), control.growth), min(times, jumps / break_even_jumps(work)))
    # A solver may ask what the factorisations alone come to.
    return min(usual_terms(jumps) * _jump_cost(work) if work.product else math.inf, steps * _rational_cost(work))


def _jump_cost(work: Work) -> float:
    return _PER_JUMP[0] * work.product + _PER_JUMP[1]


def _rational_cost(work: Work) -> float:
    return work.sojourn + _USUAL_RATIONAL_TERMS * (_PER_TERM[0] * work.solve + _PER_TERM[1] * work.product)


class _Progress(NamedTuple):
    """The state of the march, for each design."""

    now: Scalars
    blocks: Blocks
    totals: Any  # group, 1, feature, lane
    recorded: Scalars  # how many times have their results
    served: Scalars  # likewise, but all of them once nothing survives
    allowed: Scalars  # the longest step to try, after one that failed
    longest_plain: Scalars
    growth: Scalars  # by how much the next step may be longer than the last
    verified: Scalars  # the longest rational step so far
    smooth: Flags  # whether no short period is left; always so in continuous time
    sizes: Vectors  # relative to the survival, in an open subchain
    ledger: Ledger
    attempts: Scalars  # steps so far, with those that failed
    unsolved: Flags  # whether an iterative solve has failed


class _StepPlan(NamedTuple):
    """The next step of each design that is still `going`."""

    going: Flags
    plain: Flags
    offsets: Vectors  # to where the blocks are advanced, then to each time in the window
    covered: Vectors  # the times in the window that it serves
    reach: Scalars  # the furthest offset


def march(
    chain: AugmentedGenerator,
    read: Reader,
    largest: Reals,
    blocks: Blocks,
    times: Vectors,
    most_steps: tuple[int, int],
    wanted: Flags,
) -> Any:
    """The readout and its total at each of the ascending `times`, for the designs that are `wanted`; and the
    blocks where the march stops, which is at the time if there is only one.

    `largest` is as for `Accuracy`. A design gets NaN if it needs more steps than `most_steps` allows: the first
    number while it may have a short period, and then the second.
    """
    engine, xp, count = chain.engine, chain.engine.xp, times.shape[1]
    stepper = _Stepper(chain, read, Accuracy(chain, largest, len(blocks), times[:, -1:]), blocks, times)
    solvable = wanted & xp.isfinite(stepper.fastest + times[:, -1:] + chain.norms(blocks).sum(axis=1, keepdims=True))

    def going(state: _Progress) -> Vectors:
        in_time = state.attempts < xp.where(state.smooth, most_steps[1], most_steps[0])
        return solvable & (state.served < count) & in_time & ~stepper.out_of_reach(state)

    def attempt(carried: tuple[_Progress, Readings]) -> tuple[_Progress, Readings]:
        """Only a window of the results is written. What the step does not serve is written again by a later one."""
        state, seen = stepper.attempt(carried[0], going(carried[0]))
        return state, engine.put(carried[1], carried[0].recorded, seen)

    state = stepper.begin(chain.one < 0)
    results = xp.zeros((len(times), 2, count + len(stepper.window), *state.totals.shape[2:]))
    end, results = engine.loop(lambda carried: going(carried[0]).any(), attempt, (state, results))
    # Times that nothing survives until have only totals.
    later = xp.where((wanted & (end.served == count))[:, None, None], end.totals[:, None] * _TOTALS_ONLY, np.nan)
    kept = wanted & (end.served == count) & (np.arange(count)[:, None] < end.recorded)
    return xp.where(kept[:, None, :, None], results[:, :, :count], later), end.blocks


class _Stepper:
    """Plans each step, takes it, and adapts the lengths that are allowed to how it went."""

    def __init__(
        self, chain: AugmentedGenerator, read: Reader, accuracy: Accuracy, start: Blocks, times: Vectors
    ) -> None:
        self.accuracy, self.start = accuracy, start
        self.chain, self.read, self.times, self.xp = chain, read, times, chain.engine.xp
        self.discrete, self.closed, self.count = chain.subchain.chain.discrete, chain.subchain.closed, times.shape[1]
        self.fastest, self.last = chain.fastest, times[:, -1:]
        slowest = 1 / self.xp.where(self.last > 0, self.last, 1.0)
        self.rate = chain.one if self.discrete else self.xp.maximum(self.fastest, slowest)
        self.control, work = control_for(chain.subchain), chain.solver.work
        self.most_jumps = longest_plain_jumps(work, self.discrete)
        break_even = max(break_even_jumps(work), self.control.shortest_discrete * self.discrete)
        self.longest_plain, self.shortest_rational = self.most_jumps / self.rate, break_even / self.rate
        self.shortest_early = max(break_even / self.control.span, min(break_even, _SHORT)) / self.rate
        self.plain_recovery = self.control.plain_recovery ** (self.most_jumps / break_even)
        self.window = np.arange(min(self.count, _WINDOW))[:, None]

    def begin(self, strict: Flags) -> _Progress:
        xp, one, blocks = self.xp, self.chain.one, self.start
        totals, none = xp.zeros_like(self.read(blocks)[:, None]), xp.zeros(one.shape, int)
        return _Progress(
            now=0 * one,
            blocks=blocks,
            totals=totals,
            recorded=none,
            served=self._unless_extinct(blocks, none),
            # A strict march has to follow each mode as it dies, so its steps grow from the shortest. So do those of
            # an iterative solver, whose error is a share of what dies within a step.
            allowed=xp.where(strict | bool(self.chain.solve_error), self.shortest_rational, np.inf),
            longest_plain=self.longest_plain * one,
            growth=self.control.growth * one,
            verified=0 * one,
            smooth=xp.full(one.shape, not self.discrete),
            sizes=self.chain.norms(blocks),
            ledger=self.accuracy.begin(strict),
            attempts=none,
            unsolved=one < 0,
        )

    def out_of_reach(self, state: _Progress) -> Flags:
        """Whether only plain steps will do, and too many. A run may end early, but another solver is a better hope."""
        horizon = self.xp.where(state.unsolved | self.closed, self.last, state.now)
        return self._only_plain(state) & (horizon * self.rate > _MOST_FORCED_JUMPS)

    def _only_plain(self, state: _Progress) -> Flags:
        """Solves that are accurate in absolute terms lose the digits of a rare state."""
        return state.unsolved | (state.ledger.strict & bool(self.chain.solver.absolute_error))

    def attempt(self, state: _Progress, going: Flags) -> tuple[_Progress, Readings]:
        """The state after one step, and the readings at the times of its window."""
        xp, control, unit = self.xp, self.control, self._unit(state)
        plan, sizes = self._plan(state, going), state.sizes * unit
        step = self._step(state, plan, sizes)
        taken, rational, asked = going & step.accurate, going & ~plan.plain, state.served
        failed, cut_short = rational & ~taken, plan.plain & ~taken
        seen = xp.stack([step.read[:, 0], step.read[:, 1] + state.totals], axis=1)
        state = self._advanced(state, plan, step, taken, seen[:, 1, :1])
        if not self.closed:
            dying = (
                taken
                & (step.relative_change <= ONLY_DECAYING)
                & self._will_be_extinct(state, unit, plan.offsets[:, :1])
            )
            state = state._replace(served=xp.where(dying, self.count, state.served))

        verified_length = plan.reach * xp.maximum(1.0, control.at_rest / (step.relative_change + 1e-17))
        recovered = xp.minimum(self.plain_recovery * state.allowed, 2 * self.shortest_rational)
        allowed = xp.maximum(state.allowed, xp.where(rational, verified_length * state.growth, recovered))
        state = state._replace(
            allowed=xp.where(failed, plan.reach / control.shrink, allowed),
            longest_plain=xp.where(cut_short, plan.reach / control.plain_shrink, state.longest_plain),
            growth=xp.where(
                failed, control.growth_after_failure, xp.minimum(control.growth_recovery * state.growth, control.growth)
            ),
            verified=xp.where(taken & rational, xp.maximum(state.verified, verified_length), state.verified),
            sizes=xp.where(taken, step.sizes / unit, state.sizes),
            attempts=state.attempts + going,
            unsolved=state.unsolved | (failed & xp.isnan(step.relative_change) & bool(self.chain.solve_error)),
        )
        doubtful = taken & state.ledger.doubtful
        if not self.closed:
            given_up = state.served > asked + plan.covered.sum(axis=1, keepdims=True)
            doubtful |= taken & given_up & self.accuracy.extinction_is_doubtful(state.ledger)
        state = self.chain.engine.when(
            doubtful,
            lambda: tree_where(xp, doubtful, self.begin(doubtful)._replace(attempts=state.attempts), state),
            state,
        )
        return self._smoothed(state, going & ~doubtful) if self.discrete else state, seen[:, :, 1:]

    def _unit(self, state: _Progress) -> Vectors:
        return self.chain.one if self.closed else self.chain.mass(state.blocks)

    def _plan(self, state: _Progress, going: Flags) -> _StepPlan:
        xp, places = self.xp, state.served + self.window
        upcoming = xp.take_along_axis(self.times, xp.minimum(places, self.count - 1), axis=1)
        gaps = xp.where(going, xp.maximum(upcoming - state.now, 0.0), 0.0)
        gap, soonest = gaps[:, :1], upcoming[:, :1]

        # Gershgorin's discs and the Dmitriev-Dynkin wedge bound the frequencies that can last until the next time.
        decay = self.control.e_folds / soonest
        frequency = xp.minimum(xp.sqrt(2 * decay * self.fastest), decay * self.chain.subchain.size / np.pi)
        frequency = xp.minimum(frequency, SMOOTH if self.discrete else self.fastest)
        safe = xp.maximum(self.control.growth * state.verified, self.control.radians / frequency)
        limit = xp.minimum(state.allowed, safe)
        # A rational step costs less where others must follow, since it lets them be longer.
        later = self.last - upcoming > self.shortest_rational
        worth = xp.where(later, self.shortest_early, self.shortest_rational)
        steps = 1 + xp.log(xp.maximum(gap / limit, 1.0)) / np.log(self.control.growth)
        cheaper = (gap <= steps * worth[:, :1]) | (state.allowed <= self.shortest_rational)
        plain = going & (cheaper | ~state.smooth | self._only_plain(state))
        too_far = (xp.diff(gaps, axis=1, prepend=gap) > worth) & state.smooth
        near = xp.where(xp.cumsum(too_far, axis=1) > 0, 0.0, state.longest_plain)
        limit = xp.where(plain, state.longest_plain, xp.floor(limit) if self.discrete else limit)

        # A rational step cannot serve a time that is near its beginning, so the next one begins early.
        covered = (
            going & (gaps <= xp.where(plain, near, xp.minimum(limit, self.control.span * gap))) & (places < self.count)
        )
        furthest = xp.where(covered, gaps, 0.0).max(axis=1, keepdims=True)
        reach = xp.where(going & ~covered[:, :1], limit, furthest)
        length = xp.where(plain, reach, xp.minimum(gap, reach))
        return _StepPlan(
            going, plain, xp.concatenate([length, xp.where(covered, gaps, length)], axis=1), covered, reach
        )

    def _step(self, state: _Progress, plan: _StepPlan, sizes: Vectors) -> TimeStep:
        chain, xp, rational = self.chain, self.xp, plan.going & ~plan.plain

        share = xp.maximum(plan.reach / xp.where(plan.reach > 0, state.now + plan.reach, 1.0), self.control.least_share)
        reported = xp.concatenate([plan.going & False, plan.covered], axis=1)
        request = self._request(state, sizes, plan.offsets, reported, share)

        def uniformised() -> TimeStep:
            offsets = xp.where(plan.plain, plan.offsets, 0.0)
            return uniformised_step(
                chain, self.read, request._replace(offsets=offsets), plan.plain, self.rate, self.most_jumps
            )

        def expanded() -> TimeStep:
            tolerance = self.control.tolerance * share * (1.0 if self.closed else self.control.open_share)
            offsets = xp.where(rational, plan.offsets, 1.0)
            new = rational_step(chain, self.read, request._replace(offsets=offsets), rational, tolerance)
            return tree_where(xp, rational, new, old)

        blank = xp.zeros((len(sizes), 2, plan.offsets.shape[1], *state.totals.shape[2:]))
        old = TimeStep(state.blocks, blank, plan.going, sizes, chain.one, state.ledger)
        old = chain.engine.when(plan.plain, uniformised, old)
        return chain.engine.when(rational, expanded, old)

    def _advanced(self, state: _Progress, plan: _StepPlan, step: TimeStep, taken: Flags, totals: Any) -> _Progress:
        xp = self.xp
        blocks = [xp.where(taken, new, old) for new, old in zip(step.blocks, state.blocks, strict=True)]
        served = (plan.covered & taken).sum(axis=1, keepdims=True)
        return state._replace(
            now=xp.where(taken, state.now + plan.offsets[:, :1], state.now),
            blocks=blocks,
            totals=xp.where(taken[:, None], totals, state.totals),
            recorded=state.recorded + served,
            served=self._unless_extinct(blocks, state.served + served),
            ledger=tree_where(xp, taken, step.ledger, state.ledger),
        )

    def _unless_extinct(self, blocks: Blocks, served: Vectors) -> Vectors:
        """Once nothing survives, the results that are left stay as they are."""
        return served if self.closed else self.xp.where(self.chain.mass(blocks) < EXTINCT, self.count, served)

    def _will_be_extinct(self, state: _Progress, before: Vectors, length: Vectors) -> Vectors:
        """Whether the survival, decaying as it did in the last step, will be far below `EXTINCT` at the next time."""
        xp, mass = self.xp, self.chain.mass(state.blocks)
        fall, soonest = (
            xp.log(before / mass),
            xp.take_along_axis(self.times, xp.minimum(state.served, self.count - 1), 1),
        )
        return (mass <= _DYING_BELOW) & (fall >= _DYING_FALL) & (fall * (soonest - state.now) > _DYING_E_FOLDS * length)

    def _smoothed(self, state: _Progress, going: Flags) -> _Progress:
        """Take note of the discrete designs that have no short period left."""
        chain, xp, one = self.chain, self.xp, self.chain.one
        unsure = going & ~state.smooth & (self.last - state.now > self.shortest_rational)

        def test() -> tuple[Flags, Ledger]:
            sizes = xp.maximum(state.sizes * self._unit(state), chain.norms(state.blocks))
            smooth, ledger = is_smooth(chain, self.read, self._request(state, sizes, 0 * one, one < 0, one))
            return state.smooth | (unsure & smooth), tree_where(xp, unsure & smooth, ledger, state.ledger)

        smooth, ledger = chain.engine.when(unsure, test, (state.smooth, state.ledger))
        return state._replace(smooth=smooth, ledger=ledger)

    def _request(
        self, state: _Progress, sizes: Vectors, offsets: Vectors, reported: Vectors, share: Scalars
    ) -> StepRequest:
        return StepRequest(
            self.accuracy, state.ledger, state.now, state.blocks, state.totals, sizes, offsets, reported, share
        )


def is_smooth(chain: AugmentedGenerator, read: Reader, request: StepRequest) -> tuple[Flags, Ledger]:
    """Whether a discrete chain has no short period left, and the ledger with what remains of one.

    It has none if a high difference of the distribution in time, its decay aside, is down to rounding.
    """
    engine, blocks, stay = chain.engine, request.blocks, -0.5 * chain.leaving
    matrix = chain.jump_matrix(len(blocks), 0.5, stay, read)
    if not chain.subchain.closed:
        decay = engine.dot(matrix.apply(engine, blocks)[0], chain.one) / chain.mass(blocks)
        matrix = matrix._replace(stay=stay - decay)
    difference = engine.repeat(_DIFFERENCE_ORDER, lambda laws: matrix.apply(engine, laws), blocks)
    small = (chain.norms(difference) <= _DIFFERENCE_ROUNDING * request.sizes).all(axis=1, keepdims=True)
    # A period among the rare states would be an error of the steps to come.
    values = read(blocks)[:, None]
    errors = Errors([np.sin(SMOOTH / 2) ** -_DIFFERENCE_ORDER], [difference])
    met, ledger = request.check(errors, blocks, engine.xp.stack([values, 0 * values], axis=1))
    return small & met, ledger

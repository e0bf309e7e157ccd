"""March a batch of designs through their times, each with steps of its own length.

Short steps are plain and long ones rational. A rational step would mistake a faint oscillation that is much faster than
itself for a mode that has died. So steps grow by a bounded factor: each frequency that may still be alive passes
through the range in which it spoils the error estimate, and holds the steps short for as long as it lasts.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxrel.solve.blocks import BlockChain, Blocks
from jaxrel.solve.engine import Vector
from jaxrel.solve.series import JUMPS, MEAN_JUMPS, STRETCH, Read, Step, plain_step, rational_step

EXTINCT = 1e-280  # a survival probability below this counts as 0

_WINDOW = 16  # times that one step can serve
_SMOOTH = 0.4  # radians per discrete step, above which `_is_smooth` has ruled oscillations out


class _Caution(NamedTuple):
    tolerance: float  # of a step, in the 1-norm; less for one that is short beside the time so far
    growth: float
    radians: float  # the most that an oscillation may turn in the first rational step


# Round a cycle of up to 30 phases, or 14 steps, any oscillation that a step can overlook dies within it.
_SHALLOW, _DEEP = _Caution(1e-10, 16.0, 8 * STRETCH), _Caution(1e-11, 3.0, 2 * STRETCH)


class _March(NamedTuple):
    now: Vector
    blocks: Blocks
    totals: Any  # group, 1, feature, lane
    results: Any  # group, value or total, time, feature, lane
    served: Vector  # how many times have their results
    allowed: Vector  # the longest step to try, after one that failed
    growth: Vector
    verified: Vector  # the longest rational step so far
    smooth: Vector
    sizes: Vector  # relative to the survival, in an open network
    turns: Vector


def march(chain: BlockChain, read: Read, blocks: Blocks, times: Vector, turns: int) -> Any:
    """The readout and its total at each of the ascending `times`. NaN for a design that needs over `turns` steps."""
    engine, xp, one, count = chain.engine, chain.engine.xp, chain.one, times.shape[1]
    discrete, closed = chain.network.chain.discrete, chain.network.closed
    fastest = chain.leaving.max(axis=1, keepdims=True)
    rate = one if discrete else xp.maximum(fastest, 1 / xp.where(times[:, -1:] > 0, times[:, -1:], 1.0))
    capacity = JUMPS - 1.0 if discrete else MEAN_JUMPS / rate
    # An iterative solve costs as much as thousands of plain steps.
    shortest = 4096 / rate if chain.network.elimination is None else 127.0 if discrete else capacity
    sound = xp.isfinite(fastest + times[:, -1:] + chain.norms(blocks).sum(axis=1, keepdims=True))
    caution = _DEEP if chain.network.depth > (14 if discrete else 30) else _SHALLOW
    window = np.arange(min(count, _WINDOW))[:, None]

    def active(state: _March) -> Vector:
        return sound & (state.served < count) & (state.turns < turns)

    def turn(state: _March) -> _March:
        going, unit = active(state), one if closed else chain.mass(state.blocks)
        upcoming = xp.take_along_axis(times, xp.minimum(state.served + window, count - 1), axis=1)
        gaps = xp.where(going, xp.maximum(upcoming - state.now, 0.0), 0.0)
        gap, sizes = gaps[:, :1], state.sizes * unit
        plain = going & ((xp.minimum(gap, state.allowed) <= shortest) | ~state.smooth)
        rational = going & ~plain

        # Gershgorin's discs and the Dmitriev-Dynkin wedge bound the frequencies that can last until the next time.
        frequency = xp.minimum(xp.sqrt(46 * fastest / upcoming[:, :1]), 7.3 * chain.network.size / upcoming[:, :1])
        frequency = xp.minimum(frequency, _SMOOTH if discrete else fastest)
        limit = xp.minimum(state.allowed, xp.maximum(caution.growth * state.verified, caution.radians / frequency))
        limit = xp.where(plain, capacity, xp.floor(limit) if discrete else limit)
        covered = going & (gaps <= xp.where(plain, limit, xp.minimum(limit, 3 * gap))) & (state.served + window < count)
        reach = xp.where(
            going, xp.where(covered[:, :1], xp.where(covered, gaps, 0.0).max(1, keepdims=True), limit), 0.0
        )
        # A rational step cannot serve a time that is near its beginning, so the next begins early.
        length = xp.where(plain, reach, xp.minimum(gap, reach))
        offsets = xp.concatenate([length, xp.where(covered, gaps, length)], axis=1)
        tolerance = caution.tolerance * xp.maximum(reach / (state.now + reach), 0.003) * (1.0 if closed else 0.1)

        def short() -> Step:
            return plain_step(chain, read, state.blocks, xp.where(plain, offsets, 0.0), rate, sizes)

        def long() -> Step:
            spans = xp.where(rational, offsets, 1.0)
            step = rational_step(chain, read, state.blocks, spans, rational, sizes, tolerance)
            return _chosen(xp, rational, step, first)

        blank = xp.zeros((len(one), 2, offsets.shape[1], *state.totals.shape[2:]))
        first = engine.when(plain, short, Step(state.blocks, blank, going, sizes, one))
        step = engine.when(rational, long, first)
        taken, failed = going & step.accurate, going & ~step.accurate
        blocks = [xp.where(taken, new, old) for new, old in zip(step.blocks, state.blocks, strict=True)]

        seen = xp.stack([step.read[:, 0], step.read[:, 1] + state.totals], axis=1)
        slot, served = np.arange(count)[:, None] - state.served, (covered & taken).sum(axis=1, keepdims=True)
        found = xp.take_along_axis(seen, 1 + xp.clip(slot, 0, len(window) - 1)[:, None, :, None], axis=2)
        results = xp.where(((slot >= 0) & (slot < served))[:, None, :, None], found, state.results)
        served += state.served
        if not closed:
            served = xp.where(taken & (chain.mass(blocks) < EXTINCT), count, served)

        smooth = state.smooth
        if discrete:
            unsure = going & ~smooth & (times[:, -1:] - state.now > shortest)
            smooth = engine.when(unsure, lambda: smooth | (unsure & _is_smooth(chain, blocks, sizes)), smooth)
        cleared = reach * xp.maximum(1.0, 1e-11 / (step.unrest + 1e-17))  # a law at rest hides no oscillation
        recovered = xp.maximum(state.allowed, xp.minimum(1.2 * state.allowed, 2 * shortest))
        allowed = xp.where(rational, xp.maximum(state.allowed, cleared * state.growth), recovered)
        return _March(
            now=xp.where(taken, state.now + length, state.now),
            blocks=blocks,
            totals=xp.where(taken[:, None], seen[:, 1, :1], state.totals),
            results=results,
            served=served,
            allowed=xp.where(failed, reach / 3, allowed),
            growth=xp.where(failed, 1.3, xp.minimum(1.15 * state.growth, caution.growth)),
            verified=xp.where(taken & rational, xp.maximum(state.verified, cleared), state.verified),
            smooth=smooth,
            sizes=xp.where(taken, step.sizes / unit, state.sizes),
            turns=state.turns + going,
        )

    totals, none = xp.zeros_like(read(blocks)[:, None]), xp.zeros(one.shape, int)
    results = xp.zeros((len(one), 2, count, *totals.shape[2:]))
    served = none if closed else xp.where(chain.mass(blocks) < EXTINCT, count, none)
    start = 0 * one, blocks, totals, results, served, np.inf * one, caution.growth * one, 0 * one, none == discrete
    end = engine.loop(lambda state: active(state).any(), turn, _March(*start, chain.norms(blocks), none))
    return xp.where((end.served == count)[:, None, None], end.results, np.nan)


def _chosen(xp: Any, flags: Vector, step: Step, other: Step) -> Step:
    blocks = [xp.where(flags, x, y) for x, y in zip(step.blocks, other.blocks, strict=True)]
    read = xp.where(flags[:, None, None], step.read, other.read)
    return Step(blocks, read, *(xp.where(flags, x, y) for x, y in zip(step[2:], other[2:], strict=True)))


def _is_smooth(chain: BlockChain, blocks: Blocks, sizes: Vector) -> Vector:
    """Whether the sixth difference of a discrete chain's law is down to rounding: no short period is left in it."""

    def differ(state: tuple[int, Blocks]) -> tuple[int, Blocks]:
        return state[0] + 1, chain.step(state[1], 0.5, -0.5 * chain.leaving)

    _, difference = chain.engine.loop(lambda state: state[0] < 6, differ, (0, blocks))
    scale = chain.engine.xp.maximum(sizes, chain.norms(blocks))
    return (chain.norms(difference) <= 2e-14 * scale).all(axis=1, keepdims=True)

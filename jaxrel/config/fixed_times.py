"""Choose the phases of the Erlang times that stand in for a config's fixed times."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

from jaxrel.config.fields import ModelConfig, PhaseType
from jaxrel.config.fields.section import complete, spell, walk
from jaxrel.config.registry import Sizes
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.distributions.fixed import FIXED, STAND_INS, whole_shares

Phases = dict[str, int]  # by the place of each fixed time
Attempt = tuple[Phases, int | None]  # and the most states that they are worth; None leaves it to the limits

# Phases, and the most states that they are worth. With 32, the sixth moment of a time is within 0.2%. The hundreds are
# for the chance that an exponential time outlasts a fixed one of thirty times its mean.
LADDER = ((384, 5_000), (256, 10_000), (128, 20_000), (64, 40_000), (32, 150_000), (16, 200_000), (8, 500_000))
ACCURATE_RUNGS = 5  # those with at least 32 phases
SECOND_STATES = 100_000  # past this the second match has half the phases, not twice


def fixed_times(root: ModelConfig) -> dict[str, PhaseType]:
    """The fixed times among a model's keys, by their places."""
    if root.discrete_time:
        return {}
    found = walk(None, root)
    return {spell(path): time for path, _, time in found if isinstance(time, PhaseType) and time.family == FIXED}


def first_attempts(given: Mapping[str, int | None]) -> list[Attempt]:
    """The phases to try in turn, for times of which some have `phases`."""
    rungs = [*(LADDER if None in given.values() else ()), (STAND_INS, None)]
    return [({place: whole_shares(own or rung) for place, own in given.items()}, states) for rung, states in rungs]


def leaving_room(parsed: Callable[[Phases], ModelConfig], sizes: Sizes, attempts: list[Attempt]) -> list[Attempt]:
    """Skip the finest attempts, if that brings within reach a larger chain that only some measures need."""
    for index, (phases, states) in enumerate(attempts[:ACCURATE_RUNGS]):
        with contextlib.suppress(LimitError):
            if states is None or sizes.on_demand(complete(parsed(phases))) <= states:
                return attempts[index:]
    return attempts


def second_attempts(first: Phases, on_demand: int) -> list[Attempt]:
    """Those for the second match, given the phases of the first and the states of its chain on demand."""
    finer = {place: 2 * phases for place, phases in first.items()}
    if min(first.values()) == STAND_INS:
        return [(finer, None)]
    coarser: Attempt = {place: whole_shares(phases // 2) for place, phases in first.items()}, None
    crowded = SECOND_STATES / 2 ** len(first) < on_demand <= limits.MAX_STATES
    return [coarser] if crowded else [(finer, SECOND_STATES), coarser]


def first_affordable(
    parsed: Callable[[Phases], ModelConfig], sizes: Sizes, attempts: Sequence[Attempt]
) -> tuple[ModelConfig, Phases]:
    """Return the checked keys with the first phases that the chain affords, and those phases."""
    for phases, states in attempts[:-1]:
        try:
            with limits.at_most_states(states):
                root = complete(parsed(phases))
                limits.require_states(sizes.with_fixed_times(root), "config")
        except LimitError:
            continue
        return root, phases
    return complete(parsed(attempts[-1][0])), attempts[-1][0]

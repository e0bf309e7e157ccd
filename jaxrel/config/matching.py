"""Decide how each time of a config that phases only approximate is matched."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxrel.config.addressing import addressing, common_value
from jaxrel.config.discount import split_discount
from jaxrel.config.document.editing import assign
from jaxrel.config.document.inputs import KeyPath
from jaxrel.config.facts import facts_of
from jaxrel.config.fields import ModelConfig, PhaseType
from jaxrel.config.fields.section import complete, parse, spell, walk
from jaxrel.config.fields.values import Scope
from jaxrel.config.fixed_times import (
    Phases,
    first_affordable,
    first_attempts,
    fixed_times,
    leaving_room,
    second_attempts,
)
from jaxrel.config.registry import Model
from jaxrel.config.shape_ranges import Ranges
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.distributions.families import MATCHED, MOMENTS, UNMATCHED, shape_key
from jaxrel.distributions.fixed import FIXED, STAND_INS
from jaxrel.distributions.phase_fit.criteria import LEVELS, STANDARD

_BY_MOMENTS = len(LEVELS)  # as a level, coarser than any other
SIMULATION = "simulation"  # a plant's value of `solver` that asks for it
ROOMY_STATES = 100_000  # the most that a range of shapes which nobody asked for may take


class Approximation(NamedTuple):
    """A time that phases only approximate.

    Args:
        section: its place in the config, such as "wear".
        family: such as "weibull".
        phases: how many stand for it.
        moments: whether only its moments are matched.
        addressed: the keys that address its phases one by one, if any do.
        estimable: whether `Config.rematched` gives it a second match. If not, its error cannot be estimated.
        coarsened: whether it has fewer phases than accuracy asks for, to keep the chain within the limits.

    Examples:
        >>> from jaxrel.config import load_config
        >>> config = {
        ...     "model": "vacation_standby",
        ...     "policy": {"units": 2},
        ...     "wear": {"family": "weibull", "shape": 2, "mean": 90, "repairable_share": 1},
        ...     "repair": {"family": "exponential", "mean": 3},
        ... }
        >>> [(time.section, time.family) for time in load_config(config).approximations()]
        [('wear', 'weibull')]
    """

    section: str
    family: str
    phases: int
    moments: bool
    addressed: tuple[str, ...] = ()
    estimable: bool = True
    coarsened: bool = False

    @property
    def extrapolated(self) -> bool:
        """Whether it is a fixed time, for which measures are extrapolated from Erlang times of up to `phases`."""
        return self.family == FIXED and not self.addressed

    def caveat(self) -> str:
        """What a note adds if the match is not the accurate one, or not all there is to it."""
        text = ""
        if self.extrapolated:
            text += f" in the chain, and measures are extrapolated from it and {STAND_INS - 1} with fewer"
        if self.coarsened:
            text += "; a closer match would make the chain too large"
        elif self.moments and self.addressed:
            text += f"; it is matched by moments because its phases are addressed in {', '.join(self.addressed)}"
        if self.moments:
            text += "; moments leave the tails open, so measures that turn on rare events may be many times off"
        return text


class Matching(NamedTuple):
    """What decides the matches of a config, besides its model's keys."""

    varied: frozenset[KeyPath] = frozenset()  # the keys of which a study varies single entries
    second: bool = False  # whether each time gets the second match, which `Config.rematched` describes
    stand_ins: tuple[tuple[str, int], ...] = ()  # the phases of the fixed times, if they are not to be chosen
    ranges: Ranges = ()  # of shapes that vary, for times that state none


class Matched(NamedTuple):
    sections: ModelConfig
    approximations: tuple[Approximation, ...]
    simulated: bool = False  # if so, the sections are as they are stated
    refusal: str = ""  # why there is no chain, if simulation was not asked for


class Reading:
    """A model's keys, read and checked. A plant's times get their phases only when a chain is asked for."""

    def __init__(self, model: Model, document: dict[str, Any], scope: Scope, matching: Matching) -> None:
        self._arguments = model, document, scope, matching
        self.stated = unmatched(*self._arguments) if model.plant else self.matched.sections

    @functools.cached_property
    def matched(self) -> Matched:
        plant = self._arguments[0].plant
        if not plant:
            return validate(*self._arguments)
        if self.stated.solver == SIMULATION:  # type: ignore[comparison-overlap]
            return Matched(self.stated, (), simulated=True)
        try:
            self._require_room()
            plant.require_chains((matched := validate(*self._arguments)).sections)
        except LimitError as error:
            if self.stated.solver != "auto":
                raise
            return Matched(self.stated, (), simulated=True, refusal=str(error))
        return matched

    def _require_room(self) -> None:
        """Refuse a plant that is too large even with the fewest phases, before time goes into closer matches."""
        model, document, scope, matching = self._arguments
        assert model.plant
        model.plant.require_chains(self.stated)
        if matching.second or matching.stand_ins or not _matched_times(self.stated):
            return
        try:
            model.plant.require_chains(_at_level(model, document, scope, None))
        except LimitError:
            model.plant.require_chains(_at_level(model, document, scope, _BY_MOMENTS - 1))


def _at_level(model: Model, document: dict[str, Any], scope: Scope, level: int | None) -> ModelConfig:
    """With every time that is free to choose matched at this level, and one phase for each of the others."""
    root = parse(model.schema, document, scope)
    for time in _matched_times(root).values():
        time.match_at(level if time.phases is None and time.match is None else UNMATCHED)
    for time in fixed_times(root).values():
        time.stand_in(1)
    return complete(root)


def unmatched(model: Model, document: dict[str, Any], scope: Scope, matching: Matching) -> ModelConfig:
    """Read a plant's keys and run every check, with each time left as the distribution that the config states."""
    root, spans = parse(model.schema, document, scope), {spell(key): span for key, span in matching.ranges}
    for place, time in _matched_times(root).items():
        time.match_at(UNMATCHED)
        if span := spans.get(f"{place}.{shape_key(str(time.family))}"):
            time.vary_over(span)
    for time in fixed_times(root).values():
        time.stand_in(1)
    return complete(root)


def validate(model: Model, document: dict[str, Any], scope: Scope, matching: Matching) -> Matched:
    """Read a model's keys and run every check, with each time matched as closely as the limits allow."""
    own, discount = split_discount(model, document, scope)
    matched = _validate_own(model, own, scope, matching)
    facts_of(matched.sections).discount = discount
    return matched


def _validate_own(model: Model, document: dict[str, Any], scope: Scope, matching: Matching) -> Matched:
    schema, sizes = model.schema, model.sizes
    root = parse(schema, document, scope)
    fixed = fixed_times(root)
    if not fixed and not _matched_times(root):
        return Matched(complete(root), ())
    given, plain = {}, []
    for place, time in fixed.items():
        keys = tuple(spell(key.key) for key in addressing(root, document, place, time, matching.varied))
        if time.phases == 0:
            raise ConfigError(f"{place}.phases: must be between 1 and the limit of {limits.MAX_PHASES:,}, not 0")
        if not keys:
            given[place] = time.phases
        elif time.phases is None:
            raise ConfigError(f"{keys[0]}: addresses single phases, but {place} is a fixed time; give {place}.phases")
        else:
            plain.append(Approximation(place, FIXED, time.phases, False, keys, estimable=False))

    spans = {spell(key): span for key, span in matching.ranges}

    def parsed(document: dict[str, Any], levels: dict[str, int], phases: Phases) -> ModelConfig:
        root = parse(schema, document, scope)
        for place, time in _matched_times(root).items():
            time.match_at(None if levels[place] == _BY_MOMENTS else levels[place])
            if span := spans.get(f"{place}.{shape_key(str(time.family))}"):
                time.vary_over(span)
        for place, time in fixed_times(root).items():
            if place in phases:
                time.stand_in(phases[place])
        return root

    # The other times are matched first, as the phases of a fixed one can take up whatever room is left.
    fewest = functools.partial(parsed, phases=dict.fromkeys(given, STAND_INS))
    matches = _match(root, document, fewest, matching) if _matched_times(root) else [_Match(root, (), document, {})]
    first, last = matches[0], matches[-1]
    if not given:
        return Matched(last.sections, (*last.approximations, *plain))
    if phases := dict(matching.stand_ins):
        root = complete(parsed(last.document, last.levels, phases))
    else:
        once = functools.partial(parsed, document, first.levels)
        root, phases = first_affordable(once, sizes, leaving_room(once, sizes, first_attempts(given)))
        if matching.second:
            again = functools.partial(parsed, last.document, last.levels)
            root, phases = first_affordable(again, sizes, second_attempts(phases, sizes.on_demand(root)))
    records = (Approximation(place, FIXED, count, False) for place, count in phases.items())
    return Matched(root, (*last.approximations, *plain, *records))


def validate_if_roomy(model: Model, document: dict[str, Any], scope: Scope, matching: Matching) -> Matched | None:
    """As `validate`, or None if that takes a coarser match or more than `ROOMY_STATES`."""
    try:
        with limits.at_most_states(ROOMY_STATES):
            matched = validate(model, document, scope, matching)
            limits.require_states(model.sizes.largest(matched.sections), "config")
    except LimitError:
        return None
    return None if any(time.coarsened for time in matched.approximations) else matched


class _Match(NamedTuple):
    sections: ModelConfig
    approximations: tuple[Approximation, ...]
    document: dict[str, Any]
    levels: dict[str, int]


_Parser = Callable[[dict[str, Any], dict[str, int]], ModelConfig]  # reads a document, with its times at these levels


def _match(root: ModelConfig, document: dict[str, Any], parsed: _Parser, matching: Matching) -> list[_Match]:
    """Return the first match of the matched families, and the second too if it is asked for."""
    times = _matched_times(root)
    addressed = {place: addressing(root, document, place, time, matching.varied) for place, time in times.items()}
    wanted = {place: _first_levels(time, bool(addressed[place])) for place, time in times.items()}
    root, levels = _within_limits(parsed, document, wanted, coarsest=_BY_MOMENTS - 1)

    records = []
    for place, time in _matched_times(root).items():
        by_moments, coarsened = levels[place] == _BY_MOMENTS, levels[place] > wanted[place][0]
        uniform = all(common_value(document, key, matching.varied) is not None for key in addressed[place])
        keys, estimable = tuple(spell(key.key) for key in addressed[place]), uniform and not (by_moments and coarsened)
        if not time.exact:
            records.append(Approximation(place, str(time.family), time.order, by_moments, keys, estimable, coarsened))
    first = _Match(root, tuple(records), document, levels)
    if not matching.second:
        return [first]

    choices = {place: [level] for place, level in levels.items()}
    for place in (record.section for record in records if record.estimable):
        level = levels[place]
        choices[place] = [*range(STANDARD, _BY_MOMENTS)] if level == _BY_MOMENTS else [level - 1, level + 1]
        for key in addressed[place]:
            document = assign(document, key, common_value(document, key, matching.varied))
    root, levels = _within_limits(parsed, document, choices, coarsest=_BY_MOMENTS)
    orders = {place: time.order for place, time in _matched_times(root).items()}
    again = (one._replace(phases=orders[one.section], moments=levels[one.section] == _BY_MOMENTS) for one in records)
    return [first, _Match(root, tuple(again), document, levels)]


def _within_limits(
    parsed: _Parser, document: dict[str, Any], choices: dict[str, list[int]], coarsest: int
) -> tuple[ModelConfig, dict[str, int]]:
    """Take each time's levels in turn until the chain is small enough. Width alone leads to none past `coarsest`."""
    while True:
        levels = {place: left[0] for place, left in choices.items()}
        root = parsed(document, levels)
        following = [left[1] for left in choices.values() if len(left) > 1]
        try:
            width = math.prod(sorted(complete(root).orders_at_once())[:-1])
        except LimitError:
            if not following:
                raise
        else:
            if width <= limits.MAX_MATCHED_WIDTH or not following or max(following) > coarsest:
                return root, levels
        choices = {place: left[1:] or left for place, left in choices.items()}


def _matched_times(root: ModelConfig) -> dict[str, PhaseType]:
    found = walk(None, root)
    return {spell(path): time for path, _, time in found if isinstance(time, PhaseType) and time.family in MATCHED}


def _first_levels(time: PhaseType, addressed: bool) -> list[int]:
    if time.match == MOMENTS or (addressed and time.match is None and time.phases is None):
        return [_BY_MOMENTS]
    if time.phases is not None or addressed:
        return [STANDARD]
    return [*range(STANDARD, _BY_MOMENTS + (time.match is None and not time.varies_in_shape))]

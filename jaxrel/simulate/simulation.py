"""Simulate one design until its measures are precise enough, and find their slopes.

A slope is a central difference, from the same experiments repeated on either side with the same random numbers. The
step is the square root of the precision, in relative terms, so that its own error is well within that precision.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxrel.core.expressions.measure import Measure
from jaxrel.core.progress import doing
from jaxrel.simulate import records as tallies
from jaxrel.simulate.estimates import BATCHES, Estimate, central_difference, step_allowance
from jaxrel.simulate.experiments import Column, Histories, LongRun, Reading
from jaxrel.simulate.formulas import FIRST_FAILURE, Formula, Formulas, Given
from jaxrel.simulate.layout import PlantLayout, Scale

_MARGIN = 1.08  # on the effort that is predicted to be enough, so that one more round is seldom needed
_GROWTH = 1.15, 8.0  # the least and the most in one round
_WORTH_FORCING = 1.5e7  # predicted events, beyond which a pilot of forcing is worth its time
_LEAST_UNASKED = 300_000  # events for an experiment none of whose measures must be precise
_PROBING_EVENTS = 20_000  # of each of the first histories until a failure; if it takes more, it may be rare
_LONGEST_STEP = 0.2


class Settings(NamedTuple):
    precision: float
    seed: int
    events: float


class Ending(IntEnum):
    PRECISE = 0
    NO_OUTAGE = 1
    OUT_OF_EVENTS = 2


class Outcome(NamedTuple):
    """Estimates in the order of the measures. `slopes` has one for each direction."""

    measures: Estimate
    slopes: list[Estimate]
    ending: Ending
    events: int
    notes: tuple[str, ...]


class Simulation:
    """One design: the values of the layout's parameters and of the formulas' prices. `required` must be precise."""

    def __init__(
        self,
        layout: PlantLayout,
        formulas: Formulas,
        parameters: np.ndarray,
        prices: np.ndarray,
        targets: Mapping[str, float],
        settings: Settings,
    ) -> None:
        self._layout, self._formulas, self._parameters, self._prices = layout, formulas, parameters, prices
        self._settings, self._block = settings, layout.block(parameters)
        self._given = Given(targets, float(layout.header(self._block)["discount"]))
        self._experiments: dict[str, LongRun | Histories] = {}
        self._spent, self._tried_forcing, self._by_outage_rate = 0, False, False

    @doing("simulating")
    @np.errstate(all="ignore")
    def run(self, measures: Sequence[Measure], required: Collection[Measure], directions: np.ndarray) -> Outcome:
        """Each row of `directions` has a change of the parameters, and then of the prices."""
        self._begin(measures)
        needed = np.array([measure in required for measure in measures])
        for name in sorted(self._experiments, key=lambda name: not needed[self._sources == name].any()):
            self._refine(name, measures, needed)
        found, unseen = self._with_bounds(self._measures(self._columns(), self._prices), measures)
        short = needed & ~(self._shortfall(found) <= 1)
        short |= needed & np.isin(self._sources, [name for name, one in self._experiments.items() if one.cut_short])
        ending = (
            Ending.NO_OUTAGE if (unseen & needed).any() else Ending.OUT_OF_EVENTS if short.any() else Ending.PRECISE
        )
        notes = self._notes([str(one) for one, flag in zip(measures, unseen, strict=True) if flag], short)
        slopes = [self._slope(direction) * np.where(unseen, np.nan, 1.0) for direction in directions]
        return Outcome(found, slopes, ending, self._events, notes)

    @property
    def _events(self) -> int:
        return self._spent + sum(experiment.events for experiment in self._experiments.values())

    def _begin(self, measures: Sequence[Measure]) -> None:
        budget = self._settings.events
        self._arrange(measures)
        if Measure(FIRST_FAILURE) in measures:
            probe = Histories(self._layout, self._block, self._settings.seed, [Column(Reading.ENDED)])
            probe.begin(min(budget / 4, BATCHES * _PROBING_EVENTS))
            self._spent += probe.events
            if probe.cut_short and self._is_rare(measures):
                return
        for name, columns in self._wanted.items():
            if name not in self._experiments:
                self._start(name, columns)

    def _start(self, name: str, columns: Sequence[Column], budget: float = math.inf) -> None:
        kind = LongRun if name == "long run" else Histories
        self._experiments[name] = experiment = kind(self._layout, self._block, self._settings.seed, columns)
        limit = BATCHES * _PROBING_EVENTS if name == "first failure" else math.inf
        experiment.begin(
            min(limit if budget == math.inf else budget, max(self._settings.events - self._events, BATCHES))
        )

    def _is_rare(self, measures: Sequence[Measure]) -> bool:
        """Whether the first failure comes at the long-run rate that forcing finds. If so, arrange to take it so."""
        direct = self._wanted.get("long run")
        self._by_outage_rate = True
        self._arrange(measures)
        for name, columns in self._wanted.items():
            self._start(name, columns)
        long_run = self._force()
        mean = self._measures(self._columns(), self._prices).value[measures.index(Measure(FIRST_FAILURE))]
        if long_run.forcing and long_run.pace.memory < mean * self._settings.precision / 8:
            return True
        self._by_outage_rate = False
        self._arrange(measures)
        self._spent += 0 if direct else self._experiments.pop("long run").events
        for name, experiment in list(self._experiments.items()):
            self._wanted[name] = list(experiment.columns)
        self._index()
        return False

    def _force(self) -> LongRun:
        long_run = self._experiments["long run"]
        assert isinstance(long_run, LongRun)
        if not self._tried_forcing:
            self._tried_forcing = True
            long_run.try_forcing(self._settings.events - self._events + long_run.events)
        return long_run

    def _arrange(self, measures: Sequence[Measure]) -> None:
        """Find each measure's formula, and which experiment has its columns."""
        self._list: list[Formula] = [self._formulas.of(one, self._given, self._by_outage_rate) for one in measures]
        self._forms = [form for one in self._list for form in (one.numerator, *one.denominators)]
        wanted: dict[str, dict[Column, None]] = {}
        sources = []
        for formula in self._list:
            columns = [term.column for form in (formula.numerator, *formula.denominators) for term in form]
            own = [column for column in columns if column is not None]
            sources.append(_source(own[0]) if own else "")
            for column in own:
                wanted.setdefault(sources[-1], {})[column] = None
        if "long run" in wanted:
            wanted["long run"] |= dict.fromkeys(Column(Reading.MEAN, tally) for tally in (tallies.DOWN, tallies.OUTAGE))
        if "first failure" in wanted:
            wanted["first failure"] |= dict.fromkeys([Column(Reading.TIME), Column(Reading.ENDED)])
        self._sources, self._wanted = np.array(sources), {name: list(own) for name, own in wanted.items()}
        self._first_failure = np.array([one == Measure(FIRST_FAILURE) for one in measures])
        self._index()

    def _index(self) -> None:
        place = {column: at for at, column in enumerate([None, *(c for own in self._wanted.values() for c in own)])}
        terms = [term for form in self._forms for term in form]
        self._places, self._price_of = np.array([place[term.column] for term in terms]), [term.price for term in terms]
        self._factors = np.array([term.factor for term in terms])
        self._starts = np.cumsum([0, *map(len, self._forms)])[:-1]

    def _columns(self) -> Estimate:
        return Estimate.joined(
            [Estimate.exact(np.ones(1)), *(self._experiments[name].estimate() for name in self._wanted)]
        )

    def _parts(self, columns: Estimate, prices: np.ndarray) -> list[Estimate]:
        """The numerators, and both denominators."""
        forms = (columns[self._places] * (self._factors * prices[self._price_of])).sums(self._starts)
        return [forms[np.arange(first, len(self._forms), 3)] for first in range(3)]

    def _measures(self, columns: Estimate, prices: np.ndarray) -> Estimate:
        numerator, first, second = self._parts(columns, prices)
        found = numerator / (first * second)
        if self._by_outage_rate:  # a new plant may be spared its first failure for about as long as its memory
            long_run = self._experiments["long run"]
            assert isinstance(long_run, LongRun)
            found = found.with_bias(self._first_failure * long_run.pace.memory)
        return found.where(~np.isinf(numerator.value), Estimate.exact(numerator.value))

    def _shortfall(self, found: Estimate) -> np.ndarray:
        """By how many times each interval is too wide."""
        shares = np.array([formula.is_probability for formula in self._list])
        sizes = np.where(shares, np.minimum(found.value, 1 - found.value), abs(found.value))
        return np.where(found.error == 0, 0.0, found.error / (self._settings.precision * np.maximum(sizes, 0.0)))

    def _refine(self, name: str, measures: Sequence[Measure], needed: np.ndarray) -> None:
        """Extend an experiment until its required measures are precise. With none, it gets what the others took."""
        own, experiment = self._sources == name, self._experiments[name]
        budget = self._settings.events - self._events + experiment.events
        if not (own & needed).any():
            budget = min(budget, max(self._events - experiment.events, _LEAST_UNASKED))
            chief = [one.name in (FIRST_FAILURE, "unavailability_total", "unavailability") for one in measures]
            needed = np.array(chief)
        if name == "first failure" and experiment.cut_short and budget > 2 * experiment.events:
            self._spent, budget = self._spent + experiment.events, budget - experiment.events
            self._start(name, experiment.columns, budget)
            experiment = self._experiments[name]
        while True:
            shortfall = self._shortfall(self._measures(self._columns(), self._prices))[own & needed]
            growth = float(np.fmin(shortfall, 1e6).max(initial=0.0)) ** 2  # as for one that is undefined
            if isinstance(experiment, LongRun):
                growth = self._long_run_growth(experiment, growth)
            elif experiment.histories < 16 * BATCHES:  # fewer would say too little of the spread
                growth = max(growth, 4.0)
            if growth <= 1 or not experiment.extend(float(np.clip(_MARGIN * growth, *_GROWTH)), budget):
                return

    def _long_run_growth(self, long_run: LongRun, growth: float) -> float:
        columns = long_run.estimate()
        down = columns[np.array([long_run.columns.index(Column(Reading.MEAN, tallies.DOWN))])]
        precision, work = self._settings.precision, long_run.events
        if not long_run.forcing and down.value[0] > 0:
            growth = max(growth, long_run.pace.least_time(precision / 4 * down.value[0]) / long_run.time)
        slow = not down.value[0] or work * (down.error[0] / down.value[0] / precision) ** 2 > _WORTH_FORCING
        if not self._tried_forcing and work * growth > _WORTH_FORCING and (slow or growth > 1e3):
            self._force()
            return _GROWTH[0]
        return growth

    def _with_bounds(self, found: Estimate, measures: Sequence[Measure]) -> tuple[Estimate, np.ndarray]:
        """Where no outage was seen, a bound takes the place of the value. Also return where that is."""
        columns = self._columns()
        watched = columns.value[self._places[self._starts[::3] + [len(one.numerator) - 1 for one in self._list]]]
        unseen = np.array([one.counts_outages for one in self._list]) & (watched == 0) & (found.error > 0)
        signs = [np.sign(formula.numerator[-1].factor) for formula in self._list]
        value = np.where(unseen, found.value + signs * found.error, found.value)
        numerator, denominator, _ = self._parts(columns, self._prices)
        never = self._first_failure & (denominator.value == 0) & np.isfinite(numerator.value)
        value = np.where(never, numerator.value / denominator.bias, value)
        deviations, bias = np.where(never, 0.0, found.deviations), np.where(never, np.inf, found.bias)
        return Estimate(value, deviations, bias), unseen | never

    def _notes(self, unseen: list[str], short: np.ndarray) -> tuple[str, ...]:
        long_run, notes = self._experiments.get("long run"), []
        if isinstance(long_run, LongRun) and long_run.forcing:
            notes.append("failures were forced, to see enough outages sooner")
        elif self._tried_forcing and short.any():
            notes.append("forcing failures did not help on this plant, so there was no variance reduction")
        if short[self._sources != "long run"].any():
            notes.append("there is no variance reduction for measures at a time, or until the first failure")
        if self._by_outage_rate:
            notes.append(f"{FIRST_FAILURE} is from the long-run rate of outages, as they are so rare")
        if unseen:
            names = ", ".join(unseen[:3]) + " and others" * (len(unseen) > 3)
            notes.append(f"no outage was seen, so there is only a bound for {names}")
        return tuple(notes)

    def _slope(self, direction: np.ndarray) -> Estimate:
        by_parameters, by_prices = np.split(direction, [len(self._parameters)])
        columns = self._columns()
        change = self._column_slopes(columns, by_parameters) if by_parameters.any() else columns * 0.0
        parts = self._parts(columns, self._prices)
        rises = [a + b for a, b in zip(self._parts(change, self._prices), self._parts(columns, by_prices), strict=True)]
        below = parts[1] * parts[2]
        return (rises[0] - parts[0] / below * (rises[1] * parts[2] + rises[2] * parts[1])) / below

    def _column_slopes(self, columns: Estimate, direction: np.ndarray) -> Estimate:
        """Each parameter moves in its logarithm, or a probability in its log-odds, so that it stays valid."""
        values, moving = self._parameters, direction != 0
        odds = np.array([parameter.scale is Scale.PROBABILITY for parameter in self._layout.parameters])
        pace = np.where(moving, direction / np.where(odds, values * (1 - values), values), 0.0)
        if not np.isfinite(pace).all():  # at 0 or 1 there is no room for a step
            return columns * np.nan
        relative = min(math.sqrt(self._settings.precision), _LONGEST_STEP)
        step, sides = relative / abs(pace).max(), []
        for sign in (-1, 1):
            grown = values * np.exp(sign * step * pace)
            block = self._layout.block(np.where(odds & moving, grown / (1 - values + grown), grown))
            repeated = [self._experiments[name].repeated(block, 4 * self._settings.events) for name in self._wanted]
            sides.append(Estimate.joined([Estimate.exact(np.ones(1)), *repeated]))
        self._spent += 2 * sum(experiment.events for experiment in self._experiments.values())
        slopes = central_difference(sides[0], columns, sides[1], step)
        return slopes.with_bias(step_allowance(relative) * abs(slopes.value))


def _source(column: Column) -> str:
    return "long run" if column.reading is Reading.MEAN else "transient" if column.time < math.inf else "first failure"

"""A plant's measures, as formulas in what experiments estimate.

Each is a linear form in the columns of one experiment, or such a form over the product of one or two others. The
coefficients are constants or prices, so a slope by a price needs no further simulation.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxrel.chain.outline import Outline
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import Measure, parse_spread
from jaxrel.core.symbolic import Number
from jaxrel.models.components.diagram import groups_in
from jaxrel.simulate import records as tallies
from jaxrel.simulate.experiments import Column, Reading
from jaxrel.simulate.layout import PlantLayout

FIRST_FAILURE = "mean_time_to_failure"
PRESENT_VALUE = "present_value"
_UNTIL, _AT = "_until_failure", "first_failure."  # after and before the name of a gauge
_DISCOUNTED_AWAY = 16  # e-folds of the discount, after which a ten-millionth of a present value is left
WINDOW = 0.025  # a rate at a time is the mean over this share of that time on either side


class Given(NamedTuple):
    """The numbers of a design that say what to ask of an experiment."""

    targets: Mapping[str, float]
    discount: float


class Term(NamedTuple):
    """`factor` times a price times a column. A column of None is the constant 1, as is the first price."""

    column: Column | None
    factor: float = 1.0
    price: int = 0


Form = tuple[Term, ...]
ONE: Form = (Term(None),)


class Formula(NamedTuple):
    numerator: Form
    denominators: tuple[Form, Form] = (ONE, ONE)
    is_probability: bool = False  # whether its precision near 1 is judged by its complement
    counts_outages: bool = False  # whether it is 0 as long as no outage has been seen


class Formulas:
    """`prices` are the numbers that terms refer to, and `outline` has the names of the measures."""

    def __init__(self, layout: PlantLayout) -> None:
        plant, money = layout.plant, layout.plant.economics
        self._layout = layout
        self.prices: list[Number] = [1.0]
        self._dated = bool(plant.intervals())
        fixed = sum(group.upkeep * group.units for group in plant.group.values())
        fixed += sum(crew.wage * crew.size for crew in plant.crew.values())
        self._steady = self._priced(money.revenue - fixed)
        self._purchases = Term(None, -1.0, self._priced(sum(one.price * one.units for one in plant.group.values())))
        priced = [(tallies.DOWN, -money.revenue - money.downtime), *layout.prices]
        self._earned = [(tally, self._priced(price)) for tally, price in priced]
        self.outline = outline = Outline(events=layout.events, gauges=["availability", *list(layout.gauges)[1:]])
        outline.occasions = dict.fromkeys(["calendar"] * self._dated)
        for place, time in plant.times().items():
            outline.mean_time(place, time.mean)
        self._constants = {name: self._priced(mean) for name, mean in outline.mean_times.items()}
        self._derived = self._ratios()
        outline.unlisted = {name for name in self._derived if name.startswith(("birnbaum.", "raw."))}
        for name in self._derived:
            outline.derive(name, float)  # only the name matters: it is estimated here, with its interval

    def _priced(self, price: Number) -> int:
        self.prices.append(price)
        return len(self.prices) - 1

    def _ratios(self) -> dict[str, Formula]:
        down = _mean(tallies.DOWN)
        found = {"mean_downtime": Formula(down, (_mean(tallies.OUTAGE), ONE))}
        for name, tally in self._layout.group_tallies.items():
            found[f"importance.{name}"] = Formula(_mean(tally + tallies.BOTH_DOWN), (down, ONE))
        return found | self._surveyed(down)

    def _surveyed(self, down: Form) -> dict[str, Formula]:
        """How the system turns on each group. For one that an expression does not name, that needs no survey."""
        plant, surveys, nothing = self._layout.plant, _mean(tallies.SURVEYED), Formula(_scaled(ONE, 0.0))
        found: dict[str, Formula] = {}
        named = set(groups_in(plant.diagram))
        producing = set() if plant.production is None else set(groups_in(plant.production))
        for name, tally in self._layout.group_tallies.items():
            if plant.grace is None:
                critical = Formula(_mean(tally + tallies.CRITICAL), (surveys, ONE))
                blamed = Formula(_mean(tally + tallies.CRITICAL_AND_DOWN), (_mean(tallies.SURVEYED_DOWN), ONE))
                fatal = Formula(_mean(tally + tallies.FATAL), (surveys, down))
                own = (critical, blamed, fatal) if name in named else (nothing, nothing, Formula(ONE))
                found |= dict(zip((f"{kind}.{name}" for kind in ("birnbaum", "criticality", "raw")), own, strict=True))
            if plant.production is not None:
                share = Formula(_mean(tally + tallies.REGAINED), (_mean(tallies.SURVEYED_LOSS), ONE))
                found[f"loss_share.{name}"] = share if name in producing else nothing
        return found

    def of(self, measure: Measure, given: Given, by_outage_rate: bool = False) -> Formula:
        """With `by_outage_rate`, the first failure is taken to be so rare that it comes at its long-run rate."""
        name, time = measure
        if name == PRESENT_VALUE and not given.discount:
            raise ConfigError(f"{name}: it needs economics.discount in the config")
        if time is not None:
            return self._transient(name, time, given.targets)
        if name == PRESENT_VALUE:
            return self._transient(name, _DISCOUNTED_AWAY / given.discount, given.targets)
        if name in self._constants:
            return Formula((Term(None, 1.0, self._constants[name]),))
        if name == FIRST_FAILURE and by_outage_rate:
            return Formula(_complement(_mean(tallies.DOWN)), (_mean(tallies.FIRST_OUTAGE), ONE))
        if name == FIRST_FAILURE:
            return Formula((Term(Column(Reading.TIME)),), ((Term(Column(Reading.ENDED)),), ONE))
        if name in self._derived:
            return self._derived[name]
        if name not in self._layout.gauges and (formula := self._of_first_failure(name)):
            return formula
        if name == "profit_rate":
            return Formula(self._money(Reading.MEAN, math.inf, 1.0))
        if name.removesuffix("_rate") in self._layout.events and name not in self._layout.gauges:
            tally = self._layout.events[name.removesuffix("_rate")]
            return Formula(_mean(tally), counts_outages=tally == tallies.OUTAGE)
        return self._gauge(name, Reading.MEAN, math.inf, 1.0)

    def _of_first_failure(self, name: str) -> Formula | None:
        """A total until the system is first down, or a gauge's value then; None for any other name."""
        gauges, time, ended = self._layout.gauges, Column(Reading.TIME), Column(Reading.ENDED)
        by_failure = (Term(ended),), ONE
        if name == f"profit{_UNTIL}":
            _, *earned = self._money(Reading.TOTAL, math.inf, 0.0)
            return Formula((self._purchases._replace(column=ended), Term(time, 1.0, self._steady), *earned), by_failure)
        if name == f"availability{_UNTIL}":
            return Formula((Term(time),), by_failure)
        if name in (f"unavailability{_UNTIL}", f"{_AT}availability", f"{_AT}unavailability"):
            return Formula(_scaled(ONE, float(name == f"{_AT}unavailability")))
        if name.startswith(_AT) and (gauge := name.removeprefix(_AT)) in gauges:
            return Formula(_at(gauges[gauge], math.inf), by_failure)
        if name.endswith(_UNTIL) and (gauge := name.removesuffix(_UNTIL)) in gauges:
            return Formula((Term(Column(Reading.TOTAL, gauges[gauge])),), by_failure)
        return None

    def _gauge(self, name: str, reading: Reading, time: float, whole: float) -> Formula:
        tally = tallies.DOWN if name == "availability" else self._layout.gauges[name]
        form: Form = (Term(Column(reading, tally, time)),)
        share = whole == 1 and tally not in (tallies.OUTPUT, tallies.LOST_OUTPUT)
        form = _complement(form, whole) if name == "availability" else form
        return Formula(form, is_probability=share, counts_outages=tally == tallies.DOWN)

    def _money(self, reading: Reading, time: float, length: float) -> Form:
        earned = (Term(Column(reading, tally, time), 1.0, price) for tally, price in self._earned)
        return Term(None, length, self._steady), *earned

    def _transient(self, name: str, time: float, targets: Mapping[str, float]) -> Formula:
        gauges, events, failed = self.outline.gauges, self._layout.events, _at(tallies.HAS_FAILED, time)
        if name in gauges or name == "unavailability":
            return self._gauge(name, Reading.VALUE, time, 1.0)
        if (gauge := name.removesuffix("_total")) in gauges or gauge == "unavailability":
            return self._gauge(gauge, Reading.TOTAL, time, time)
        if name.removesuffix("_count") in events:
            tally = events[name.removesuffix("_count")]
            return Formula((Term(Column(Reading.TOTAL, tally, time)),), counts_outages=tally == tallies.OUTAGE)
        if name in ("reliability", "unreliability"):
            return Formula(failed if name == "unreliability" else _complement(failed), (ONE, ONE), True, True)
        if name == "profit":
            return Formula((self._purchases, *self._money(Reading.TOTAL, time, time)))
        if name == PRESENT_VALUE:
            steady = Term(Column(Reading.PRESENT, tallies.ELAPSED, time), 1.0, self._steady)
            return Formula((self._purchases, steady, *self._money(Reading.PRESENT, time, 0.0)))
        if spread := parse_spread(name):
            return self._spread(*spread, time, targets)
        return self._rate(name, time)

    def _spread(self, gauge: str, share: float | None, time: float, targets: Mapping[str, float]) -> Formula:
        flipped = gauge == "availability"
        tally = tallies.DOWN if flipped else self._layout.gauges[gauge]
        if share is not None:
            form = (Term(Column(Reading.PERCENTILE, tally, time, 1 - share if flipped else share)),)
            return Formula(_complement(form) if flipped else form, is_probability=tally == tallies.DOWN)
        # Every gauge but availability and output is better when it is lower.
        reading = Reading.BELOW if tally == tallies.OUTPUT else Reading.ABOVE
        level = 1 - targets[gauge] if flipped else targets[gauge]
        return Formula((Term(Column(reading, tally, time, level)),), is_probability=True)

    def _rate(self, name: str, time: float) -> Formula:
        if self._dated or not time:
            cause = "with a calendar" if self._dated else "at time 0"
            raise ConfigError(f"{name}@{time:g}: simulation cannot give a rate at one instant {cause}; ask for a total")
        before, after = time * (1 - WINDOW), time * (1 + WINDOW)
        if name == "hazard":
            ends = _at(tallies.HAS_FAILED, before), _at(tallies.HAS_FAILED, after)
        elif name == "profit_rate":
            ends = self._money(Reading.TOTAL, before, before), self._money(Reading.TOTAL, after, after)
        else:
            tally = self._layout.events[name.removesuffix("_rate")]
            ends = (Term(Column(Reading.TOTAL, tally, before)),), (Term(Column(Reading.TOTAL, tally, after)),)
        rate = (*_scaled(ends[0], 1 / (before - after)), *_scaled(ends[1], 1 / (after - before)))
        return Formula(rate, (_complement(_at(tallies.HAS_FAILED, time)) if name == "hazard" else ONE, ONE))


def _mean(tally: int) -> Form:
    return (Term(Column(Reading.MEAN, tally)),)


def _at(tally: int, time: float) -> Form:
    return (Term(Column(Reading.VALUE, tally, time)),)


def _scaled(form: Form, factor: float) -> Form:
    return tuple(term._replace(factor=term.factor * factor) for term in form)


def _complement(form: Form, whole: float = 1.0) -> Form:
    return Term(None, whole), *_scaled(form, -1.0)

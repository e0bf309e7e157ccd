"""The names of the measures that a model has, and what each name asks for."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from enum import Enum, auto
from functools import cached_property
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np

from jaxrel.chain.independent.composition import Composition
from jaxrel.chain.outline import Outline, Passage
from jaxrel.core.display import Display, by_family
from jaxrel.core.errors import ConfigError, LimitError, suggestion
from jaxrel.core.expressions.statistic import FAILED_DRAWS, Statistic, parse_statistic, split_statistic

FIRST_FAILURE = "mean_time_to_failure"
BREAK_EVEN = "break_even_time"
PRESENT_VALUE = "present_value"
NEEDS_DISCOUNT = "it needs economics.discount in the config, the rate at which money is discounted per unit of time"
UNTIL_FAILURE, AT_FAILURE = "_until_failure", "first_failure."  # after and before the name of a gauge
TO_FAILURE = Passage(True, (), None)
DOWN = "unavailability"
SURVIVAL = "reliability", "unreliability", "hazard"
UNASKED_STATES = 20_000  # a larger joint chain takes too long to be solved unless one of its measures is named

_OF_PAIRS = "covariance", "correlation", "steady_covariance", "steady_correlation", "interval_covariance"
_MOST_SUGGESTED = 20_000  # names of moments that a misspelt one is compared with


class Discount(Enum):
    """What a config says of `economics.discount`."""

    GIVEN = auto()
    STUDIED = auto()  # only its sweep or its optimisation sets it
    MISSING = auto()
    OWN_KEY = auto()  # the model has another meaning for it


class Moment(NamedTuple):
    """A second moment of the counts of two events."""

    kind: str  # covariance, correlation or interval_covariance
    first: str
    second: str
    steady: bool = False


class Moments(Mapping[str, Moment]):
    """The second moments by name. There are some for each pair of events, so a name is read and not looked up."""

    def __init__(self, events: Iterable[str]) -> None:
        self._events = dict.fromkeys(_reported(*events))

    def __getitem__(self, name: str) -> Moment:
        head, _, rest = str(name).partition(".")
        kind, steady = head.removeprefix("steady_"), head.startswith("steady_")
        if kind == "variance" and rest in self._events:
            return Moment("covariance", rest, rest, steady)
        if head in _OF_PAIRS:
            for dot in (place for place, letter in enumerate(rest) if letter == "."):
                if rest[:dot] in self._events and rest[dot + 1 :] in self._events:
                    return Moment(kind, rest[:dot], rest[dot + 1 :], steady)
        raise KeyError(name)

    def __iter__(self) -> Iterator[str]:
        yield from (f"{prefix}variance.{event}" for prefix in ("", "steady_") for event in self._events)
        yield from (".".join(parts) for parts in product(_OF_PAIRS, self._events, self._events))

    def __len__(self) -> int:
        return len(self._events) * (2 + len(_OF_PAIRS) * len(self._events))


class Complements(dict[str, str]):
    """Lists the complements of plain measures, and also answers for their means and countless percentiles."""

    def __init__(self, plain: dict[str, str], statistic: Callable[[str], Statistic | None]) -> None:
        super().__init__(plain)
        self._statistic = statistic

    def get(self, name: str, default: Any = None) -> Any:
        if (statistic := self._statistic(name)) and (complement := super().get(statistic.measure)):
            return statistic.of_complement(complement) or default
        return super().get(name, default)

    def __contains__(self, name: Any) -> bool:
        return self.get(name) is not None

    def __missing__(self, name: str) -> str:
        if name not in self:
            raise KeyError(name)
        return self.get(name)


class Catalogue:
    """`stationary` and `transient` are reported unless others are asked for; costly measures come only by name.

    `default` is the part of `stationary` that follows from the stationary distribution alone. With the names of
    `uncertain` inputs, every measure has statistics too. `gauge_values` gives the values other than 0 that a gauge
    takes, where they are known.
    """

    def __init__(
        self,
        outline: Outline,
        gauge_values: Callable[[str], np.ndarray | None],
        composition: Composition | None = None,
        uncertain: Collection[str] | None = None,
        discount: Discount = Discount.MISSING,
    ) -> None:
        self._gauge_values, self._uncertain = gauge_values, uncertain
        self.passages, self.survivals = dict(outline.passages), dict(outline.survivals)
        if "availability" in outline.gauges:
            self.passages.setdefault(FIRST_FAILURE, TO_FAILURE)
            self.survivals.setdefault("reliability", FIRST_FAILURE)
        elif failing := [name for name, passage in self.passages.items() if passage.failure]:
            raise ConfigError(f"measure '{failing[0]}': a run until failure needs the gauge 'availability'")
        if "renewal" in outline.events:
            self.passages.setdefault("mean_time_to_renewal", Passage(False, ("renewal",), None))
        self.rates = {f"{event}_rate": event for event in outline.events}
        # A model that has a measure of one of these names keeps its own.
        own = {*outline.gauges, *self.passages, *self.survivals, *outline.derived}
        self.counts_down = "availability" in outline.gauges and own.isdisjoint({DOWN, f"{DOWN}_total"})
        self.failures = {"unreliability": "reliability"} if "reliability" in self.survivals else {}
        self.failures = {name: survival for name, survival in self.failures.items() if name not in own}
        gauges = list(outline.gauges)
        if self.counts_down:
            gauges.insert(gauges.index("availability") + 1, DOWN)
        self.means = (*gauges, *self.rates, "profit_rate")
        self.totals = {f"{gauge}_total": gauge for gauge in gauges}
        self.counts = {f"{event}_count": rate for rate, event in self.rates.items()}
        self.moments, break_even = (Moments(()), ()) if outline.occasions else (Moments(outline.events), (BREAK_EVEN,))

        simple = [*self.means, *outline.mean_times]
        known = {*simple, *self.passages, *break_even, *(f"{p}:{mean}" for p in self.passages for mean in self.means)}
        for name, derived in outline.derived.items():
            needed = [argument for argument in derived.arguments if isinstance(argument, str)]
            if missing := [argument for argument in needed if argument not in known]:
                raise ConfigError(f"measure '{name}': '{missing[0]}' is unknown{suggestion(missing[0], known)}")
            known.add(name)
            if set(needed) <= set(simple):
                simple.append(name)
        self.default = _reported(*simple)
        self.stationary = _reported(*self.means, *self.passages, *outline.mean_times, *outline.derived)
        self.transient = _reported(
            *gauges,
            *self.totals,
            *self.rates,
            *self.counts,
            "profit",
            *["profit_average"] * outline.discrete,
            *self.survivals,
            *self.failures,
            *["hazard"] * ("reliability" in self.survivals),
        )
        for names in (self.stationary, self.transient):
            if len(set(names)) < len(names):
                raise ConfigError(
                    f"measure '{next(n for n in names if names.count(n) > 1)}': the model defines it twice"
                )
        self._stationary = {*self.stationary, *break_even}
        self._transient = {*self.transient, "profit_rate"}
        self._add_present_value(discount)
        self._add_first_failure(outline, gauges)
        if unlisted := {f"{gauge}{suffix}" for gauge in outline.unlisted for suffix in ("", "_total")}:
            self.default, self.stationary, self.transient = (
                tuple(name for name in names if name not in unlisted)
                for names in (self.default, self.stationary, self.transient)
            )
        self._outline, self._composition = outline, composition
        self._first_failure: tuple[str, ...] = ()  # the measures that need a joint chain only up to its first failure
        self._of_occasions: tuple[str, ...] = ()  # those of outages that a calendar can cause, which need all of it
        self.left_out: tuple[str, ...] = ()  # of `default`, `stationary` and `transient`, since that chain is large
        if composition:
            self._add_joint(composition)

    def __repr__(self) -> str:
        return self._display().text()

    def _repr_html_(self) -> str:
        return self._display().html()

    def _display(self) -> Display:
        named = sorted({*self._stationary, *self._transient}.difference(self.stationary, self.transient))
        families = ["variance.<event>", "covariance.<event>.<event>"] * bool(self.moments)
        families += ["statistics such as mean.<measure>"] * (self._uncertain is not None)
        title = f"Measures: {len(self.stationary):,} stationary and {len(self.transient):,} transient by default"
        return Display(
            title,
            {
                "stationary": by_family(self.stationary),
                "transient": by_family(self.transient),
                "by name": families + by_family(named),
            },
        )

    def _add_joint(self, composition: Composition) -> None:
        self._first_failure = FIRST_FAILURE, *(() if composition.system.series else SURVIVAL)
        outages = [f"{event}_{kind}" for event in composition.joint_events for kind in ("rate", "count")]
        for name, derived in self._outline.derived.items():
            outages += [name] * any(one in outages for one in derived.arguments if isinstance(one, str))
        self._of_occasions = tuple(outages)
        for names, until_failure in (self._first_failure, True), (self._of_occasions, False):
            if names and composition.joint.states(until_failure=until_failure) > UNASKED_STATES:
                self.left_out += tuple(name for name in names if name not in self._outline.unlisted)
        self.default, self.stationary, self.transient = (
            tuple(name for name in names if name not in self.left_out)
            for names in (self.default, self.stationary, self.transient)
        )

    def _add_present_value(self, discount: Discount) -> None:
        self._discount = discount
        self.discounts = discount in (Discount.GIVEN, Discount.STUDIED) and not self._is_taken(PRESENT_VALUE)
        if self.discounts:
            self._stationary.add(PRESENT_VALUE)
            self._transient.add(PRESENT_VALUE)
            if discount is Discount.GIVEN:
                self.stationary, self.transient = (*self.stationary, PRESENT_VALUE), (*self.transient, PRESENT_VALUE)

    def _add_first_failure(self, outline: Outline, gauges: Iterable[str]) -> None:
        """`until_failure` and `at_failure` give, for each such measure, the gauge or rate that it is of."""
        of = [name for name in _reported(*gauges) if name not in outline.unlisted]
        totals = {name + UNTIL_FAILURE: name for name in of} | {f"profit{UNTIL_FAILURE}": "profit_rate"}
        self.until_failure, self.at_failure = (
            {name: source for name, source in named.items() if "availability" in of and not self._is_taken(name)}
            for named in (totals, {AT_FAILURE + name: name for name in of})
        )
        self._stationary.update(self.until_failure, self.at_failure)

    def _is_taken(self, name: str) -> bool:
        return name in self._stationary or name in self._transient

    def is_present_value(self, name: str) -> bool:
        """False for a model's own measure of that name."""
        return self.discounts and name == PRESENT_VALUE

    def needs_joint(self, name: str) -> bool:
        """Whether a measure of a composed system needs its joint chain."""
        whole = name in self.moments or name in self.at_failure or (name == BREAK_EVEN and name in self._stationary)
        return self._composition is not None and (whole or name in self._of_occasions or self.ends_at_failure(name))

    def ends_at_failure(self, name: str) -> bool:
        """Whether it needs that chain only up to its first failure."""
        return name in self._first_failure or (self._composition is not None and name in self.until_failure)

    def require(self, names: Iterable[str]) -> None:
        """Refuse the measures that need a joint chain beyond the limits."""
        needs = {self.ends_at_failure(name): name for name in map(self.plain, names) if self.needs_joint(name)}
        for until_failure, name in sorted(needs.items()):
            assert self._composition
            try:
                self._composition.joint.require(until_failure=until_failure)
            except LimitError as error:
                raise LimitError(f"{name} needs all groups in one chain: {error}") from None

    def why_left_out(self, names: Iterable[str]) -> str:
        """A note on these of `left_out`."""
        assert self._composition
        names = list(names)
        until_failure = all(map(self.ends_at_failure, names))
        try:
            self._composition.joint.require(until_failure=until_failure)
            states = self._composition.joint.states(until_failure=until_failure)
            reason = f"it has up to {states:,} states, so name a measure to have it solved"
        except LimitError as error:
            reason = str(error)
        cause = "first failure needs" if until_failure else "first failure and outages by the calendar need"
        return f"left out {', '.join(names)}, since {cause} all groups in one chain: {reason}"

    @cached_property
    def complements(self) -> dict[str, str]:
        """For a probability that may be near 1, the measure that makes it up to 1 and keeps its digits."""
        found = {survival: name for name, survival in self.failures.items()}
        if self.counts_down:
            up = self._gauge_values("availability")
            if up is not None and (up == 1).all():
                found["availability"] = DOWN
        return Complements(found, self.statistic)

    @cached_property
    def mirrors(self) -> dict[str, str]:
        """For a measure, another that varies exactly against it."""
        pairs = [
            *self.complements.items(),
            *[("availability_total", f"{DOWN}_total")] * ("availability" in self.complements),
        ]
        return dict(pairs) | {second: first for first, second in pairs}

    def statistic(self, name: str) -> Statistic | None:
        """What a name asks of the uncertain inputs, if anything. A model's own measure of that name comes first."""
        if self._uncertain is None or not isinstance(name, str) or self._is_plain(name):
            return None
        return parse_statistic(name, self._is_plain, self._uncertain)

    def plain(self, name: str) -> str:
        """The measure that a statistic is of; any other name as it is."""
        return (statistic.measure or name) if (statistic := self.statistic(name)) else name

    def _is_plain(self, name: str) -> bool:
        return self._is_stationary(name) or self._is_transient(name)

    def _is_stationary(self, name: str) -> bool:
        return name in self._stationary

    def _is_transient(self, name: str) -> bool:
        return name in self._transient or name in self.moments

    def is_simulated(self, name: str) -> bool:
        """Whether a measure, or the one that a statistic is of, comes from simulation."""
        return False

    def bounds(self, name: str) -> tuple[float, float]:
        """The least and the most that a measure can be, as far as its kind says."""
        if name in self.survivals or name in self.failures or (name == DOWN and self.counts_down):
            return 0.0, 1.0
        if (values := self._gauge_values(self.at_failure.get(name, name))) is not None:
            return float(values.min(initial=0.0)), float(values.max(initial=0.0))
        signless = name in self.rates or name in self.counts or name in self.passages
        return 0.0 if signless else -math.inf, math.inf

    def has_stationary(self, name: str) -> bool:
        return self._is_stationary(self.plain(name)) or self.statistic(name) == Statistic(FAILED_DRAWS)

    def has_transient(self, name: str) -> bool:
        return self._is_transient(self.plain(name))

    def suggestion(self, name: str) -> str:
        """The end of a message about a name that was not found where it was looked for."""
        if self._outline.occasions and (name == BREAK_EVEN or name in Moments(self._outline.events)):
            return "; a model with a calendar does not have it"
        if name == PRESENT_VALUE and self._discount is Discount.MISSING and not self._is_taken(name):
            return f"; {NEEDS_DISCOUNT}"
        if self.has_stationary(name) != self.has_transient(name):
            return f"; it is a {'stationary' if self.has_stationary(name) else 'transient'} measure"
        known = sorted({*self._stationary, *self._transient, *islice(self.moments, _MOST_SUGGESTED)})
        parts = split_statistic(name)
        if self._uncertain is None and (parts or name == FAILED_DRAWS):
            return "; statistics need an [uncertain] section in the config"
        if not parts or self._uncertain is None:
            return suggestion(name, known)
        prefix, rest = parts
        if "sobol" in prefix:
            return f"; write {prefix}<measure>.<input>, where the uncertain inputs are {', '.join(self._uncertain)}"
        if self._is_plain(rest):
            return "; a percentile must lie above 0 and below 100"
        return suggestion(rest, known).replace(" '", f" '{prefix}")


def _reported(*names: str) -> tuple[str, ...]:
    return tuple(name for name in names if not name.startswith("_"))

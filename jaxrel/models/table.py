"""A chain given as a table of transitions between named states."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, WrapValidator

from jaxrel.chain import Chain
from jaxrel.chain.legend import Legend, texts
from jaxrel.config import Flag, ModelConfig, Rate, Real, Section, model
from jaxrel.config.document.inputs import names_in
from jaxrel.config.document.variables import at
from jaxrel.config.facts import facts_of
from jaxrel.config.fields.section import Many
from jaxrel.config.fields.values import Scope, read_file, read_number
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.symbolic import Number, Sparse, Symbol, require_nonnegative
from jaxrel.core.symbolic.algebra import TYPING_SLACK
from jaxrel.core.symbolic.tape import operand
from jaxrel.core.symbolic.vectors import SymbolVector
from jaxrel.formats.transitions import read_transitions

LISTED_STATES = 50  # with more, `state.<name>` is computed only when it is named
_SHORT_WORDS = ("up", "ok", "on")


def _name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | int) or not str(value).strip():
        raise ConfigError(f"must be a name, not {shorten(value)}")
    return str(value).strip()


Name = Annotated[str, BeforeValidator(_name)]
Names = Annotated[list[Name], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]


class Transition(Section):
    source: Name = Field(alias="from")
    to: Name
    rate: Rate
    event: Name | None = None


@dataclass(frozen=True)
class Rows:
    """The transitions by column, with the variables that a file's cells mention."""

    sources: Sequence[str]
    targets: Sequence[str]
    rates: Sequence[Number]
    events: Sequence[str]
    variables: frozenset[str] = frozenset()


def _listed_or_filed(value: Any, listed: Callable[[Any], Any], info: ValidationInfo) -> Any:
    if not isinstance(value, str):
        return listed(value)
    scope = info.context or Scope()
    file = read_file(value, scope)
    rows = read_transitions(file)
    formulas: dict[str, Number] = {}
    rates = []
    for line, cell in zip(rows.lines, rows.rates, strict=True):
        if type(cell) is float and 0 <= cell < np.inf:
            rate: Number = cell
        elif isinstance(cell, str) and cell in formulas:
            rate = formulas[cell]
        else:
            place = f"{file.path}, line {line}, rate"
            with at(place):
                rate = read_number(cell, scope)
            require_nonnegative(rate, place)
            if isinstance(cell, str):
                formulas[cell] = rate
        rates.append(rate)
    variables = frozenset(name for text in formulas for name in names_in(text))
    return Rows(rows.sources, rows.targets, rates, rows.events, variables)


class TableConfig(ModelConfig):
    transitions: Annotated[list[Transition], WrapValidator(_listed_or_filed), Many(Transition, or_file=True)]
    in_steps: Flag = Field(False, alias="discrete")
    start: Name | None = None
    up: Names | None = None
    down: Names | None = None
    reward: dict[str, Real] = Field(default_factory=dict)
    cost: dict[str, Real] = Field(default_factory=dict)

    @property
    def discrete_time(self) -> bool:
        return self.in_steps

    def check(self, place: str) -> None:
        given: Any = self.transitions
        if not given:
            raise ConfigError("transitions: the list is empty")
        if not isinstance(given, Rows):
            given = Rows(*zip(*((row.source, row.to, row.rate, row.event or "") for row in given), strict=True))
        self._rows: Rows = given
        facts_of(self).variables_in_text = {"transitions": given.variables}
        self._states = _numbered(state for pair in zip(given.sources, given.targets, strict=True) for state in pair)
        self._events = _numbered(filter(None, given.events))
        limits.require_states(len(self._states), "transitions")
        if len(self._events) > limits.MAX_TABLE_EVENTS:
            raise LimitError(
                f"transitions: there are {len(self._events):,} events, and the limit is {limits.MAX_TABLE_EVENTS:,}"
            )
        # To begin in the first row's state by default is no way in: that cell may be the slip.
        _refuse_slips(self._states, set(given.sources) & {*given.targets, self.start})
        for first, second, *_ in _spelt_twice(self._events):
            raise ConfigError(
                f"transitions: {shorten(first)} and {shorten(second)} look like one event; "
                "spell them alike, or name them further apart"
            )
        if self.up is not None and self.down is not None:
            raise ConfigError("down: give either up or down, not both")
        named = {"start": [self.start] if self.start else [], "up": self.up, "down": self.down, "reward": self.reward}
        for key, names in named.items():
            _require_known(key, names or (), self._states, "state")
        _require_known("cost", self.cost, self._events, "event")
        size = len(self._states)
        sources, targets = (
            np.array([self._states[name] for name in names]) for names in (given.sources, given.targets)
        )
        self._moves = _vector(given.rates).placed((size, size), sources, targets)
        if self.in_steps:
            self._check_chances()

    def _check_chances(self) -> None:
        sums, names = self._moves.row_sums(), list(self._states)
        terms: dict[int, list[tuple[float, int]]] = {}
        for row, *term in zip(sums.rows.tolist(), sums.coefficients.tolist(), sums.nodes.tolist(), strict=True):
            terms.setdefault(row, []).append((term[0], term[1]))
        for summed, row in {tuple(summed): row for row, summed in reversed(terms.items())}.items():
            total = sums.tape.total(summed) if sums.tape else summed[0][0]
            cause = f"the chances from {shorten(names[row])} sum past 1"
            require_nonnegative(1 + TYPING_SLACK - total, "transitions", cause)


def _numbered(names: Iterable[str]) -> dict[str, int]:
    return {name: number for number, name in enumerate(dict.fromkeys(names))}


def _spelt_twice(names: Iterable[str]) -> Iterator[list[str]]:
    """The sets of names that differ only in letter case, spaces or a final stop."""
    spellings = defaultdict(list)
    for name in names:
        spellings["".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")].append(name)
    for plain, alike in spellings.items():
        # In short names, and in families such as ABC, ABc and abc, letter case is a notation.
        short = len(plain) <= 2 and plain not in _SHORT_WORDS
        family = len(alike) > 2 and any(
            name not in (name.lower(), name.upper(), name.title(), name.capitalize()) for name in alike
        )
        if len(alike) > 1 and not short and not family:
            yield alike


def _refuse_slips(states: Iterable[str], passed: set[str]) -> None:
    """Refuse a second spelling of a state, which shows in its having no way in or no way out."""
    for names in _spelt_twice(states):
        if not passed.issuperset(names):
            raise ConfigError(
                f"transitions: {shorten(names[0])} and {shorten(names[1])} look like one state, and one of them has "
                "no way in or out; spell them alike, or name them further apart"
            )


def _require_known(key: str, names: Iterable[str], known: Mapping[str, int], kind: str) -> None:
    for name in names:
        if name not in known:
            raise ConfigError(f"{key}: no transition has the {kind} {shorten(name)}{suggestion(name, known)}")


def _vector(numbers: Sequence[Number]) -> SymbolVector:
    coefficients, nodes = np.reshape([operand(number) for number in numbers], (-1, 2)).T
    tape = next((number.tape for number in numbers if isinstance(number, Symbol)), None)
    return SymbolVector(coefficients, nodes.astype(np.int32), tape)


@model("table", TableConfig)
def describe(config: TableConfig) -> Chain:
    """One macro-state, whose one phase is the state in the table."""
    states, events, size = config._states, config._events, len(config._states)

    def marked(names: Iterable[str]) -> np.ndarray:
        return np.isin(np.arange(size), [states[name] for name in names]).astype(float)

    start = marked([config.start or next(iter(states))])
    chain: Chain[str] = Chain(lambda _: {"state": start}, discrete=config.in_steps, events=events, verified=True)
    chain.legend = Legend.of_states(lambda: {"state": texts(list(states))})
    chain.start("table")
    carried = np.array([events.get(event, -1) for event in config._rows.events])
    for event, number in {"": -1, **events}.items():
        moves = config._moves.take(carried == number).merged()
        chain.move("table", "table", state=moves, events=[event] if event else [])
    if config.up is not None:
        chain.gauge("availability", "table", state=marked(config.up))
    if config.down is not None:
        chain.gauge("availability", "table", state=1 - marked(config.down))
    for name, number in states.items():
        chain.gauge(f"state.{name}", "table", state=Sparse.constant((size, 1), [number], [0]))
    if size > LISTED_STATES:
        chain.unlisted.update(f"state.{name}" for name in states)
    if config.reward:
        rewarded = np.array([states[name] for name in config.reward])
        chain.reward("table", state=_vector(list(config.reward.values())).placed((size, 1), rewarded, 0).merged())
    for event, amount in config.cost.items():
        chain.cost(event, amount)
    return chain

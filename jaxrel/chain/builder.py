"""Describe a Markov chain by macro-states and the Kronecker products that move between them."""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from typing import Any, Final, Generic, NamedTuple, TypeVar

import numpy as np

from jaxrel.chain.factors import FRESH, KroneckerFactors
from jaxrel.chain.legend import Legend
from jaxrel.chain.outline import Outline
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError, reworded, suggestion
from jaxrel.core.symbolic import Array, Number, Sparse, as_array, require_positive
from jaxrel.core.symbolic.algebra import TYPING_SLACK
from jaxrel.core.symbolic.tape import operand

__all__ = ["FRESH", "Chain"]

Macro = TypeVar("Macro", bound=Hashable)
Events = tuple[tuple[str, float], ...]

REWARD: Final = "_reward"  # the gauge of money earned per time; a leading underscore keeps a name unreported


class Block(NamedTuple):
    """A macro-state: where its states begin, how many they are, and the entry law of each of its phases."""

    offset: int
    size: int
    phases: Mapping[str, Array]


class Term(NamedTuple):
    """A Kronecker product, placed with its first row at state `source` and its first column at `target`."""

    source: int
    target: int
    factors: tuple[Sparse, ...]
    events: Events = ()


class Occasion(NamedTuple):
    """What happens at fixed intervals. See `Chain.every`."""

    interval: Number
    events: Events
    jumps: list[Term]
    first: float = 1.0  # the time of the first one, in intervals


class Chain(Outline, Generic[Macro]):
    """A chain under construction.

    A *macro-state* is any hashable value. `phases(macro)` names the phases that it holds, each with the
    distribution it is drawn from on entry. The states of a macro-state are all combinations of its phases.

    >>> chain = Chain(lambda macro: {}, events=["failure"])
    >>> chain.start("up")
    >>> for here in chain.explore():
    ...     if here == "up":
    ...         chain.gauge("availability", here)
    ...         chain.move(here, "down", 0.1, events=["failure"])
    ...     else:
    ...         chain.move(here, "up", 2.0)
    >>> chain.size
    2

    In discrete time a move's value is a probability, and whatever a state's moves leave over is a step that changes
    nothing.

    Args:
        phases: Gives a macro-state's phases by name, each with its entry law.
        discrete: Whether time goes in steps.
        events: The names of the events that moves may carry.
        gauges: Names of gauges to report even if no macro-state adds to them.
        verified: Whether the config's own checks already keep every row's sum within 1.
    """

    def __init__(
        self,
        phases: Callable[[Macro], Mapping[str, Any]],
        *,
        discrete: bool = False,
        events: Iterable[str] = (),
        gauges: Iterable[str] = (),
        verified: bool = False,
    ) -> None:
        super().__init__(discrete, events, gauges)
        self.verified, self.size = verified, 0
        self.blocks: dict[Macro, Block] = {}
        self.moves: list[Term] = []
        self.starts: list[Term] = []
        self.gauges: dict[str, list[Term]]
        self.occasions: dict[str, Occasion]
        self.event_costs: dict[str, Number] = {}
        self.legend = Legend()  # the words of `System.state_table`
        self._phases = phases
        self._found: list[Macro] = []
        self._named: set[Macro] = set()  # the targets of moves that are 0
        self._factors = KroneckerFactors()

    def explore(self) -> Iterator[Macro]:
        """Yield each macro-state that the start, or a move described so far, can lead to."""
        # The list grows as the caller describes moves.
        yield from self._found

    def start(self, macro: Macro, weight: Number = 1.0, /, **phases: Any) -> None:
        """Begin in `macro` with probability `weight`. A phase not given here is drawn from its entry law.

        Args:
            macro: A macro-state in which the chain may begin.
            weight: The probability that it does.
            **phases: The distribution at time 0 of each phase named.
        """
        block = self._enter(macro, self._held(macro))
        laws = {**block.phases, **{name: as_array(law) for name, law in phases.items()}}
        self.starts.append(self._column(macro, weight, laws))

    def move(
        self,
        source: Macro,
        target: Macro,
        rate: Number = 1.0,
        /,
        *,
        events: Iterable[str] | Mapping[str, float] = (),
        **phases: Any,
    ) -> None:
        """Add a move from one macro-state to another, and say what it does to each time that is under way.

        | For a time `job` | Effect |
        | --- | --- |
        | no `job=` | It keeps its phase. It starts if only `target` has it, and is abandoned if only `source` does. |
        | a matrix, dense or `Sparse` | It changes phase at these rates, and is abandoned if `target` lacks it. |
        | a vector | It ends at the rate given for its phase. If `target` has it too, the next one starts. |
        | `FRESH` | It starts again, whatever its phase was. |

        The rate between two states is `rate` times the entry for each time, which makes a Kronecker product.

        `events` are those that the move carries: names, or a count by name. A move that leaves the state as it was
        matters only for its events, so the diagonal of a sub-generator does no harm.

        Args:
            source: A macro-state that `explore` has yielded.
            target: Any macro-state. A new one is added to those to explore.
            rate: A rate or, in discrete time, a probability.
            events: The events carried, from among the chain's.
            **phases: The factor of each phase named.
        """
        self._add(self.moves, source, target, rate, events, phases)

    def every(
        self,
        name: str,
        interval: Number,
        first: Number | None = None,
        *,
        events: Iterable[str] | Mapping[str, float] = (),
    ) -> None:
        """Put an occasion on the calendar at each multiple of `interval`, such as a test. `jump` says what it does.

        Occasions that fall together take place in the order in which they were named, and a measure at that very time
        is the one just after. The intervals of a chain must be in fixed ratios.

        Args:
            name: The occasion.
            interval: The time between two of them. It may be a continuous input.
            first: The time of the first, to stagger them: above 0, at most `interval`, and in a fixed ratio to it.
            events: Those that it carries in every state, so that it can have a cost.

        Examples:
            >>> chain = Chain(lambda macro: {}, events=["test"])
            >>> chain.every("proof_test", 8760, events=["test"])
            >>> chain.start("sound")
            >>> chain.move("sound", "failed", 1e-6)
            >>> chain.jump("proof_test", "failed", "sound")
        """
        if self.discrete:
            raise ConfigError(
                f"occasion '{name}': a calendar needs continuous time; count the steps in a phase instead"
            )
        if name in self.occasions:
            raise ConfigError(f"occasion '{name}': the model names it twice")
        require_positive(interval, f"occasion '{name}'", "its interval must be positive")
        (length, node), (delay, first_node) = operand(interval), operand(interval if first is None else first)
        if delay and first_node != node:
            raise ConfigError(
                f"occasion '{name}': the ratio of its first time to its interval is structural, so one cannot vary "
                'alone; write them as multiples of one variable, as in "interval / 2"'
            )
        if not 0 < delay / length <= 1 + TYPING_SLACK:
            raise ConfigError(f"occasion '{name}': its first time must be above 0 and at most its interval")
        self.occasions[name] = Occasion(interval, self._carried(events), [], min(delay / length, 1.0))

    def jump(
        self,
        occasion: str,
        source: Macro,
        target: Macro,
        chance: Number = 1.0,
        /,
        *,
        events: Iterable[str] | Mapping[str, float] = (),
        **phases: Any,
    ) -> None:
        """On this occasion, move at once with probability `chance` times the factors. What is left over stays put.

        Args:
            occasion: One that `every` has named.
            source, target, events, **phases: As for `move`.
            chance: A probability.
        """
        if occasion not in self.occasions:
            raise ConfigError(f"occasion '{occasion}' is not on the calendar{suggestion(occasion, self.occasions)}")
        self._add(self.occasions[occasion].jumps, source, target, chance, events, phases)

    def _add(
        self,
        terms: list[Term],
        source: Macro,
        target: Macro,
        rate: Number,
        events: Iterable[str] | Mapping[str, float],
        phases: Mapping[str, Any],
    ) -> None:
        here = self._block(source)
        there = self.blocks[target].phases if target in self.blocks else self._held(target)
        try:
            factors = self._factors.of_move(here.phases, there, rate, phases)
        except ValueError as error:
            raise reworded(error, f"move from {source!r} to {target!r}: {error}") from None
        if all(map(len, factors)):
            carried = self._carried(events)
            terms.append(Term(here.offset, self._enter(target, there).offset, factors, carried))
            if len(terms) > limits.MAX_MOVES:
                raise LimitError(f"the model has more than {limits.MAX_MOVES:,} moves, which is the limit")
        elif target not in self.blocks:
            self._named.add(target)

    def gauge(self, name: str, macro: Macro, value: Number = 1.0, /, **phases: Any) -> None:
        """Add to the gauge, in `macro`, `value` times the product of one entry of each vector in `phases`.

        The gauge `availability` defines the up states, and with them `reliability` and `mean_time_to_failure`.

        Args:
            name: The gauge, which is reported as a measure of this name.
            macro: A macro-state that `explore` has yielded.
            value: The amount to add.
            **phases: For each phase named, a vector or a `Sparse` column with a weight for each of its values.
        """
        self.gauges.setdefault(name, []).append(self._column(macro, value, phases))

    def reward(self, macro: Macro, value: Number = 1.0, /, **phases: Any) -> None:
        """Add to the money earned per time in `macro`, as `gauge` does.

        Args:
            macro: A macro-state that `explore` has yielded.
            value: Money per time; a running cost is negative.
            **phases: For each phase named, a vector with a weight for each of its values.
        """
        self.gauge(REWARD, macro, value, **phases)

    def cost(self, event: str, amount: Number) -> None:
        """Pay `amount` for each `event`. What is paid at time 0 goes in `initial_cost`.

        Args:
            event: One of the chain's events.
            amount: Money, added to what the event costs already.
        """
        self.event_costs[event] = self.event_costs.get(self._event(event), 0.0) + amount

    def _carried(self, events: Iterable[str] | Mapping[str, float]) -> Events:
        counts = events.items() if isinstance(events, Mapping) else ((name, 1) for name in events)
        return tuple((self._event(name), count) for name, count in counts if count)

    def _block(self, macro: Macro) -> Block:
        if macro not in self.blocks:
            if macro in self._named:  # a description that lists its states must hold when a rate is 0, too
                return self._enter(macro, self._held(macro))
            raise ConfigError(f"macro-state {macro!r} has not been reached by the start or by a move; use `explore`")
        return self.blocks[macro]

    def _held(self, macro: Macro) -> dict[str, Array]:
        return self._factors.ordered(self._phases(macro))

    def _enter(self, macro: Macro, phases: Mapping[str, Array]) -> Block:
        if macro not in self.blocks:
            self.blocks[macro] = Block(self.size, math.prod(map(len, phases.values())), phases)
            self._found.append(macro)
            self.size += self.blocks[macro].size
            if self.size > limits.MAX_STATES or len(self.blocks) > limits.MAX_MACRO_STATES:
                raise LimitError(
                    f"the model has at least {self.size:,} states in {len(self.blocks):,} macro-states; "
                    f"the limits are {limits.MAX_STATES:,} and {limits.MAX_MACRO_STATES:,}"
                )
        return self.blocks[macro]

    def _column(self, macro: Macro, value: Number, vectors: Mapping[str, Any]) -> Term:
        block = self._block(macro)
        try:
            if any(not isinstance(vector, Sparse) and np.ndim(vector) != 1 for vector in vectors.values()):
                raise ValueError("a phase takes a vector here")
            return Term(block.offset, 0, self._factors.of_move(block.phases, {}, value, vectors))
        except ValueError as error:
            raise reworded(error, f"macro-state {macro!r}: {error}") from None

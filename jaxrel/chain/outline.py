"""The measures that a model declares, apart from its states. Every way to evaluate a model starts from these."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.symbolic import Number


class Passage(NamedTuple):
    """A run of the chain that ends at a failure or at an event. See `Chain.until`."""

    failure: bool
    events: tuple[str, ...]
    after: str | None


class Derived(NamedTuple):
    formula: Callable[..., Any]
    arguments: tuple[str | Number, ...]


class Outline:
    """The names of a model's gauges, events and occasions, and the measures that it defines from them.

    A `Chain` is an outline with states, and keeps the terms of each gauge and occasion under its name.
    """

    def __init__(self, discrete: bool = False, events: Iterable[str] = (), gauges: Iterable[str] = ()) -> None:
        self.discrete, self.events = discrete, tuple(events)
        self.gauges: dict[str, list[Any]] = {name: [] for name in gauges}
        self.unlisted: set[str] = set()  # gauges that are reported only when they are named
        self.occasions: dict[str, Any] = {}
        self.initial_cost: Number = 0.0
        self.discount: Number | None = None  # the config's, which a description need not set
        self.mean_times: dict[str, Number] = {}
        self.passages: dict[str, Passage] = {}
        self.survivals: dict[str, str] = {}
        self.derived: dict[str, Derived] = {}

    def mean_time(self, name: str, value: Number) -> None:
        """Report `value` as the measure `mean_time.<name>`.

        Args:
            name: What takes this time, such as a section of the config.
            value: The mean time.
        """
        self.mean_times[f"mean_time.{name}"] = value

    def until(
        self,
        name: str,
        *,
        failure: bool = False,
        events: Iterable[str] = (),
        after: str | None = None,
        survival: str | None = None,
    ) -> None:
        """Report as `name` the mean time until the system is down (if `failure`) or one of `events` happens.

        The run begins at the start or, in the long run, just `after` an event. `survival` names the transient measure
        of its lasting beyond t. For `derive`, `<name>:<gauge>` and `<name>:<event>_rate` add these up over the run.

        Args:
            name: The stationary measure.
            failure: Whether the run ends when the system is down.
            events: The events that end the run.
            after: The event that begins the run, or None for the start.
            survival: The transient measure, or None for none.
        """
        self.passages[name] = Passage(failure, tuple(map(self._event, events)), after and self._event(after))
        if survival:
            self.survivals[survival] = name

    def derive(self, name: str, formula: Callable[..., Any], *arguments: str | Number) -> None:
        """Report the stationary measure `formula(*arguments)`. A string stands for the measure of that name.

        Args:
            name: The new measure.
            formula: A function of JAX scalars, one for each argument.
            *arguments: Numbers, and names of stationary measures.
        """
        self.derived[name] = Derived(formula, arguments)

    def _event(self, name: str) -> str:
        if name not in self.events:
            raise ConfigError(f"event '{name}' is not among the chain's events{suggestion(name, self.events)}")
        return name

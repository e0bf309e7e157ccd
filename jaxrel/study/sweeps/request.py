"""What a sweep, or `jaxrel eval`, asks of one structure."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import ERROR, Measure
from jaxrel.core.expressions.statistic import FAILED_DRAWS
from jaxrel.evaluate.catalogue import Catalogue


class Request(NamedTuple):
    """The measures to compute, and those to differentiate, under the names that the user gave them."""

    stationary: tuple[str, ...]
    transient: tuple[str, ...]
    times: tuple[float, ...]
    gradients: Mapping[str, Measure]
    drawn: bool = False  # whether any is a statistic, so that a sweep counts the draws that fail

    @property
    def measures(self) -> list[Measure]:
        return [
            *map(Measure, self.stationary),
            *(Measure(name, time) for name in self.transient for time in self.times),
        ]

    def only(self, chosen: Callable[[str], bool]) -> "Request":
        stationary, transient = tuple(filter(chosen, self.stationary)), tuple(filter(chosen, self.transient))
        gradients = {text: target for text, target in self.gradients.items() if chosen(target.name)}
        return Request(stationary, transient, self.times if transient else (), gradients, self.drawn)

    def split(self, catalogue: Catalogue) -> tuple["Request", "Request"]:
        """The exact measures with all statistics, and the measures that one simulation gives."""

        def in_one_run(name: str) -> bool:
            return catalogue.is_simulated(name) and not catalogue.statistic(name)

        for text, (name, _) in self.gradients.items():
            if catalogue.is_simulated(name) and (catalogue.statistic(name) or name.startswith(ERROR)):
                raise ConfigError(f"{text}: its simulated derivative would have no interval; name a plain measure")
        return self.only(lambda name: not in_one_run(name)), self.only(in_one_run)


def has_interval(catalogue: Catalogue, name: str) -> bool:
    """Whether this is a simulated measure or a statistic of one, and not itself an error."""
    if (statistic := catalogue.statistic(name)) and (statistic.error or statistic.kind == FAILED_DRAWS):
        return False
    return catalogue.is_simulated(name) and not catalogue.plain(name).startswith(ERROR)

"""A measure, perhaps at a time, as users write it: `availability` or `profit@1000`."""

import math
import re
from typing import NamedTuple

from jaxrel.core.errors import ConfigError

ERROR = "error."  # before the name of a simulated measure: half of its 95% interval
_SPREAD = re.compile(r"(?:q(?!00)(\d\d)|missed)\.(.+)")


class Measure(NamedTuple):
    """A measure by its name, and the time if one is given."""

    name: str
    time: float | None = None

    def __str__(self) -> str:
        return self.name if self.time is None else f"{self.name}@{repr(float(self.time)).removesuffix('.0')}"

    def checked(self, discrete: bool, place: str) -> "Measure":
        """This measure, or `ConfigError` if a model cannot have its time."""
        if self.time is None:
            return self
        if not 0 <= self.time < math.inf:
            raise ConfigError(f"{place}: the time must be a finite number, at least 0")
        if discrete and not float(self.time).is_integer():
            raise ConfigError(f"{place}: the time must be a whole number of steps in discrete time")
        return self


def parse_spread(name: str) -> tuple[str, float | None] | None:
    """Read `qNN.<gauge>` as the gauge and a share, and `missed.<gauge>` as the gauge and None.

    >>> parse_spread("q05.availability"), parse_spread("missed.output"), parse_spread("availability")
    (('availability', 0.05), ('output', None), None)
    """
    found = _SPREAD.fullmatch(name)
    return found and (found[2], int(found[1]) / 100 if found[1] else None)


def parse_measure(text: str) -> Measure:
    """Read `measure` or `measure@time`. A time that is no number becomes NaN, which `Measure.checked` refuses.

    >>> parse_measure("profit @ 1e3")
    Measure(name='profit', time=1000.0)
    """
    name, at, time = text.partition("@")
    try:
        return Measure(name.strip(), float(time) if at else None)
    except ValueError:
        return Measure(name.strip(), math.nan)

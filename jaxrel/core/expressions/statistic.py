"""The names of statistics over uncertain inputs, such as `p05.availability` and `sobol.profit_rate.life`."""

import re
from collections.abc import Callable, Collection
from decimal import Decimal
from typing import NamedTuple

FAILED_DRAWS = "failed_draws"  # the one statistic that is of no measure
SAMPLING_ERROR = "sampling_error."  # may stand before the name of a statistic
INDICES = ("sobol", "sobol_total")  # Sobol's sensitivity indices, whose names end in that of an input

_NAME = re.compile(r"(?:(?P<kind>mean|sd|sobol|sobol_total)|p(?P<level>[0-9]{1,2}(?:\.[0-9]{1,9})?))\.(?P<rest>.+)")


class Statistic(NamedTuple):
    """What a name asks for. With `error`, that is the sampling error of the statistic."""

    kind: str  # mean, sd, percentile, sobol, sobol_total or failed_draws
    measure: str = ""
    input: str = ""  # of a Sobol index
    percent: Decimal = Decimal(0)
    error: bool = False

    @property
    def tail(self) -> float:
        """The share of the draws that lie beyond a percentile, on its nearer side; a half for other statistics."""
        return float(min(self.percent, 100 - self.percent) / 100) if self.kind == "percentile" else 0.5

    def of_complement(self, complement: str) -> str | None:
        """The statistic of a measure's complement that makes this one up to 1, if there is one."""
        if self.error or self.kind not in ("mean", "percentile"):
            return None
        rest = 100 - self.percent
        return f"mean.{complement}" if self.kind == "mean" else f"p{'0' * (rest < 10)}{rest:f}.{complement}"


def parse_statistic(name: str, is_measure: Callable[[str], bool], inputs: Collection[str]) -> Statistic | None:
    """Read the name of a statistic of one of these measures, or return None. Measures and inputs may contain dots.

    >>> found = parse_statistic("sobol.label.up.wear.mean", {"label.up"}.__contains__, ["wear.mean"])
    >>> found.kind, found.measure, found.input
    ('sobol', 'label.up', 'wear.mean')
    """
    if name == FAILED_DRAWS:
        return Statistic(FAILED_DRAWS)
    if not (parts := _NAME.fullmatch(name.removeprefix(SAMPLING_ERROR))):
        return None
    kind, rest, error = parts["kind"], parts["rest"], name.startswith(SAMPLING_ERROR)
    if kind in INDICES:
        splits = ((rest.removesuffix(f".{one}"), one) for one in inputs if rest.endswith(f".{one}"))
        return next(
            (Statistic(kind, measure, one, error=error) for measure, one in splits if is_measure(measure)), None
        )
    if not is_measure(rest):
        return None
    if kind:
        return Statistic(kind, rest, error=error)
    return Statistic("percentile", rest, "", percent, error) if (percent := Decimal(parts["level"])) else None


def split_statistic(name: str) -> tuple[str, str] | None:
    """The prefix of what looks like a statistic, such as `p05.`, and the rest."""
    parts = _NAME.fullmatch(name.removeprefix(SAMPLING_ERROR))
    return (name.removesuffix(parts["rest"]), parts["rest"]) if parts else None

"""The columns of a result that are statistics over uncertain inputs, grouped by the measure that they describe."""

from collections.abc import Iterable
from typing import NamedTuple

from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.core.expressions.statistic import FAILED_DRAWS, Statistic, parse_statistic, split_statistic


class Spread(NamedTuple):
    """The columns that say where one measure lies. `percentiles` is in ascending order of level."""

    measure: str
    plain: str | None
    mean: str | None
    percentiles: dict[float, str]

    @property
    def centre(self) -> str:
        """The column that stands for the measure."""
        return self.mean or self.percentiles.get(50) or self.plain or next(iter(self.percentiles.values()))

    def bands(self, line: str) -> list[tuple[str, str]]:
        """Return pairs of columns, the widest first, to shade around `line`. A lone percentile is paired with it."""
        edges = list(self.percentiles.values())
        if len(edges) == 1:
            other = line if line != edges[0] else self.centre
            return [(edges[0], other)] if other != edges[0] else []
        return list(zip(edges[: len(edges) // 2], edges[::-1], strict=False))


def statistic_of(column: str, inputs: Iterable[str] = ()) -> Statistic | None:
    """Read a column's name. Without the uncertain `inputs`, a Sobol index may be split at the wrong dot."""
    name = parse_measure(column).name
    found = parse_statistic(name, bool, [*sorted(inputs, key=len, reverse=True), name.rpartition(".")[2]])
    return found if found and found.measure and not found.error else None


def measure_of(column: str) -> str:
    """Return what a mean, deviation or percentile is of: `profit@10` for `p05.profit@10`. Other names are kept."""
    statistic = statistic_of(column)
    if statistic is None or statistic.kind not in ("mean", "sd", "percentile"):
        return column
    return str(Measure(statistic.measure, parse_measure(column).time))


def is_location(column: str) -> bool:
    """Whether a column is a mean or a percentile, and so is better or worse just as its measure is."""
    return (statistic := statistic_of(column)) is not None and statistic.kind in ("mean", "percentile")


def describes_draws(column: str) -> bool:
    """Whether a column is a statistic of any kind, its sampling error, or the count of failed draws."""
    return column == FAILED_DRAWS or split_statistic(column) is not None


def mirrored(column: str, complement: str) -> str | None:
    """Return the column that makes this one up to 1, given the `complement` of its measure; None if there is none.

    >>> mirrored("p05.reliability@30", "unreliability@30")
    'p95.unreliability@30'
    """
    return statistic.of_complement(complement) if (statistic := statistic_of(column)) else complement


def spreads(columns: Iterable[str]) -> dict[str, Spread]:
    """Return the spread of each measure that has a mean or a percentile among these columns."""
    names = list(columns)
    found: dict[str, Spread] = {}
    for column in filter(is_location, names):
        statistic, measure = statistic_of(column), measure_of(column)
        assert statistic
        spread = found.setdefault(measure, Spread(measure, measure if measure in names else None, None, {}))
        if statistic.kind == "mean":
            found[measure] = spread._replace(mean=column)
        else:
            spread.percentiles[float(statistic.percent)] = column
    return {name: one._replace(percentiles=dict(sorted(one.percentiles.items()))) for name, one in found.items()}

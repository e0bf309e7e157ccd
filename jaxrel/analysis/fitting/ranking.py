"""`jaxrel.fit`."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from jaxrel.analysis.fitting.findings import Findings
from jaxrel.core.errors import ConfigError
from jaxrel.core.limits import MAX_LEVEL, MAX_TABLE_BYTES
from jaxrel.distributions.lives import FAMILIES, fit_family
from jaxrel.distributions.lives.fitted import LEVEL, require_family
from jaxrel.formats.lives import lives_from_columns, read_lives, reading_of
from jaxrel.formats.text import read_bytes

SHAPES = (0.05, 100)  # that may be given


@dataclass(frozen=True, repr=False)
class Fit(Findings):
    """The families fitted to some lives.

    Attributes:
        fits: each fitted time by its family, the lowest AIC first.
        best: the first of them, or None if no unit has failed.
        intervals: by family, then by quantity, at `level`.
        not_fitted: for each family that these lives do not determine, why not.
        warnings: reasons for doubt.
        lives: the rows that were read.
    """

    path: Path | None = None

    def __repr__(self) -> str:
        lines = [f"  {fitted!r}  AIC {fitted.aic:.2f}" for fitted in self.fits.values()]
        return "\n".join([f"{self.census}. {self.verdict}", *lines])

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained page with the tables and a probability plot of each family."""
        from jaxrel.analysis.fitting.page import write_page  # matplotlib is slow to import

        write_page(self, [self.path] if self.path else [], Path(path))


def fit(
    source: Any,
    family: str | None = None,
    *,
    level: float = LEVEL,
    columns: Mapping[str, str | Sequence[str]] | None = None,
    until: str | date | None = None,
    unit: str | None = None,
    shape: float | None = None,
) -> Fit:
    """Fit life distributions to field data by maximum likelihood, and rank them by AIC.

    Args:
        source: the path of a CSV or .xlsx file, a DataFrame, or a dict of columns. The columns are `time` and
            `failed`, `from` and `to`, or `installed` and `removed`, and if wanted `count` and `entry`.
        family: only this one of "exponential", "weibull", "gamma" and "lognormal".
        level: of the intervals.
        columns: the heading of any column, as in `{"time": "hours", "failed": "status:2", "ignore": ["weight"]}`.
        until: with dates, the last day of the records, up to which the units that were not removed have run.
        unit: of the ages, such as "hours"; with dates, "days" by default.
        shape: fit only the Weibull of this shape. With no failures, that still gives lower bounds.

    Returns:
        A `Fit`, with `best`, `fits`, `intervals`, `config_section()`, `to_dict()` and `report(path)`.

    Raises:
        ConfigError: for a bad table, or if there are failures but they determine no family asked for.

    Examples:
        >>> import jaxrel
        >>> found = jaxrel.fit({"time": [120, 340, 410, 500, 500], "failed": [1, 1, 1, 0, 0]})
        >>> found.best
        <exponential: mean = 623.3333>
        >>> round(found.fits["weibull"].parameters["shape"], 3)
        1.8...
    """
    if family is not None:
        family = str(family).strip().lower()
        require_family(family)
    if not (isinstance(level, numbers.Real) and 0.5 <= float(level) <= MAX_LEVEL):
        raise ConfigError(f"level: must be from 0.5 to {MAX_LEVEL}, such as 0.95, not {level!r}")
    if shape is not None:
        if isinstance(shape, bool) or not (isinstance(shape, numbers.Real) and SHAPES[0] <= float(shape) <= SHAPES[1]):
            raise ConfigError(f"shape: must be from {SHAPES[0]} to {SHAPES[1]}, not {shape!r}")
        if family not in (None, "weibull"):
            raise ConfigError(f"shape: only a Weibull's can be given, but the family is {family}")
        family, shape = "weibull", float(shape)
    reading = reading_of(columns, until, unit)
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is not None:
        lives = read_lives(read_bytes(path, MAX_TABLE_BYTES), str(path), reading)
    elif hasattr(source, "keys") and getattr(source, "ndim", 2) == 2:
        lives = lives_from_columns(source, reading=reading)
    else:
        raise ConfigError(
            f"the lives must be a path, a DataFrame or a dict such as {{'time': [...]}}, not {type(source).__name__}"
        )
    fits, not_fitted = [], {}
    for name in ([family] if family else FAMILIES) if lives.failures else ():
        try:
            fits.append(fit_family(lives, name, shape))
        except ConfigError as error:
            not_fitted[name] = str(error)
    if not_fitted and not fits:
        raise ConfigError(f"{lives.name}: {next(iter(not_fitted.values()))}")
    ranked = {fitted.family: fitted for fitted in sorted(fits, key=lambda fitted: fitted.aic)}
    return Fit(lives, ranked, not_fitted, float(level), path, shape=shape)

"""What fitting found, as numbers and as text."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from jaxrel.analysis.cells import counted, printable, readable
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.distributions.lives import FittedTime, Lives
from jaxrel.distributions.lives.fitted import describe_no_failures, lower_bounds
from jaxrel.distributions.targets import scaled_family

CLOSE_AIC = 2.0  # the usual rule: a family within this of the best is about as well supported


@dataclass(frozen=True, repr=False)
class Findings:
    lives: Lives
    fits: dict[str, FittedTime]
    not_fitted: dict[str, str]
    level: float
    shape: float | None = field(default=None, kw_only=True)  # of the Weibull, if it was given

    @property
    def best(self) -> FittedTime | None:
        return next(iter(self.fits.values()), None)

    @cached_property
    def intervals(self) -> dict[str, dict[str, tuple[float, float]]]:
        return {family: fitted.intervals(self.level) for family, fitted in self.fits.items()}

    @property
    def warnings(self) -> list[str]:
        warnings = [*self.lives.warnings, *(warning for fitted in self.fits.values() for warning in fitted.warnings)]
        if self.best and self.best.family != "exponential":
            try:
                scaled_family(self.best.family, self.best.parameters.get("shape") or self.best.parameters["cv"])
            except LimitError as error:
                warnings.append(f"a model cannot use this {self.best.family}: {error}")
        return warnings

    @property
    def census(self) -> str:
        lives = self.lives
        inspected = int(lives.count[lives.failed & (lives.lower < lives.upper)].sum())
        late = int(lives.count[lives.entry > 0].sum())
        text = f"{counted(lives.units, 'unit')}, {lives.failures:,} failed"
        text += f" ({inspected:,} between inspections)" if inspected else ""
        return text + f", {lives.units - lives.failures:,} survived" + (f"; {late:,} entered late" if late else "")

    @property
    def verdict(self) -> str:
        if self.best is None:
            return f"N{describe_no_failures(self.lives, self.level, self.shape)[1:]}."
        if self.shape is not None:
            return f"The shape {self.shape:g} was given, and the intervals take it as certain."
        if len(self.fits) == 1:
            return f"The {self.best.family} is the only family fitted."
        close = [family for family, fitted in self.fits.items() if fitted.aic < self.best.aic + CLOSE_AIC][1:]
        rivals = f" These lives support others about as well: {', '.join(close)}." if close else ""
        return f"The {self.best.family} fits best by AIC.{rivals}"

    def ranking_rows(self) -> list[list[str]]:
        least = min(fitted.aic for fitted in self.fits.values())
        return [["family", "log-likelihood", "AIC", "above best"]] + [
            [family, *(f"{value:.2f}" for value in (fitted.log_likelihood, fitted.aic, fitted.aic - least))]
            for family, fitted in self.fits.items()
        ]

    def estimate_rows(self, rounded: bool = False) -> list[list[str]]:
        """If `rounded`, an estimate has no more digits than the ends of its interval."""
        rows = [["family", "quantity", "estimate", "from", "to"]]
        for family, fitted in self.fits.items():
            for number, (name, value) in enumerate(fitted.estimates.items()):
                low, high = self.intervals[family][name]
                digits = 4 + max(0, -math.floor(math.log10(max(1 - low / high, 1e-9))) - 1)  # so that the ends differ
                ends = [readable(low, digits), readable(high, digits)]
                ends = ["given", ""] if name == "shape" and self.shape is not None else ends
                quantity = "B10" if name == "b10" else name
                if self.lives.unit and name not in ("shape", "cv"):
                    quantity += f" [{'per ' * (name == 'rate')}{printable(self.lives.unit)}]"
                rows.append(["" if number else family, quantity, readable(value, digits if rounded else 7), *ends])
        return rows

    @property
    def estimates_title(self) -> str:
        return f"Estimates, with {100 * self.level:g}% intervals (a tenth have failed by the age B10)"

    def config_section(self, section: str = "wear") -> str:
        """The best family as a section of a config, in TOML. `[wear]` also gets the one other key that it needs."""
        if self.best is None:
            raise ConfigError(f"{self.lives.name}: {describe_no_failures(self.lives, self.level, self.shape)}")
        values = "".join(f"{name} = {float(f'{value:.9g}')!r}\n" for name, value in self.best.parameters.items())
        if section == "wear":
            values += "repairable_share = 1  # not fitted: the part of the failures that can be repaired\n"
        return f'[{section}]\nfamily = "{self.best.family}"\n{values}'

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain data, which is what `jaxrel fit --json` prints."""
        bounds = {"mean_at_least": None if self.best else self.lives.least_mean(self.level)}
        if self.shape is not None:
            least = lower_bounds(self.lives, self.level, self.shape)
            bounds = {f"{name}_at_least": None if self.best else value for name, value in least.items()}
        return {
            "units": self.lives.units,
            "failures": self.lives.failures,
            "level": self.level,
            "best": self.best.family if self.best else None,
            "fits": [
                {
                    "family": family,
                    "parameters": dict(fitted.parameters),
                    "mean": fitted.estimates["mean"],
                    "b10": fitted.estimates["b10"],
                    "intervals": {name: list(ends) for name, ends in self.intervals[family].items()},
                    "log_likelihood": fitted.log_likelihood,
                    "aic": fitted.aic,
                }
                for family, fitted in self.fits.items()
            ],
            "not_fitted": dict(self.not_fitted),
            **bounds,
            "config": self.config_section() if self.best else None,
            "notes": list(self.lives.notes),
            "warnings": self.warnings,
        }

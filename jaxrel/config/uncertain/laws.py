"""The law of one uncertain input: its keys, their checks, and its quantiles."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrel.config.document.inputs import names_in
from jaxrel.config.document.variables import at
from jaxrel.config.fields.section import unknown_key
from jaxrel.config.fields.values import Scope, read_number
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.evaluation import parse_expression
from jaxrel.core.expressions.grammar import shorten

# For each family, its parameters. Of the keys in one tuple, exactly one is given.
FAMILIES: dict[str, tuple[tuple[str, ...], ...]] = {
    "lognormal": (("mean", "median"), ("cv", "error_factor")),
    "normal": (("mean",), ("cv",)),
    "gamma": (("mean",), ("cv",)),
    "beta": (("mean",), ("cv",)),
    "uniform": (("from",), ("to",)),
    "triangular": (("from",), ("to",), ("mode",)),
}
LAW_KEYS = ("family", "mean", "median", "cv", "error_factor", "from", "to", "mode", "log")

_Z95 = 1.6448536269514722  # an error factor is the 95th percentile over the median
_NO_SPREAD = 1e-12  # a smaller cv is 0 for the quantile functions of gamma and beta


@dataclass(frozen=True)
class Law:
    """`given` has the parameters as the config writes them, and `parameters` their values at its own variables."""

    family: str
    given: Mapping[str, Any]
    parameters: Mapping[str, float]
    log: bool = False

    def variables(self, rigid: bool = False) -> set[str]:
        """Those that the parameters name. If `rigid`, only where the quantiles cannot follow them from JAX."""
        keys = {"gamma": ("cv",), "beta": ("mean", "cv")}.get(self.family, ()) if rigid else self.given
        return {name for key in keys if isinstance(self.given[key], str) for name in names_in(self.given[key])}

    def quantiles(self, shares: np.ndarray, variables: Mapping[str, Any] | None = None, xp: Any = np) -> Any:
        """The values below which these `shares` of the law lie. At `variables` that allow no law, they are NaN."""
        numbers: dict[str, Any] = dict(self.parameters)
        if variables is not None:
            texts = {key: text for key, text in self.given.items() if isinstance(text, str)}
            numbers |= {key: parse_expression(text).evaluate(variables, xp) for key, text in texts.items()}
        with np.errstate(all="ignore"):
            values = self._in_range(shares, numbers, xp) if "from" in numbers else self._around(shares, numbers, xp)
        for holds, _ in self.conditions(numbers):
            values = values * xp.where(holds, 1.0, np.nan)
        return values

    def _in_range(self, shares: np.ndarray, numbers: Mapping[str, Any], xp: Any) -> Any:
        ends = {key: xp.log(value) if self.log else value for key, value in numbers.items()}
        width = ends["to"] - ends["from"]
        if self.family == "triangular":
            peak = (ends["mode"] - ends["from"]) / xp.where(width > 0, width, 1.0)
            rising = shares < peak
            root = xp.sqrt(xp.where(rising, shares * peak, (1 - shares) * (1 - peak)))
            shares = xp.where(rising, root, 1 - root)
        values = ends["from"] + shares * width
        return xp.exp(values) if self.log else values

    def _around(self, shares: np.ndarray, numbers: Mapping[str, Any], xp: Any) -> Any:
        from scipy import special  # slow, and a config is checked without it

        if self.family == "normal":
            return numbers["mean"] + abs(numbers["mean"]) * numbers["cv"] * special.ndtri(shares)
        if self.family == "lognormal":
            sigma = xp.sqrt(xp.log1p(numbers["cv"] ** 2)) if "cv" in numbers else xp.log(numbers["error_factor"]) / _Z95
            median = numbers["median"] if "median" in numbers else numbers["mean"] * xp.exp(-(sigma**2) / 2)
            return median * xp.exp(sigma * special.ndtri(shares))
        mean, cv = self.parameters["mean"], self.parameters["cv"]
        if cv < _NO_SPREAD:
            return numbers["mean"] * np.ones_like(shares)
        if self.family == "gamma":
            return numbers["mean"] * (cv**2 * special.gammaincinv(cv**-2, shares))
        size = (1 - mean) / (mean * cv**2) - 1
        return special.betaincinv(mean * size, (1 - mean) * size, shares)

    def conditions(self, numbers: Mapping[str, Any]) -> Iterator[tuple[Any, str]]:
        """What the parameters must satisfy, each with what to say if they do not."""
        if "from" in numbers:
            yield numbers["from"] <= numbers["to"], "from must not be above to"
            yield numbers["to"] - numbers["from"] < np.inf, "from and to are too far apart"
            if self.log:
                yield numbers["from"] > 0, "with log = true, from and to must be positive"
            if "mode" in numbers:
                inside = (numbers["from"] <= numbers["mode"]) & (numbers["mode"] <= numbers["to"])
                yield inside, "mode must lie between from and to"
            return
        centre = "mean" if "mean" in numbers else "median"
        if self.family == "normal":
            yield numbers["mean"] != 0, "a cv says nothing about a mean of 0; give a range with from and to"
        else:
            yield numbers[centre] > 0, f"the {centre} of a {self.family} law must be positive"
        if "cv" not in numbers:
            yield numbers["error_factor"] >= 1, "error_factor is the 95th percentile over the median, so at least 1"
            return
        yield (numbers["cv"] >= 0) & (numbers["cv"] < 1e100), "cv must be at least 0, and below 1e100"
        if self.family == "beta":
            mean = self.parameters["mean"]
            yield mean < 1, "a beta law lies between 0 and 1, so its mean must be below 1"
            most = ((1 - mean) / mean) ** 0.5
            yield numbers["cv"] < most, f"no beta law with this mean has so large a cv; it must be below {most:.4g}"


def read_law(table: Any, scope: Scope, place: str) -> Law:
    if not isinstance(table, dict) or not table:
        example = '{ family = "lognormal", mean = 90, cv = 0.3 } or { from = 5, to = 20 }'
        raise ConfigError(f"{place}: must be a law, such as {example}, not {shorten(table)}")
    for key in table:
        if key not in LAW_KEYS:
            raise ConfigError(f"{place}.{key}: {unknown_key(key, LAW_KEYS)}")
    family = _family(table, place)
    choices = FAMILIES[family]
    needs = " and ".join(" or ".join(choice) for choice in choices)
    allowed = {"family", *(key for choice in choices for key in choice), *["log"] * (("from",) in choices)}
    if strays := [key for key in table if key not in allowed]:
        raise ConfigError(f"{place}.{strays[0]}: a {family} law has no such key; it takes {needs}")
    for choice in choices:
        if (count := sum(key in table for key in choice)) != 1:
            cause = f"give either {' or '.join(choice)}, not both" if count else f"needs {' or '.join(choice)}"
            raise ConfigError(f"{place}: {cause}; a {family} law takes {needs}")
    if not isinstance(log := table.get("log", False), bool):
        raise ConfigError(f"{place}.log: must be true or false, not {shorten(log)}")
    given = {key: value for key, value in table.items() if key not in ("family", "log")}
    numbers: dict[str, Any] = {}
    for key, value in given.items():
        with at(f"{place}.{key}"):
            numbers[key] = read_number(value, scope)
    law = Law(family, given, numbers, log)
    for holds, cause in law.conditions(numbers):
        if not holds:
            raise ConfigError(f"{place}: {cause} ({', '.join(f'{key} is {x:g}' for key, x in numbers.items())})")
    return law


def _family(table: Mapping[str, Any], place: str) -> str:
    if "family" not in table:
        if not {"from", "to"} & set(table):
            raise ConfigError(f"{place}: needs a family ({', '.join(FAMILIES)}), or a range with from and to")
        return "triangular" if "mode" in table else "uniform"
    if not isinstance(family := table["family"], str) or family not in FAMILIES:
        hint = suggestion(str(family).lower(), FAMILIES) or f"; there are {', '.join(FAMILIES)}"
        raise ConfigError(f"{place}.family: unknown family {shorten(family)}{hint}")
    return family

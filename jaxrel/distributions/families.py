"""Times by family: from a mean and a shape to phases."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.errors import ConfigError, LimitError, reworded, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.limits import MAX_FITTED_PHASES, MAX_PHASES
from jaxrel.core.symbolic import Array, Number, Symbol, as_array, remainder, require_nonnegative, require_positive
from jaxrel.core.symbolic.algebra import PHASE_LEAK
from jaxrel.core.symbolic.analytic import analytic
from jaxrel.distributions import moments
from jaxrel.distributions.checks import require_distribution
from jaxrel.distributions.coxian import Coxian
from jaxrel.distributions.fixed import DEFAULT_PHASES, FIXED, StandIn
from jaxrel.distributions.phase_fit import match as relative
from jaxrel.distributions.phase_fit.criteria import STANDARD
from jaxrel.distributions.phase_fit.range_match import RangeFit, Span, fit_range
from jaxrel.distributions.targets import log_gamma, scaled_family

RELATIVE, MOMENTS = "relative", "moments"  # the values of `match`
UNMATCHED = -100  # as the level of a match: none is made, and one exponential phase holds the mean
_END_SLACK = 1e-12  # a shape that is computed may pass the end of its range by rounding


@dataclass(frozen=True)
class Law:
    """A phase-type distribution, with the mean time it spends in each phase."""

    initial: Array
    moves: Array
    exits: Array
    sojourns: Array  # or any multiple of them
    mean: Number
    fit: Coxian | RangeFit | StandIn | None = None
    implied: dict[str, Number] = field(default_factory=dict)  # keys that could have been given instead of the mean

    def matrix(self, discrete: bool) -> Array:
        """The `matrix` of a family, whose phases lead only to the next."""
        if discrete:
            return self.moves
        leaving = self.exits + np.append(np.diagonal(self.moves, 1), 0.0)
        matrix = self.moves.astype(leaving.dtype)
        np.fill_diagonal(matrix, -leaving)
        return matrix


def _series(rates: Array, onward: Array, ending: Array, speed: Number, mean: Number) -> Law:
    """Phases in a row, each left at `speed` times its rate, for the next or for good with these probabilities."""
    order = len(rates)
    moves = np.zeros((order, order), object if isinstance(speed, Symbol) else float)
    moves[np.arange(order - 1), np.arange(1, order)] = (rates * onward)[:-1] * speed
    reached = np.cumprod([1.0, *onward[:-1]])
    return Law(np.eye(1, order)[0], as_array(moves), as_array(rates * ending * speed), reached / rates, mean)


def _stages(count: int, place: str, speed: Number, mean: Number) -> Law:
    if not 1 <= count <= MAX_PHASES:
        fault = LimitError if count > MAX_PHASES else ConfigError
        raise fault(f"{place}: must be between 1 and the limit of {MAX_PHASES:,}, not {count:,}")
    onward = np.append(np.ones(count - 1), 0.0)
    return _series(np.ones(count), onward, 1 - onward, speed, mean)


def _exponential(place: str, mean: Any = None, rate: Any = None) -> Law:
    if rate is None:
        rate = 1 / mean
    elif isinstance(rate, Symbol):
        require_nonnegative(rate, f"{place}.rate")
        mean = 1 / (rate + PHASE_LEAK)
    else:
        require_positive(rate, f"{place}.rate", "must be positive, or the time never ends")
        mean = 1 / rate
    return replace(_stages(1, place, rate, mean), implied={"rate": rate})


def _erlang(place: str, phases: int, mean: Number) -> Law:
    return _stages(phases, f"{place}.phases", phases / mean, mean)


def _hyperexponential(place: str, weights: Array, means: Array) -> Law:
    if len(weights) != len(means):
        raise ConfigError(
            f"{place}.means: must have one entry for each of the {len(weights)} weights, not {len(means)}"
        )
    if len(means) > MAX_PHASES:
        raise LimitError(f"{place}.means: has {len(means):,} entries, and the limit is {MAX_PHASES:,}")
    require_distribution(weights, f"{place}.weights")
    sojourns = as_array(weights * means)
    return Law(weights, np.zeros((len(means), len(means))), as_array(1 / means), sojourns, sum(sojourns))


def _negative_binomial(place: str, mean: Number, phases: int = 1) -> Law:
    law = _stages(phases, f"{place}.phases", phases / mean, mean)
    require_nonnegative(mean - phases, f"{place}.mean", f"must be at least {phases}, as each phase takes a step")
    np.fill_diagonal(moves := law.moves.astype(law.exits.dtype), remainder(1.0, [phases / mean]))
    return replace(law, moves=moves)


def _deterministic(place: str, steps: int) -> Law:
    return _stages(steps, f"{place}.steps", 1.0, float(steps))


def _fixed(place: str, mean: Number, phases: int = DEFAULT_PHASES) -> Law:
    return replace(_erlang(place, phases, mean), fit=StandIn(phases))


def _fit(family: str, shape: float, phases: int | None, level: int | None) -> Coxian:
    target = scaled_family(family, shape)
    if level is None or (target.erlang_phases and (phases is None or phases >= target.erlang_phases)):
        return moments.fit(family, shape)
    if target.erlang_phases and level < STANDARD:
        return moments.fit(family, shape)  # nothing is finer than the Erlang time itself
    return relative.fit(target, level, phases)


def _check_match(place: str, match: str | None, phases: int | None) -> None:
    if match not in (None, RELATIVE, MOMENTS):
        raise ConfigError(f'{place}.match: must be "{RELATIVE}" or "{MOMENTS}", not {shorten(match)}')
    if phases is not None and match == MOMENTS:
        raise ConfigError(f'{place}.phases: match = "{MOMENTS}" chooses its own phases; give one key or the other')
    if phases is not None and not 1 <= phases <= MAX_FITTED_PHASES:
        fault = LimitError if phases else ConfigError
        raise fault(f"{place}.phases: must be between 1 and the limit of {MAX_FITTED_PHASES:,}, not {phases:,}")


def shape_key(family: str) -> str:
    return "cv" if family == "lognormal" else "shape"


def _varying(family: str, place: str, level: int | None, mean: Any, scale: Any, keys: Mapping[str, Any]) -> Law:
    """The phases of a time whose shape is a Symbol."""
    key = shape_key(family)
    shape, span = keys[key], keys.get(f"{key}_range")
    if level is None or span is None:
        cause = "is matched by moments" if level is None else "has its phases addressed one by one"
        raise ConfigError(f"{place}.{key}: cannot follow a continuous input, as this time {cause}")
    try:
        fit = fit_range(family, span, level, keys.get("phases"))
    except ConfigError as error:
        raise reworded(error, f"{place}.{key}_range: {error}") from None
    cause = f"is outside the range from {span[0]:g} to {span[1]:g} that its phases serve; widen {place}.{key}_range"
    for room in (shape - span[0] * (1 - _END_SLACK), span[1] * (1 + _END_SLACK) - shape):
        require_nonnegative(room, f"{place}.{key}", cause)
    order = len(fit.rates)
    results = analytic(fit.phases_at, shape, 3 * order)
    ending, onward, sojourns, (mean_by_scale,) = np.split(results, [order, 2 * order - 1, 3 * order - 1])
    if mean is None:
        mean = scale * mean_by_scale
    implied = {"scale": mean / mean_by_scale} if scale is None and key == "shape" else {}
    moves, speed = np.full((order, order), 0.0, object), 1 / mean
    moves[np.arange(order - 1), np.arange(1, order)] = onward * speed
    return Law(np.eye(1, order)[0], as_array(moves), ending * speed, sojourns, mean, fit, implied)


def _unmatched(family: str, place: str, shape: Number, mean: Any, scale: Any) -> Law:
    if family != "weibull":
        mean_by_scale = shape if family == "gamma" else 1.0
    elif isinstance(shape, Symbol):
        (mean_by_scale,) = analytic(_weibull_mean, shape, 1)
    else:
        mean_by_scale = float(_weibull_mean(np.array(shape))[0])
    if mean is None:
        mean = scale * mean_by_scale
    implied = {"scale": mean / mean_by_scale} if scale is None and family != "lognormal" else {}
    return replace(_stages(1, place, 1 / mean, mean), implied=implied)


def _weibull_mean(shape: Any) -> Any:
    xp = shape.__array_namespace__()
    return xp.exp(log_gamma(1 + 1 / shape, xp))[None]


def _check_span(place: str, span: Span | None) -> None:
    if span is not None and not 0 < span[0] <= span[1]:
        raise ConfigError(f"{place}: must run from one positive number up to another, not {span[0]:g} to {span[1]:g}")


def _matched(family: str) -> Callable[..., Law]:
    key = shape_key(family)

    def build(place: str, level: int | None, mean: Any = None, scale: Any = None, **keys: Any) -> Law:
        _check_match(place, keys.get("match"), keys.get("phases"))
        _check_span(f"{place}.{key}_range", keys.get(f"{key}_range"))
        if level == UNMATCHED:
            return _unmatched(family, place, keys[key], mean, scale)
        if isinstance(keys[key], Symbol):
            return _varying(family, place, level, mean, scale, keys)
        try:
            fit = _fit(family, keys[key], keys.get("phases"), level)
        except ConfigError as error:
            raise reworded(error, f"{place}.{key}: {error}") from None
        if mean is None:
            mean = scale * fit.target.mean_by_scale
        implied = {"scale": mean / fit.target.mean_by_scale} if scale is None and key == "shape" else {}
        return replace(_series(fit.rates, fit.onward, fit.ending, 1 / mean, mean), fit=fit, implied=implied)

    return build


class Family(NamedTuple):
    build: Callable[..., Law]
    needs: tuple[tuple[str, ...], ...]  # exactly one key of each group
    discrete: bool = False
    matched: bool = False  # whether phases only approximate it; `build` then takes a level too
    optional: tuple[str, ...] = ()

    @property
    def keys(self) -> list[str]:
        return [*(key for group in self.needs for key in group), *self.optional]


def _matched_family(name: str, sizes: tuple[str, ...]) -> Family:
    key = shape_key(name)
    return Family(_matched(name), ((key,), sizes), matched=True, optional=("phases", "match", f"{key}_range"))


FAMILIES = {
    "exponential": Family(_exponential, (("mean", "rate"),)),
    "erlang": Family(_erlang, (("phases",), ("mean",))),
    "hyperexponential": Family(_hyperexponential, (("weights",), ("means",))),
    "gamma": _matched_family("gamma", ("mean", "scale")),
    "weibull": _matched_family("weibull", ("mean", "scale")),
    "lognormal": _matched_family("lognormal", ("mean",)),
    "geometric": Family(_negative_binomial, (("mean",),), discrete=True),
    "negative_binomial": Family(_negative_binomial, (("phases",), ("mean",)), discrete=True),
    "deterministic": Family(_deterministic, (("steps",),), discrete=True),
}
FIXED_TIME = Family(_fixed, (("mean",),), optional=("phases",))  # what "deterministic" is in continuous time
KEYS = tuple(dict.fromkeys(key for family in FAMILIES.values() for key in family.keys))
MATCHED = tuple(name for name, family in FAMILIES.items() if family.matched)
FITTED = ("exponential", *MATCHED)  # the families that `data` can stand for the parameters of
PARAMETERS = ("shape", "cv", "mean", "scale", "rate")  # of those


def find_family(name: Any, discrete: bool, place: str) -> Family:
    if name == FIXED and not discrete:
        return FIXED_TIME
    usable = [known for known, family in FAMILIES.items() if family.discrete == discrete or known == FIXED]
    if name not in usable:
        time = f"this model is in {'discrete' if discrete else 'continuous'} time"
        hint = "" if str(name) in FAMILIES else suggestion(str(name).lower(), usable)
        raise ConfigError(f"{place}: cannot be {shorten(name)}{hint or f'; {time}, so use ' + ', '.join(usable)}")
    return FAMILIES[name]


def expand(name: str, given: Mapping[str, Any], discrete: bool, place: str, level: int | None = STANDARD) -> Law:
    """The phases of the family `name` with these keys. A matched one meets `level`, or with None matches moments."""
    family = find_family(name, discrete, f"{place}.family")
    takes = " and ".join(" or ".join(group) for group in family.needs)
    for key, value in given.items():
        if key not in family.keys:
            raise ConfigError(f"{place}.{key}: not a key of the {name} family, which takes {takes}")
        if key in ("mean", "means", "scale", "shape", "cv"):
            require_positive(value, f"{place}.{key}")
    for group in family.needs:
        if not any(key in given for key in group):
            raise ConfigError(f"{place}.{group[0]}: missing; the {name} family takes {takes}")
        if sum(key in given for key in group) > 1:
            raise ConfigError(f"{place}: give either {' or '.join(group)}, not both")
    with np.errstate(all="ignore"):
        law = family.build(place, level, **given) if family.matched else family.build(place, **given)
    if not all(isinstance(entry, Symbol) or math.isfinite(entry) for entry in (law.mean, *law.exits)):
        raise ConfigError(f"{place}: this time is too short or too long to compute with")
    return law

"""Which solves some statistics need, and the statistics from those solves."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.expressions.measure import ERROR
from jaxrel.core.expressions.statistic import FAILED_DRAWS, INDICES, SAMPLING_ERROR, Statistic
from jaxrel.evaluate.catalogue import Catalogue
from jaxrel.evaluate.uncertainty import estimators
from jaxrel.evaluate.uncertainty.draws import FIRST, SECOND
from jaxrel.evaluate.uncertainty.points import SCRAMBLINGS

# A percentile beyond p05 or p95 has fewer draws beyond it, and bears failed draws less, in proportion.
_USUAL_TAIL = 0.05


class Plan(NamedTuple):
    """The plain measures to solve for, and the variants of each draw to solve them at."""

    stationary: tuple[str, ...]
    transient: tuple[str, ...]
    variants: tuple[str, ...] = (FIRST,)


class Solved(NamedTuple):
    """Arrays by draw and variant; those of transient measures also by time."""

    stationary: Mapping[str, Any]
    transient: Mapping[str, Any]
    status: Any
    reason: Any


def merged(xp: Any, parts: Sequence[Solved]) -> Solved:
    """Add to the solves of all variants those, if any, of measures that need only the first."""
    if len(parts) == 1:
        return parts[0]
    every, first = parts
    only_first = (np.arange(every.status.shape[1]) == 0) & (first.status != 0)
    status, reason = xp.where(only_first, first.status, every.status), xp.where(only_first, first.reason, every.reason)
    return Solved(every.stationary, {**every.transient, **first.transient}, status, reason)


class Arithmetic(NamedTuple):
    """NumPy's or JAX's."""

    xp: Any = np
    frozen: Callable[[Any], Any] = lambda value: value  # stops derivatives
    argsort: Callable[[Any], Any] = np.argsort


class Summary:
    """Some statistics, long-run and transient, by their names."""

    def __init__(self, catalogue: Catalogue, stationary: Sequence[str], transient: Sequence[str]) -> None:
        self._wanted = [
            {name: found for name in names if (found := catalogue.statistic(name))} for names in (stationary, transient)
        ]
        self._mirrors, self._complements = catalogue.mirrors, catalogue.complements
        self._is_simulated = catalogue.is_simulated
        every = [statistic for wanted in self._wanted for statistic in wanted.values()]
        mixed = sorted({statistic.input for statistic in every if statistic.kind in INDICES})
        variants = (FIRST, *mixed, *[SECOND] * any(statistic.kind == "sobol" for statistic in every))
        long_run, timed = self._measures(lambda statistic: True)
        indexed = Plan(*self._measures(lambda statistic: statistic.kind in INDICES), variants)
        if mixed and (costly := tuple(name for name in timed if name not in indexed.transient)):
            self.plans = [Plan(long_run, indexed.transient, variants), Plan((), costly)]
        else:  # draws can only be seen to fail at something
            self.plans = [Plan(long_run if long_run or timed else catalogue.default[:1], timed, variants)]
        self.tolerance = min(1.0, *(statistic.tail / _USUAL_TAIL for statistic in every))
        self.passes = 1 + SCRAMBLINGS * any(statistic.error for statistic in every)  # copies of the draws at once

    def _measures(self, chosen: Callable[[Statistic], bool]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The long-run and the transient measures that these of the statistics need."""
        needed = ({name for one in some.values() if chosen(one) for name in self._needed(one)} for some in self._wanted)
        long_run, timed = (tuple(sorted(names)) for names in needed)
        return long_run, timed

    def _needed(self, statistic: Statistic) -> list[str]:
        if statistic.kind == FAILED_DRAWS:
            return []
        of_spread = statistic.error or statistic.kind not in ("mean", "percentile")
        name = statistic.measure
        noisy = statistic.error and self._is_simulated(name) and not name.startswith(ERROR)
        return [name, *[self._mirrors.get(name, name)] * of_spread, *[ERROR + name] * noisy]

    def statistics(self, solved: Solved, void: Any, arithmetic: Arithmetic) -> tuple[dict[str, Any], dict[str, Any]]:
        """The long-run and the transient statistics. If `void`, all are NaN but the count of failed draws."""
        xp, kept = arithmetic.xp, solved.status.T == 0
        spoiled = xp.where(void, np.nan, 1.0)  # a product spoils the gradient too
        results: list[dict[str, Any]] = [{}, {}]
        for wanted, values, found in zip(self._wanted, _by_variant(xp, solved), results, strict=True):
            measures = _Measures(values, kept, self.plans[0].variants, self._mirrors, arithmetic)
            for name, statistic in wanted.items():
                counts = statistic.kind == FAILED_DRAWS
                found[name] = 1.0 * (~kept.all(axis=0)).sum()[None] if counts else spoiled * measures.get(statistic)
        return {name: value[0] for name, value in results[0].items()}, results[1]

    def dominated(self, solved: Solved) -> dict[str, int]:
        """The statistics of which a few draws make most, and how many those are. A percentile is never one."""
        kept, found = solved.status[:, 0] == 0, {}
        for wanted, values in zip(self._wanted, _by_variant(np, solved), strict=True):
            for name, statistic in wanted.items():
                if statistic.kind in (FAILED_DRAWS, "percentile"):
                    continue
                own = values[statistic.measure][0]
                if statistic.measure in self._complements:  # near 1, it is judged by what it lacks of 1
                    complement = values.get(self._complements[statistic.measure])
                    near_one = estimators.mean(np, own, kept)[:, None] > 0.5
                    own = np.where(near_one, _shortfall(own) if complement is None else complement[0], own)
                if count := estimators.dominant_draws(own, kept, of_variance=statistic.kind != "mean"):
                    found[name.removeprefix(SAMPLING_ERROR)] = count
        return found


def _shortfall(chances: np.ndarray) -> np.ndarray:
    """1 less the chances, but no less than their rounding, lest a few that happen to be rounded down stand out."""
    return np.maximum(1 - chances, estimators.ROUNDING)


def _by_variant(xp: Any, solved: Solved) -> tuple[dict[str, Any], dict[str, Any]]:
    """The long-run and the transient measures by variant, time and draw."""
    long_run = {name: values.T[:, None] for name, values in solved.stationary.items()}
    return long_run, {name: xp.moveaxis(values, 0, -1) for name, values in solved.transient.items()}


class _Measures:
    """`values` are by variant, time and draw."""

    def __init__(
        self, values: Mapping, kept: Any, variants: Sequence[str], mirrors: Mapping[str, str], arithmetic: Arithmetic
    ) -> None:
        self._values, self._kept, self._variants, self._mirrors = values, kept, variants, mirrors
        self._arithmetic, self._draws = arithmetic, kept.shape[1]
        self._sorted: dict[tuple[str, bool], tuple[Any, Any]] = {}

    def get(self, statistic: Statistic) -> Any:
        if not statistic.error:
            return self._estimate(statistic, None)
        xp = self._arithmetic.xp
        error = estimators.sampling_error(xp, lambda left_out: self._estimate(statistic, left_out), self._draws)
        if ERROR + statistic.measure in self._values:
            error = error + self._simulation_error(statistic)
        # With no draw beyond it, nothing says how far out a percentile lies.
        return error + np.inf if statistic.tail * self._draws < 1 else error

    def _simulation_error(self, statistic: Statistic) -> Any:
        """The most that the draws' own intervals can move it. They share random numbers, so they do not average out."""
        (xp, frozen, _), name, kept = self._arithmetic, statistic.measure, self._kept[0]
        values, errors = self._values[name], self._values[ERROR + name]
        if statistic.kind == "mean":
            return estimators.mean(xp, errors[0], kept)
        if statistic.kind == "percentile":
            moved = ({name: values + sign * errors} for sign in (-1, 0, 1))
            low, middle, high = (
                _Measures(one, self._kept, self._variants, {}, self._arithmetic).get(statistic._replace(error=False))
                for one in moved
            )
            return xp.maximum(high - middle, middle - low)
        size = xp.sqrt(estimators.mean(xp, errors[0] ** 2, kept))
        # An index is the squared cosine of an angle, which the errors turn by at most this ratio.
        return size if statistic.kind == "sd" else size / estimators.sd(xp, values[0], kept, frozen)

    def _estimate(self, statistic: Statistic, left_out: Any) -> Any:
        (xp, frozen, argsort), name = self._arithmetic, statistic.measure
        of_spread = statistic.error or statistic.kind not in ("mean", "percentile")
        values = self._varying(name) if of_spread else self._values[name]

        def among(kept: Any, draws: Any) -> Any:
            return kept if left_out is None else kept & (draws % SCRAMBLINGS != left_out)

        if statistic.kind == "percentile":
            if (name, of_spread) not in self._sorted:
                order = argsort(frozen(values[0]))
                self._sorted[name, of_spread] = order, xp.take_along_axis(values[0], order, axis=-1)
            order, ordered = self._sorted[name, of_spread]
            return estimators.percentile(
                xp, ordered, among(self._kept[0][order], order), float(statistic.percent / 100)
            )
        kept = among(self._kept[0], np.arange(self._draws))
        if statistic.kind == "mean":
            return estimators.mean(xp, values[0], kept)
        if statistic.kind == "sd":
            return estimators.sd(xp, values[0], kept, frozen)
        mixed, alone = self._variants.index(statistic.input), statistic.kind == "sobol"
        kept = kept & self._kept[mixed] & self._kept[-1 if alone else mixed]
        return estimators.sobol(xp, values[0], values[mixed], values[-1] if alone else None, kept, frozen)

    def _varying(self, name: str) -> Any:
        """A measure less some constant. Of two that add up to a constant, the smaller keeps the digits that vary."""
        own, xp = self._values[name], self._arithmetic.xp
        if name not in self._mirrors:
            return own
        other = self._values[self._mirrors[name]]
        return xp.where(estimators.mean(xp, own[0] - other[0], self._kept[0])[:, None] > 0, -other, own)

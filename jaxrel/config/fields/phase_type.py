"""A random time, given by its phases or by a family."""

import functools
import inspect
import math
from typing import Any

import numpy as np

from jaxrel.config.fields.fitted import READING_KEYS, fitted_time
from jaxrel.config.fields.section import Section
from jaxrel.config.fields.values import Count, File, Matrix, Real, ShapeOfTime, Span, Vector
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Array, Number, Symbol, as_array, remainder, require_nonnegative, sojourn_times
from jaxrel.core.symbolic.algebra import NEVER, PHASE_LEAK, sojourn_shares
from jaxrel.distributions import families
from jaxrel.distributions.checks import moves_of, require_distribution, require_rest, require_square
from jaxrel.distributions.lives import FittedTime
from jaxrel.distributions.phase_fit.criteria import STANDARD

_FILLED_IN: Any = None  # the default of a key that is worked out if it is not given


class PhaseType(Section):
    """A time to absorption. However it is given, it has `initial`, `matrix` and `mean` once it is loaded.

    Args:
        initial, matrix: the distribution of the first phase, and the rates (or probabilities of a step) among phases.
        family: in their place, the name of a family such as "erlang".
        mean, rate, scale, weights, means, phases, steps, shape, cv: the parameters; each family takes some.
        data: in place of the parameters, a file of lives to fit them to.
        columns, until, unit: how to read that file, as for `jaxrel.fit`.
        match: for a family that phases only approximate, "relative" or "moments".
        shape_range, cv_range: the range over which one structure serves, as `shape` or `cv` varies.

    Examples:
        >>> from jaxrel.config import load_config
        >>> config = {
        ...     "model": "vacation_standby",
        ...     "policy": {"units": 1},
        ...     "wear": {"initial": [1], "matrix": [[-1]], "repairable": [1], "non_repairable": [0]},
        ...     "repair": {"family": "erlang", "phases": 2, "mean": 0.5},
        ... }
        >>> repair = load_config(config).sections.repair
        >>> repair.order, repair.exits.tolist()
        (2, [0.0, 4.0])
    """

    initial: Vector = _FILLED_IN
    matrix: Matrix = _FILLED_IN
    family: str | None = None
    mean: Real = _FILLED_IN
    rate: Real | None = None
    scale: Real | None = None
    weights: Vector | None = None
    means: Vector | None = None
    phases: Count | None = None
    steps: Count | None = None
    shape: ShapeOfTime | None = None
    cv: ShapeOfTime | None = None
    shape_range: Span | None = None
    cv_range: Span | None = None
    match: str | None = None
    data: File | None = None
    columns: dict[str, Any] | None = None
    until: str | None = None
    unit: str | None = None

    @property
    def order(self) -> int:
        """The number of phases."""
        return len(self.initial)

    @property
    def exits(self) -> Array:
        """The rate, or the probability in a step, at which the time ends in each phase."""
        return self._law.exits

    @property
    def moves(self) -> Array:
        """`matrix` without its diagonal; in discrete time, `matrix` itself."""
        return self._law.moves

    @functools.cached_property
    def steady(self) -> Array:
        """The long-run distribution of the phase, if the time starts again whenever it ends."""
        if self.order == 1:
            return np.ones(1)
        if self.family is None and self._law.sojourns.dtype == object:  # an input may stop this time from ever ending
            return sojourn_shares(self._law.initial, self.moves, self.exits)
        return as_array(self._law.sojourns / sum(self._law.sojourns))

    @property
    def exact(self) -> bool:
        """Whether the phases are the time that was asked for, and no approximation of it."""
        ranged = self.span is not None and self.__dict__.get("_level", STANDARD) is not None
        return self._law.fit is None or (self._law.fit.exact and not ranged)

    @property
    def fitted(self) -> FittedTime | None:
        """The fit to `data`, if the time has that."""
        return self.__dict__.get("_fitted")

    @property
    def span(self) -> tuple[float, float] | None:
        """The range of the shape or cv, if it has one."""
        return self.shape_range or self.cv_range or self.__dict__.get("_span")

    @property
    def varies_in_shape(self) -> bool:
        return isinstance(self.shape, Symbol) or isinstance(self.cv, Symbol)

    @classmethod
    def reading_keys(cls) -> list[str]:
        """The keys that say how to read `data`. One that a model's own time declares keeps its meaning there."""
        own = {key for kind in cls.__mro__ if kind is not PhaseType for key in inspect.get_annotations(kind)}
        return [key for key in READING_KEYS if key not in own]

    def vary_over(self, span: tuple[float, float]) -> None:
        """Choose, before the section is checked, the range of its shape or cv, unless it states one."""
        self._span = span

    def match_at(self, level: int | None) -> None:
        """Choose, before the section is checked, the level of its match. None is the match by moments."""
        self._level = level

    def stand_in(self, phases: int) -> None:
        """Choose, before the section is checked, the phases of the Erlang time in a fixed time's place."""
        self._stand_in = phases

    def note(self) -> str | None:
        """How well the phases match the family, if they only approximate it."""
        if not self._law.fit:
            return None
        if self.span and not self.varies_in_shape:
            key, (low, high) = families.shape_key(str(self.family)), self.span
            return f"{self._law.fit.note()}; as its {key} varies, one longer row of phases serves {low:g} to {high:g}"
        return self._law.fit.note()

    def _complete(self, place: str) -> None:
        given = {key: value for key in families.KEYS if (value := getattr(self, key)) is not None}
        reading = {key: value for key in self.reading_keys() if (value := getattr(self, key)) is not None}
        if reading and self.data is None:
            raise ConfigError(f"{place}.{next(iter(reading))}: says how to read {place}.data, which is not given")
        if self.data is not None:
            self._fitted = fitted_time(place, self.data, self.family, given, self.discrete_time, reading)
            given |= self._fitted.parameters
            for key, value in self._fitted.parameters.items():
                setattr(self, key, value)
        if self.family is None:
            if given:
                raise ConfigError(f"{place}.{next(iter(given))}: belongs to a family, but {place}.family is not given")
            self._law: families.Law = self._from_matrix(place)
            self.mean = self._law.mean
            return
        if self.initial is not None or self.matrix is not None:
            raise ConfigError(f"{place}: give either a family or initial and matrix, not both")
        level = self.__dict__.get("_level", STANDARD)
        if self.span and self.family in families.MATCHED and not (self.shape_range or self.cv_range):
            given[f"{families.shape_key(self.family)}_range"] = self.span
        if "_stand_in" in self.__dict__:
            given["phases"] = self._stand_in
        self._law = law = families.expand(self.family, given, self.discrete_time, place, level)
        self.initial, self.mean, self.matrix = law.initial, law.mean, law.matrix(self.discrete_time)
        for key, value in law.implied.items():
            setattr(self, key, value)

    def _from_matrix(self, place: str) -> families.Law:
        for key in ("initial", "matrix"):
            if getattr(self, key) is None:
                raise ConfigError(f"{place}.{key}: missing; a time needs initial and matrix, or a family")
        require_distribution(self.initial, f"{place}.initial")
        require_square(self.matrix, self.order, f"{place}.matrix")
        moves = moves_of(self.matrix, self.discrete_time, f"{place}.matrix")
        total = float(self.discrete_time)
        exits = as_array([remainder(total, row) for row in self.matrix])
        cause = "sums to more than 1" if total else "sums to more than 0, so its exit rate is negative"
        for phase, rate in enumerate(exits, 1):
            require_nonnegative(rate, f"{place}.matrix", f"row {phase} {cause}")
        sojourns = sojourn_times(self.initial, moves, exits)
        mean: Number = sum(sojourns)
        # A design that sweeps a rate through 0 is valid: its time just never comes.
        if not isinstance(mean, Symbol) and not mean < NEVER:
            phase = int(np.argmax(sojourns)) + 1
            raise ConfigError(f"{place}.matrix: this time never ends, as no exit can be reached from phase {phase}")
        if self.matrix.dtype != object and not isinstance(mean, Symbol):
            # A row's slight excess counts as no exit, so it must be slight beside the exits of the other rows too.
            for phase, (row, rate, sojourn) in enumerate(zip(self.matrix, exits, sojourns, strict=True), 1):
                left, size = total - math.fsum(row), total + np.abs(row).sum()
                require_rest(rate, left, size, f"{place}.matrix", f"row {phase} {cause}", 1 / (sojourn + PHASE_LEAK))
        return families.Law(self.initial, moves, exits, sojourns, mean)

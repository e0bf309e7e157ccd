"""The config sections of a unit that wears, takes shocks and is damaged."""

import numpy as np

from jaxrel.config import Cost, Count, Matrix, PhaseType, Probability, Section, Vector, by_phase
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Array, as_array, is_zero, remainder, require_nonnegative
from jaxrel.core.symbolic.algebra import PHASE_LEAK
from jaxrel.distributions.checks import require_rest


def require_between(value: int | None, low: int, high: int, place: str, bound: str) -> int:
    """`value`, which must be there and lie in low..high; `bound` says what `high` is."""
    if value is None:
        raise ConfigError(f"{place}: missing; give a whole number from {low} to {high} ({bound})")
    if not low <= value <= high:
        raise ConfigError(f"{place}: must be from {low} to {high} ({bound}), not {value}")
    return value


def require_units(units: int) -> None:
    if units < 1:
        raise ConfigError(f"policy.units: must be at least 1, not {units}")


def _require_entries(values: Array, shape: tuple[int, ...], place: str, what: str) -> None:
    if values.shape != shape:
        found, wanted = (" x ".join(map(str, sizes)) for sizes in (values.shape, shape))
        raise ConfigError(f"{place}: has {found} entries, but {what} call for {wanted}")
    require_nonnegative(values, place)


def _complements(rows: Array) -> Array:
    return as_array([remainder(1.0, np.atleast_1d(row)) for row in rows])


def usual_keys_by_phase(time: str) -> list[str]:
    """The keys of these sections, and of the costs, that can address the phases of the section `time`."""
    keys = [f"{time}.{key}" for key in ("repairable", "non_repairable", "repairable_share", "minor", "moderate")]
    effects = ["shock.wear_matrix", "shock.wear_repairable", "shock.wear_non_repairable"] if time == "wear" else []
    return [*keys, *effects, f"economics.{time}"]


class TimeToFailure(PhaseType):
    """A time that ends in a failure, repairable or not."""

    repairable: Vector | None = None
    non_repairable: Vector | None = None
    repairable_share: Cost | None = None

    def check(self, place: str) -> None:
        split = {"repairable": self.repairable, "non_repairable": self.non_repairable}
        if self.repairable_share is not None:
            if any(part is not None for part in split.values()):
                raise ConfigError(f"{place}: give repairable_share, or repairable and non_repairable, not both")
            shares = by_phase(self.repairable_share, self.order, f"{place}.repairable_share")
            for share in (*shares, *_complements(shares)):
                require_nonnegative(share, f"{place}.repairable_share", "must be between 0 and 1")
            return
        for key, part in split.items():
            if part is None:
                raise ConfigError(f"{place}.{key}: missing; give repairable and non_repairable, or repairable_share")
            _require_entries(part, (self.order,), f"{place}.{key}", f"the {self.order} phases of {place}")
        exits = "probabilities (1 less" if self.discrete_time else "rates (minus"
        cause = f"with {place}.non_repairable it must add up to the exit {exits} the row sums of {place}.matrix)"
        rows = zip(np.add(*self.failures()), self.exits, self.moves, self._law.sojourns, strict=True)
        for phase, (stated, left, moves, sojourn) in enumerate(rows, 1):
            # Where no failure is stated, what the row leaves must be slight over the whole time spent in the phase.
            scale = 1 / (sojourn + PHASE_LEAK) if is_zero(stated) and not is_zero(left) else stated
            require_rest(stated, left, left + sum(moves), f"{place}.repairable[{phase}]", cause, scale)

    def failures(self) -> tuple[Array, Array]:
        """The repairable and the non-repairable part of the exits."""
        if self.repairable is not None and self.non_repairable is not None:
            return self.repairable, self.non_repairable
        shares = by_phase(self.repairable_share, self.order, "repairable_share")
        return as_array(self.exits * shares), as_array(self.exits * _complements(shares))


class Wear(TimeToFailure):
    minor: Count | None = None


class Shock(PhaseType):
    """The time between shocks, and what one does to the unit's wear."""

    fatal: Probability = 0.0
    wear_matrix: Matrix | None = None
    wear_repairable: Vector | None = None
    wear_non_repairable: Vector | None = None

    def effect(self, wear_phases: int) -> tuple[Array, Array, Array]:
        """The chances that a shock moves the wear, breaks the unit and loses it. By default it does nothing."""
        return (
            np.eye(wear_phases) if self.wear_matrix is None else self.wear_matrix,
            np.zeros(wear_phases) if self.wear_repairable is None else self.wear_repairable,
            np.zeros(wear_phases) if self.wear_non_repairable is None else self.wear_non_repairable,
        )

    def check_effect(self, wear_phases: int) -> None:
        moves, breaks, loses = self.effect(wear_phases)
        phases = f"the {wear_phases} phases of wear"
        _require_entries(moves, (wear_phases, wear_phases), "shock.wear_matrix", phases)
        _require_entries(breaks, (wear_phases,), "shock.wear_repairable", phases)
        _require_entries(loses, (wear_phases,), "shock.wear_non_repairable", phases)
        cause = "with shock.wear_repairable and shock.wear_non_repairable, this row must sum to 1"
        for phase, row in enumerate(moves):
            fails = breaks[phase] + loses[phase]
            scale = sum(np.delete(row, phase), 0.0) if is_zero(fails) else fails
            require_rest(fails, 1.0 - sum(row), 1.0, f"shock.wear_matrix[{phase + 1}]", cause, scale)


class Damage(Section):
    """How each shock moves the damage. What a row lacks of 1 destroys the unit."""

    matrix: Matrix
    minor: Count | None = None

    def check(self, place: str) -> None:
        order = len(self.matrix)
        _require_entries(self.matrix, (order, order), f"{place}.matrix", f"its {order} rows")
        require_nonnegative(self.destroys(), f"{place}.matrix", "this row sums to more than 1")

    def destroys(self) -> Array:
        return _complements(self.matrix)

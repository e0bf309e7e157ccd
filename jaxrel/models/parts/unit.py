"""A unit that wears, takes shocks and is damaged, and what can become of it."""

from typing import NamedTuple

import numpy as np

from jaxrel.config import ModelConfig, PhaseType
from jaxrel.core.symbolic import Array, Number, Sparse, as_array, is_zero, remainder
from jaxrel.models.parts.sections import Damage, Shock, Wear, require_between, usual_keys_by_phase


class UnitConfig(ModelConfig):
    """The sections that describe the unit and its inspection."""

    wear: Wear
    shock: Shock | None = None
    damage: Damage | None = None
    inspection: PhaseType | None = None

    @property
    def damage_phases(self) -> int:
        return 1 if self.damage is None else len(self.damage.matrix)

    @property
    def conditions(self) -> int:
        return self.wear.order * self.damage_phases

    def keys_by_phase(self, time: str) -> list[str]:
        return usual_keys_by_phase(time)

    def check(self, place: str) -> None:
        if self.shock is not None:
            self.shock.check_effect(self.wear.order)

    def minor_phases(self, least: int = 0) -> tuple[int, int]:
        """How many phases of wear, and of damage, are minor. Damage is all minor unless it says otherwise."""
        damage = self.damage_phases if self.damage is None or self.damage.minor is None else self.damage.minor
        return (
            require_between(self.wear.minor, least, self.wear.order, "wear.minor", "the phases of wear"),
            require_between(damage, least, self.damage_phases, "damage.minor", "the phases of damage"),
        )

    def loses_units(self) -> bool:
        """Whether anything can put a unit beyond repair."""
        causes: list[Array | Number] = [self.wear.failures()[1]]
        if self.shock is not None:
            causes += [self.shock.fatal, self.shock.effect(self.wear.order)[2]]
            causes += [] if self.damage is None else [self.damage.destroys()]
        return not all(map(is_zero, causes))


class Fates(NamedTuple):
    """What becomes of a unit, by its condition: the condition it is left sound in, or the way it fails."""

    sound: Sparse
    broken_by_wear: Array
    broken_by_shock: Array
    lost_by_wear: Array
    lost_by_shock: Array

    @property
    def broken(self) -> Array:
        return self.broken_by_wear + self.broken_by_shock

    @property
    def lost(self) -> Array:
        return self.lost_by_wear + self.lost_by_shock

    @property
    def survives(self) -> Array:
        return self.sound.row_sums().dense().ravel()

    def sound_if(self, condition: Array) -> Sparse:
        """The part of `sound` that starts from the conditions marked true."""
        return self.sound.take(condition[self.sound.rows])


class Unit:
    """A unit's *condition* is its pair of wear and damage phases; the vectors here have one entry for each."""

    def __init__(self, config: UnitConfig, inspected: bool) -> None:
        self._config = config
        self.wear_phase, self.damage_phase = np.indices((config.wear.order, config.damage_phases)).reshape(2, -1)
        self.orders = {"wear": config.wear.order, "damage": config.damage_phases}
        self.fresh = as_array(config.wear.initial[self.wear_phase] * (self.damage_phase == 0))
        minor_wear, minor_damage = config.minor_phases() if inspected else (config.wear.order, config.damage_phases)
        self.major_wear, self.major_damage = self.wear_phase >= minor_wear, self.damage_phase >= minor_damage
        self.major = self.major_wear | self.major_damage

    def fates(self, *, wearing: bool, shocked: bool) -> Fates:
        """One step of wear, one shock, or the one and then the other. In continuous time wear alone gives rates.

        A shock that destroys the unit overrides whatever wear did; one that does not acts on the new wear phase.
        """
        config, order = self._config, self._config.wear.order
        nothing = np.zeros(order)
        moves, breaks, loses = (
            (config.wear.moves, *config.wear.failures()) if wearing else (np.eye(order), nothing, nothing)
        )
        damage, destroys = np.eye(config.damage_phases), np.zeros(config.damage_phases)
        shock_breaks, shock_loses = nothing, nothing
        spares: Number = 1.0
        if shocked and config.shock is not None:
            moves, shock_breaks, shock_loses = (moves @ effect for effect in config.shock.effect(order))
            if config.damage is not None:
                damage, destroys = config.damage.matrix, config.damage.destroys()
            spares = remainder(1.0, [config.shock.fatal])
            destroys = destroys * spares + config.shock.fatal
        bears = (damage.sum(axis=1) * spares)[self.damage_phase]
        return Fates(
            sound=Sparse.of(moves).kron(Sparse.of(damage)).scaled(spares),
            broken_by_wear=as_array(breaks[self.wear_phase] * bears),
            broken_by_shock=as_array(shock_breaks[self.wear_phase] * bears),
            lost_by_wear=as_array(loses[self.wear_phase] * bears),
            lost_by_shock=as_array(shock_loses[self.wear_phase] * bears + destroys[self.damage_phase]),
        )

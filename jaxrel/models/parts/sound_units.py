"""Identical units that all work at once in discrete time, lumped into one phase."""

from functools import cache, cached_property

from jaxrel.chain.lumping import Departures, LumpedStep, Multisets
from jaxrel.core.symbolic import Sparse
from jaxrel.models.parts.unit import Unit


class SoundUnits:
    """What one step does to the sound units together. Each factor is made once, and shared by all the queues."""

    def __init__(self, unit: Unit, units: int, place: str) -> None:
        self._unit, self._units, self.multisets = unit, units, Multisets(len(unit.fresh), place)
        self.step, self._losses = cache(self._step), cache(self._step_of_losses)
        self.outcomes, self.renewals = cache(self._outcomes), cache(self._renewals)

    @cached_property
    def _new_system(self) -> Sparse:
        return self.multisets.drawn(self._units, self._unit.fresh)

    def _step(self, up: bool, shocked: bool, inspected: bool) -> LumpedStep:
        fates, flagged = self._unit.fates(wearing=up, shocked=shocked), self._unit.major & inspected
        exits = [fates.broken, fates.survives * flagged, fates.lost]
        return LumpedStep(self.multisets, fates.sound_if(~flagged), exits)

    def _outcomes(self, sound: int, up: bool, shocked: bool, inspected: bool, joined: bool) -> dict[Departures, Sparse]:
        """The move for each count of (broken, maintained, lost) units, after which a new unit may have `joined`."""
        outcomes = self.step(up, shocked, inspected).of(sound)
        if not joined:
            return outcomes
        fresh = self._unit.fresh
        return {gone: self.multisets.joined(move, sound - sum(gone), fresh) for gone, move in outcomes.items()}

    def _step_of_losses(self, up: bool, shocked: bool) -> LumpedStep:
        # A renewal scraps the survivors, so their conditions need not be told apart.
        fates = self._unit.fates(wearing=up, shocked=shocked)
        kept = Sparse.of((fates.survives + fates.broken)[:, None])
        return LumpedStep(self.multisets, kept.moved(fates.sound.shape, kept.rows, 0), [fates.lost])

    def _renewals(self, sound: int, up: bool, shocked: bool) -> dict[int, Sparse]:
        """The move to a new system, for each number of units lost but 0."""
        chances = {lost: move.row_sums() for (lost,), move in self._losses(up, shocked).of(sound).items() if lost}
        self.multisets.reserve(sum(map(len, chances.values())) * len(self._new_system))
        return {lost: chance.kron(self._new_system) for lost, chance in chances.items()}

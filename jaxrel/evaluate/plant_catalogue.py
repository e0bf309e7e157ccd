"""The measures of a plant, and which of them are simulated."""

from collections.abc import Callable, Collection, Iterable
from functools import cached_property

import numpy as np

from jaxrel.chain.independent.composition import Composition
from jaxrel.chain.outline import Outline
from jaxrel.config import Config
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.core.expressions.measure import ERROR, parse_spread
from jaxrel.evaluate.catalogue import BREAK_EVEN, DOWN, PRESENT_VALUE, Catalogue, Discount, Moments


class PlantCatalogue(Catalogue):
    """Beside the usual measures, it has the spread of each gauge's average, and `error.` of all that is simulated."""

    def __init__(
        self,
        config: Config,
        outline: Outline,
        gauge_values: Callable[[str], np.ndarray | None],
        composition: Composition | None,
        uncertain: Collection[str] | None,
        discount: Discount,
    ) -> None:
        super().__init__(outline, gauge_values, composition, uncertain, discount)
        self._keys, self._all_simulated = config.stated, config.simulated
        if self._all_simulated:
            self.moments = Moments(())
            self._stationary.discard(BREAK_EVEN)
            # For ever is a long history, so it comes only by name.
            self.stationary = tuple(name for name in self.stationary if name != PRESENT_VALUE)
            # A rate at one instant is noisy, so it comes only by name.
            self.transient = tuple(name for name in self.transient if name not in self.rates and name != "hazard")

    @cached_property
    def _joint_is_refused(self) -> bool:
        return self._is_refused(self._first_failure)

    @cached_property
    def _whole_joint_is_refused(self) -> bool:
        return self._is_refused([*self.at_failure, *self._of_occasions])

    def _is_refused(self, names: Iterable[str]) -> bool:
        try:
            super().require(names)
        except LimitError:
            return self._keys.solver == "auto"
        return False

    def is_simulated(self, name: str) -> bool:
        name = self.plain(name).removeprefix(ERROR)
        if name in self.at_failure or name in self._of_occasions:
            return self._all_simulated or self._whole_joint_is_refused
        return self._all_simulated or self._is_spread(name) or (self.ends_at_failure(name) and self._joint_is_refused)

    def _is_spread(self, name: str) -> bool:
        spread = parse_spread(str(name))
        return spread is not None and f"{spread[0]}_total" in self.totals

    def _is_error(self, name: str, known: Callable[[str], bool]) -> bool:
        own = str(name).removeprefix(ERROR)
        return own != name and not own.startswith(ERROR) and known(own) and self.is_simulated(own)

    def _is_stationary(self, name: str) -> bool:
        return super()._is_stationary(name) or self._is_error(name, self._is_stationary)

    def _is_transient(self, name: str) -> bool:
        return super()._is_transient(name) or self._is_spread(name) or self._is_error(name, self._is_transient)

    def require(self, names: Iterable[str]) -> None:
        names = list(names)
        for name in names:
            gauge, share = parse_spread(self.plain(name).removeprefix(ERROR)) or ("", 0.0)
            if share is None and self._is_spread(f"missed.{gauge}") and gauge not in self._keys.target:  # type: ignore[attr-defined]
                raise ConfigError(f'{name}: there is no target to miss; add [target] with "{gauge}" = ...')
        super().require(name for name in names if not self.is_simulated(name))

    def why_left_out(self, names: Iterable[str]) -> str:
        note = super().why_left_out(names)
        return f"{note}; name a measure to have it simulated" if self._joint_is_refused else note

    def suggestion(self, name: str) -> str:
        if self._all_simulated and (name == BREAK_EVEN or name in Moments(self._outline.events)):
            return "; a simulated plant does not have it"
        if name.startswith(ERROR) and self._is_plain(name.removeprefix(ERROR)):
            return "; that measure is not simulated, so it has no interval"
        if parse_spread(name) and not self._is_spread(name):
            return f"; a spread is that of a gauge, such as q10.availability or missed.{DOWN}"
        return super().suggestion(name)

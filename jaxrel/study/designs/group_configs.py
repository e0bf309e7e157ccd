"""The config of each structure of a study."""

import contextlib
from dataclasses import replace

import numpy as np

from jaxrel.config import Config
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.study.designs.listing import DesignGroup, Designs

_KEPT = 32  # each takes some 200 kB, and making one again takes little beside compiling its structure
_LOOKED_AT = 2**16
_TRIED = 9


class GroupConfigs:
    def __init__(self, config: Config, designs: Designs) -> None:
        # The table is too large to go to a cluster with every batch.
        self._base = replace(config, sweep=replace(config.sweep, table={}, labels={}))
        self._designs = designs
        self._kept: dict[int, Config] = {}

    def of(self, group: DesignGroup) -> Config:
        """Return the config with a group's structural inputs set, or raise `ConfigError` if they make no system."""
        config = self._kept.get(group.number) or self._configured(group)
        if len(self._kept) < _KEPT:
            self._kept[group.number] = config
        return config

    def _configured(self, group: DesignGroup) -> Config:
        try:
            return self._base.override(group.settings)
        except ConfigError as error:
            if isinstance(error, LimitError) or not self._designs.batched:
                raise
            # The fault may be a key that a continuous axis sets. Any valid design then stands for them all.
            rows, values = next(self._designs.batches(group, _LOOKED_AT))
            for at in np.unique(np.linspace(0, len(rows) - 1, _TRIED, dtype=int)):
                with contextlib.suppress(ConfigError):
                    return self._base.override(group.settings | {name: some[at] for name, some in values.items()})
            raise

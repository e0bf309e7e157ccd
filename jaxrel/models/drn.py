"""A chain that another tool wrote, in Storm's DRN format."""

from typing import Literal

import numpy as np

from jaxrel.chain import Chain
from jaxrel.chain.legend import Columns, Legend, texts
from jaxrel.config import File, ModelConfig, model
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.grammar import shorten
from jaxrel.core.symbolic import Sparse
from jaxrel.formats.drn import ExplicitChain, read_drn


class DrnConfig(ModelConfig):
    file: File
    up: str | None = None
    down: str | None = None
    start: Literal["uniform"] | None = None

    @property
    def explicit(self) -> ExplicitChain:
        return read_drn(self.file)

    @property
    def discrete_time(self) -> bool:
        return self.explicit.discrete

    def check(self, place: str) -> None:
        labels = self.explicit.labels
        if self.up is not None and self.down is not None:
            raise ConfigError("down: give either up or down, not both")
        for key, label in (("up", self.up), ("down", self.down)):
            if label is not None and label not in labels:
                hint = suggestion(label, labels) or f"; its labels are {shorten(list(labels))}"
                raise ConfigError(f"{key}: no state of {self.file.path} has the label {shorten(label)}{hint}")
        if "init" not in labels:
            raise ConfigError(f"file: no state of {self.file.path} has the label 'init', so there is nowhere to start")
        if len(labels["init"]) > 1 and self.start is None:
            raise ConfigError(
                f"start: {self.file.path} has {len(labels['init']):,} initial states and no chances for them; "
                'label only one as init, or set start = "uniform"'
            )


@model("drn", DrnConfig)
def describe(config: DrnConfig) -> Chain:
    """One macro-state, whose one phase is the state in the file."""
    explicit = config.explicit

    def marked(label: str) -> np.ndarray:
        return np.bincount(explicit.labels[label], minlength=explicit.size).astype(float)

    start = marked("init") / len(explicit.labels["init"])
    chain: Chain[str] = Chain(lambda _: {"state": start}, discrete=explicit.discrete, verified=True)
    chain.legend = Legend.of_states(lambda: _columns(explicit))
    chain.start("file")
    moves = Sparse.constant((explicit.size, explicit.size), explicit.sources, explicit.targets, explicit.values)
    chain.move("file", "file", state=moves.take(explicit.sources != explicit.targets).merged())
    if config.up is not None:
        chain.gauge("availability", "file", state=marked(config.up))
    if config.down is not None:
        chain.gauge("availability", "file", state=1 - marked(config.down))
    for label in explicit.labels:
        chain.gauge(f"label.{label}", "file", state=marked(label))
    for name, rewards in explicit.rewards.items():
        chain.gauge(f"reward.{name}", "file", state=rewards)
    return chain


def _columns(explicit: ExplicitChain) -> Columns:
    carried: list[list[str]] = [[] for _ in range(explicit.size)]
    for label, states in explicit.labels.items():
        for state in states.tolist():
            carried[state].append(label)
    return {"state": np.arange(explicit.size), "labels": texts([", ".join(labels) for labels in carried])}

"""A CTMC or a DTMC in the PRISM language."""

import functools
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from jaxrel.chain import Chain
from jaxrel.chain.legend import Legend
from jaxrel.config import File, ModelConfig, model
from jaxrel.config.facts import Declared, facts_of
from jaxrel.config.fields.values import Kind, NumberOrFlag
from jaxrel.core.errors import ConfigError
from jaxrel.formats.prism.constants import constant_values, structural_constants
from jaxrel.formats.prism.program import BUILT_IN_LABELS, Program, read_program
from jaxrel.formats.prism.tree import BOOL, DOUBLE, INT, Expression

if TYPE_CHECKING:
    from jaxrel.formats.prism.weights import WeightedChain

_STRUCTURAL_KINDS = {INT: Kind.INTEGER, DOUBLE: Kind.SHAPE, BOOL: Kind.FLAG}

_condition = functools.lru_cache(maxsize=16)(Program.condition)


class PrismConfig(ModelConfig):
    file: File
    up: str | None = None
    down: str | None = None
    start: Literal["uniform"] | None = None
    constants: dict[str, NumberOrFlag] = Field(default_factory=dict)

    @property
    def program(self) -> Program:
        return read_program(self.file)

    @property
    def discrete_time(self) -> bool:
        return self.program.discrete

    @property
    def condition(self) -> Expression | None:
        """Whichever of `up` and `down` is given."""
        key, text = ("down", self.down) if self.up is None else ("up", self.up)
        return None if text is None else _condition(self.program, text, key)

    def check(self, place: str) -> None:
        if self.up is not None and self.down is not None:
            raise ConfigError("down: give either up or down, not both")
        program, given = self.program, self.constants
        structural = structural_constants(program, self.condition)
        self.constants = constant_values(program, given, structural)
        declared = {}
        for name, constant in program.constants.items():
            sources = constant.value.names("constant") if constant.value and name not in given else ()
            kind = _STRUCTURAL_KINDS[constant.type] if name in structural else Kind.REAL
            declared[name] = Declared(kind, follows=not structural.issuperset(sources))
        facts_of(self).declared, facts_of(self).faults_in_states = {"constants": declared}, True

    def weighted(self) -> "WeightedChain":
        from jaxrel.formats.prism.weights import WeightedChain  # only now: a config error must not wait for Numba

        found = WeightedChain(self.program, self.constants)
        if found.initial > 1 and self.start is None:
            raise ConfigError(
                f"start: {self.file.path} has {found.initial:,} initial states and no chances for them; "
                'narrow init ... endinit to one, or set start = "uniform"'
            )
        return found


@model("prism", PrismConfig)
def describe(config: PrismConfig) -> Chain:
    """One macro-state, whose one phase is the state of the program."""
    from jaxrel.formats.prism.exploration import explore  # as in `weighted`

    program, found = config.program, config.weighted()
    start = found.label("init") / found.initial
    chain: Chain[str] = Chain(lambda _: {"state": start}, discrete=program.discrete, verified=True)
    chain.legend = Legend.of_states(lambda: explore(program, config.constants).variables())
    chain.start("file")
    chain.move("file", "file", state=found.moves())
    if condition := config.condition:
        marked = found.marked(condition)
        chain.gauge("availability", "file", state=1 - marked if config.up is None else marked)
    for label in (*program.labels, *BUILT_IN_LABELS):
        chain.gauge(f"label.{label}", "file", state=found.label(label))
    for name, items in program.rewards.items():
        chain.gauge(f"reward.{name}", "file", state=found.reward(items))
    return chain

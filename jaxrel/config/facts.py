"""What the check of a model's keys finds out that the loader needs, beside the keys' own values."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxrel.config.fields.section import ModelConfig
from jaxrel.config.fields.values import Kind
from jaxrel.core.symbolic import Number


class Caution(str):
    """A remark that is shown as a warning, since the results are unlikely to be those that are meant."""


class Declared(NamedTuple):
    """A key that the schema cannot list, because a file declares it."""

    kind: Kind
    follows: bool = False  # whether, left out of the config, it is computed from other continuous keys


class Truncation(NamedTuple):
    """A key that leaves states out of the chain, and the gauge of the states at the edge of those that are kept."""

    key: str
    limit: int
    gauge: str


@dataclass
class Facts:
    """A model's `check` fills in those that apply to it.

    Args:
        remarks: gives notes of the form "key: text" on what is allowed but may be a slip. Some may be a `Caution`.
        declared: for each table whose keys a file declares, all of them. The table holds the value of each.
        variables_in_text: for each key with a language of its own, or that names a file, the variables mentioned there.
        fixed_ratios: the paths of continuous keys whose ratios shape the chain, as a calendar's intervals do.
            If there are several, each is structural, and so is a variable unless it scales them all alike.
        truncation: how the chain is cut short. The error estimate weighs the edge against `unavailability`.
        faults_in_states: whether some faults show only once the chain is built, so that `load` should build it.
        discount: `economics.discount`, which the loader reads for a model whose schema lacks it.
    """

    remarks: Callable[[], list[str]] = list
    declared: Mapping[str, Mapping[str, Declared]] = field(default_factory=dict)
    variables_in_text: Mapping[str, frozenset[str]] = field(default_factory=dict)
    fixed_ratios: tuple[tuple[str | int, ...], ...] = ()
    truncation: Truncation | None = None
    faults_in_states: bool = False
    discount: Number | None = None


def facts_of(sections: ModelConfig) -> Facts:
    """A function and no attribute, since any name may be one of a model's keys."""
    return sections.__dict__.setdefault("_facts", Facts())

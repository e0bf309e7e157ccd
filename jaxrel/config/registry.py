"""Models by name: the built-in ones, those defined with `@model`, and those of other packages."""

import importlib
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from jaxrel.config.fields import ModelConfig
from jaxrel.config.fields.section import forms
from jaxrel.core.errors import ConfigError, suggestion

if TYPE_CHECKING:
    from jaxrel.chain import Chain
    from jaxrel.chain.independent.composition import Composition

ENTRY_POINTS = "jaxrel.models"
RESERVED = (
    "crew_standby",
    "drn",
    "inspected_unit",
    "k_out_of_n",
    "replacement_standby",
    "vacation_standby",
    "vacation_unit",
)
# Programs may have taken these names before jaxrel did, so a user's model of the same name comes first.
UNRESERVED = ("components", "prism", "table")
BUILT_IN = tuple(sorted((*RESERVED, *UNRESERVED)))
SHARED_KEYS = ("model", "extends", "variables", "transient", "sweep", "optimize")
# These are shared too, but for a model that took such a key before jaxrel did.
UNCERTAIN, REPORT = "uncertain", "report"

Describe = TypeVar("Describe", bound=Callable[..., Any])


class Sizes(NamedTuple):
    """Counts of a model's states, by which its times get as many phases as it has room for. Each is a function."""

    largest: Callable[[Any], int]  # of the chains that are always solved
    with_fixed_times: Callable[[Any], int]  # of those in which a fixed time has a part
    on_demand: Callable[[Any], int]  # of a larger chain that only some measures need


class PlantMethods(NamedTuple):
    """What a model offers whose keys are checked without phases, so that a chain is only one way to evaluate it."""

    sizes: Sizes
    require_chains: Callable[[Any], None]  # raises `LimitError` if they cannot be built, which leaves simulation
    is_composed: Callable[[Any], bool]  # whether it is better solved as independent chains
    compose: Callable[[Any], "Composition"]


def _product_of_orders(sections: ModelConfig) -> int:
    """A lower bound on the states. A `check` that calls `require_states` also tells."""
    return math.prod(sections.orders_at_once())


@dataclass(frozen=True)
class Model:
    """The keys of a system's config, and the function that turns them into a chain."""

    name: str
    schema: type[ModelConfig]
    describe: Callable[[Any], "Chain"]
    digest: str = ""  # of its code, where that is known: a study is not resumed with another
    plant: PlantMethods | None = None

    @property
    def sizes(self) -> Sizes:
        return self.plant.sizes if self.plant else Sizes(_product_of_orders, _product_of_orders, lambda _: 0)

    @property
    def shared_keys(self) -> tuple[str, ...]:
        """The keys of a config that are not the model's."""
        return (*SHARED_KEYS, *(key for key in (UNCERTAIN, REPORT) if key not in forms(self.schema)))

    def own_keys(self, document: Mapping[str, Any]) -> dict[str, Any]:
        """The part of a config that the schema reads."""
        shared = self.shared_keys
        return {key: value for key, value in document.items() if key not in shared}


_models: dict[str, Model] = {}
_built_in: dict[str, Model] = {}


def model(name: str, schema: type[ModelConfig]) -> Callable[[Describe], Describe]:
    """Register the decorated `describe(config) -> Chain`, so that a config can say `model = "<name>"`.

    Args:
        name: what configs call the model.
        schema: a subclass of `ModelConfig` that declares its keys.

    Returns:
        A decorator, which gives the function back unchanged.

    Examples:
        >>> import jaxrel
        >>> from jaxrel.config import Rate
        >>> class Lamp(ModelConfig):
        ...     failure: Rate
        >>> @model("example_lamp", Lamp)
        ... def describe(config):
        ...     chain = jaxrel.Chain(lambda state: {}, gauges=["availability"])
        ...     chain.start("on")
        ...     chain.move("on", "off", config.failure)
        ...     chain.move("off", "on", 9.0)
        ...     chain.gauge("availability", "on")
        ...     return chain
        >>> jaxrel.load({"model": "example_lamp", "failure": 1}).states
        2
    """
    if not (isinstance(schema, type) and issubclass(schema, ModelConfig)):
        raise ConfigError(f"model '{name}': its schema must be a subclass of ModelConfig")
    if taken := [key for key in schema.model_fields if key in SHARED_KEYS]:
        raise ConfigError(f"model '{name}': the key '{taken[0]}' has its own meaning in every config")

    def register(describe: Describe) -> Describe:
        ours = name in BUILT_IN and getattr(describe, "__module__", None) == f"jaxrel.models.{name}"
        if name in RESERVED and not ours:
            raise ConfigError(f"model '{name}': a built-in model has this name")
        (_built_in if ours else _models)[name] = Model(name, schema, describe)
        return describe

    return register


def built_in(own: Model) -> None:
    """Register one of jaxrel's models that offers more than `model` can say."""
    _built_in[own.name] = own


@contextmanager
def defined_by(digest: str) -> Iterator[None]:
    """Give this digest to the user's models that are registered meanwhile."""
    before = dict(_models)
    yield
    for name, found in _models.items():
        if found is not before.get(name) and found is not _built_in.get(name):
            _models[name] = replace(found, digest=digest)


def find_model(name: Any) -> Model:
    """The model of this name, importing it if need be."""
    if not isinstance(name, str):
        raise ConfigError(
            f"model: {'missing' if name is None else 'must be a name'}; choose from {', '.join(BUILT_IN)}"
        )
    if name in RESERVED:
        return _our_own(name)
    if name not in _models:
        _models[name] = _from_package(name)
    return _models[name]


def _our_own(name: str) -> Model:
    importlib.import_module(f"jaxrel.models.{name}")
    return _built_in[name]


def _from_package(name: str) -> Model:
    from importlib.metadata import entry_points  # slow, and seldom needed

    offered = entry_points(group=ENTRY_POINTS)
    if name not in offered.names:
        if name in UNRESERVED:
            return _our_own(name)
        known = sorted({*BUILT_IN, *_models, *offered.names})
        hint = suggestion(name, known) or f"; there are {', '.join(known)}, and --model-file adds your own"
        raise ConfigError(f"model: unknown model '{name}'{hint}")
    try:
        target = offered[name].load()
    except Exception as error:
        raise ConfigError(f"model: cannot load '{name}' from {offered[name].value}: {error!r}") from error
    found = target if isinstance(target, Model) else _models.get(name)
    found = found or next((known for known in _models.values() if known.describe is target), None)
    if found is None:
        raise ConfigError(f"model: {offered[name].value} does not register '{name}' with @model")
    return replace(found, name=name, digest="")

"""A plant described in the config alone: groups of identical units that share crews and stores."""

from jaxrel.chain import Chain
from jaxrel.config.registry import Model, PlantMethods, built_in
from jaxrel.models.components.chains.apart import compose, is_composed
from jaxrel.models.components.chains.joint import joint_chain
from jaxrel.models.components.chains.size import count_states, independent_sets
from jaxrel.models.components.config import SIZES, ComponentsConfig, require_chains

__all__ = ["ComponentsConfig", "count_states", "describe", "independent_sets", "joint_chain"]


def describe(config: ComponentsConfig) -> Chain:
    """A macro-state counts each group's units by what they are doing, and each store's outstanding orders."""
    return joint_chain(config)


built_in(
    Model("components", ComponentsConfig, describe, plant=PlantMethods(SIZES, require_chains, is_composed, compose))
)

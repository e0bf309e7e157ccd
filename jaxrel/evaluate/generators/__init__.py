"""Systems whose generator is a JAX function."""

from jaxrel.evaluate.generators.definition import from_generator

__all__ = ["from_generator"]

"""The builder that models describe themselves with, and the matrices that follow from a description."""

from jaxrel.chain.builder import FRESH, Chain

__all__ = ["FRESH", "Chain"]

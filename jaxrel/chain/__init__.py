"""Finite Markov chains whose generators are sums of Kronecker products.

A model lists its *macro-states*, such as how many units are up, and the phase-type times that run in each. A state is a
macro-state with one phase of each such time, so the generator is a block matrix with a block for each pair of
macro-states. `Chain` collects the blocks, and `matrices` assembles them.
"""

from jaxrel.chain.builder import FRESH, Chain

__all__ = ["FRESH", "Chain"]

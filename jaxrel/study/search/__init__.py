"""Minimise a differentiable function within bounds and inequality constraints, from several starts.

`box` maps the bounds to the unit cube. `sqp` is one local search there, with the Hessian that `curvature` keeps.
`multistart` runs many of those in batches, and looks for better valleys. `augmented_lagrangian` lets an optax optimiser
of the user's choice go first. `point` has the types that they share. `stochastic` is the search for a function that
can only be estimated.
"""

from jaxrel.study.search.box import Box
from jaxrel.study.search.multistart import Method, Minimizer, with_jacobian
from jaxrel.study.search.point import Optimum, Verdict

__all__ = ["Box", "Method", "Minimizer", "Optimum", "Verdict", "with_jacobian"]

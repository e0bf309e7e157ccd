"""Minimise a differentiable function within bounds and inequality constraints, from several starts."""

from jaxrel.study.search.box import Box
from jaxrel.study.search.multistart import Method, Minimizer, with_jacobian
from jaxrel.study.search.point import Optimum, Verdict

__all__ = ["Box", "Method", "Minimizer", "Optimum", "Verdict", "with_jacobian"]

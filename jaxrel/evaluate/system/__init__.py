"""A loaded system: its measures as pure JAX functions of its continuous inputs."""

from jaxrel.evaluate.system.loading import System, load
from jaxrel.evaluate.system.plain import Evaluation, Measures, require_x64
from jaxrel.solve.program import jit

__all__ = ["Evaluation", "Measures", "System", "jit", "load", "require_x64"]

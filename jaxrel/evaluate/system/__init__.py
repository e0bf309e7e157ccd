"""A loaded system: its measures as pure JAX functions of its continuous inputs."""

from jaxrel.evaluate.system.arguments import require_x64
from jaxrel.evaluate.system.loading import Evaluation, Measures, System, load
from jaxrel.solve.program import jit

__all__ = ["Evaluation", "Measures", "System", "jit", "load", "require_x64"]

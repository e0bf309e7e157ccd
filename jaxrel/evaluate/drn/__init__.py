"""DRN, the explicit format of the Storm model checker. `model = "drn"` reads it, and `export` writes it."""

from jaxrel.evaluate.drn.writer import export

__all__ = ["export"]

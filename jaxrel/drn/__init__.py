"""DRN, the explicit format of the Storm model checker. `model = "drn"` reads it, and `export` writes it."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxrel.drn.writer import export

__all__ = ["export"]


def __getattr__(name: str) -> Any:
    # The writer builds models, one of which needs the reader.
    if name != "export":
        raise AttributeError(f"module 'jaxrel.drn' has no attribute {name!r}")
    from jaxrel.drn.writer import export

    return export

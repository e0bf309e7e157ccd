"""Turn the error that JAX raises when a model's code hands it a `Symbol` into one that says what to do."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager

from jaxrel.core.errors import ConfigError


@contextmanager
def explaining_jax() -> Iterator[None]:
    """Around a model's description."""
    try:
        yield
    except (TypeError, ValueError) as error:
        text = str(error)
        # JAX may have taken its frames out of the traceback, and left a note that says so.
        modules = [frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_tb(error.__traceback__)]
        in_jax = re.search(r"(?i)\bjax\b|ArrayImpl", " ".join([text, *modules, *getattr(error, "__notes__", ())]))
        if isinstance(error, ConfigError) or not in_jax:
            raise
        if not any(sign in text for sign in ("Symbol", "object", "'O'", "continuous input", "with a sequence")):
            raise
        raise ConfigError(
            "model: its description uses jax.numpy on a Symbol, a number that depends on an input. Use NumPy there "
            "(np.array, np.exp, np.kron), or write the whole generator with jax.numpy for jaxrel.from_generator"
        ) from error

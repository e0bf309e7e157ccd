"""Run a Python file for the models that it registers. Only `--model-file` leads here, and never a config."""

import ast
import hashlib
import sys
import traceback
from pathlib import Path
from types import ModuleType

from jaxrel.config.registry import defined_by
from jaxrel.core.errors import ConfigError
from jaxrel.core.limits import MAX_CONFIG_BYTES
from jaxrel.formats.text import read_bytes

modules: list[ModuleType] = []  # a cluster's workers cannot import these, so their code is sent along


def run_model_file(name: str) -> None:
    """Run the file as a module. As for a script, it may import those beside it."""
    path = Path(name).absolute()
    try:
        tree = ast.parse(read_bytes(name, MAX_CONFIG_BYTES), str(path))
    except (SyntaxError, ValueError) as error:
        raise ConfigError(f"--model-file: {error}") from None
    digest = hashlib.sha256(ast.dump(tree).encode()).hexdigest()  # comments and layout play no part
    module = ModuleType(f"_jaxrel_model_file_{digest[:16]}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    try:
        with defined_by(digest):
            exec(compile(tree, str(path), "exec", dont_inherit=True), vars(module))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{name}, line {lines[-1]}" if lines else name
        raise ConfigError(f"--model-file: {place}: {type(error).__name__}: {error}") from error
    modules.append(module)

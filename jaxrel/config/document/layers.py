"""Follow `extends` from a config to the most basic one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxrel.config.document.editing import flatten_axes, plain
from jaxrel.core.errors import ConfigError, reworded
from jaxrel.core.expressions.grammar import shorten
from jaxrel.formats.text import read_toml


def beside(folder: Path, name: str) -> str:
    """The absolute path of a file that a config in `folder` names."""
    path = os.path.join(folder, os.path.expanduser(name) if "\0" not in name else name)
    if "\\" in name and not os.path.exists(path):
        path = os.path.join(folder, name.replace("\\", "/"))
    return path if "\0" in path else os.path.realpath(path)


def read_layers(source: str | os.PathLike | Mapping[str, Any]) -> list[tuple[dict[str, Any], Path]]:
    """A config and all that it extends, the most basic first, each with the folder that its paths start from."""
    if isinstance(source, Mapping):
        document, folder, seen = source, Path.cwd(), []
    elif isinstance(source, str | os.PathLike):
        document, folder, seen = read_toml(Path(source)), Path(source).absolute().parent, [Path(source).resolve()]
    else:
        raise ConfigError(f"a config is a path or a dict, not {shorten(source)}")
    layers: list[tuple[dict[str, Any], Path]] = []
    while True:
        layer = plain(document)
        flatten_axes(layer)
        layers.insert(0, (layer, folder))
        if (parent := layer.pop("extends", None)) is None:
            return layers
        if not isinstance(parent, str):
            raise ConfigError(f"extends: must be the path of one config, not {shorten(parent)}")
        path = Path(beside(folder, parent))
        if path in seen:
            raise ConfigError(f"extends: a loop: {' -> '.join(file.name for file in [*seen, path])}")
        seen.append(path)
        try:
            document, folder = read_toml(path), path.parent
        except ConfigError as error:
            raise reworded(error, f"extends: {error}") from None

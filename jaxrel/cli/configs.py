"""Read the config that a command names; `jaxrel example` and `jaxrel export`."""

import itertools
import tomllib
from argparse import Namespace
from pathlib import Path

from jaxrel.cli.terminal import Exit, print_table, tell
from jaxrel.config import Config, load_config
from jaxrel.config.expressions import parse_assignment
from jaxrel.errors import ConfigError, suggestion


def read_config(options: Namespace) -> Config:
    """Return the config with every `--set` applied, having said how good its approximated times are."""
    config = load_config(options.config, dict(map(parse_assignment, options.set)))
    for note in config.notes():
        tell(f"note: {note}")
    return config


def export(options: Namespace) -> Exit:
    from jaxrel import drn

    states = drn.export(options.config, options.output, overrides=dict(map(parse_assignment, options.set)))
    tell(f"wrote {options.output}: {states:,} states")
    return Exit.DONE


def example(options: Namespace) -> Exit:
    shipped = _shipped()
    if options.name is None:
        rows = [[name, "".join(_heading(path)[:1]).strip("# \n")] for name, path in shipped.items()]
        print_table("Shipped configs; save one with: jaxrel example NAME > NAME.toml", rows, left=(0, 1))
        return Exit.DONE
    name = options.name.removesuffix(".toml")
    if name not in shipped:
        raise ConfigError(f"{name}: no such example{suggestion(name, shipped) or '; `jaxrel example` lists them'}")
    path = shipped[name]
    text, config = path.read_text("utf-8"), load_config(path)
    # Only a file that stands alone can keep its layout and all its comments.
    if "extends" in tomllib.loads(text) or config.files or config.sweep.table:
        text = "".join(_heading(path)) + config.text()
    print(text, end="")
    return Exit.DONE


def _shipped() -> dict[str, Path]:
    package = Path(__file__).resolve().parent.parent
    # A wheel has them inside the package, and a checkout beside it.
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _heading(path: Path) -> list[str]:
    return list(itertools.takewhile(lambda line: line.startswith("#"), path.read_text("utf-8").splitlines(True)))

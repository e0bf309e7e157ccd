"""Read the config that a command names; `jaxrel example` and `jaxrel export`."""

import itertools
import tomllib
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jaxrel.cli.terminal import Exit, print_table, tell
from jaxrel.config import Config, load_config
from jaxrel.config.document.equipment import LIST_KEY
from jaxrel.config.document.inputs import split_name
from jaxrel.config.document.writing import toml_text
from jaxrel.config.facts import Caution
from jaxrel.core.errors import ConfigError, suggestion
from jaxrel.core.expressions.evaluation import parse_assignment
from jaxrel.core.progress import doing


@doing("reading the config")
def read_config(options: Namespace) -> Config:
    return load_config(options.config, _overrides(options))


def _overrides(options: Namespace) -> dict[str, Any]:
    return dict(map(parse_assignment, options.set))


@doing("matching times with phases")
def tell_approximations(config: Config, swept: Sequence[str] = ()) -> None:
    """Say how well phases match each approximated time, but for those that a sweep may give other phases."""
    shaping = [config.locate(name) for name in swept if config.is_structural(name)]
    reshaped = {place.key[0] for place in shaping}
    if any(place.variable for place in shaping):
        reshaped |= {use.path[0] for use in config.uses if use.structural}
    for note in config.notes():
        if split_name(note.partition(":")[0])[0] not in reshaped:
            tell(f"{'warning' if isinstance(note, Caution) else 'note'}: {note}")


def export(options: Namespace) -> Exit:
    from jaxrel.evaluate import drn

    config = read_config(options)
    states = drn.export(options.config, options.output, overrides=_overrides(options))
    for place, phases in config.fixed_phases:
        tell(f"note: {place}: a fixed time is written as an Erlang time of {phases} phases, with no extrapolation")
    tell(f"wrote {options.output}: {states:,} states")
    return Exit.DONE


def example(options: Namespace) -> Exit:
    shipped = {path.stem: path for path in _shipped() if path.suffix == ".toml"}
    data = {path.name: path for path in _shipped() if path.suffix in (".csv", ".prism")}
    if options.name is None:
        rows = [[name, "".join(_heading(path)[:1]).strip("# \n")] for name, path in shipped.items()]
        print_table("Shipped configs; save one with: jaxrel example NAME > NAME.toml", rows, left=(0, 1))
        print_table(
            "\nFiles that they read; save one with: jaxrel example FILE > FILE", [[name] for name in data], left=(0,)
        )
        return Exit.DONE
    if options.name in data:
        print(data[options.name].read_text("utf-8"), end="")
        return Exit.DONE
    name = options.name.removesuffix(".toml")
    if name not in shipped:
        raise ConfigError(
            f"{name}: no such example{suggestion(name, [*shipped, *data]) or '; `jaxrel example` lists them'}"
        )
    path = shipped[name]
    text, config = path.read_text("utf-8"), load_config(path)
    keys, files = tomllib.loads(text), list(config.files)
    # Only a file that stands alone can keep its layout and all its comments.
    if "extends" in keys or config.files or config.sweep.table:
        text = "".join(_heading(path)) + config.text()
    elif LIST_KEY in keys:
        files.append(str(path.parent / keys[LIST_KEY]))
        text = text.replace(toml_text(keys[LIST_KEY]), toml_text(files[-1]))
    print(text, end="")
    for file in (Path(name).name for name in files):
        tell(f"note: it reads the shipped {file}; for a copy of your own: jaxrel example {file} > {file}")
    return Exit.DONE


def _shipped() -> list[Path]:
    return sorted(shipped_folder().iterdir())


def shipped_folder() -> Path:
    package = Path(__file__).resolve().parent.parent
    # A wheel has them inside the package, and a checkout beside it.
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def _heading(path: Path) -> list[str]:
    return list(itertools.takewhile(lambda line: line.startswith("#"), path.read_text("utf-8").splitlines(True)))

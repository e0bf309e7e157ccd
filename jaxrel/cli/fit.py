"""`jaxrel fit`."""

import json
from argparse import Namespace

from jaxrel.analysis.cells import printable
from jaxrel.analysis.fitting import Fit, fit
from jaxrel.cli.terminal import Exit, print_table, tell
from jaxrel.core.errors import ConfigError


def run(options: Namespace) -> Exit:
    found = fit(
        options.lives,
        options.family,
        level=options.level,
        columns=_columns(options.column),
        until=options.until,
        unit=options.unit,
        shape=options.shape,
    )
    if options.output is not None:
        found.report(options.output)
    if options.json:
        print(json.dumps(found.to_dict(), indent=2, allow_nan=False))
    else:
        _print(found)
    for note in found.lives.notes:
        tell(f"note: {printable(note)}")
    for warning in found.warnings:
        tell(f"warning: {printable(warning)}")
    if options.output is not None:
        tell(f"wrote {options.output}")
    return Exit.DONE


def _columns(choices: list[str]) -> dict[str, str | list[str]]:
    columns: dict[str, str | list[str]] = {}
    ignored = []
    for choice in choices:
        name, _, heading = map(str.strip, choice.partition("="))
        if not heading:
            raise ConfigError(f"--column {choice}: write NAME=HEADING, as in time=hours")
        if name == "ignore":
            ignored.append(heading)
        elif columns.setdefault(name, heading) != heading:
            raise ConfigError(f"--column {name} is given twice")
    return columns | {"ignore": ignored}


def _print(found: Fit) -> None:
    print(f"{printable(found.lives.name)}: {found.census}\n")
    if found.best is None:
        print(found.verdict)
        return
    print_table("Families, the best first:", found.ranking_rows(), left=(0,))
    print()
    if found.not_fitted:
        print_table("Not fitted:", list(found.not_fitted.items()), left=(0, 1))
        print()
    print_table(f"{found.estimates_title}:", found.estimate_rows(), left=(0, 1))
    print(f"\n{found.verdict} For a config:\n\n{found.config_section()}", end="")

"""Check every structure of a study, and lay out its file, before any design is evaluated."""

import io
import json
import platform
from dataclasses import replace
from importlib import metadata
from typing import NamedTuple

import h5py

from jaxrel.analysis.selection import Selection
from jaxrel.analysis.table import Table
from jaxrel.config import Config
from jaxrel.config.document.writing import toml_text
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError, reworded
from jaxrel.core.version import __version__
from jaxrel.evaluate.structure import structure_for
from jaxrel.store.draws import FAILED_DRAWS_KEY
from jaxrel.store.layout import REASON, REQUIRE, STATUS, Column, Key, Layout
from jaxrel.study.designs.listing import DesignGroup, Designs, GroupConfigs
from jaxrel.study.runner.bars import counted
from jaxrel.study.runner.job import StudyJob
from jaxrel.study.runner.memory import spell_bytes

_UNSHOWN_SECONDS = 2  # most plans are done before a bar could be read


class Planned(NamedTuple):
    """The layout of the file, the groups, and the fault of each whose structure is invalid, by its number.

    `noted` is the config of the first structure that has a note or an approximation, if any has.
    """

    layout: Layout
    groups: list[DesignGroup]
    faults: dict[int, str]
    noted: Config | None


def identity(config: Config, job: StudyJob) -> dict[str, str]:
    """Return the attributes by which a result is known to be of this very study."""
    return {"kind": job.kind, "fingerprint": config.fingerprint(), **job.attributes()}


def plan(config: Config, job: StudyJob, designs: Designs, configs: GroupConfigs, progress: bool) -> Planned:
    groups = list(designs.groups())
    faults: dict[int, str] = {}
    columns: dict[Key, Column] = {}
    uncertain: dict[str, None] = {}
    structure = noted = None
    # All configs come before any chain, so that one over a limit is refused at once.
    for build, step in ((False, "checking"), (True, "building")):
        for group in counted(groups, "structures", progress, desc=step, delay=_UNSHOWN_SECONDS):
            if group.number in faults:
                continue
            try:
                own = configs.of(group)
                if build:
                    structure = structure_for(own)
                    columns |= {column.key: column for column in job.columns(own, structure)}
                    uncertain |= dict.fromkeys(own.uncertain.inputs if own.uncertain else ())
                    noted = noted or (own if own.approximations() or own.notes() else None)
            except ConfigError as error:
                if isinstance(error, LimitError):
                    raise reworded(error, f"{_place(group)}{error}") from None
                faults[group.number] = str(error)
    if structure is None or len(faults) == len(groups):
        lead = "sweep: no design is valid; " if groups[0].settings else ""
        raise ConfigError(f"{lead}{_place(groups[0])}{faults[groups[0].number]}")
    job.check(list(columns.values()), structure)
    everything = (*designs.columns, *columns.values(), STATUS, REASON)
    attributes = _attributes(config, job, len(groups))
    if config.uncertain and FAILED_DRAWS_KEY in columns:
        attributes |= {"draws": config.uncertain.samples, "uncertain_inputs": json.dumps(list(uncertain))}
    layout = Layout(designs.count, everything, config.times, attributes)
    if config.require is not None:
        _check_require(layout)
    if layout.file_bytes > limits.MAX_RESULT_BYTES:
        raise LimitError(
            f"sweep: the result file would take {spell_bytes(layout.file_bytes)}, and the limit is "
            f"{spell_bytes(limits.MAX_RESULT_BYTES)}; ask for fewer designs, measures or times"
        )
    return Planned(layout, groups, faults, noted)


def _check_require(layout: Layout) -> None:
    """Try the condition on an empty result of one design, so that a slip in it does not wait for the end of the run."""
    with h5py.File(io.BytesIO(), "w") as file:
        replace(layout, designs=1).create(file)
        file.create_dataset("reasons", data=[""], dtype=h5py.string_dtype())
        Selection(Table(file), layout.attributes[REQUIRE], "report.require")


def _place(group: DesignGroup) -> str:
    named = ((name, value.get("name") if isinstance(value, dict) else value) for name, value in group.settings.items())
    return f"with {', '.join(f'{name} = {toml_text(value)}' for name, value in named)}: " if group.settings else ""


def _attributes(config: Config, job: StudyJob, structures: int) -> dict[str, str | int]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numba", "numpy", "scipy", "h5py")}
    return {
        **identity(config, job),
        "model": config.model.name,
        "config": config.text(),
        "inputs": json.dumps(config.sweep.inputs),
        "grid": json.dumps(list(config.sweep.grid)),
        "structures": structures,
        **({} if config.require is None else {REQUIRE: config.require}),
        "versions": json.dumps({"jaxrel": __version__, "python": platform.python_version(), **libraries}),
    }

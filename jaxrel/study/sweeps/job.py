"""`jaxrel.sweep`: the measures, and their gradients, of every design."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from jaxrel.config import Config, load_config
from jaxrel.config.uncertain.overlaps import require_free
from jaxrel.core.backends import require_backend
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.evaluate.catalogue import Catalogue
from jaxrel.evaluate.structure import Structure
from jaxrel.store import Column
from jaxrel.store.draws import FAILED_DRAWS_KEY
from jaxrel.store.layout import error_column
from jaxrel.study.designs.dimensions import batched_inputs
from jaxrel.study.runner.job import BatchFunction, Descriptions, StudyJob
from jaxrel.study.runner.running import Summary, run
from jaxrel.study.sweeps.request import Request, has_interval


def sweep(
    config: str | os.PathLike[str] | Mapping[str, Any] | Config,
    output: str | os.PathLike[str],
    *,
    overrides: Mapping[str, Any] | None = None,
    backend: str = "auto",
    overwrite: bool = False,
    memory: int | str | None = None,
    scheduler: str | None = None,
    progress: bool = True,
) -> Summary:
    """Evaluate every design of the config's `[sweep]` into an HDF5 file. Called again, it resumes.

    Args:
        config: the path of a TOML file, a dict of the same keys, or a `Config`.
        output: the file to write.
        overrides: values of inputs by name, as `--set` gives them.
        backend: "auto", "cpu" or "xla".
        overwrite: whether to replace whatever else is at `output`.
        memory: a bound on the batches and buffers, in bytes or as in "2GB".
        scheduler: the address of a Dask cluster to run on.
        progress: whether to show progress.

    Returns:
        A `Summary`. A design that fails is counted there; bad input raises `ConfigError`.

    Examples:
        >>> import tempfile
        >>> config = {
        ...     "model": "vacation_standby",
        ...     "policy": {"units": 1},
        ...     "wear": {"initial": [1], "matrix": [[-1]], "repairable": [1], "non_repairable": [0]},
        ...     "repair": {"family": "exponential", "rate": 9},
        ...     "sweep": {"grid": {"repair.rate": [3, 9]}, "measures": ["availability"]},
        ... }
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     summary = sweep(config, f"{folder}/sweep.h5", progress=False)
        >>> summary.designs, summary.failed
        (2, 0)
    """
    require_backend(backend)
    loaded = load_config(config, overrides)
    job = SweepJob.of(loaded, backend)
    return run(loaded, job, output, overwrite=overwrite, memory=memory, scheduler=scheduler, progress=progress)


@dataclass
class SweepJob(StudyJob):
    measures: tuple[str, ...] | None
    transient: tuple[str, ...]
    times: tuple[float, ...]
    gradients: dict[str, Measure]
    batched: tuple[str, ...]
    backend: str = "auto"
    described: Descriptions = field(default_factory=Descriptions)
    kind = "sweep"

    @classmethod
    def of(cls, config: Config, backend: str) -> "SweepJob":
        spec = config.sweep
        if spec.transient and not config.times:
            raise ConfigError("sweep.transient: there are no times; add [transient] with times = [...]")
        discrete = config.stated.discrete_time
        gradients = {
            text: parse_measure(text).checked(discrete, f"sweep.gradients: in '{text}'") for text in spec.gradients
        }
        batched = batched_inputs(config)
        return cls(spec.measures, spec.transient, config.times, gradients, batched, backend)

    def request(self, catalogue: Catalogue) -> Request:
        """Return what was asked for, less the measures that a structure does not have."""
        stationary = catalogue.default if self.measures is None else filter(catalogue.has_stationary, self.measures)
        transient = tuple(filter(catalogue.has_transient, self.transient))
        gradients = {
            text: measure
            for text, measure in self.gradients.items()
            if (catalogue.has_stationary if measure.time is None else catalogue.has_transient)(measure.name)
        }
        catalogue.require([*(self.measures or ()), *transient, *(measure.name for measure in gradients.values())])
        long_run = tuple(stationary)
        drawn = any(map(catalogue.statistic, [*long_run, *transient, *(one.name for one in gradients.values())]))
        return Request(long_run, transient, self.times if transient else (), gradients, drawn)

    def columns(self, config: Config, structure: Structure) -> list[Column]:
        self.described.describe(structure, self.batched)
        request = self.request(structure.measures)
        request.split(structure.measures)  # which refuses a derivative that would have no interval
        columns = [
            *(Column(("stationary", name)) for name in request.stationary),
            *(Column(("transient", name), dimension="time", width=len(self.times)) for name in request.transient),
            *(Column(("gradient", text, name)) for text in request.gradients for name in self.batched),
        ]
        simulated = [one for one in columns if has_interval(structure.measures, parse_measure(one.key[1]).name)]
        return [*columns, *map(error_column, simulated), *(self.draw_columns(config) if request.drawn else ())]

    def draw_columns(self, config: Config) -> list[Column]:
        """Return what a study with statistics adds. It cannot vary an input that the draws set."""
        assert config.uncertain
        for name in self.batched:
            require_free(config, config.uncertain, name)
        return [Column(FAILED_DRAWS_KEY, "int32")]

    def check(self, columns: Sequence[Column], structure: Structure) -> None:
        found = {column.key[:2] for column in columns}
        if not self.batched:
            found |= {("gradient", text) for text in self.request(structure.measures).gradients}
        asked = [
            *(("measures", ("stationary", name), name) for name in self.measures or ()),
            *(("transient", ("transient", name), name) for name in self.transient),
            *(("gradients", ("gradient", text), measure.name) for text, measure in self.gradients.items()),
        ]
        for place, key, measure in asked:
            if key not in found:
                raise ConfigError(f"sweep.{place}: unknown measure '{measure}'{structure.measures.suggestion(measure)}")
        if self.gradients and not self.batched:
            logging.getLogger("jaxrel").warning("sweep.gradients: no continuous input is swept, so there are none.")

    def prepare(self, config: Config, inputs: tuple[str, ...], designs: int, memory: int | None) -> BatchFunction:
        from jaxrel.evaluate.system import System
        from jaxrel.study.sweeps.batch import evaluator

        system = System(self.described.take(config), self.backend)
        request = self.request(system.measures)
        return evaluator(system, request if inputs else request._replace(gradients={}), inputs, designs, memory)

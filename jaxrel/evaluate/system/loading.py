"""`load` and `System`: measures, and their statistics, as pure JAX functions of the continuous inputs."""

import copy
import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.config import Config, load_config
from jaxrel.config.fields.section import Caution
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import Measure
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import Found, by_measure, estimate_errors, with_complements
from jaxrel.evaluate.catalogue import BREAK_EVEN
from jaxrel.evaluate.measures.memory import numbers_per_design
from jaxrel.evaluate.measures.solver_cache import Prepared
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs
from jaxrel.evaluate.system.plain import Evaluation, Measures, PlainSystem, Stacked, as_arrays, require_x64
from jaxrel.evaluate.system.spread import spread
from jaxrel.evaluate.uncertainty.approximation import joined, statistics_errors
from jaxrel.evaluate.uncertainty.sampler import TOO_MANY_FAILED, Draws, Sampler
from jaxrel.solve.program import tracing
from jaxrel.solve.sharding import explicit_mesh, within


class System(PlainSystem):
    """One structure of a model. Its methods compose with `jit`, `vmap`, `grad`, `jacfwd` and `hessian`.

    A design that is invalid, or that a solver gives up on, has NaN for every measure: `evaluate` says why.

    Args:
        config: a checked config. `jaxrel.load` makes a `System` from a file or a dict.
        backend: "cpu" for the CPU kernel, "xla" for plain JAX operations, or "auto".
        few_solves: spend less time on planning, since few designs will be solved.

    Examples:
        >>> import jaxrel
        >>> system = jaxrel.load("configs/pumps.toml")
        >>> system.discrete, "availability" in system.measures.stationary
        (False, True)
    """

    _most_draws: int | None = None  # of those that statistics are otherwise taken over

    def __repr__(self) -> str:
        return f"System(model={self.config.model.name!r}, backend={self.backend!r})"

    @cached_property
    def sampler(self) -> Sampler:
        """What works out the statistics over the uncertain inputs."""
        if not self.config.uncertain:
            raise ConfigError("uncertain: missing; draws need a config with an [uncertain] section")
        return Sampler(self.structure, self._for_draws)

    def _for_draws(self, config: Config) -> "System":
        """The system that solves the draws. They are many, however few the designs are."""
        if config is not self.config:
            return System(config, self.backend)
        return System(self.structure, self.backend) if self._few_solves else self

    def on_xla(self) -> "System":
        """The same system on the XLA back end, with the chains and plans that it has."""
        other = System(self.structure, "xla", few_solves=self._few_solves)
        other._prepared = self._prepared
        return other

    def stationary(self, values: Mapping[str, Any] | None = None, measures: Iterable[str] | None = None) -> Measures:
        """Long-run measures and mean times of one design.

        Args:
            values: continuous inputs, as numbers or as whole vectors and matrices. The rest keep the config's values.
            measures: their names; by default all but the costly ones.

        Returns:
            A float64 scalar for each measure.

        Examples:
            >>> import jaxrel
            >>> found = jaxrel.load("configs/pumps.toml").stationary({"life": 90}, ["availability"])
            >>> round(float(found["availability"]), 4)
            0.959
        """
        return self.evaluate(values, stationary=measures).stationary

    def transient(
        self, values: Mapping[str, Any] | None = None, times: Any = None, measures: Iterable[str] | None = None
    ) -> Measures:
        """Measures of one design at given times.

        Args:
            values: as for `stationary`.
            times: in any order; by default the config's.
            measures: their names; by default all but the costly ones.

        Returns:
            For each measure, a vector with one value for each time.

        Examples:
            >>> import jaxrel
            >>> jaxrel.load("configs/pumps.toml").transient(times=[0], measures=["reliability"])
            {'reliability': Array([1.], dtype=float64)}
        """
        return self.evaluate(values, transient=measures, times=times).transient

    def evaluate(
        self,
        values: Mapping[str, Any] | None = None,
        stationary: Iterable[str] | None = (),
        transient: Iterable[str] | None = (),
        times: Any = None,
    ) -> Evaluation:
        """Both kinds of measure, with a status.

        Args:
            values: as for `stationary`.
            stationary: the names of long-run measures, or None for the default ones.
            transient: likewise, for measures at `times`.
            times: by default the config's.

        Returns:
            The measures, a `Status` code, and the reason for it as an index into `reasons`.

        Examples:
            >>> import jaxrel
            >>> found = jaxrel.load("configs/pumps.toml").evaluate({"life": -1.0}, ["availability"])
            >>> jaxrel.Status(int(found.status)).name
            'INVALID'
        """
        require_x64()
        long_run, timed, times = self._asked(stationary, transient, self._fetched(times))
        first, second, *verdict = self._stacked(values, long_run, timed, times, long_run if tracing() else ())
        with self.placed():
            return Evaluation(first.separate(long_run), second.separate(timed), *verdict)

    def stacked(
        self, values: Mapping[str, Any], stationary: Any, transient: Any, times: Any = None, apart: Iterable[str] = ()
    ) -> Stacked:
        """As `evaluate`, but the measures are rows of a few arrays, so compiling takes no longer for thousands.

        Args:
            values, stationary, transient, times: as for `evaluate`.
            apart: the stationary measures that will be differentiated. The derivative of any other costs as much as
                those of all.

        Returns:
            As `evaluate`. The measures can be looked up by name, and `stack(names)` gives several as one array.

        Examples:
            >>> import jaxrel
            >>> found = jaxrel.load("configs/pumps.toml").stacked({"life": 90}, None, ())
            >>> [round(value, 3) for value in found.stationary.stack(["availability", "unavailability"]).tolist()]
            [0.959, 0.041]
        """
        require_x64()
        return self._stacked(values, *self._asked(stationary, transient, self._fetched(times)), apart)

    def _stacked(self, values: Any, long_run: tuple, timed: tuple, times: Any, apart: Iterable[str]) -> Stacked:
        mesh = explicit_mesh((values, times)) if tracing() else None
        with self.placed(), within(mesh):
            arrays = as_arrays({} if values is None else self._fetched(values))
            prepared = self.prepare({name: array.shape for name, array in arrays.items()})
            arrays = self._held_zeros.watched(arrays)
            evaluate = partial(self._evaluate, prepared, long_run, timed, frozenset(apart).intersection(long_run))
            if mesh and (timed or self._has_loops(prepared, long_run)):
                return spread(evaluate, arrays, times)
            return evaluate(arrays, times)

    def _has_loops(self, prepared: Prepared, names: Sequence[str]) -> bool:
        """Whether these long-run measures need loops of JAX's own, outside the solves."""
        return bool(prepared.timetable or prepared.composed or BREAK_EVEN in names or self._split(names)[1])

    def _evaluate(
        self, prepared: Prepared, long_run: tuple, timed: tuple, apart: frozenset[str], arrays: Mapping, times: Any
    ) -> Stacked:
        times = times if timed else None
        (plain, of_long_run), (plain_timed, of_timed) = self._split(long_run), self._split(timed)
        if not (of_long_run or of_timed):
            return self._plain(prepared, arrays, long_run, timed, times, apart)
        *statistics, status = self.sampler.statistics(arrays, of_long_run, of_timed, times, tracing())
        first, second = map(Rows, statistics)
        xp = jnp if tracing() else np  # outside a transformation, there is no need to compile anything
        reason = xp.where(status != 0, len(prepared.reasons), 0)
        if plain or plain_timed:
            own = self._plain(prepared, arrays, plain, plain_timed, times, apart.intersection(plain))
            first.update(own.stationary)
            second.update(own.transient)
            sound = xp.asarray(own.status) == 0
            status, reason = xp.where(sound, status, own.status), xp.where(sound, reason, own.reason)
        return Stacked(first, second, *jax.device_put((status, reason)))

    def draws(
        self,
        values: Mapping[str, Any] | None = None,
        stationary: Iterable[str] | None = None,
        transient: Iterable[str] | None = (),
        times: Any = None,
    ) -> Draws:
        """Plain measures of one design at every draw of the uncertain inputs. It takes plain numbers.

        Args:
            values, stationary, transient, times: as for `evaluate`, but by default the stationary measures are given.

        Returns:
            NumPy arrays with a row for each draw: the `inputs`, the measures, and each draw's `status` and `reason`.

        Examples:
            >>> import jaxrel
            >>> uncertain = {"samples": 64, "inputs": {"life": {"from": 60, "to": 120}}}
            >>> found = jaxrel.load("configs/pumps.toml", {"uncertain": uncertain}).draws({}, ["availability"])
            >>> found.inputs["life"].shape, found.stationary["availability"].shape
            ((64,), (64,))
        """
        require_x64()
        long_run, timed, times = self._asked(stationary, transient, times)
        if statistics := self._split((*long_run, *timed))[1]:
            raise ConfigError(f"measures: {statistics[0]} is a statistic of all draws; name a plain measure")
        with self.placed():
            return self.sampler.draws(as_arrays({} if values is None else values), long_run, timed, times)

    def error_estimate(
        self,
        values: Mapping[str, Any] | None = None,
        stationary: Iterable[str] | None = None,
        transient: Iterable[str] | None = (),
        times: Any = None,
    ) -> ErrorEstimate | None:
        """What the config's approximations may do to the measures of one design, from a second match of another order.

        It takes plain numbers, so it does not compose with `jit`, `vmap` or `grad`.

        Args:
            values, stationary, transient, times: as for `evaluate`, but by default the stationary measures are judged.

        Returns:
            The errors, or None if nothing is approximated. If the second match fails, the estimate says why.

        Examples:
            >>> import jaxrel
            >>> estimate = jaxrel.load("configs/pumps.toml").error_estimate({"life": 60}, ["profit_rate"])
            >>> estimate.relative["profit_rate"] < 0.01, estimate.warnings
            (True, [])
        """
        values, catalogue = {} if values is None else values, self.measures
        if not (self.config.approximations() or self.config.uncertain):
            return None
        long_run, timed, times = self._asked(stationary, transient, times)
        times = times if timed else ()
        if not self.approximates((*long_run, *timed)):
            return None
        first = self.evaluate(values, with_complements(catalogue, long_run), with_complements(catalogue, timed), times)
        found = by_measure(first.stationary, first.transient, times)
        asked = set(long_run), set(timed)
        wanted = [measure for measure in found if measure.name in asked[measure.time is not None]]
        return self.errors_of(values, found, wanted)

    def approximates(self, names: Iterable[str]) -> bool:
        """Whether these measures rest on an approximation. Statistics do if a shape is uncertain."""
        of_draws = any(map(self.measures.statistic, names)) and self.sampler.system.config.approximations()
        return bool(of_draws or self.config.approximations())

    def errors_of(
        self, values: Mapping[str, Any], found: Found, wanted: Iterable[Measure] | None = None
    ) -> ErrorEstimate:
        """As `error_estimate`, for the `wanted` ones among measures that are already `found`."""
        wanted, is_statistic = list(found if wanted is None else wanted), self.measures.statistic
        plain = {measure: value for measure, value in found.items() if not is_statistic(measure.name)}
        parts = []
        if self.config.approximations() and (own := [measure for measure in wanted if measure in plain]):
            parts.append(estimate_errors(self, values, plain, own))
        if others := {measure: found[measure] for measure in wanted if measure not in plain}:
            parts.append(statistics_errors(self.sampler.system._at_first_draws, self.measures, values, others))
        return joined(parts)

    def _at_first_draws(self, count: int) -> "System":
        fewer = copy.copy(self)
        vars(fewer).pop("_second", None)
        fewer.sampler, fewer._most_draws = self.sampler.first(count), count
        return fewer

    def rematched(self) -> "System | None":
        """This system with the second match of `Config.rematched`, if there is one."""
        return self._second

    @cached_property
    def _second(self) -> "System | None":
        if not (config := self.config.rematched()):
            return None
        if not self._most_draws:
            return System(config, self.backend, few_solves=True)
        return System(self.sampler.narrowed(config), self.backend, few_solves=True)._at_first_draws(self._most_draws)

    def reasons(self, inputs: Inputs = ()) -> tuple[str, ...]:
        """What `Evaluation.reason` stands for, when these inputs are given."""
        reasons = self.prepare(inputs).reasons
        return (*reasons, TOO_MANY_FAILED, reasons[-1]) if self.config.uncertain else reasons  # a failed solve is last

    def bytes_per_design(
        self,
        inputs: Inputs,
        stationary: Sequence[str] = (),
        transient: Sequence[str] = (),
        times: Sequence[float] = (),
        gradients: int = 0,
    ) -> int:
        """An upper estimate of the memory that one more design in a batch takes, with this many measures' gradients."""
        (stationary, of_long_run), (transient, of_timed) = self._split(stationary), self._split(transient)
        drawn = 0
        if of_long_run or of_timed:
            drawn = self.sampler.bytes_per_design(inputs, of_long_run, of_timed, len(times), gradients)
        on_device = self._batches_on_device
        numbers = sum(
            numbers_per_design(system.prepare(inputs), stationary, transient, len(times), gradients, on_device)
            for system in (self, *self._stand_ins)
        )
        return 8 * numbers + drawn

    def solves_per_design(self, stationary: Sequence[str] = (), transient: Sequence[str] = ()) -> int:
        """At how many points of its inputs one design is solved for these measures: 1, unless some are statistics."""
        (stationary, of_long_run), (transient, of_timed) = self._split(stationary), self._split(transient)
        if not (of_long_run or of_timed):
            return 1
        return self.sampler.solves(of_long_run, of_timed) + bool(stationary or transient)

    def _split(self, names: Sequence[str]) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The plain measures, and the statistics."""
        statistics = tuple(filter(self.measures.statistic, names))
        return tuple(name for name in names if name not in statistics), statistics


def load(
    source: str | os.PathLike | Mapping[str, Any] | Config,
    overrides: Mapping[str, Any] | None = None,
    backend: str = "auto",
) -> System:
    """Read and check a config.

    Args:
        source: the path of a TOML file, or the same keys in a dict.
        overrides: inputs to set, structural or not, as `--set` does.
        backend: "cpu" for the CPU kernel, "xla" for plain JAX operations, or "auto".

    Returns:
        The system, with nothing solved yet.

    Raises:
        ConfigError: naming the key and the cause.

    Examples:
        >>> import jaxrel
        >>> jaxrel.load("configs/pumps.toml", overrides={"policy.units": 4})
        System(model='vacation_standby', backend='auto')
    """
    system = System(load_config(source, overrides), backend)
    system.config.sections.check_states()
    for remark in system.config.sections.remarks():
        if isinstance(remark, Caution):
            warnings.warn(remark, stacklevel=2)
    return system

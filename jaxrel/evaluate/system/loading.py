"""`load` and `System`: measures, and their statistics, as pure JAX functions of the continuous inputs."""

import copy
import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxrel.config import Config, load_config
from jaxrel.config.facts import Caution, facts_of
from jaxrel.core.backends import require_backend
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.measure import Measure
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import Found, by_measure, estimate_errors, with_complements
from jaxrel.evaluate.catalogue import Catalogue
from jaxrel.evaluate.evaluator import Evaluator, Matrices, Means, Question, Stacked, shapes_in
from jaxrel.evaluate.measures.evaluator import batches_on_device
from jaxrel.evaluate.structure import Inputs, Structure, structure_for
from jaxrel.evaluate.system.arguments import as_arrays, checked_names, require_x64
from jaxrel.evaluate.system.choice import evaluator_for
from jaxrel.evaluate.system.held_zeros import HeldZeros
from jaxrel.evaluate.system.outline import outline
from jaxrel.evaluate.system.spread import spread
from jaxrel.evaluate.system.start import START, FromStart, checked_start
from jaxrel.evaluate.system.state_table import state_table
from jaxrel.evaluate.times import checked_times
from jaxrel.evaluate.uncertainty.approximation import joined, statistics_errors
from jaxrel.evaluate.uncertainty.evaluator import WithStatistics
from jaxrel.evaluate.uncertainty.sampler import Draws, Sampler
from jaxrel.linalg.devices import cpu_device, default_devices
from jaxrel.solve.program import tracing
from jaxrel.solve.sharding import explicit_mesh, within

if TYPE_CHECKING:
    import pandas as pd
    from jax.experimental.sparse import BCOO

    from jaxrel.evaluate.simulated import Simulated

Measures = dict[str, jax.Array]


class Evaluation(NamedTuple):
    """One design. `status` is a `Status` code, and `reason` indexes `System.reasons`."""

    stationary: Measures
    transient: Measures
    status: jax.Array
    reason: jax.Array


class System:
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

    def __init__(self, config: Config | Structure, backend: str = "auto", *, few_solves: bool = False) -> None:
        require_x64()
        require_backend(backend)
        self.structure = config if isinstance(config, Structure) else structure_for(config)
        self.config, self.backend = self.structure.config, backend
        self._few_solves, self._held_zeros = few_solves, HeldZeros(self.config)
        self._plain = evaluator_for(self.structure, backend, few_solves)

    def __repr__(self) -> str:
        return outline(self.structure, self.backend).text()

    def _repr_html_(self) -> str:
        return outline(self.structure, self.backend).html()

    @property
    def evaluator(self) -> Evaluator:
        """What finds the measures."""
        return WithStatistics(self._plain, lambda: self.sampler) if self.config.uncertain else self._plain

    @cached_property
    def _from_start(self) -> Evaluator:
        return FromStart(self.evaluator, self._few_solves)

    @property
    def discrete(self) -> bool:
        return self.config.stated.discrete_time

    @property
    def on_cpu_kernel(self) -> bool:
        """Whether one design is solved in the CPU kernel. With "auto", a large batch may still go to a device."""
        return self.backend != "xla"

    def placed(self) -> AbstractContextManager:
        """A context in which JAX keeps the programs around the CPU kernel on the CPU, whatever its default device."""
        on_cpu = default_devices()[0].platform == "cpu"
        if not self.on_cpu_kernel or on_cpu or (tracing() and batches_on_device(self.backend)):
            return nullcontext()
        return jax.default_device(cpu_device())

    def _fetched(self, values: Any) -> Any:
        """Arrays that are held on another device would take the kernel's program there."""

        def fetch(leaf: Any) -> Any:
            held = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
            return np.asarray(leaf) if held and any(each.platform != "cpu" for each in leaf.devices()) else leaf

        return jax.tree.map(fetch, values) if self.on_cpu_kernel and jax.default_backend() != "cpu" else values

    @property
    def states(self) -> int:
        return self.structure.states

    @property
    def measures(self) -> Catalogue:
        return self.structure.measures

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
        other._plain = self._plain.with_backend("xla")
        return other

    def stationary(
        self, values: Mapping[str, Any] | None = None, measures: Iterable[str] | None = None, start: Any = None
    ) -> Measures:
        """Long-run measures and mean times of one design.

        Args:
            values: continuous inputs, as numbers or as whole vectors and matrices. The rest keep the config's values.
            measures: their names; by default all but the costly ones.
            start: the chance of each row of `state_table(values)` at time 0, in place of the model's own start.

        Returns:
            A float64 scalar for each measure.

        Examples:
            >>> import jaxrel
            >>> found = jaxrel.load("configs/pumps.toml").stationary({"life": 90}, ["availability"])
            >>> round(float(found["availability"]), 4)
            0.959
        """
        return self.evaluate(values, stationary=measures, start=start).stationary

    def transient(
        self,
        values: Mapping[str, Any] | None = None,
        times: Any = None,
        measures: Iterable[str] | None = None,
        start: Any = None,
    ) -> Measures:
        """Measures of one design at given times.

        Args:
            values: as for `stationary`.
            times: in any order; by default the config's.
            measures: their names; by default all but the costly ones.
            start: as for `stationary`.

        Returns:
            For each measure, a vector with one value for each time.

        Examples:
            >>> import jaxrel
            >>> jaxrel.load("configs/pumps.toml").transient(times=[0], measures=["reliability"])
            {'reliability': Array([1.], dtype=float64)}
        """
        return self.evaluate(values, transient=measures, times=times, start=start).transient

    def evaluate(
        self,
        values: Mapping[str, Any] | None = None,
        stationary: Iterable[str] | None = (),
        transient: Iterable[str] | None = (),
        times: Any = None,
        start: Any = None,
    ) -> Evaluation:
        """Both kinds of measure, with a status.

        Args:
            values: as for `stationary`.
            stationary: the names of long-run measures, or None for the default ones.
            transient: likewise, for measures at `times`.
            times: by default the config's.
            start: as for `stationary`.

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
        first, second, *verdict = self._stacked(values, long_run, timed, times, long_run if tracing() else (), start)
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

    def _stacked(
        self, values: Any, long_run: tuple, timed: tuple, times: Any, apart: Iterable[str], start: Any = None
    ) -> Stacked:
        question = Question(long_run, timed, frozenset(apart).intersection(long_run))
        return self._solved(lambda by, arrays, at: by.evaluate(arrays, question, at), values, times, start, long_run)

    def _solved(self, solve: Callable[..., Any], values: Any, times: Any, start: Any, long_run: tuple = ()) -> Any:
        """`solve(evaluator, arrays, times)`, on the devices where it belongs. `times` is None for the long run."""
        mesh = explicit_mesh((values, times, start)) if tracing() else None
        with self.placed(), within(mesh):
            arrays = as_arrays({} if values is None else self._fetched(values))
            self.prepare(shapes_in(arrays))  # which refuses inputs that cannot vary
            arrays, evaluator, timed = self._held_zeros.watched(arrays), self.evaluator, times is not None
            if start is not None:
                arrays, evaluator = {**arrays, START: checked_start(self._fetched(start))}, self._from_start
            if mesh and (timed or evaluator.has_loops(shapes_in(arrays), long_run)):
                return spread(lambda given, at: solve(evaluator, given, at if timed else None), arrays, times)
            return solve(evaluator, arrays, times)

    def distribution(self, values: Mapping[str, Any] | None = None, times: Any = None, start: Any = None) -> jax.Array:
        """The chance of each row of `state_table(values)`, which are those of `generator(values)`.

        Args:
            values, start: as for `stationary`.
            times: in any order; by default, the long run. With a calendar, that is the mean over a period.

        Returns:
            A vector; or with `times`, a row for each time. For an invalid design its entries are NaN.

        Examples:
            >>> import jaxrel
            >>> system = jaxrel.load("configs/pumps.toml")
            >>> round(float(system.distribution({"life": 90}) @ system.gauge("availability", {"life": 90})), 4)
            0.959
        """
        require_x64()
        times = None if times is None else checked_times(self._fetched(times), self.discrete)
        return self._solved(lambda by, arrays, at: by.distribution(arrays, at), values, times, start)

    def _asked(self, stationary: Any, transient: Any, times: Any) -> tuple[tuple[str, ...], tuple[str, ...], Any]:
        """The checked names of both kinds of measure, and the times if any are needed."""
        long_run, timed = checked_names(self.measures, stationary, transient)
        times = checked_times(self.config.times if times is None else times, self.discrete) if timed else None
        return long_run, timed, times

    def generator(self, values: Mapping[str, Any] | None = None) -> "BCOO":
        """The generator of one design, over the states that it can reach; in discrete time, the transition matrix.

        A fixed time is here its finest Erlang stand-in, so what follows from the matrix is not extrapolated.

        Args:
            values: as for `stationary`. Name the same inputs to `start` and `gauge`, so that the states are the same.

        Returns:
            A sparse matrix, with a row for each state that is left. For an invalid design its entries are NaN.

        Examples:
            >>> import jaxrel
            >>> system, values = jaxrel.load("configs/pumps.toml"), {"life": 60}
            >>> system.generator(values).shape
            (105, 105)
            >>> round(float(system.start(values) @ system.gauge("availability", values)), 6)
            1.0
        """
        return self._matrices(values).generator()

    def start(self, values: Mapping[str, Any] | None = None) -> jax.Array:
        """The chance of each of the states of `generator` at time 0."""
        return self._matrices(values).start()

    def gauge(self, name: str, values: Mapping[str, Any] | None = None) -> jax.Array:
        """A gauge, an event's rate or `profit_rate` in each of the states of `generator`."""
        return self._matrices(values).gauge(name)

    def state_table(self, values: Mapping[str, Any] | None = None) -> "pd.DataFrame":
        """What each of the states of `generator(values)` is.

        Args:
            values: as for `generator`. Only their names and shapes matter.

        Returns:
            A row for each state. Phases are counted from 1, and a time that is not running has the phase 0.

        Examples:
            >>> import jaxrel
            >>> jaxrel.load("configs/pumps.toml").state_table().head(2)
               units queue   away  wear_phase  job_phase
            0      3        False           1          0
            1      3        False           2          0
        """
        arrays = as_arrays({} if values is None else values)
        return state_table(self.structure, shapes_in(arrays))

    def _matrices(self, values: Mapping[str, Any] | None) -> Matrices:
        require_x64()
        arrays = as_arrays({} if values is None else values)
        self.prepare(shapes_in(arrays))
        return self.evaluator.matrices(self._held_zeros.watched(arrays))

    def on_host(
        self, values: Mapping[str, np.ndarray], measures: Sequence[str], by: Sequence[str] = ()
    ) -> Means | None:
        """Gauges, event rates, `profit_rate` and mean times of a batch of scalar inputs, with their derivatives.

        This compiles nothing, so it suits a few designs each of many structures.

        Args:
            values: for each input, a vector with a value for each design.
            measures: their names.
            by: the inputs to differentiate by.

        Returns:
            Values, derivatives and statuses, or None if a measure is not of these kinds.

        Examples:
            >>> import jaxrel, numpy
            >>> means = jaxrel.load("configs/pumps.toml").on_host({"life": numpy.array([90.0])}, ["availability"])
            >>> means.values["availability"].round(4)
            array([0.959])
        """
        if not values or not set(measures) <= self.evaluator.host_measures(list(values)):
            return None
        return self.evaluator.on_host(values, measures, by)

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
        if statistics := list(filter(self.measures.statistic, (*long_run, *timed))):
            raise ConfigError(f"measures: {statistics[0]} is a statistic of all draws; name a plain measure")
        with self.placed():
            return self.sampler.draws(as_arrays({} if values is None else values), long_run, timed, times)

    def simulate(
        self,
        values: Mapping[str, Any] | None = None,
        stationary: Iterable[str] | None = None,
        transient: Iterable[str] | None = (),
        times: Any = None,
        by: Sequence[str] = (),
        **settings: Any,
    ) -> "Simulated":
        """Simulate one design of a plant, whether or not it could be solved exactly. It takes plain numbers.

        Args:
            values, stationary, transient, times: as for `evaluate`, but by default the stationary measures are given.
            by: inputs to differentiate by, each one number.
            **settings: `precision`, `seed` or `events`, in place of those of the config's `[simulation]`.

        Returns:
            The measures and their derivatives, each with its interval.

        Examples:
            >>> import jaxrel
            >>> found = jaxrel.load("configs/three_pumps.toml").simulate({}, ["busy.mechanic"])
            >>> found.errors["busy.mechanic"] < 0.02 * found.values["busy.mechanic"]
            True
        """
        long_run, timed, times = self._asked(stationary, transient, times)
        if statistics := list(filter(self.measures.statistic, (*long_run, *timed))):
            raise ConfigError(f"measures: {statistics[0]} is a statistic of all draws; name a plain measure")
        given = {} if values is None else values
        arrays = as_arrays({**{name: self.config.value(name) for name in by if name not in given}, **given})
        if vectors := [name for name in by if arrays[name].ndim]:
            raise ConfigError(f"by: {vectors[0]} is not one number; name an entry")
        return self._plain.simulate(arrays, Question(long_run, timed), times, tuple(by), settings)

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
        if not (self.config.approximations() or self.config.uncertain or self.config.model.plant):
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
        """Whether these measures are simulated, or rest on an approximation. Statistics do if a shape is uncertain."""
        names = list(names)
        of_draws = any(map(self.measures.statistic, names)) and self.sampler.system.config.approximations()
        return bool(of_draws or self.config.approximations() or any(map(self.measures.is_simulated, names)))

    def errors_of(
        self, values: Mapping[str, Any], found: Found, wanted: Iterable[Measure] | None = None
    ) -> ErrorEstimate:
        """As `error_estimate`, for the `wanted` ones among measures that are already `found`."""
        wanted, is_statistic = list(found if wanted is None else wanted), self.measures.statistic
        plain = {measure: value for measure, value in found.items() if not is_statistic(measure.name)}
        parts = []
        if simulated := [measure for measure in plain if self.measures.is_simulated(measure.name)]:
            parts.append(self._intervals(values, simulated, wanted))
            plain = {measure: value for measure, value in plain.items() if measure not in simulated}
            wanted = [measure for measure in wanted if measure not in simulated]
        if self.config.approximations() and (own := [measure for measure in wanted if measure in plain]):
            parts.append(estimate_errors(self, values, plain, own))
        if others := {measure: found[measure] for measure in wanted if measure not in plain}:
            parts.append(statistics_errors(self.sampler.system.at_first_draws, self.measures, values, others))
        return joined(parts)

    def _intervals(self, values: Mapping[str, Any], simulated: list[Measure], wanted: list[Measure]) -> ErrorEstimate:
        stationary = [name for name, time in simulated if time is None]
        transient = [name for name, time in simulated if time is not None]
        found = self.simulate(values, stationary, transient, sorted({t for _, t in simulated if t is not None}) or None)
        errors = {name: found.errors[name] for name in map(str, wanted) if not np.isnan(found.errors.get(name, np.nan))}
        return ErrorEstimate.of_intervals(found.values, errors, self.measures.complements)

    def at_first_draws(self, count: int) -> "System":
        """The same system, whose statistics take only so many draws."""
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
        return System(self.sampler.narrowed(config), self.backend, few_solves=True).at_first_draws(self._most_draws)

    def reasons(self, inputs: Inputs = (), start: bool = False) -> tuple[str, ...]:
        """What `Evaluation.reason` stands for, when these inputs are given. A traced `start` adds one at the end."""
        return (self._from_start if start else self.evaluator).reasons(inputs)

    def prepare(self, inputs: Inputs = ()) -> Any:
        """Build now what the evaluator keeps for designs that vary these inputs, and return it."""
        return self.evaluator.bound(inputs)

    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        """Those of these inputs that leave the chain as it is, and so need no new solve."""
        return self.structure.cost_only(inputs)

    def multiply_adds(self, inputs: Inputs = ()) -> int | None:
        """The work of one direct factorisation, or None if the chain is too large for one."""
        return self.evaluator.factorisation_work(inputs)

    def bytes_per_design(
        self,
        inputs: Inputs,
        stationary: Sequence[str] = (),
        transient: Sequence[str] = (),
        times: Sequence[float] = (),
        gradients: int = 0,
    ) -> int:
        """An upper estimate of the memory that one more design in a batch takes, with this many measures' gradients."""
        question = Question(tuple(stationary), tuple(transient))
        return self.evaluator.bytes_per_design(inputs, question, len(times), gradients)

    def solves_per_design(self, stationary: Sequence[str] = (), transient: Sequence[str] = ()) -> int:
        """At how many points of its inputs one design is solved for these measures: 1, unless some are statistics."""
        return self.evaluator.solves_per_design(Question(tuple(stationary), tuple(transient)))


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
        >>> jaxrel.load("configs/pumps.toml", overrides={"policy.units": 4})  # doctest: +ELLIPSIS
        System(model='vacation_standby', backend='auto')
          evaluated as: one chain, in continuous time
          variables:    life=90, repair_time=12
        ...
    """
    system = System(load_config(source, overrides), backend)
    facts = facts_of(system.config.stated)
    if facts.faults_in_states:
        system.structure.build(())
    for remark in facts.remarks():
        if isinstance(remark, Caution):
            warnings.warn(remark, stacklevel=2)
    if system.config.model.plant and system.config.reading.matched.refusal:
        warnings.warn(f"{system.config.simulation_note()}; `error_estimate` gives the intervals", stacklevel=2)
    return system

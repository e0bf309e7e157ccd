"""The plain measures of one structure: those at one value of each input."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.config import Config
from jaxrel.core.backends import require_backend
from jaxrel.core.errors import ConfigError
from jaxrel.core.forks import require_unforked
from jaxrel.evaluate.accuracy.extrapolation import Extrapolation
from jaxrel.evaluate.catalogue import Catalogue
from jaxrel.evaluate.measures.composed.batches import prepare
from jaxrel.evaluate.measures.composed.measures import all_measures
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.explicit import Explicit
from jaxrel.evaluate.measures.on_host import Means, host_measures, means_on_host
from jaxrel.evaluate.measures.solver_cache import Prepared
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs, Shapes, Structure, shapes_of
from jaxrel.evaluate.system.held_zeros import HeldZeros
from jaxrel.evaluate.times import checked_times
from jaxrel.linalg.devices import cpu_device, default_devices, describe
from jaxrel.solve.program import compiled, tracing

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO

Measures = dict[str, jax.Array]


class Evaluation(NamedTuple):
    """One design. `status` is a `Status` code, and `reason` indexes `System.reasons`."""

    stationary: Measures
    transient: Measures
    status: jax.Array
    reason: jax.Array


class Stacked(NamedTuple):
    """As `Evaluation`, with many measures to an array."""

    stationary: Rows
    transient: Rows
    status: jax.Array
    reason: jax.Array


def require_x64() -> None:
    """Refuse a process in which JAX cannot give right answers. Every way into a solve comes by here."""
    require_unforked()
    if not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise ConfigError(
            'jaxrel needs JAX\'s 64-bit mode, which is off: call jax.config.update("jax_enable_x64", True)'
        )


class PlainSystem:
    """All of a `System` that needs neither draws nor a second match."""

    def __init__(self, config: Config | Structure, backend: str = "auto", *, few_solves: bool = False) -> None:
        require_x64()
        require_backend(backend)
        self.structure = config if isinstance(config, Structure) else Structure(config)
        self.config, self.backend = self.structure.config, backend
        self._few_solves, self._held_zeros = few_solves, HeldZeros(self.config)
        self._prepared: dict[Shapes, Prepared] = {}
        self._compiled: dict[tuple, Callable[..., Any]] = {}

    @property
    def discrete(self) -> bool:
        return self.config.sections.discrete_time

    @property
    def on_cpu_kernel(self) -> bool:
        """Whether one design is solved in the CPU kernel. With "auto", a large batch may still go to a device."""
        return self.backend != "xla"

    def placed(self) -> AbstractContextManager:
        """A context in which JAX keeps the programs around the CPU kernel on the CPU, whatever its default device."""
        if not self.on_cpu_kernel or default_devices()[0].platform == "cpu" or (tracing() and self._batches_on_device):
            return nullcontext()
        return jax.default_device(cpu_device())

    @property
    def _batches_on_device(self) -> bool:
        """Whether a large batch may be solved in plain JAX operations."""
        if self.backend != "auto":
            return self.backend == "xla"
        device = describe(default_devices()[0])
        return device.float64 and not device.is_cpu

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
    def _stand_ins(self) -> list["PlainSystem"]:
        """The systems with fewer phases for the fixed times, which are solved beside this one's chain."""
        return [
            PlainSystem(config, self.backend, few_solves=self._few_solves) for config in self.config.coarser_stand_ins()
        ]

    @cached_property
    def _extrapolation(self) -> Extrapolation:
        return Extrapolation(self.measures)

    def _plain(
        self, prepared: Prepared, arrays: Mapping, long_run: tuple, timed: tuple, times: Any, apart: frozenset[str]
    ) -> Stacked:
        """Measures that are no statistics."""
        times = times if timed else None
        if not self._stand_ins:
            return self._solve(arrays, long_run, timed, times, apart)
        extrapolation = self._extrapolation
        needed = [extrapolation.needed(names) for names in (long_run, timed)]
        # Measures that are joined together are differentiated together.
        alone = frozenset(() if apart.issuperset(long_run) else extrapolation.needed(list(apart)))
        solved = [system._solve(arrays, needed[0], needed[1], times, alone) for system in (self, *self._stand_ins)]
        return Stacked(*extrapolation.evaluation(solved, long_run, timed, apart, len(prepared.reasons)))

    def _solve(
        self, arrays: Mapping[str, Any], long_run: tuple, timed: tuple, times: Any, apart: frozenset[str]
    ) -> Stacked:
        """The measures of this system's own chain."""
        prepared = self.prepare({name: array.shape for name, array in arrays.items()})
        traced = tracing()
        key = (prepared.shapes, long_run, timed, apart, traced)
        if key not in self._compiled:
            function = partial(_trace, prepared, self.backend, long_run, timed, apart)
            self._compiled[key] = jax.jit(function) if traced else compiled(function, self.on_cpu_kernel)
        return self._compiled[key]([arrays[name] for name, _ in prepared.shapes], times)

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
        return self._explicit(values).generator()

    def start(self, values: Mapping[str, Any] | None = None) -> jax.Array:
        """The chance of each of the states of `generator` at time 0."""
        return self._explicit(values).start()

    def gauge(self, name: str, values: Mapping[str, Any] | None = None) -> jax.Array:
        """A gauge, an event's rate or `profit_rate` in each of the states of `generator`."""
        return self._explicit(values).gauge(name)

    def _explicit(self, values: Mapping[str, Any] | None) -> Explicit:
        require_x64()
        arrays = as_arrays({} if values is None else values)
        prepared = self.prepare({name: array.shape for name, array in arrays.items()})
        arrays = self._held_zeros.watched(arrays)
        return Explicit(prepared.whole(), [arrays[name] for name, _ in prepared.shapes])

    def cost_only(self, inputs: Inputs) -> frozenset[str]:
        """Those of these inputs that leave the chain as it is, and so need no new solve."""
        return self.structure.cost_only(inputs)

    def multiply_adds(self, inputs: Inputs = ()) -> int | None:
        """The work of one direct factorisation, or None if the chain is too large for one."""
        counts = [(one.solver().multiply_adds, copies) for one, copies, *_ in self.prepare(inputs).pieces()]
        return (
            None
            if any(count is None for count, _ in counts)
            else sum((count or 0) * copies for count, copies in counts)
        )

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
        prepared = self.prepare(list(values))
        if not values or not set(measures) <= host_measures(prepared):
            return None
        inputs = np.array(np.broadcast_arrays(*(values[name] for name, _ in prepared.shapes)), float)
        if not self._stand_ins:
            return means_on_host(prepared, inputs, measures, by)
        needed, systems = self._extrapolation.needed(measures), (self, *self._stand_ins)
        solved = [means_on_host(system.prepare(list(values)), inputs, needed, by) for system in systems]
        return self._extrapolation.means(solved, measures, len(prepared.reasons))

    def prepare(self, inputs: Inputs = ()) -> Prepared:
        shapes = shapes_of(inputs)
        if shapes not in self._prepared:
            self._prepared[shapes] = prepare(self.structure, shapes, many_solves=bool(shapes) and not self._few_solves)
        return self._prepared[shapes]

    def _asked(self, stationary: Any, transient: Any, times: Any) -> tuple[tuple[str, ...], tuple[str, ...], Any]:
        """The checked names of both kinds of measure, and the times if any are needed."""
        catalogue = self.measures
        long_run = self._names(stationary, catalogue.stationary, catalogue.has_stationary, "stationary")
        timed = self._names(transient, catalogue.transient, catalogue.has_transient, "transient")
        times = checked_times(self.config.times if times is None else times, self.discrete) if timed else None
        return long_run, timed, times

    def _names(self, given: Any, default: tuple[str, ...], known: Callable[[str], bool], kind: str) -> tuple[str, ...]:
        names = default if given is None else tuple(dict.fromkeys([given] if isinstance(given, str) else given))
        for name in names:
            if not known(name):
                raise ConfigError(
                    f"measures: no {kind} measure is called {name!r}{self.measures.suggestion(str(name))}"
                )
        self.measures.require(names)
        return names


def _trace(
    prepared: Prepared,
    backend: str,
    long_run: tuple,
    timed: tuple,
    apart: frozenset[str],
    inputs: Sequence[jax.Array],
    times: jax.Array,
) -> Stacked:
    design = Design(prepared, backend, [array.ravel() for array in inputs])
    results = all_measures(design, long_run, timed, times, apart)
    status, reason = prepared.verdict(jnp, design.faults, design.unsolved)
    # A product, unlike a choice, spoils the gradient too. A measure's own failed solve has spoiled it already.
    spoiled = jnp.where(design.faults[0].any() | design.faults[1].any(), jnp.nan, 1.0)
    first, second = jax.tree.map(lambda block: block * spoiled, results)
    return Stacked(first, second, status, reason)


def as_arrays(values: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise ConfigError(f"values: must map inputs to numbers, but is a {type(values).__name__}")
    arrays = {}
    for name, value in values.items():
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        try:
            array = (jnp if traced else np).asarray(value)
            if array.dtype.kind not in "fiub":
                raise TypeError
        except (TypeError, ValueError):
            raise ConfigError(f"{name}: must be a real number or an array of them, not {value!r}") from None
        arrays[name] = array.astype(float)
    return arrays

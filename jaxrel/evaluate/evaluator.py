"""What `System` and the study runner ask of a way to evaluate a plant. They do not know which way it is.

One chain, independent chains under a decision diagram, and simulation are each an `Evaluator`. Extrapolation and
statistics are a `Wrapper` around any of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs, Structure
from jaxrel.linalg.devices import Device

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO

Arrays = Mapping[str, Any]  # the continuous inputs of one design, by name


class Question(NamedTuple):
    """The checked names of the measures that are wanted."""

    stationary: tuple[str, ...] = ()
    transient: tuple[str, ...] = ()
    differentiated: frozenset[str] = frozenset()  # stationary measures whose derivatives may be taken one by one

    def split(self, chosen: Callable[[str], Any]) -> tuple["Question", "Question"]:
        """The measures that are not `chosen`, and those that are."""

        def part(side: bool) -> Question:
            stationary, transient = (tuple(n for n in names if bool(chosen(n)) == side) for names in self[:2])
            return Question(stationary, transient, self.differentiated.intersection(stationary))

        return part(False), part(True)


class Stacked(NamedTuple):
    """One design, with many measures to an array. `reason` indexes the evaluator's `reasons`."""

    stationary: Rows
    transient: Rows
    status: jax.Array
    reason: jax.Array


class Means(NamedTuple):
    """Arrays with a row for each design. `jacobian[measure][input]` is a derivative."""

    values: dict[str, np.ndarray]
    jacobian: dict[str, dict[str, np.ndarray]]
    status: np.ndarray
    reason: np.ndarray


class Cost(NamedTuple):
    """What the long run of one design takes on the host, by which batches are sized."""

    multiply_adds: float
    parts: int = 1  # that are solved apart, each with some overhead
    lanes: int = 1  # designs that one thread works on side by side
    numbers_per_lane: int = 1  # that it holds for each of those, however many designs there are


class Workload(NamedTuple):
    """A run that could go to a device."""

    designs: int  # in each batch
    batches: float
    solves: float  # the cost of one design, in long runs


class Matrices(ABC):
    """One design's Markov chain, written out."""

    @abstractmethod
    def generator(self) -> "BCOO": ...

    @abstractmethod
    def start(self) -> jax.Array: ...

    @abstractmethod
    def gauge(self, name: str) -> jax.Array: ...


class Evaluator(ABC):
    """The measures of one structure, as JAX functions of its continuous inputs. The defaults suit host code."""

    structure: Structure
    backend: str

    @abstractmethod
    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        """One design. It composes with JAX's transformations. `times` is None if no transient measure is wanted."""

    @abstractmethod
    def bound(self, inputs: Inputs = ()) -> Any:
        """The `BoundStructure` that it keeps for designs that vary these inputs."""

    def reasons(self, inputs: Inputs) -> tuple[str, ...]:
        """Why such a design may have a status. The last is a lack of accuracy."""
        return self.bound(inputs).reasons

    @abstractmethod
    def cost(self, inputs: Inputs) -> Cost: ...

    @abstractmethod
    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        """An upper estimate of the memory that one more design in a batch takes."""

    def solves_per_design(self, question: Question) -> int:
        """At how many points of its inputs one design is evaluated."""
        return 1

    def with_backend(self, backend: str) -> "Evaluator":
        """The same on another back end, with all that it has planned."""
        return self

    def host_measures(self, inputs: Inputs) -> set[str]:
        """The stationary measures that `on_host` has."""
        return set()

    def on_host(self, values: Mapping[str, np.ndarray], measures: Sequence[str], by: Sequence[str]) -> Means:
        """A batch of scalar inputs with its derivatives, in NumPy and with nothing compiled."""
        raise NotImplementedError

    def has_loops(self, inputs: Inputs, stationary: Sequence[str]) -> bool:
        """Whether these measures run loops in JAX, which a batch must be spread over devices ahead of."""
        return False

    def runs_on_device(self, inputs: Inputs) -> bool:
        return False

    def device_is_quicker(self, inputs: Inputs, device: Device, run: Workload) -> bool:
        """Whether the run is predicted to end sooner there, planning and compiling included."""
        return False

    def factorisation_work(self, inputs: Inputs) -> int | None:
        """The multiply-adds of one direct factorisation, if there is one."""
        return None

    def simulate(
        self, arrays: Arrays, question: Question, times: Any, by: Sequence[str], changes: Mapping[str, Any]
    ) -> Any:
        """One design as a `Simulated`, with these changes to the config's `[simulation]`."""
        raise ConfigError('model: only a plant of the model "components" can be simulated')

    def matrices(self, arrays: Arrays) -> Matrices:
        raise ConfigError("generator: this plant is simulated, so it has no states")

    def distribution(self, arrays: Arrays, times: Any) -> jax.Array:
        """Over the states of `matrices`: in the long run if `times` is None, and else a row for each time."""
        raise ConfigError("distribution: this plant is simulated, so it has no states")


class Wrapper(Evaluator):
    """Makes more of the measures of `inner`, and leaves all else to it."""

    def __init__(self, inner: Evaluator) -> None:
        self.inner, self.structure, self.backend = inner, inner.structure, inner.backend

    def bound(self, inputs: Inputs = ()) -> Any:
        return self.inner.bound(inputs)

    def cost(self, inputs: Inputs) -> Cost:
        return self.inner.cost(inputs)

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        return self.inner.bytes_per_design(inputs, question, times, gradients)

    def host_measures(self, inputs: Inputs) -> set[str]:
        return self.inner.host_measures(inputs)

    def on_host(self, values: Mapping[str, np.ndarray], measures: Sequence[str], by: Sequence[str]) -> Means:
        return self.inner.on_host(values, measures, by)

    def has_loops(self, inputs: Inputs, stationary: Sequence[str]) -> bool:
        return self.inner.has_loops(inputs, stationary)

    def runs_on_device(self, inputs: Inputs) -> bool:
        return self.inner.runs_on_device(inputs)

    def device_is_quicker(self, inputs: Inputs, device: Device, run: Workload) -> bool:
        return self.inner.device_is_quicker(inputs, device, run)

    def factorisation_work(self, inputs: Inputs) -> int | None:
        return self.inner.factorisation_work(inputs)

    def matrices(self, arrays: Arrays) -> Matrices:
        return self.inner.matrices(arrays)

    def distribution(self, arrays: Arrays, times: Any) -> jax.Array:
        return self.inner.distribution(arrays, times)


def shapes_in(arrays: Arrays) -> dict[str, tuple[int, ...]]:
    return {name: np.shape(array) for name, array in arrays.items()}

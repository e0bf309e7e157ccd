"""The interface of a solver of x (sI - Q) = p. Nothing outside one asks how it solves, or estimates what that takes.

A `Solver` holds what all designs share, and predicts its own `Work` and `Memory`. Its `factorise` takes the weights of
some designs and returns `Factors`, which do the solves; an iterative method's are factors only in name. A solve that
cannot be vouched for gives NaN.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxrel.linalg.arrays import ByDesign, Flags, Indices, Scalars, Vectors
from jaxrel.linalg.devices import Device
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.operators import Operator
from jaxrel.linalg.subchains.subchain import Subchain

# The shift where none is given: every state leaks at this rate. No pivot is then 0 and nothing overflows, reducible
# chains need no case of their own, and a long-run mean changes by less than `NEGLIGIBLE`.
LEAST_SHIFT = 2.0**-900
NEGLIGIBLE = 1e-250  # a smaller mean is reported as 0
ITERATIVE_ERROR = 1e-10  # what passes usually leave in each entry of a shifted solve; their check allows for more
FOREVER = 1e200  # a longer time is one that only the leak ends

_PLANNING = 1e-7  # seconds for each multiply-add of a factorisation, to lay it out for a device


class Factors(Protocol):
    """Solves with `shift - Q`, where Q is a subchain's generator. `transpose` puts the vector to the matrix's left.

    A solve that fails gives NaN.
    """

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        """Apply the inverse."""

    def sojourn(self) -> Vectors:
        """The time spent in each state from the start: in all if the subchain is open, else as a share."""

    def several_classes(self) -> Flags:
        """Whether the long run depends on where it starts."""

    def limit(self, vector: Vectors, transpose: bool) -> Vectors:
        """Apply the limit of exp(Qt)."""

    def deviate(self, vector: Vectors, transpose: bool) -> Vectors:
        """Apply the deviation matrix: the integral over t of exp(Qt) less its limit."""

    def relative_values(self, reward: Vectors) -> Vectors:
        """The reward still to come from each state, up to a constant if closed. It sums to 0 over the sojourn times."""

    def differentiated(self, reward: Vectors, times: Vectors, start: Vectors | None) -> tuple[Vectors, Vectors]:
        """The gradient of `times · reward` by the weights of the moves and by the start, in a way that cannot cancel.

        `times` are the sojourn times from `start`, by default the subchain's own. If closed, the reward's mean is 0.
        """


class Work(NamedTuple):
    """What one design costs, in multiply-adds."""

    sojourn: float  # the long run, or the times until the end, from the weights
    solve: float  # one more solve, once there are factors
    product: float  # one product with the generator


class Memory(NamedTuple):
    """The numbers that a solve holds at once, beside the vectors of its task."""

    per_lane: int  # on the host, for each lane of each thread, however many designs there are
    per_design: int  # on a device, with factors that serve any solve
    sojourn_only: int = 0  # there, if less will do for the sojourn times alone
    differentiated: int = 0  # there, if a gradient takes more

    def on_device(self, sojourn_only: bool = False, gradient: bool = False) -> int:
        return (self.differentiated if gradient else self.sojourn_only * sojourn_only) or self.per_design


class DeviceWork(NamedTuple):
    """What solves cost on a device. It is known without planning for the device."""

    launches: Work  # of kernels, however many designs there are
    traffic: Work  # the bytes that one design reads and writes
    planning: float  # seconds on the host, once


class Workload(NamedTuple):
    """What a batch asks of a solver."""

    designs: int
    multiply_adds: Callable[[Work], float]  # of one design, from what its solves take
    higher_derivatives: bool = False


class Run(NamedTuple):
    """Batches that one compiled program would solve on a device."""

    device: Device
    designs: int  # in a batch
    batches: float
    demand: Work = Work(1.0, 0.0, 0.0)  # how many of each kind of operation a design takes
    higher_derivatives: bool = False


class Solver(ABC):
    """One way to solve with the generator of `subchain`, for any values of its weights."""

    lanes: int  # designs that it solves side by side on the host; with 1, each solve takes all the cores
    runs_on_device: bool
    sees_repeats = False  # whether some inputs are only costs, so that designs of a batch may have equal weights
    higher_derivatives = True  # whether its factors have `limit`, `deviate` and solves for a column
    relative_error = 0.0  # of each entry of `solve`, beyond rounding
    absolute_error = 0.0  # of `solve`, as a share of its 1-norm; 0 if every entry keeps its digits

    def __init__(self, subchain: Subchain) -> None:
        self.subchain = subchain

    @property
    @abstractmethod
    def work(self) -> Work: ...

    @property
    @abstractmethod
    def memory(self) -> Memory: ...

    @property
    def device_work(self) -> DeviceWork:
        """By default, a guess from the work on the host: each multiply-add reads two numbers and adds to a third."""
        work = self.work
        passes = Work(*(4 * each / max(work.product, 1.0) for each in work))
        return DeviceWork(passes, Work(*(24 * each for each in work)), _PLANNING * work.sojourn)

    @property
    def multiply_adds(self) -> int | None:
        """The exact work of a factorisation, if it is known in advance."""
        return None

    def for_batch(self, workload: Workload) -> Solver:
        """The solver that is to do a batch on the host."""
        return self

    def after_failure(self, failed: Solver, share: float) -> Solver | None:
        """One to try next, on the `share` of a batch that another has left as NaN."""
        return None

    def for_device(self) -> Solver | None:
        """The solver that is to do a large run in plain JAX operations, if any can."""
        return self if self.runs_on_device else None

    def for_run(self, run: Run) -> Solver | None:
        """As `for_device`, for this very run."""
        return self.for_device()

    def reserve_for(self, chosen: Solver) -> Solver | None:
        """As `after_failure` on a device, where it is planned and compiled before any design has failed."""
        return None

    @abstractmethod
    def host_engine(self, repeated: bool) -> Engine:
        """An engine for one thread. More goes into preparing its solves if they will be `repeated`."""

    @abstractmethod
    def factorise(
        self, engine: Engine, weights: Vectors, shift: Scalars | None = None, sojourn_only: bool = False
    ) -> Factors:
        """Factors that hold until the engine's next. With `sojourn_only` they may serve for nothing else."""

    def fused_readout(self, engine: Engine, readout: Operator, weights: ByDesign, out: ByDesign) -> None:
        """Read out the sojourn times without returning to Python, or leave NaN for `factorise` to mend."""
        out.fill(np.nan)

    def fused_gradients(
        self, engine: Engine, readout: Operator, spans: Indices, weights: ByDesign, scales: ByDesign, out: ByDesign
    ) -> None:
        """As `fused_readout`, followed by the gradient of each weighted sum of the features in one of the `spans`."""
        out.fill(np.nan)

"""Which solver a batch gets: the one that is predicted to be quickest, and another for the designs that it fails on.

- A chain *fits* elimination if its factors are within `limits.MAX_FILL` and `limits.MAX_MULTIPLY_ADDS`.
- Elimination is exact to rounding, so it is preferred to Gauss-Seidel until it is `_PREFERENCE` times as slow, planning
  included, and always if it is cheap. So a result may differ, within the tolerance, between a large and a small batch.
- A design that Gauss-Seidel fails on is eliminated if the chain fits, and otherwise aggregated. Last, it gets
  `_LAST_RESORT` times as long to converge. On a device, the elimination must also be quick to plan.
- Second derivatives use elimination if the chain fits, and otherwise GMRES on the CPU.
- A chain that is too large to write out is solved in its Kronecker factors, on the CPU.
- The methods "direct" and "iterative" override the choice, and switch off the fallback from one to the other.
"""

import threading
from collections.abc import Callable
from functools import cache, cached_property

from jaxrel.chain.builder import Chain
from jaxrel.chain.matrices import count_entries
from jaxrel.chain.outline import Passage
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.arrays import Indices, Reals, Scalars, Vectors
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.devices import compiled_for
from jaxrel.linalg.direct.solver import DirectSolver
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.iterative.gauss_seidel import GaussSeidelSolver
from jaxrel.linalg.kronecker.gmres import GmresSolver
from jaxrel.linalg.kronecker.solver import KroneckerSolver
from jaxrel.linalg.solver import Factors, Memory, Run, Solver, Work, Workload
from jaxrel.linalg.subchains.kronecker import KroneckerSubchain
from jaxrel.linalg.subchains.sparse import SparseSubchain
from jaxrel.linalg.timing import device_seconds

# Times are counted in multiply-adds of eight lanes, each a little under a nanosecond.
_ORDERING = 2500  # for each entry of the chain, to order it and find its fill
_FREE_ORDERING = 150_000_000  # an answer that is exact to rounding is worth a tenth of a second
_FREE_ELIMINATION = 2_000_000  # and likewise a millisecond for each solve
# Elimination is taken until it is this many times the work of the passes: its terms are cheaper, and often shared.
_PREFERENCE = 2.0
_REPEATS = 20  # batches that are taken to follow, where many solves are expected
_DEVICE_WORK = 100  # times the work of the passes, beyond which not even dense products make elimination the quicker
_LARGE_RUN = 1024, 100  # the designs and batches that are assumed where the run is not known
_RESERVE_SECONDS = 2.5  # of predicted planning, for an elimination that serves only where the passes fail
_LAST_RESORT = 30  # the patience of passes that nothing else can stand in for


def choose_solver(
    chain: Chain,
    passage: Passage | None,
    moves: Sparse | None,
    typical: Callable[[Indices], Reals],
    many_solves: bool,
    method: str = "auto",
) -> Solver:
    """`moves` is None for a chain that is too large to write out. `method` is "auto", "direct" or "iterative".

    `typical(nodes)` gives their values at the config's own inputs. `many_solves` says that many solves will follow.
    """
    if moves is None and method != "direct":
        return _kronecker_solver(KroneckerSubchain(chain, passage), typical, eliminates=method != "iterative")
    if moves is not None:
        subchain = SparseSubchain(chain, passage, moves)
        choice = SolverChoice(subchain, typical(subchain.nodes), many_solves, eliminates=method != "iterative")
        if method != "direct":
            return choice
        if direct := choice.direct():
            return direct
    raise LimitError(
        f"solver: this chain is too large to eliminate, as the limits are {limits.MAX_DIRECT_ENTRIES:,} entries, "
        f'{limits.MAX_FILL:,} in its factors and {limits.MAX_MULTIPLY_ADDS:,} multiply-adds; use "auto"'
    )


def _kronecker_solver(subchain: KroneckerSubchain, typical: Callable[[Indices], Reals], eliminates: bool) -> Solver:
    """The chain is written out only when a design fails in factors, and only if it fits."""
    if count_entries(subchain.chain) > limits.MAX_FORMED_ENTRIES:
        return KroneckerSolver(subchain)

    @cache
    def choice() -> SolverChoice:
        written = SparseSubchain.like(subchain, subchain.entries())
        return SolverChoice(written, typical(subchain.nodes), False, eliminates)

    return KroneckerSolver(subchain, [lambda: choice().iterative, lambda: choice().direct()])


class SolverChoice(Solver):
    """Elimination or Gauss-Seidel. What it says of its own work and memory is true of a large batch of long runs."""

    subchain: SparseSubchain
    lanes = LANES

    def __init__(self, subchain: SparseSubchain, typical: Reals, many_solves: bool, eliminates: bool) -> None:
        super().__init__(subchain)
        self.iterative, self.runs_on_device = GaussSeidelSolver(subchain, aggregates=self._aggregates), eliminates
        self._typical, self._many_solves, self._lock = typical, many_solves, threading.Lock()
        self._direct: DirectSolver | None = None
        self._refused = 0 if eliminates else limits.MAX_MULTIPLY_ADDS  # the most work for which there is no plan
        self._passes_fail = False

    def direct(self, work: float = float("inf")) -> DirectSolver | None:
        """Elimination, if it takes about this much work at most. The ordering is given up as soon as it will not."""
        work = int(min(work, limits.MAX_MULTIPLY_ADDS))
        with self._lock:
            if not self._direct and work > self._refused and work >= min(4 * self._refused, limits.MAX_MULTIPLY_ADDS):
                self._direct = DirectSolver.planned(self.subchain, self._typical, self._many_solves, work)
                self._refused = work
        return self._direct

    def for_batch(self, workload: Workload) -> Solver:
        if workload.higher_derivatives:
            return self.direct() or self._in_factors
        if self._passes_fail and self._direct:
            return self._direct
        ordering = _ORDERING * len(self.subchain.rates)
        if ordering <= _FREE_ORDERING / 100 and (direct := self.direct()):
            return direct
        iterated = workload.multiply_adds(self.iterative.work)
        if iterated <= workload.multiply_adds(self.iterative.work._replace(sojourn=0.0, solve=0.0)):
            return self.iterative  # a short transient solves nothing
        iterating = max(_PREFERENCE * iterated, _FREE_ELIMINATION)
        groups = -(-workload.designs // LANES) * (_REPEATS if self._many_solves else 1)
        if ordering > groups * iterating + _FREE_ORDERING:
            return self.iterative
        # The work of a task is about linear in that of a factorisation.
        direct = self.direct(iterating / max(workload.multiply_adds(Work(1.0, 0.0, 0.0)), 1.0))
        quicker = direct and workload.multiply_adds(direct.work_of(min(workload.designs, LANES))) <= iterating
        return direct if direct and quicker else self.iterative

    def after_failure(self, failed: Solver, share: float) -> Solver | None:
        if failed is not self.iterative:
            return None
        self._passes_fail |= share > 0.5
        return self.direct() or GaussSeidelSolver(self.subchain, _LAST_RESORT, self.iterative, lambda _: False)

    def for_device(self) -> Solver | None:
        return self.for_run(Run(compiled_for("gpu"), *_LARGE_RUN))

    def for_run(self, run: Run) -> Solver | None:
        iterative = self.iterative.for_device()
        if run.higher_derivatives or not iterative:
            direct = self.direct()
            return direct.for_device() if direct else None
        direct = self._rival()
        if not (direct and (eliminating := direct.for_device())):
            return iterative
        run = run if self._many_solves else run._replace(batches=min(run.batches, _REPEATS))
        # A brief planning is free, since the passes would have the elimination in reserve.
        quicker = device_seconds(eliminating, run) <= _PREFERENCE * device_seconds(iterative, run) + _RESERVE_SECONDS
        return eliminating if quicker or direct.multiply_adds <= _FREE_ELIMINATION else iterative

    def reserve_for(self, chosen: Solver) -> Solver | None:
        direct = self._rival() if chosen is self.iterative else None
        reserve = direct.for_device() if direct else None
        return reserve if reserve and reserve.device_work.planning <= _RESERVE_SECONDS else None

    def _aggregates(self, on_device: bool) -> bool:
        """Where elimination can take over from the passes, it is quicker than aggregation."""
        return not (self.reserve_for(self.iterative) if on_device else self.direct())

    def _rival(self) -> DirectSolver | None:
        """Elimination, if it might be the quicker on a device."""
        return self.direct(max(_DEVICE_WORK * self.iterative.work.sojourn, _FREE_ELIMINATION))

    @property
    def work(self) -> Work:
        return self._usual.work

    @property
    def memory(self) -> Memory:
        return self._usual.memory

    @property
    def multiply_adds(self) -> int | None:
        return direct.multiply_adds if (direct := self.direct()) else None

    def host_engine(self, repeated: bool) -> Engine:
        return self._usual.host_engine(repeated)

    def factorise(
        self, engine: Engine, weights: Vectors, shift: Scalars | None = None, sojourn_only: bool = False
    ) -> Factors:
        return self._usual.factorise(engine, weights, shift, sojourn_only)

    @cached_property
    def _usual(self) -> Solver:
        return self.for_batch(Workload(LANES, lambda work: work.sojourn))

    @cached_property
    def _in_factors(self) -> Solver:
        return GmresSolver(self.subchain)

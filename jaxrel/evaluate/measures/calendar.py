"""Which method solves a chain with a calendar: the one that is predicted to be quicker."""

import math
from typing import Any

import numpy as np

from jaxrel.chain.calendar import Timetable, occasion_of
from jaxrel.chain.matrices import up_states
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.measures.solver_cache import SolverCache
from jaxrel.linalg.operators import Product
from jaxrel.linalg.solver import Solver
from jaxrel.solve.calendar.dense import DensePeriod
from jaxrel.solve.calendar.dense_adjoint import linearised, runs_on_host
from jaxrel.solve.calendar.marched import MarchedPeriod, MarchedTasks
from jaxrel.solve.calendar.period import CalendarQuestion, Period
from jaxrel.solve.loops import EAGER, OuterEngine

# Work is counted in a sparse solver's multiply-adds, each about a nanosecond.
_DENSE_SPEED = 16  # multiply-adds of a dense product that take as long as one of those
_PRODUCTS = 35  # of dense matrices, for each length of span: 12 for the series, and a usual number of squarings
_ELIMINATION = 20  # the products that GTH elimination is as slow as, since it goes through the matrix for each pivot
_MARCHED_SOLVES = 5000  # what each span of a marched long run takes, over all the periods until it settles
_MARCHED_SPAN = 500_000_000  # and beside its solves, in the steps between them
_MARCHED_START = 4_000_000_000  # to compile a march, which is also what exactness to rounding is taken to be worth
_STIFF = 1e6  # jumps in a span, beyond which a march is slow and may give up, while squaring hardly notices
_DENSE_NUMBERS = 100_000_000  # the most that the matrices of one design may hold


def prefers_dense(bound: SolverCache, solver: Solver) -> bool:
    """Whether to form the matrix of a period, rather than march through many."""
    timetable, subchain = bound.timetable, solver.subchain
    assert timetable
    if not subchain.written_out or _matrices(timetable) * subchain.size**2 > _DENSE_NUMBERS:
        return False
    dense, marched = _dense_work(subchain.size, timetable), _MARCHED_START + _MARCHED_SPAN * len(timetable.ends)
    if dense <= marched:
        return True
    fastest = EAGER.product(subchain.leaving, Product.RIGHT, np.ones(1), bound.typical(subchain.nodes)).max()
    factor, node = operand(timetable.period)
    jumps = fastest * factor * bound.typical(np.array([node]))[0] / len(timetable.ends)
    return jumps > _STIFF or dense <= marched + _marched_work(solver, timetable)


def period_of(
    engine: OuterEngine, bound: SolverCache, backend: str, solver: Solver, readout: Readout, weights: Any, length: Any
) -> Period:
    """Its features are those of the readout, and then the complements of its `sets` if the subchain is closed."""
    subchain, timetable = solver.subchain, bound.timetable
    assert timetable
    if not subchain.written_out:
        raise LimitError(
            f"model: with a calendar, a chain may have {limits.MAX_DIRECT_ENTRIES:,} entries, and this has more"
        )

    def ask() -> CalendarQuestion:
        operator = readout.operator.with_complements(readout.sets) if subchain.closed else readout.operator
        added = len(operator.nodes) - len(readout.nodes)
        relative = np.flatnonzero(np.append(readout.nonnegative, np.ones(added, bool)))
        by_weight, by_feature = (occasion_of(timetable, bound.tape, x) for x in (subchain.nodes, readout.nodes))
        by_feature = np.append(by_feature, np.full(added, -1))
        return CalendarQuestion(timetable, solver, operator, tuple(relative), by_weight, by_feature, backend)

    question = bound.once((Period, readout, backend), ask)
    if prefers_dense(bound, solver):
        return DensePeriod(engine, question, weights, length)
    tasks = bound.once((MarchedTasks, readout, backend), lambda: MarchedTasks(question))
    return MarchedPeriod(question, tasks, weights, length)


def reverse_mode(bound: SolverCache, backend: str, solver: Solver, readout: Readout, in_time: bool) -> dict[str, Any]:
    """What `Design.forward` needs to differentiate a period's `evolve`, or its long run, in reverse."""
    assert bound.timetable
    recorded = len(bound.timetable.ends) * solver.subchain.size**2
    if not prefers_dense(bound, solver) or recorded > _DENSE_NUMBERS:
        return {}

    def backward(design: Any, _result: Any, cotangent: Any, times: Any, *_: Any) -> Any:
        return linearised(design.period(solver, readout), cotangent, times if in_time else None)

    # The adjoint costs three values, and a column of the Jacobian two; but on the host it has nothing to compile.
    return {"backward": backward, "fewest": 1 if runs_on_host(backend) else 2}


def calendar_numbers(bound: SolverCache, times: int) -> int:
    """An upper estimate of how many one design's calendar holds, and its derivative along one direction."""
    if not bound.timetable:
        return 0
    solver, timetable = bound.solver(), bound.timetable
    size, matrices = solver.subchain.size + 1, _matrices(timetable)
    # Runs until a failure have fewer states, and may be squared where the whole chain is marched.
    dense = prefers_dense(bound, solver) or "availability" not in bound.chain.gauges
    side = size if dense else int(up_states(bound.chain).sum()) + 1
    side = min(side, math.isqrt(_DENSE_NUMBERS // matrices))
    return 2 * matrices * side * (side + times) + 60 * size + 300 * (side + times)


def calendar_work(bound: SolverCache) -> int:
    """What the calendar adds to a long run, in the multiply-adds by which batches are sized."""
    if not bound.timetable:
        return 0
    solver, timetable = bound.solver(), bound.timetable
    if prefers_dense(bound, solver):
        return _DENSE_SPEED * _dense_work(solver.subchain.size + 10, timetable)  # no lanes share this work
    return _marched_work(solver, timetable)


def _dense_work(size: int, timetable: Timetable) -> int:
    lengths, kinds = _lengths_and_kinds(timetable)
    products = _PRODUCTS * lengths + kinds * len(timetable.intervals) + len(timetable.ends) + _ELIMINATION
    return products * size**3 // _DENSE_SPEED


def _marched_work(solver: Solver, timetable: Timetable) -> int:
    return int(_MARCHED_SOLVES * len(timetable.ends) * solver.work.sojourn)


def _matrices(timetable: Timetable) -> int:
    """That the dense method holds at once: the powers of a series for each length of span, and a few for each kind."""
    lengths, kinds = _lengths_and_kinds(timetable)
    return 24 * lengths + 4 * kinds


def _lengths_and_kinds(timetable: Timetable) -> tuple[int, int]:
    """How many lengths the spans have, and how many differ in their length or in the occasions that end them."""
    lengths = np.diff(timetable.ends, prepend=0)
    return len(np.unique(lengths)), len(np.unique(np.column_stack([lengths, timetable.due]), axis=0))

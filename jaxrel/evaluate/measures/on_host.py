"""Long-run means, mean times and their gradients in NumPy alone, for a few designs of many structures."""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.symbolic.algebra import NEVER
from jaxrel.core.symbolic.differentiate import differentiate
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.evaluator import Means
from jaxrel.evaluate.measures.solver_cache import TIME, SolverCache
from jaxrel.linalg.solver import FOREVER, NEGLIGIBLE, Solver
from jaxrel.solve.gradients import Gradients
from jaxrel.solve.host import run_on_host
from jaxrel.solve.long_run import LongRun

_Dual = tuple[np.ndarray, np.ndarray]  # values, and their derivatives along one more axis


def host_measures(bound: SolverCache) -> set[str]:
    """The measures that `means_on_host` has."""
    if bound.timetable:
        return set(bound.outline.mean_times)
    from_start = [name for name, passage in bound.catalogue.passages.items() if not passage.after]
    return {*bound.catalogue.means, *bound.outline.mean_times, *from_start}


@np.errstate(all="ignore")
def means_on_host(bound: SolverCache, inputs: np.ndarray, measures: Sequence[str], by: Sequence[str]) -> Means:
    """`inputs` has a row for each of the bound inputs, which are scalars, and a column for each design."""
    catalogue, designs = bound.catalogue, _Designs(bound, inputs, by)
    found: dict[str, _Dual] = {}
    if means := [name for name in measures if name in catalogue.means]:
        found |= zip(means, designs.sojourn(bound.solver(), means), strict=True)
    for name in measures:
        if name in catalogue.passages:
            (time,) = designs.sojourn(bound.solver(catalogue.passages[name]), [TIME])
            found[name] = _infinite_beyond(FOREVER, time)
        elif name in bound.outline.mean_times:
            coefficient, node = operand(bound.outline.mean_times[name])
            value, slopes = designs.nodes(np.array([node]))
            found[name] = _infinite_beyond(NEVER, (coefficient * value[0], coefficient * slopes[0]))
    status, reason = bound.verdict(np, designs.faults, designs.unsolved)
    spoiled = np.where(status, np.nan, 1.0)
    values = {name: found[name][0] * spoiled for name in measures}
    jacobian = {name: dict(zip(by, found[name][1].T * spoiled, strict=True)) for name in measures if by}
    return Means(values, jacobian, status, reason)


def _infinite_beyond(limit: float, time: _Dual) -> _Dual:
    endless = time[0] > limit
    return np.where(endless, np.inf, time[0]), np.where(endless[:, None], 0.0, time[1])


class _Designs:
    def __init__(self, bound: SolverCache, inputs: np.ndarray, by: Sequence[str]) -> None:
        self.bound, self.inputs, self.by = bound, inputs, by
        self.faults = bound.faults(np, list(inputs[:, None]))
        self.unsolved = np.zeros(inputs.shape[1], bool)

    def nodes(self, nodes: np.ndarray) -> _Dual:
        if not self.by:
            values = evaluate(self.bound.tape, nodes, list(self.inputs[:, None]))
            return values, np.zeros((*values.shape, 0))
        directions = np.equal.outer([name for name, _ in self.bound.shapes], list(self.by))[:, None]
        return differentiate(self.bound.tape, nodes, self.inputs, directions)

    def sojourn(self, solver: Solver, measures: Sequence[str]) -> list[_Dual]:
        readout, count = self.bound.readout(solver, measures), len(solver.subchain.nodes)
        values, slopes = self.nodes(np.append(solver.subchain.nodes, readout.nodes))
        weights, scales = np.where(self.faults[1].any(axis=0), np.nan, values[:count]).T, values[count:]
        if self.by:
            task = Gradients(solver, readout.operator, readout.spans(range(len(measures))))
            sums, gradients = np.split(run_on_host(task, weights, scales.T, repeated=False).T, [len(scales)])
            by_weights = gradients.reshape(len(measures), count, -1)[:, 1:]  # the first weight is the constant 1
            through_moves = np.einsum("mwd,wdi->mdi", by_weights, slopes[1:count])
        else:
            sums, through_moves = run_on_host(LongRun.sojourn(solver, readout.operator), weights, repeated=False).T, 0.0
        if solver.subchain.closed:
            sums[abs(sums) < NEGLIGIBLE] = 0.0
        self.unsolved |= np.isnan(sums).any(axis=0)
        jacobian = through_moves + readout.combine(np, sums[..., None], slopes[count:])
        return list(zip(readout.combine(np, sums, scales), jacobian, strict=True))

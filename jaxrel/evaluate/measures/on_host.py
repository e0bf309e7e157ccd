"""Long-run means, mean times and their gradients in NumPy alone, for a few designs of many structures."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.core.symbolic.algebra import NEVER
from jaxrel.core.symbolic.differentiate import differentiate
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.measures.solver_cache import TIME, Prepared
from jaxrel.linalg.solver import FOREVER, NEGLIGIBLE, Solver
from jaxrel.solve.gradients import Gradients
from jaxrel.solve.host import run_on_host
from jaxrel.solve.long_run import LongRun

_Dual = tuple[np.ndarray, np.ndarray]  # values, and their derivatives along one more axis


class Means(NamedTuple):
    """Arrays with a row for each design. `jacobian[measure][input]` is a derivative."""

    values: dict[str, np.ndarray]
    jacobian: dict[str, dict[str, np.ndarray]]
    status: np.ndarray
    reason: np.ndarray


def host_measures(prepared: Prepared) -> set[str]:
    """The measures that `means_on_host` has."""
    if prepared.timetable or prepared.composed:
        return set(prepared.chain.mean_times)
    from_start = [name for name, passage in prepared.catalogue.passages.items() if not passage.after]
    return {*prepared.catalogue.means, *prepared.chain.mean_times, *from_start}


@np.errstate(all="ignore")
def means_on_host(prepared: Prepared, inputs: np.ndarray, measures: Sequence[str], by: Sequence[str]) -> Means:
    """`inputs` has a row for each of the prepared inputs, which are scalars, and a column for each design."""
    catalogue, designs = prepared.catalogue, _Designs(prepared, inputs, by)
    found: dict[str, _Dual] = {}
    if means := [name for name in measures if name in catalogue.means]:
        found |= zip(means, designs.sojourn(prepared.solver(), means), strict=True)
    for name in measures:
        if name in catalogue.passages:
            (time,) = designs.sojourn(prepared.solver(catalogue.passages[name]), [TIME])
            found[name] = _infinite_beyond(FOREVER, time)
        elif name in prepared.chain.mean_times:
            coefficient, node = operand(prepared.chain.mean_times[name])
            value, slopes = designs.nodes(np.array([node]))
            found[name] = _infinite_beyond(NEVER, (coefficient * value[0], coefficient * slopes[0]))
    status, reason = prepared.verdict(np, designs.faults, designs.unsolved)
    spoiled = np.where(status, np.nan, 1.0)
    values = {name: found[name][0] * spoiled for name in measures}
    jacobian = {name: dict(zip(by, found[name][1].T * spoiled, strict=True)) for name in measures if by}
    return Means(values, jacobian, status, reason)


def _infinite_beyond(limit: float, time: _Dual) -> _Dual:
    endless = time[0] > limit
    return np.where(endless, np.inf, time[0]), np.where(endless[:, None], 0.0, time[1])


class _Designs:
    def __init__(self, prepared: Prepared, inputs: np.ndarray, by: Sequence[str]) -> None:
        self.prepared, self.inputs, self.by = prepared, inputs, by
        self.faults = prepared.faults(np, list(inputs[:, None]), np.real)
        self.unsolved = np.zeros(inputs.shape[1], bool)

    def nodes(self, nodes: np.ndarray) -> _Dual:
        if not self.by:
            values = evaluate(self.prepared.tape, nodes, list(self.inputs[:, None]))
            return values, np.zeros((*values.shape, 0))
        directions = np.equal.outer([name for name, _ in self.prepared.shapes], list(self.by))[:, None]
        return differentiate(self.prepared.tape, nodes, self.inputs, directions)

    def sojourn(self, solver: Solver, measures: Sequence[str]) -> list[_Dual]:
        readout, count = self.prepared.readout(solver, measures), len(solver.subchain.nodes)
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

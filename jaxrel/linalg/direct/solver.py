"""Solve x (sI - Q) = p by sparse GTH elimination, in which nothing is subtracted.

It is Gaussian elimination, read as taking states out of the chain. Eliminating k adds q_ik q_kj / d_k to the rate from
i to j. The pivot d_k is not taken from the diagonal: it is the sum of the rates from k to the states that are left and
to the outside. So all numbers are positive, and a probability of 1e-100 is as accurate as one of 0.5. No pivoting is
needed, and one plan serves every design.

Grassmann, Taksar and Heyman, "Regenerative analysis and steady state distributions for Markov chains", Operations
Research 33 (1985). O'Cinneide, Numerische Mathematik 65 (1993), shows that every entry is accurate in relative terms.
"""

from functools import cached_property
from typing import Self

import numpy as np

from jaxrel.linalg.arrays import ByDesign, Indices, Reals, Scalars, Vectors
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.direct import fused
from jaxrel.linalg.direct.cpu import CpuFactors
from jaxrel.linalg.direct.device import XlaFactors, device_plan, device_work, numbers_held
from jaxrel.linalg.direct.elimination import (
    Absorption,
    Elimination,
    plan_elimination,
    prefers_panels,
    sojourn_time,
    substitution_time,
)
from jaxrel.linalg.direct.ordering import likely_state
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.operators import Operator
from jaxrel.linalg.solver import DeviceWork, Factors, Memory, Solver, Work
from jaxrel.linalg.subchains.sparse import SparseSubchain


class DirectSolver(Solver):
    subchain: SparseSubchain
    lanes, runs_on_device = LANES, True

    def __init__(self, subchain: SparseSubchain, plan: Elimination) -> None:
        super().__init__(subchain)
        self.plan = plan

    @classmethod
    def planned(cls, subchain: SparseSubchain, typical: Reals, many_solves: bool, work: int) -> Self | None:
        """None if the factors would be too large, or take more `work`.

        `typical` are usual weights; see `elimination_order` for the rest.
        """
        rates = subchain.weighted_rates
        values, moving = rates.coefficients * typical[rates.nodes], rates.rows < subchain.size
        start = np.bincount(rates.columns[~moving], values[~moving], subchain.size)
        last = likely_state(rates.rows[moving], rates.columns[moving], values[moving], start)
        plan = plan_elimination(rates, len(subchain.nodes), last, many_solves, work)
        return cls(subchain, plan) if plan else None

    @property
    def work(self) -> Work:
        return self.work_of(LANES)

    def work_of(self, designs: int) -> Work:
        """What a group of so many designs takes. Fewer than eight save time only if the plan fills in."""
        return Work(sojourn_time(self.plan, designs), substitution_time(self.plan), len(self.subchain.rates))

    @property
    def memory(self) -> Memory:
        plan, entries = self.plan, len(self.plan.fill.columns)
        panels = plan.panels.lower + plan.panels.upper // LANES if prefers_panels(plan, 1, False) else 0
        return Memory(entries + len(plan.order) + panels + 1, *numbers_held(plan))

    @cached_property
    def device_work(self) -> DeviceWork:  # type: ignore[override]
        return device_work(self.plan, len(self.subchain.rates))

    @property
    def multiply_adds(self) -> int:
        return self.plan.multiply_adds

    def host_engine(self, repeated: bool) -> Engine:
        return CpuEngine(repeated)

    def factorise(
        self, engine: Engine, weights: Vectors, shift: Scalars | None = None, sojourn_only: bool = False
    ) -> Factors:
        if isinstance(engine, CpuEngine):
            return CpuFactors(engine, self.plan, self.subchain.closed, weights, shift)
        plan = device_plan(self.plan, Absorption.LEAK if shift is None else Absorption.SHIFT, sojourn_only)
        return XlaFactors(engine, plan, self.subchain.closed, weights, shift)

    def fused_readout(self, engine: Engine, readout: Operator, weights: ByDesign, out: ByDesign) -> None:
        assert isinstance(engine, CpuEngine)
        fused.read_sojourn(engine, self.plan, self.subchain.closed, readout, weights, out)

    def fused_gradients(
        self, engine: Engine, readout: Operator, spans: Indices, weights: ByDesign, scales: ByDesign, out: ByDesign
    ) -> None:
        assert isinstance(engine, CpuEngine)
        fused.gradients(engine, self.plan, self.subchain, readout, spans, weights, scales, out)

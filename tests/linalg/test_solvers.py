"""What every solver says of itself, and the fused kernels against their plain twin."""

import numpy as np
import pytest
from small_chains import long_run, random_table, table

import jaxrel
from jaxrel import Status
from jaxrel.core import limits
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.linalg.cpu.lanes import from_lanes, to_lanes
from jaxrel.solve import host
from jaxrel.solve.gradients import Gradients
from jaxrel.solve.long_run import LongRun


@pytest.mark.parametrize("direct", [True, False])
def test_a_solver_reports_its_cost_residual_and_status(direct, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", 1000 if direct else -1)
    rates = random_table(0)["rates"]
    solver = table(rates).prepare().solver()
    found = solver.solve(np.array([[1.0], [np.nan]]))
    np.testing.assert_allclose(found.value[0], long_run(rates), rtol=1e-11)
    assert found.status.tolist() == [Status.OK, Status.NOT_CONVERGED] and found.residual[0] < 1e-12
    assert min(solver.work) >= np.count_nonzero(rates) - 7 and solver.memory.per_lane > 7

    wrong = to_lanes(found.value[:1] * [1.1, 1, 1, 1, 1, 1, 1], solver.lanes)
    assert solver.residual(solver.host_engine(False), np.ones_like(wrong[:, :1]), wrong).min() > 0.04


@pytest.mark.parametrize("repeated", [False, True])
@pytest.mark.parametrize("case", ["pumps", "vacation_sweep", "cold_standby", "k_out_of_n_no_pm"])
def test_fused_kernels_match_their_twin_and_ordinary_chains_take_no_fallback(case, repeated, monkeypatch):
    system = jaxrel.load(f"configs/{case}.toml")
    name = "life" if case == "pumps" else "shock.fatal"
    prepared, values = system.prepare([name]), np.linspace(0.05, 0.4, 11)[None]
    tasks = []
    for passage in (None, prepared.catalogue.passages["mean_time_to_failure"]):
        solver = prepared.solver(passage)
        weights = evaluate(prepared.tape, solver.subchain.nodes, [values]).T
        task = LongRun.sojourn(solver, prepared.readout(solver, ["availability", "profit_rate"]).operator)
        tasks.append((task, [weights]))
        seeds = np.random.default_rng(0).normal(size=(11, task.size()))
        tasks.append((Gradients(solver, task.readout, ((0, 1), (1, task.size()))), [weights, seeds]))

    monkeypatch.setattr(host, "_run_plain", lambda *_: pytest.fail("the fused kernel fell back"))
    for task, operands in tasks:
        twin = from_lanes(task.run(task.solver.host_engine(repeated), *map(to_lanes, operands)), 11)
        fused = host.run_on_host(task, *operands, repeated=repeated)
        if isinstance(task, Gradients):  # the first weight is the constant 1, by which nothing is differentiated
            fused, twin = (np.delete(x, np.s_[len(task.readout.nodes) :: task.width], axis=1) for x in (fused, twin))
        np.testing.assert_allclose(fused, twin, rtol=1e-10, atol=1e-12 * abs(twin).max())

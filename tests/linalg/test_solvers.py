"""What every solver says of itself, and the fused kernels against their plain twin."""

import numpy as np
import pytest
from small_chains import long_run, random_table, table

import jaxrel
from jaxrel.core import limits
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.linalg.cpu.lanes import from_lanes, to_lanes
from jaxrel.linalg.operators import Product
from jaxrel.solve import host
from jaxrel.solve.gradients import Gradients
from jaxrel.solve.long_run import LongRun


def residual(solver, weights, shares):
    """The largest imbalance of the flows into and out of a state, as a share of them (Oettli and Prager, 1964)."""
    engine, subchain = solver.host_engine(False), solver.subchain
    inflow = engine.contract(subchain.flows, Product.LEFT, shares, weights)
    outflow = shares * engine.contract(subchain.leaving, Product.RIGHT, np.ones_like(shares[:, :1]), weights)
    return (abs(inflow - outflow) / (inflow + outflow)).max(axis=1, keepdims=True)


def solved(solver, weight):
    """The long run of one design, and its residual."""
    weights = np.full((1, 1, solver.lanes), weight)
    with np.errstate(all="ignore"):
        shares = solver.factorise(solver.host_engine(False), weights).sojourn()
        return shares[0, :, 0], residual(solver, weights, shares)[0, 0, 0]


@pytest.mark.parametrize("direct", [True, False])
def test_a_solver_reports_its_cost_balances_the_flows_and_fails_with_nan(direct, monkeypatch):
    monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", 1000 if direct else -1)
    rates = random_table(0)["rates"]
    solver = table(rates).prepare().solver()
    found, residuals = map(np.array, zip(*(solved(solver, weight) for weight in (1.0, np.nan)), strict=True))
    np.testing.assert_allclose(found[0], long_run(rates), rtol=1e-11)
    assert np.isnan(found).any(axis=1).tolist() == [False, True] and residuals[0] < 1e-12
    assert min(solver.work) >= np.count_nonzero(rates) - 7 and solver.memory.per_lane > 7

    wrong = to_lanes(found[:1] * [1.1, 1, 1, 1, 1, 1, 1], solver.lanes)
    assert residual(solver, np.ones_like(wrong[:, :1]), wrong).min() > 0.04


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

"""Elimination of one design at a time, against the lanes and a dense solve."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from small_chains import long_run, random_table, table

import jaxrel
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.cpu.lanes import LANES, aligned
from jaxrel.linalg.direct import cpu, kernels
from jaxrel.linalg.direct.elimination import Absorption, plan_elimination, prefers_panels
from jaxrel.linalg.direct.panels import PanelElimination


@pytest.fixture
def panels_only(monkeypatch):
    monkeypatch.setattr(cpu, "_ALWAYS_A_PROGRAM", 0)
    monkeypatch.setattr(cpu, "_NEVER_A_PROGRAM", 0)
    monkeypatch.setattr(cpu, "prefers_panels", lambda *_: True)


def random_plan(size, density):
    """An open chain with rates from 1e-12 to 1, three weights and a start in several states."""
    random = np.random.default_rng(size)
    present = (random.random((size + 1, size + 1)) < density) & ~np.eye(size + 1, dtype=bool)
    present[np.arange(size), np.arange(1, size + 1)] = present[size, 0] = True
    rows, columns = (indices.astype(np.int32) for indices in np.nonzero(present))
    coefficients, nodes = 10 ** random.uniform(-12, 0, len(rows)), random.integers(3, size=len(rows), dtype=np.int32)
    return plan_elimination(Sparse(present.shape, rows, columns, coefficients, nodes), 3, None, False, 10**9)


@pytest.mark.parametrize("absorption", Absorption)
@pytest.mark.parametrize(
    ("size", "density"), [(1, 1), (7, 0.5), (8, 1), (9, 0.2), (64, 0.05), (301, 0.01), (700, 0.002)]
)
def test_panels_give_every_entry_that_the_lanes_do(size, density, absorption):
    plan = random_plan(size, density)
    terms, count, entries = plan.rows(absorption), plan.inputs(absorption), len(plan.fill.columns) - 1
    weights = np.random.default_rng(0).uniform(0.5, 2, (3, count))
    expected, found = aligned((2, count + entries + size + 2, LANES))
    expected[:count] = weights[np.minimum(np.arange(LANES), 2)].T
    kernels.eliminate(expected, count, *terms, *plan.fill)
    PanelElimination(plan, terms).factorise(weights, found)
    np.testing.assert_allclose(found[:entries], expected[count : count + entries], rtol=1e-12, atol=1e-300)


def test_the_long_run_and_a_transient_match_dense_solves(panels_only):
    rates = random_table(0, size=43)["rates"]
    system, entries = table(rates), np.append(np.linspace(0, 2, 10), np.nan)
    shares = jax.vmap(lambda rate: system.stationary({"rates[1,2]": rate}, ["in1"])["in1"])(entries)
    later = jax.vmap(lambda rate: system.transient({"rates[1,2]": rate}, [30.0], ["in1"])["in1"][0])(entries)
    assert np.isnan(shares[-1])
    for share, chance, rates[0, 1] in zip(shares, later, entries[:-1], strict=False):
        assert share == pytest.approx(long_run(rates)[1], rel=1e-12)
        assert chance == pytest.approx(expm(30 * (rates - np.diag(rates.sum(axis=1))))[0, 1], rel=1e-7)


@pytest.mark.parametrize("transpose", [True, False])
def test_a_few_designs_are_factorised_one_by_one_even_where_spare_lanes_have_vectors_of_their_own(
    transpose, panels_only, monkeypatch
):
    counts, factorise = [], PanelElimination.factorise
    monkeypatch.setattr(PanelElimination, "factorise", lambda *given: counts.append(len(given[1])) or factorise(*given))
    rates, random = random_table(0, size=21)["rates"], np.random.default_rng(0)
    solver, shifts = table(rates).prepare().solver().direct(), np.array([0.5, 2, 3, 3, 3, 3, 3, 3])
    factors = solver.factorise(solver.host_engine(False), np.ones((1, 1, LANES)), shifts[None, None])
    vectors = random.random((1, 21, LANES))[:, :, [0, 1, 2, 2, 4, 4, 4, 7]]
    (found,) = factors.solve([vectors], transpose)
    assert counts == [3]
    for lane, shift in enumerate(shifts):
        matrix = np.diag(shift + rates.sum(axis=1)) - rates
        expected = np.linalg.solve(matrix.T if transpose else matrix, vectors[0, :, lane])
        np.testing.assert_allclose(found[0, :, lane], expected, rtol=1e-12)


def test_a_chain_with_two_closed_classes_splits_between_them(panels_only):
    rates = np.zeros((11, 11))
    rates[0, 1], rates[0, 2], rates[2, 3], rates[3, 2] = 1, 3, 1, 1
    assert table(rates).stationary({}, ["in1"])["in1"] == pytest.approx(0.25, rel=1e-14)


def test_one_design_of_a_plan_that_fills_in_costs_less_than_eight_and_gives_the_same():
    system, fatal = jaxrel.load("configs/k_out_of_n.toml", {"solver": "direct"}), np.linspace(0.1, 0.4, 8)
    solver = system.prepare(["shock.fatal"]).solver()
    assert prefers_panels(solver.plan, 1, True) and not prefers_panels(solver.plan, 8, True)
    assert solver.work_of(1).sojourn < solver.work.sojourn / 3
    together, alone = (system.on_host({"shock.fatal": some}, ["availability"]) for some in (fatal, fatal[:1]))
    assert alone.values["availability"][0] == pytest.approx(together.values["availability"][0], rel=1e-13)

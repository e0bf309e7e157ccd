"""Tiles against the plain program, and against a dense solve."""

import jax
import numpy as np
import pytest
from small_chains import long_run, random_table, table

import jaxrel
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.linalg.direct import cpu, kernels
from jaxrel.linalg.direct.elimination import Absorption
from jaxrel.linalg.direct.program import tile_program


def plan_of(case, inputs):
    return jaxrel.load(f"configs/{case}.toml").prepare(inputs).solver().direct().plan


def entries(laid, method=None):
    values = laid.store(CpuEngine(True), 1)
    values[0, : laid.weights] = np.random.default_rng(0).uniform(0.5, 2, (laid.weights, 8))
    values[0, 0] = 1
    values[0, laid.weights + len(laid.constants) :] = np.nan
    kernels.factorise(values, *(method or laid.method))
    return values[0, laid.places[:-1]]


@pytest.mark.parametrize("absorption", Absorption)
@pytest.mark.parametrize("case", ["pumps", "vacation_sweep", "k_out_of_n_no_pm"])
def test_tiles_give_every_entry_that_the_rows_do(case, absorption, monkeypatch):
    monkeypatch.setattr(cpu, "_WORTH_TILING", 0)
    monkeypatch.setattr(cpu, "_LONG_SUM", 0)
    plan = plan_of(case, ["life" if case == "pumps" else "shock.fatal"])
    expected, tiled = entries(cpu.FactorLayout(plan, absorption, False)), cpu.FactorLayout(plan, absorption, True)
    np.testing.assert_allclose(entries(tiled), expected, rtol=1e-12, atol=1e-300)

    program, (starts, short, _, *rest), *others = tiled.method  # a large store needs wider indices
    assert len(short)
    wide = program, (starts, short[:0], short.astype(np.uint32), *rest), *others
    np.testing.assert_array_equal(entries(tiled, wide), entries(tiled))


def test_tiles_load_less_and_lose_no_term():
    plan = plan_of("vacation_sweep", ["a", "b", "shock.fatal"])
    program, places = plan.program(Absorption.LAST)
    tiles, _ = tile_program(program, places, plan.fill, plan.weights)
    assert len(tiles.operands) < 0.8 * 2 * len(program.left)
    again = tiles.program(plan.weights, program.constants)
    np.testing.assert_array_equal(np.sort(np.diff(again.starts)), np.sort(np.diff(program.starts)))


def test_a_dense_chain_in_tiles_matches_a_dense_solve(monkeypatch):
    monkeypatch.setattr(cpu, "_WORTH_TILING", 0)
    monkeypatch.setattr(cpu, "_LONG_SUM", 0)
    rates = random_table(0, size=70)["rates"]
    system, varied = table(rates), np.linspace(0, 2, 9)
    found = jax.vmap(lambda rate: system.stationary({"rates[1,2]": rate}, ["in1"])["in1"])(varied)
    for share, rates[0, 1] in zip(found, varied, strict=True):
        assert share == pytest.approx(long_run(rates)[1], rel=1e-12)

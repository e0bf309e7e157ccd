"""What the plan saves, and that every way of running it gives the same factors."""

import jax
import numpy as np
import pytest
from small_chains import long_run, random_table, table

import jaxrel
from jaxrel.linalg import devices
from jaxrel.linalg.direct import ordering
from jaxrel.linalg.direct.device import DevicePlan, device_plan
from jaxrel.linalg.direct.elimination import Absorption


def plan_of(inputs):
    return jaxrel.load("configs/vacation_sweep.toml").prepare(inputs).solver().direct().plan


def test_the_order_keeps_the_fill_small():
    assert plan_of(["a"]).multiply_adds < 700_000  # a dense elimination takes 16,000 million


def test_repeated_and_constant_eliminations_are_done_once():
    plan = plan_of(["a", "b"])
    program, _ = plan.program(Absorption.LEAK)
    assert len(program.scales) < 0.4 * len(plan.fill.columns)
    assert len(program.left) < 0.7 * plan.multiply_adds
    assert not len(plan_of(["economics.revenue"]).program(Absorption.LEAK)[0].scales)


def test_the_device_plan_is_shallow_and_reuses_its_storage():
    plan = plan_of(["a", "b", "shock.fatal"])
    cost = device_plan(plan, lower_only=True).cost()
    assert cost.steps < len(plan.order) / 2
    assert cost.bytes_held < 8 * len(plan.fill.columns)
    assert cost.bytes_moved < 2 * 16 * plan.multiply_adds  # padding does not double what the terms read


def test_the_device_plan_is_predicted_without_planning():
    solver = jaxrel.load("configs/vacation_sweep.toml").prepare(["a", "b"]).solver().direct()
    (launches, traffic, _), held = solver.device_work, 8 * solver.memory.sojourn_only
    assert not any(isinstance(layout, DevicePlan) for layout in solver.plan.layouts.values())
    cost = device_plan(solver.plan, lower_only=True).cost()
    assert 3 * cost.steps < 1500
    ratios = np.array([launches.sojourn, traffic.sojourn, held]) / [3 * cost.steps, cost.bytes_moved, cost.bytes_held]
    assert (abs(np.log(ratios)) < np.log(1.5)).all()


def test_ordering_by_lists_gives_what_bits_do(monkeypatch):
    by_bits = plan_of([]).multiply_adds
    monkeypatch.setattr(ordering, "_BIT_MATRIX", 2000)
    assert plan_of([]).multiply_adds == by_bits


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_dense_chain_in_tiles_and_in_slices(backend, monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.direct.device._MOST_TERMS", 20_000)
    monkeypatch.setattr(devices, "_UNSTATED_MEMORY", 400_000)
    rates = random_table(0, size=70)["rates"]
    system, entries = table(rates, backend=backend), np.linspace(0, 2, 5)
    found = jax.vmap(lambda rate: system.stationary({"rates[1,2]": rate}, ["in1"])["in1"])(entries)
    for share, rates[0, 1] in zip(found, entries, strict=True):
        assert share == pytest.approx(long_run(rates)[1], rel=1e-12)
    assert device_plan(system.prepare(["rates[1,2]"]).solver().direct().plan).side > 1

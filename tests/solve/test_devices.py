"""How solves reach a device: tables as arguments, slices, shared solves, meshes, and the choice of back end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from sweep_tools import availability, pumps, start_python

import jaxrel
from jaxrel.core.errors import LimitError
from jaxrel.linalg.devices import Device, compiled_for
from jaxrel.solve import device
from jaxrel.solve.device import Target, device_bytes, slice_width
from jaxrel.solve.long_run import LongRun
from jaxrel.solve.primitive import device_solver
from jaxrel.solve.program import tracing

GPU = Device("gpu", 30 << 30)


@pytest.fixture(scope="module")
def main_job():
    return jaxrel.load("configs/vacation_sweep.toml", backend="xla")


def long_run(system, name="a"):
    prepared = system.prepare([name])
    return LongRun.sojourn(prepared.solver(), prepared.readout(prepared.solver(), ["availability"]).operator)


@pytest.mark.quick
def test_schedules_are_arguments_of_the_program(main_job):
    batch, values = jax.vmap(lambda a: main_job.stationary({"a": a}, ["availability"])), np.ones(4)
    lowered = jaxrel.jit(batch).lower(values)
    tables = sum(one.size * one.dtype.itemsize for one in jax.tree.leaves(lowered.in_avals))
    assert len(lowered.as_text()) < tables / 2
    if getattr(jax.config, "jax_use_simplified_jaxpr_constants", True):
        assert len(jax.jit(batch).lower(values).as_text()) < tables / 2


@pytest.mark.quick
def test_tables_are_found_in_loops_and_branches():
    table = np.linspace(1, 2, 20_000)
    shifted = jax.jit(lambda x: x + table)

    def function(x):
        x, sums = lax.scan(lambda x, step: (shifted(x) * step, x.sum()), x + table, jnp.arange(1.0, 3), reverse=True)
        x = lax.while_loop(lambda x: x[0] < 20, shifted, x)
        return lax.cond(x[0] > 0, shifted, jnp.negative, x), sums

    for mapped, x in ((function, 1.0), (jax.vmap(function), np.array([-9.0, 1.0, 30.0]))):
        program = jaxrel.jit(mapped)
        jax.tree.map(np.testing.assert_allclose, program(x), jax.jit(mapped)(x))
        assert len(program.lower(x).as_text()) < table.nbytes / 4
        assert len(jax.tree.leaves(program.lower(x).in_avals)) == 2


@pytest.mark.quick
def test_it_knows_when_it_is_traced_and_works_without_jit():
    assert not tracing()
    assert jax.jit(tracing)()
    assert jax.vmap(lambda _: tracing())(np.ones(1)).all()
    system = jaxrel.load(pumps({}))
    with jax.disable_jit():
        found = system.stationary({"a": 0.3}, ["availability"])["availability"]
    assert found == pytest.approx(availability(0.3, 2, 2), rel=1e-13)


def test_slices_follow_the_device(main_job):
    task = long_run(main_job)
    task = task.with_solver(task.solver.for_device())
    assert slice_width(task, 8192, Target(compiled_for("cuda")), False) == 8192
    assert slice_width(task, 8192, Target(GPU, sharing=8), True) == 1024
    assert 1 << 28 < slice_width(task, 8192, Target(Device("gpu", 1 << 30)), False) * device_bytes(task) < 1 << 30
    assert slice_width(task, 8192, Target(Device("cpu", 1 << 40)), False) <= 64


def test_designs_that_differ_in_costs_share_a_solve(monkeypatch):
    slices, run = [], LongRun.run
    monkeypatch.setattr(device, "WORTH_COMPARING", 0)
    monkeypatch.setattr(device, "_CACHE_BYTES", 0)
    monkeypatch.setattr(LongRun, "run", lambda *given: jax.debug.callback(lambda: slices.append(1)) or run(*given))
    system, rng = jaxrel.load(pumps({}), backend="xla"), np.random.default_rng(0)
    a = rng.permutation(np.repeat([-1, *np.linspace(0.1, 1, device._NARROWEST + 2)], 9))
    revenue = rng.uniform(5, 9, len(a))
    profit = jax.vmap(lambda a, revenue: system.stationary({"a": a, "economics.revenue": revenue}, ["profit_rate"]))
    found, up = jaxrel.jit(profit)(a, revenue)["profit_rate"], availability(np.where(a < 0, np.nan, a), 2, 2)
    np.testing.assert_allclose(found, up * revenue - 4 * (1 - up), rtol=1e-12)
    jax.effects_barrier()
    assert len(slices) == 2


def test_auto_takes_the_device_only_where_it_is_quicker(main_job, monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.timing.threads", lambda: 8)
    task = long_run(main_job)
    assert device_solver(task, "auto", Target(GPU), 8192)
    assert device_solver(task, "auto", Target(GPU._replace(present=False)), 1)
    assert not device_solver(task, "auto", Target(GPU), 1)
    assert not device_solver(task, "cpu", Target(GPU), 8192)
    for other in (Device("tpu", 30 << 30), Device("metal", 30 << 30), Device("cpu", 30 << 30), Device("gpu", 1000)):
        assert not device_solver(task, "auto", Target(other), 8192)
    with pytest.raises(LimitError, match="64-bit floats, which a tpu device lacks"):
        device_solver(task, "xla", Target(Device("tpu", 30 << 30)), 8192)


@pytest.mark.quick
@pytest.mark.parametrize(("backend", "jit"), [("cpu", jax.jit), ("auto", jaxrel.jit)])
def test_a_program_for_a_gpu_calls_back_to_the_cpu_kernel(backend, jit, monkeypatch):
    """The solves are told that the CPU is a GPU, so what they write for one is compiled and run."""
    monkeypatch.setattr("jaxrel.solve.primitive.compiled_for", lambda _: GPU)
    monkeypatch.setattr("jaxrel.solve.program.describe", lambda _: GPU)
    system, a = jaxrel.load(pumps({}), backend=backend), np.linspace(0.2, 1, 11)

    def design(a):
        up, slope = jax.value_and_grad(lambda a: system.stationary({"a": a}, ["availability"])["availability"])(a)
        return up, slope, system.transient({"a": a}, [50.0], ["availability"])["availability"][0]

    batch = jit(jax.vmap(design))
    text = batch.lower(a).as_text()
    assert "python_cpu_callback" in text and "buffer_python_cpu_callback" not in text  # the second works in place
    up, slope = availability(a, 2, 2), availability(a + 1e-30j, 2, 2).imag * 1e30
    np.testing.assert_allclose(batch(a), [up, slope, up], rtol=1e-8)


SHARDED = """
import jax, jaxrel, numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from sweep_tools import availability, pumps
from jaxrel.solve import primitive
traced, solved, of_rows = set(), set(), primitive._of_rows
def watched(*given):
    traced.add(width := len(given[3]))
    jax.debug.callback(lambda: solved.add(width))
    return of_rows(*given)
primitive._of_rows = watched
mesh, rows, a = jax.make_mesh((2,), ("designs",)), PartitionSpec("designs"), np.linspace(0.2, 1, 6)
spread = jax.device_put(a, NamedSharding(mesh, rows))
up, slope = availability(a, 2, 2), availability(a + 1e-30j, 2, 2).imag * 1e30
for backend in ("cpu", "xla"):
    system = jaxrel.load(pumps({}), backend=backend)
    def design(a):
        found = jax.value_and_grad(lambda a: system.stationary({"a": a}, ["availability"])["availability"])(a)
        late = system.transient({"a": a}, [50.0], ["availability"])["availability"][0] if backend == "cpu" else found[0]
        return *found, late
    batch = jax.vmap(design)
    for function in (batch, jax.shard_map(batch, mesh=mesh, in_specs=rows, out_specs=rows)):
        np.testing.assert_allclose(jax.jit(function)(spread), [up, slope, up], rtol=1e-8)
late = jax.vmap(lambda a: system.transient({"a": a}, [50.0], ["availability"]))
jax.jit(jax.shard_map(late, mesh=mesh, in_specs=rows, out_specs=rows)).lower(spread)
jax.effects_barrier()
assert solved == {3} and max(traced) == 3, (solved, traced)  # JAX 0.12 also traces one design, before it batches

# These have loops outside the solves. Each draw has the same repair rate.
drawn = jaxrel.load(pumps({}, uncertain={"samples": 16, "inputs": {"economics.revenue": {"from": 5, "to": 9}}}))
mean = jax.vmap(jax.value_and_grad(lambda a: drawn.stationary({"a": a}, ["mean.availability"])["mean.availability"]))
np.testing.assert_allclose(jax.jit(mean)(spread), [up, slope], rtol=1e-8)
even = jax.vmap(lambda a: system.stationary({"a": a}, ["break_even_time"])["break_even_time"])
slopes = jax.vmap(jax.grad(lambda a: system.transient({"a": a}, [50.0], ["availability"])["availability"][0]))
assert jax.eval_shape(slopes, spread).shape == (6,)
assert jax.eval_shape(jax.shard_map(even, mesh=mesh, in_specs=rows, out_specs=rows), spread).shape == (6,)
"""


@pytest.mark.quick
def test_each_device_solves_its_own_share():
    process = start_python("-c", SHARDED, environment={"JAX_NUM_CPU_DEVICES": "2"})
    _, errors = process.communicate(timeout=600)
    assert process.returncode == 0, errors

"""What the XLA back end asks of a GPU. With no device it compiles for an A100; with one it also measures."""

import argparse
import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from timing import CONFIGS, apart, print_table
from traffic import traffic

import jaxrel

LAUNCH_SECONDS = 5e-6
BYTES_PER_SECOND = 1.5e12

# An A100 with 40 GB, in the form in which XLA describes a device to its compiler.
A100 = """
platform_name: "CUDA"
device_description_str: "A100"
dnn_version_info { major: 9 minor: 8 }
gpu_device_info {
  cuda_compute_capability { major: 8 }
  core_count: 108
  fpus_per_core: 64
  clock_rate_ghz: 1.41
  device_memory_size: 42331013120
  memory_bandwidth: 1555200000000
  l2_cache_size: 41943040
  shared_memory_per_core: 167936
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 166912
  registers_per_core_limit: 65536
  registers_per_block_limit: 65536
  threads_per_core_limit: 2048
  threads_per_block_limit: 1024
  threads_per_warp: 32
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
}
"""


class Case(NamedTuple):
    config: Path
    inputs: tuple[str, ...]
    measure: str
    designs: int
    gradient: bool = False
    times: tuple[float, ...] = ()


_MAIN = Case(CONFIGS / "vacation_sweep.toml", ("a", "b"), "availability", 8192)
_LINE = Path(__file__).resolve().parent / "wide" / "line.toml"
CASES = {
    "long-run": _MAIN,
    "gradient": _MAIN._replace(gradient=True),
    "transient": _MAIN._replace(times=(1.0, 10.0, 100.0, 1000.0)),
    "wide": Case(_LINE, ("constants.speed", "constants.mending"), "reward.output", 1024),
}
HEADER = [
    "Case",
    "States",
    "Designs",
    "Launches",
    "Host syncs",
    "Host callbacks",
    "Open loops",
    "MB moved",
    "MB held",
    "MB estimated",
    "Planning, s",
    "Compiling, s",
    "Modelled designs/s",
]
NOTES = f"""\
Launches, syncs and callbacks are for the whole batch, and megabytes for one design. Planning includes tracing.
The model takes {1e6 * LAUNCH_SECONDS:g} microseconds for a launch and moves {BYTES_PER_SECOND / 1e12:g} TB a second.
A loop of known length counts in full, and a choice as its cheapest branch. An open loop, whose length depends on the
data, counts as one pass: in a row that has any, launches, syncs and bytes are floors, and give no rate."""


def row(case: Case, on_gpu: bool) -> list[str]:
    device = jax.devices()[0] if on_gpu else _absent_a100()
    began = time.perf_counter()
    system = jaxrel.load(case.config, backend="xla")
    shape = jax.ShapeDtypeStruct((case.designs,), float, sharding=jax.sharding.SingleDeviceSharding(device))
    batch = jaxrel.jit(jax.vmap(_function(system, case)))
    lowered = batch.lower(dict.fromkeys(case.inputs, shape))
    planned = time.perf_counter()
    compiled = lowered.compile()
    seconds = planned - began, time.perf_counter() - planned

    counts, memory = traffic(compiled.as_text()), compiled.memory_analysis()
    held = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
    measures = ([], [case.measure]) if case.times else ([case.measure], [])
    estimated = system.bytes_per_design(case.inputs, *measures, case.times, int(case.gradient))
    megabytes = [size / 1e6 for size in (counts.moved / case.designs, held / case.designs, estimated)]
    rate = case.designs / (counts.launches * LAUNCH_SECONDS + counts.moved / BYTES_PER_SECOND)
    whole = system.states, case.designs, counts.launches, counts.syncs, counts.callbacks, counts.open_loops
    cells = [*(f"{count:,}" for count in whole), *map(_rounded, [*megabytes, *seconds])]
    cells.append("on the host" if counts.callbacks else "not modelled" if counts.open_loops else _rounded(rate))
    return [*cells, _rounded(measured_rate(batch, system, case))] if on_gpu else cells


def measured_rate(run: Callable[[Any], Any], system: jaxrel.System, case: Case) -> float:
    """Designs a second: the median of three runs after a first, with inputs near the config's own."""
    factors = 1.5 ** np.random.default_rng(0).uniform(-1, 1, (len(case.inputs), case.designs))
    values = {name: float(system.config.value(name)) * row for name, row in zip(case.inputs, factors, strict=True)}
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(run(values))):
        raise ArithmeticError(f"{case.config}: some designs were not solved")
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        jax.block_until_ready(run(values))
        seconds.append(time.perf_counter() - began)
    return case.designs / statistics.median(seconds)


def _function(system: jaxrel.System, case: Case) -> Callable[[Any], Any]:
    def value(design: Any) -> jax.Array:
        if case.times:
            return system.transient(design, case.times, [case.measure])[case.measure]
        return system.stationary(design, [case.measure])[case.measure]

    return jax.value_and_grad(value) if case.gradient else value


def _absent_a100() -> Any:
    try:
        return topologies.get_topology_desc("a100", "cuda", target_config=A100, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        sys.exit(f"XLA's CUDA compiler is not available; install the cuda12 extra, as `make bench-gpu` does ({error})")


def _gpu_name() -> str | None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # with no driver, the plugin prints a traceback
    try:
        return jax.devices("gpu")[0].device_kind
    except RuntimeError:
        return None


def _rounded(figure: float) -> str:
    return f"{float(f'{figure:.3g}'):,.10g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--designs", type=int, help="the size of a batch (default: 8,192, and 1,024 for wide)")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    if options.designs is not None and options.designs < 1:
        parser.error("--designs: must be at least 1")
    gpu = apart(_gpu_name)
    if not gpu:
        os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    print(f"JAX {jax.__version__}, {f'on {gpu}' if gpu else 'compiled for an A100; nothing is run'}\n", flush=True)
    rows = []
    for name in options.cases or CASES:
        print(f"Compiling {name}", file=sys.stderr)
        case = CASES[name]._replace(designs=options.designs or CASES[name].designs)
        rows.append([name, *apart(row, case, bool(gpu))])
    print_table([*HEADER, "Measured designs/s"] if gpu else HEADER, rows)
    print(NOTES)


if __name__ == "__main__":
    main()

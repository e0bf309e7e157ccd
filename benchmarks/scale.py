"""Time and memory against states. `python benchmarks/scale.py [MOST_UNITS]` limits the k-out-of-n system."""

import sys
import time

from timing import CONFIGS, apart, peak_megabytes, print_table

import jaxrel
from jaxrel.chain.matrices import count_entries


def one_design(case: str, units: int) -> list[str]:
    """Every stationary measure, from loading the config, in a process that has only loaded the kernels."""
    jaxrel.load(CONFIGS / "pumps.toml").stationary()
    began, crew = time.perf_counter(), {"policy.crew": [1] + [2] * (units - 1)} if case == "warm_standby" else {}
    system = jaxrel.load(CONFIGS / f"{case}.toml", {"policy.units": units, **crew}, backend="cpu")
    found = system.evaluate(stationary=None)
    status = jaxrel.Status(int(found.status))
    seconds, chain = time.perf_counter() - began, system.structure.chain
    sizes = f"{chain.size:,}", f"{count_entries(chain):,}", "direct" if system.multiply_adds() else "iterative"
    availability = status.name if status else f"{found.stationary['availability']:.6f}"
    return [f"`{case}`", str(units), *sizes, f"{seconds:.1f}", f"{peak_megabytes():,.0f}", availability]


def main(most: int = 7) -> None:
    sizes = {"vacation_standby": (4, 6, 8, 10), "warm_standby": (3, 4, 5, 6), "k_out_of_n": range(3, most + 1)}
    rows = []
    for case, counts in sizes.items():
        for units in counts:
            rows.append(apart(one_design, case, units))
            print(*rows[-1], file=sys.stderr)
    print_table(["Config", "Units", "States", "Entries", "Solve", "Seconds", "Peak MB", "Availability"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))

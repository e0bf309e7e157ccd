"""Sweep vacation policies, rates and costs of the vacation system, and print the best designs.

    python sweeps/large_sweep.py [--samples 65536] [--output large_sweep.h5] [--scheduler tcp://head:8786]

Stop it whenever you like: run again, it carries on.
"""

import argparse
from pathlib import Path

import jaxrel

parser = argparse.ArgumentParser(description="A large sweep of the vacation system.")
parser.add_argument("--samples", type=int, default=4096, help="Sobol points for each policy and cost")
parser.add_argument("--output", default="large_sweep.h5")
parser.add_argument("--scheduler", help="the address of a Dask scheduler")
arguments = parser.parse_args()

config = {
    "extends": str(Path(__file__).resolve().parent.parent / "configs" / "vacation_standby.toml"),
    "variables": {"a": 0.83, "b": 0.83},
    "vacation": {"initial": [1, 0], "matrix": [["-a", "a"], [0, "-b"]]},
    "sweep": {
        "where": "policy.threshold <= policy.units",
        "measures": ["availability", "profit_rate"],
        "grid": {
            # Structural: each pair is built and compiled once.
            "policy.units": [2, 3, 4],
            "policy.threshold": [1, 2, 3, 4],
            # Only a cost: these need no solves of their own.
            "economics.per_unit": {"from": 100, "to": 200, "count": 5},
        },
        "samples": arguments.samples,
        "sample": {
            "a": {"from": 0.1, "to": 10, "log": True},
            "b": {"from": 0.1, "to": 10, "log": True},
        },
    },
}

print(jaxrel.sweep(config, arguments.output, scheduler=arguments.scheduler))
results = jaxrel.open_results(arguments.output)
print(results.best("profit_rate", where="economics.per_unit == 150", top=5))

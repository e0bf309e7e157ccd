"""Optimise an objective of your own: how many pumps, and how fast a repair service, under a service contract?

python sweeps/own_objective.py
"""

from collections.abc import Mapping
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxrel

CONFIG = Path(__file__).resolve().parent.parent / "configs" / "pumps.toml"
STUDY = {
    "sweep.grid": {"policy.units": [2, 3, 4]},
    "optimize": {
        "maximize": "profit_rate",  # the direction; `daily_gain` takes the measure's place
        "subject_to": ["availability >= 0.95"],
        "over": {"repair_time": {"from": 1, "to": 60}},
        "starts": 3,
    },
}


def daily_gain(measures: Mapping[str, jax.Array]) -> jax.Array:
    """The profit, less the fee for quick repairs, plus a bonus for each further nine of availability."""
    fee = 300 / measures["repair_time"]
    bonus = -40 * jnp.log10(1 - measures["availability"])
    return measures["profit_rate"] - fee + bonus


def main() -> None:
    # For another optimiser, add for example optimizer=optax.adam(0.05).
    summary = jaxrel.optimize(CONFIG, "own_objective.h5", overrides=STUDY, objective=daily_gain, overwrite=True)
    print(summary)
    with jaxrel.open_results(summary.output) as results:
        print(results.best()[["policy.units", "repair_time", "objective", "profit_rate", "availability"]])


if __name__ == "__main__":
    main()

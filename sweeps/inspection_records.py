"""Fit a gearbox's rates to inspection records, then give the life that is left from the state last seen.

python sweeps/inspection_records.py

The records are simulated here, and are no real plant's. An inspection sees the state, but not when it was entered.
So the likelihood of each is the chance of its state, some days after a start in the state that was seen before.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxrel

STATES = ("good", "worn", "badly worn", "in repair")  # each leads to the next, and the last to the first
TRUE_RATES = {"onset": 1 / 400, "growth": 1 / 150, "breakdown": 1 / 80, "repair": 1 / 20}  # of leaving them, per day
PLANT = {
    "model": "components",
    "variables": dict.fromkeys(TRUE_RATES, 0.01),  # the first guess
    "group": {
        "gearbox": {
            "life": {"family": "exponential", "rate": "onset"},
            "wear": [{"time": {"family": "exponential", "rate": rate}} for rate in ("growth", "breakdown")],
            "repair": {"family": "exponential", "rate": "repair"},
        }
    },
}


def simulated_records(seed: int = 1, units: int = 200, inspections: int = 30) -> pd.DataFrame:
    """Each unit begins new, and is inspected every 3 to 13 weeks. A state is an index into `STATES`."""
    random, means, rows = np.random.default_rng(seed), [1 / rate for rate in TRUE_RATES.values()], []
    for unit in range(units):
        state, leaves = 0, random.exponential(means[0])
        for day in np.cumsum([0, *7 * random.integers(3, 14, inspections)]):
            while leaves <= day:
                state = (state + 1) % len(STATES)
                leaves += random.exponential(means[state])
            rows.append((unit, day, state))
    return pd.DataFrame(rows, columns=["unit", "day", "state"])


def rates_of(logarithms: jax.Array) -> dict[str, jax.Array]:
    return dict(zip(TRUE_RATES, jnp.exp(logarithms), strict=True))


def loss_of(system: jaxrel.System, starts: np.ndarray, records: pd.DataFrame) -> Callable[[jax.Array], jax.Array]:
    """Minus the log-likelihood, as a function of the rates' logarithms."""
    earlier = records.groupby("unit").shift().dropna().astype(int)
    later = records.loc[earlier.index]
    gaps, gap = np.unique(later.day - earlier.day, return_inverse=True)

    def loss(logarithms: jax.Array) -> jax.Array:
        # By the state seen before, the days since, and the state seen now.
        chances = jax.vmap(lambda start: system.distribution(rates_of(logarithms), gaps, start))(starts) @ starts.T
        return -jnp.log(chances[earlier.state.to_numpy(), gap, later.state.to_numpy()]).sum()

    return loss


def minimum(loss: Callable[[jax.Array], jax.Array], guess: jax.Array, steps: int = 150) -> jax.Array:
    optimiser = optax.adam(optax.cosine_decay_schedule(0.2, steps), b1=0.7)

    @jax.jit
    def step(point: jax.Array, state: optax.OptState) -> tuple:
        change, state = optimiser.update(jax.grad(loss)(point), state)
        return point + change, state

    point, state = guess, optimiser.init(guess)
    for _ in range(steps):
        point, state = step(point, state)
    return point


def main() -> None:
    records, system = simulated_records(), jaxrel.load(PLANT)
    print(f"{len(records):,} simulated inspection records of {records.unit.nunique()} gearboxes\n")
    # The table has a column for each place that the gearbox can be in. So each column is a start in one state.
    starts = system.state_table(PLANT["variables"]).to_numpy(float).T

    loss = loss_of(system, starts, records)
    best = minimum(loss, jnp.log(jnp.array(list(PLANT["variables"].values()))))
    covariance = np.linalg.inv(jax.jit(jax.hessian(loss))(best))  # of the logarithms
    fit = {"true": TRUE_RATES.values(), "fitted": np.exp(best), "error": np.exp(best) * np.sqrt(np.diag(covariance))}
    print(pd.DataFrame(fit, index=list(TRUE_RATES)).to_string(float_format="%.5f"))

    def remaining_life(logarithms: jax.Array, start: jax.Array) -> jax.Array:
        return system.stationary(rates_of(logarithms), ["mean_time_to_failure"], start)["mean_time_to_failure"]

    print("\nDays of life left, by the state last seen, with a standard error")
    last_seen, life_and_slopes = records.groupby("unit").state.last(), jax.jit(jax.value_and_grad(remaining_life))
    for state, name in enumerate(STATES[:-1]):
        life, slopes = life_and_slopes(best, starts[state])
        lasting = system.transient(rates_of(best), [90], ["reliability"], starts[state])["reliability"][0]
        print(
            f"{name:>10}: {life:3.0f} +- {np.sqrt(slopes @ covariance @ slopes):2.0f}, "
            f"and {lasting:.1%} last 90 days ({(last_seen == state).sum()} gearboxes)"
        )


if __name__ == "__main__":
    main()

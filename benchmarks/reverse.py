"""Gradients by many inputs, beside the value alone and beside plain JAX with a dense `expm`."""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from timing import alternate

import jaxrel
from jaxrel.config import ModelConfig, Vector

HEADER = ["Gradient, 201 states by 200 inputs", "ms", "In values", "Compiling, s", "Plain JAX, ms", "Ratio"]
RATES = np.linspace(0.5, 1.5, 200)
MENDING, INTERVAL = 0.8, 50.0
REWARD, HORIZONS = np.linspace(1.0, 0.0, len(RATES) + 1), (10.0, 100.0, 10_000.0)

Measure = Callable[[jax.Array], jax.Array]


class Wear(ModelConfig):
    rates: Vector


@jaxrel.model("overhauled_wear", Wear)
def describe_wear(config: Wear) -> jaxrel.Chain:
    """Wear rises level by level, is mended likewise, and is halved at each overhaul. The lowest levels are up."""
    chain, top = jaxrel.Chain(lambda _: {}), len(config.rates)
    chain.every("overhaul", INTERVAL)
    chain.start(0)
    for level in chain.explore():
        if level < top:
            chain.move(level, level + 1, config.rates[level])
        if level:
            chain.move(level, level - 1, MENDING)
            chain.jump("overhaul", level, level // 2)
        if level < top // 20:
            chain.gauge("availability", level)
    return chain


def plain_calendar(rates: jax.Array) -> jax.Array:
    """The long-run availability. One more column of the exponential integrates it over a period."""
    levels = np.arange(len(rates) + 1)
    block = jnp.column_stack([generator(rates), levels < len(rates) // 20])
    both = jax.scipy.linalg.expm(INTERVAL * jnp.pad(block, ((0, 1), (0, 0))))[:-1]
    balance = both[:, :-1] @ np.eye(len(levels))[levels // 2] - np.eye(len(levels))
    return jnp.linalg.solve(balance.at[:, 0].set(1.0).T, 1.0 * (levels == 0)) @ both[:, -1] / INTERVAL


def generator(rates: jax.Array) -> jax.Array:
    """The same wear, with no overhaul."""
    moves = jnp.diag(rates, 1) + MENDING * np.eye(len(rates) + 1, k=-1)
    return moves - jnp.diag(moves.sum(axis=1))


def plain_profit(horizon: float, rates: jax.Array) -> jax.Array:
    block = jnp.pad(jnp.column_stack([generator(rates), REWARD]), ((0, 1), (0, 0)))
    return jax.scipy.linalg.expm(horizon * block, max_squarings=20)[0, -1]


def row(name: str, ours: Measure, plain: Measure) -> list[str]:
    value, peer = jax.jit(ours), jax.jit(jax.value_and_grad(plain))
    value(RATES)  # which builds the chain
    began = time.perf_counter()
    gradient = jax.jit(jax.value_and_grad(ours)).lower(RATES).compile()
    compiling = time.perf_counter() - began
    for found, expected in zip(gradient(RATES), peer(RATES), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-6 * abs(expected).max())
    contenders = {"value": value, "gradient": gradient, "plain": peer}
    seconds = alternate({key: (lambda f=f: jax.block_until_ready(f(RATES)), 1) for key, f in contenders.items()})
    alone, taken, other = seconds.values()
    return [name, *(f"{figure:.3g}" for figure in (1e3 * taken, taken / alone, compiling, 1e3 * other, other / taken))]


def rows(backend: str = "cpu") -> list[list[str]]:
    system = jaxrel.load({"model": "overhauled_wear", "rates": RATES.tolist()}, backend=backend)

    def long_run(rates: jax.Array) -> jax.Array:
        return system.stationary({"rates": rates}, ["availability"])["availability"]

    wear = jaxrel.from_generator(generator, {"rates": RATES}, reward=REWARD, backend=backend)

    def profit(horizon: float, rates: jax.Array) -> jax.Array:
        return wear.transient({"rates": rates}, [horizon], ["profit"])["profit"][0]

    at_times = [row(f"Profit until {t:,.0f}", partial(profit, t), partial(plain_profit, t)) for t in HORIZONS]
    return [*at_times, row("A calendar's long run", long_run, plain_calendar)]

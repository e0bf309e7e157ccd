"""Reverse mode for measures at a time: against high precision, a dense exponential, and forward mode."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact_transient import exact, stiff_table
from jax.scipy.linalg import expm
from separate_parts import FAILURE as PART_FAILURE
from separate_parts import REPAIR as PART_REPAIR
from separate_parts import down, parts
from small_chains import table

import jaxrel
from jaxrel.linalg.cpu.engine import CpuEngine
from jaxrel.solve.transient import adjoint
from jaxrel.solve.transient.checkpoints import Checkpoints

SIZE = 5
NAMES = ("in0", "in2", "in3_total", "availability", "reliability", "unreliability", "hazard")


@pytest.fixture
def adjoints(monkeypatch):
    """For each run of the adjoint on the host, whether it vouched for its first design."""
    vouched, run = [], adjoint.EvolutionAdjoint.run

    def watched(task, engine, *operands):
        found = run(task, engine, *operands)
        if isinstance(found, np.ndarray):
            vouched.append(bool(np.isfinite(found[0, :, 0]).all()))
        return found

    monkeypatch.setattr(adjoint.EvolutionAdjoint, "run", watched)
    return vouched


@cache
def gradient_of(discrete):
    """Of a weighted sum of measures and times, by all the rates of any table."""
    system = table(np.full((SIZE, SIZE), 0.1), discrete=discrete, up=1 - np.eye(SIZE)[-1], backend="cpu")

    def weighted(rates, times, weights):
        found = system.transient({"rates": rates}, times, NAMES)
        return jnp.where(weights != 0, weights * jnp.stack([found[name] for name in NAMES]), 0.0).sum()

    return jax.jit(jax.grad(weighted))


@pytest.mark.parametrize("seed", range(8))
def test_a_stiff_chain_matches_high_precision(seed, adjoints):
    random, discrete = np.random.default_rng(seed), seed >= 6
    rates, scaled = stiff_table(seed, discrete, SIZE), 1.0 * (random.random((SIZE, SIZE)) < 0.4)
    times = 10 ** random.uniform([-4, 1], [1, 3 if discrete else 1 + 2 * seed]) / rates.max()
    times = np.ceil(times) if discrete else times
    values, expected = exact(rates, times, discrete, scaled)
    for row, name in enumerate(NAMES):
        smaller = np.minimum(values[name], values.get(f"un{name}", np.inf))
        for column in np.flatnonzero(smaller > 1e-30):
            found = gradient_of(discrete)(rates, times, np.outer(np.eye(len(NAMES))[row], np.eye(2)[column]))
            slope, size = expected[name][column], smaller[column] / 100
            assert abs((found * rates * scaled).sum() - slope) <= 1e-7 * (abs(slope) + size), (name, column)
    assert np.mean(adjoints) > 0.7


def birth_and_death(failure, repair):
    moves = jnp.diag(failure, 1) + jnp.diag(repair * jnp.ones(len(failure)), -1)
    return moves - jnp.diag(moves.sum(axis=1))


FAILURE, REWARD = np.linspace(0.3, 0.9, 14), np.linspace(2.0, -1.0, 15)


@cache
def queue(backend="cpu"):
    values = {"failure": FAILURE, "repair": 1.0}
    return jaxrel.from_generator(birth_and_death, values, up=range(4), reward=REWARD, backend=backend)


def profit(failure, times, backend="cpu"):
    return queue(backend).transient({"failure": failure}, times, ["profit"])["profit"]


def dense_profit(failure, time):
    both = jnp.zeros((16, 16)).at[:15, :15].set(birth_and_death(failure, 1.0)).at[:15, 15].set(REWARD)
    return expm(both * time, max_squarings=40)[0, 15]


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_batch_over_decades_of_time(backend, adjoints):
    """Its designs take the series, or implicit steps, and one is invalid. The times are out of order and repeat."""
    horizons, weights = np.geomspace(1e-2, 1e5, 15), np.array([1.0, -0.3, 2.0, 0.5])
    failures, shares = FAILURE * np.linspace(0.5, 1.5, 15)[:, None], np.array([1.0, 0.2, 0.0, 0.2])
    failures[3, 2] = -1.0
    found = jax.jit(jax.vmap(jax.grad(lambda x, t: profit(x, t * shares, backend) @ weights)))(failures, horizons)
    dense = jax.grad(lambda x, t: jax.vmap(dense_profit, (None, 0))(x, t * shares) @ weights)
    expected, valid = np.asarray(jax.jit(jax.vmap(dense))(failures, horizons)), np.arange(15) != 3
    error = abs(found - expected) / abs(expected).max(axis=1, keepdims=True)
    assert error[valid].max() < 1e-8
    assert np.isnan(found[3]).all()
    assert all(adjoints)
    assert bool(adjoints) == (backend == "cpu")


def test_other_transformations_agree_with_a_dense_exponential(adjoints):
    def ours(failure):
        return profit(failure, jnp.array([7.0]))[0]

    def dense(failure):
        return dense_profit(failure, 7.0)

    transformations = [
        jax.grad,
        jax.hessian,
        lambda f: jax.grad(lambda x: jax.grad(f)(x) @ FAILURE),
        lambda f: lambda x: jax.jvp(f, (x,), (FAILURE,))[1],
        lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, 2 * x])).sum()),
    ]
    for transform in transformations:
        found, expected = jax.jit(transform(ours))(FAILURE), jax.jit(transform(dense))(FAILURE)
        np.testing.assert_allclose(found, expected, atol=1e-9 * abs(expected).max())
    np.testing.assert_allclose(jax.grad(ours)(FAILURE), jax.grad(dense)(FAILURE), atol=1e-10)
    assert adjoints


def test_many_results_are_differentiated_forwards(adjoints):
    times = np.linspace(1.0, 9.0, 30)
    found = jax.jit(jax.jacrev(profit))(FAILURE, times)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(dense_profit), (None, 0))(FAILURE, times), atol=1e-8)
    assert not adjoints


def test_an_oscillation_that_implicit_steps_would_damp_is_left_to_forward_mode(adjoints):
    """A long cycle has gone round many times beside a fast state, and its phase still shows."""
    size = 40

    def cycle(rates):
        moves = jnp.zeros((size + 1, size + 1)).at[np.arange(size), (np.arange(size) + 1) % size].set(rates)
        moves = moves.at[0, size].set(1e-12).at[size, 0].set(1e4)
        return moves - jnp.diag(moves.sum(axis=1))

    rates = np.full(size, 1.0 * size)
    system = jaxrel.from_generator(cycle, {"rates": rates}, up=range(size), backend="cpu")
    found = jax.jit(jax.grad(lambda x: system.transient({"rates": x}, [10.2], ["availability"])["availability"][0]))
    # The fast state is too rare to disturb the cycle, whose modes are the roots of unity.
    modes = size * (np.exp(2j * np.pi * np.arange(size) / size) - 1)
    slopes = modes * np.exp(modes * 10.2) / (modes + 1e4) * (10.2 - 1 / (modes + 1e4))
    np.testing.assert_allclose(found(rates) @ rates, -1e-12 * slopes.mean().real, rtol=1e-6)
    assert adjoints == [False]


@pytest.mark.parametrize("count", [0, 1, 3, 4, 5, 16, 17, 63, 64])
def test_checkpoints_give_each_state_once_from_the_last(count):
    def visit(step, state, seen):
        return [*seen, (step, state[0])]

    seen = Checkpoints(4, 3).backwards(CpuEngine(False), count, lambda step, x: x + step, visit, np.zeros(1), [])
    assert seen == [(step, step * (step - 1) / 2) for step in reversed(range(count))]


@pytest.mark.parametrize(("solver", "time"), [("iterative", 3.0), ("iterative", 100.0), ("direct", 1e6)])
def test_a_wide_chain_of_independent_parts(solver, time, adjoints):
    def found(rates):
        return parts(solver).transient({"failure": rates[0], "repair": rates[1]}, [time], ["all_down"])["all_down"][0]

    rates = np.stack([PART_FAILURE, PART_REPAIR])
    expected = jax.grad(lambda rates: down([time], *rates).prod())(rates) * rates
    np.testing.assert_allclose(jax.jit(jax.grad(found))(rates) * rates, expected, atol=1e-8 * abs(expected).max())
    assert adjoints == [True]

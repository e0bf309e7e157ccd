"""Generators as JAX functions, in both directions, against dense solves."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel.config import ModelConfig, Rate
from jaxrel.evaluate.generators.constants import Partial, propagate

USUAL = {"wear": np.array([0.1, 0.0]), "mend": 2.0, "heat": 0.5, "price": 3.0}


def closed(rates):
    return rates - jnp.diag(rates.sum(axis=1))


def pair(wear, mend, heat, price):
    first = jnp.zeros((2, 2)).at[0, 1].set(wear[0] * jnp.exp(heat)).at[1, 0].set(mend)
    second = jnp.diag(wear[1:], 1) + jnp.diag(jnp.ones(1), -1)
    rates = jnp.kron(first, jnp.eye(2)) + jnp.kron(jnp.eye(2), second)
    return closed(rates.at[0, 3].add(jnp.where(heat > 1, jnp.sin(heat) ** 2, 0.0)))


def earnings(price, mend, **_):
    return price * jnp.array([2.0, 1.0, 1.0, 0.0]) - mend


def lamp(failure, repair):
    return jnp.array([[-failure, failure], [repair, -repair]])


def long_run(generator):
    size = len(generator)
    return jnp.linalg.solve(generator.T.at[0].set(1.0), jnp.eye(size)[0])


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_values_and_gradients_where_the_usual_pattern_does_not_reach(backend):
    system = jaxrel.from_generator(pair, USUAL, up=[0, 1, 2], reward=earnings, backend=backend)
    designs = {"wear": [[0.1, 0.2], [0.3, 0.4]], "mend": [2.0, 1.0], "heat": [0.5, 1.5], "price": [3.0, 4.0]}
    designs = {name: jnp.array(value) for name, value in designs.items()}
    found, wanted = (
        jax.jit(jax.vmap(jax.value_and_grad(profit)))(designs)
        for profit in (
            lambda values: system.stationary(values, ["profit_rate"])["profit_rate"],
            lambda values: long_run(pair(**values)) @ earnings(**values),
        )
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-10), found, wanted)
    assert system.cost_only(["price", "mend"]) == {"price"}


def looped(x):
    return jax.lax.fori_loop(0, 3, lambda k, rates: rates.at[k, k + 1].set(x[k]), jnp.zeros((4, 4)))


@pytest.mark.parametrize(
    ("function", "entries"),
    [
        (looped, 3),
        (lambda x: jnp.eye(3, k=1) @ jnp.diag(x) / (1 + x[0] ** 2), 2),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.eye(3), lambda: jnp.eye(3, k=1)), 5),
        (lambda x: jnp.zeros((3, 3)).at[0, jnp.argmax(x)].set(1.0), 9),
        (lambda x: jnp.triu(jnp.outer(x, x), 1) + jnp.roll(jnp.diag(jax.nn.relu(x)), 1, axis=1), 4),
        (lambda x: jnp.block([[jnp.diag(x), jnp.zeros((3, 1))], [jnp.zeros((1, 3)), jnp.ones((1, 1))]]), 4),
        (lambda x: jnp.exp(jnp.diag(x)), 9),
    ],
)
@pytest.mark.quick
def test_the_pattern_is_narrow_and_holds_for_all_values(function, entries):
    (found,) = propagate(jax.make_jaxpr(function)(np.zeros(3)), [Partial.unknown((3,), float)])
    assert found.nonzero.sum() == entries
    for matrix in jax.jit(jax.vmap(function))(np.random.default_rng(0).normal(size=(20, 3))):
        np.testing.assert_array_equal(np.asarray(matrix)[~found.varies], found.values[~found.varies])


def test_what_is_no_generator_gets_an_error_or_a_status():
    def leaky(rate, leak):
        return lamp(rate, 1.0).at[1, 1].add(-leak)

    with pytest.raises(jaxrel.ConfigError, match="row 1: must be finite and sum to 0"):
        jaxrel.from_generator(leaky, {"rate": 1.0, "leak": 0.1})
    with pytest.raises(jaxrel.ConfigError, match="from state 0 to 1: is negative"):
        jaxrel.from_generator(leaky, {"rate": -1.0, "leak": 0.0})
    with pytest.raises(jaxrel.ConfigError, match="up: there is no state 2"):
        jaxrel.from_generator(leaky, {"rate": 1.0, "leak": 0.0}, up=[2])
    system = jaxrel.from_generator(leaky, {"rate": 1.0, "leak": 0.0}, up=[0])
    designs = {"rate": jnp.array([1.0, -1.0, 1.0]), "leak": jnp.array([0.0, 0.0, 0.1])}
    found = jax.vmap(lambda values: system.evaluate(values, ["availability"]))(designs)
    np.testing.assert_allclose(found.stationary["availability"], [0.5, np.nan, np.nan])
    assert "row 1" in system.reasons(list(designs))[found.reason[2]]


def test_steps_and_a_structural_argument():
    def ring(size, chance):
        return chance * jnp.roll(jnp.eye(size), 1, axis=1) + (1 - chance) * jnp.eye(size)

    system = jaxrel.from_generator(ring, {"size": 4, "chance": 0.5}, up=[1], discrete=True)
    wanted = np.linalg.matrix_power(ring(4, 0.2), 5)[0, 1]
    assert system.transient({"chance": 0.2}, [5], ["availability"])["availability"][0] == pytest.approx(wanted)
    assert jaxrel.load({"model": system, "size": 7}).states == 7
    np.testing.assert_allclose(system.generator({"chance": 0.2}).todense(), ring(4, 0.2))


def test_a_study_takes_the_system_and_knows_its_function(tmp_path):
    usual = {"failure": 1, "repair": 9}
    system = jaxrel.from_generator(lamp, usual, up=[0], reward=lambda failure, repair: jnp.array([16, 0]) - repair)
    sweep = {"grid": {"repair": [1, 3]}, "measures": ["availability"]}
    jaxrel.sweep({"model": system, "sweep": sweep}, tmp_path / "a.h5", progress=False)
    assert jaxrel.open_results(tmp_path / "a.h5").best("availability", top=1)["availability"].item() == 0.75
    other = jaxrel.from_generator(lambda failure, repair: 2 * lamp(failure, repair), usual, up=[0])
    with pytest.raises(jaxrel.ConfigError, match="different config"):
        jaxrel.sweep({"model": other, "sweep": sweep}, tmp_path / "a.h5", progress=False)
    goal = {"maximize": "profit_rate", "over": {"repair": {"from": 0.1, "to": 10}}}
    jaxrel.optimize({"model": system, "optimize": goal}, tmp_path / "b.h5", progress=False)
    best = jaxrel.open_results(tmp_path / "b.h5").best("profit_rate", top=1)
    assert best["repair"].item() == pytest.approx(3, rel=1e-4)
    sent = jaxrel.System(pickle.loads(cloudpickle.dumps(system.config)))
    means = sent.on_host({"repair": np.array([1.0, 3.0])}, ["availability"])
    np.testing.assert_allclose(means.values["availability"], [0.5, 0.75])


def test_any_model_gives_its_generator():
    system = jaxrel.load("configs/pumps.toml")

    def dense(life):
        values = {"life": life}
        generator = system.generator(values).todense()
        assert generator.shape == (system.states, system.states)
        later = system.start(values) @ jax.scipy.linalg.expm(30 * generator)
        return long_run(generator) @ system.gauge("profit_rate", values), later @ system.gauge("unavailability", values)

    def own(life):
        found = system.evaluate({"life": life}, ["profit_rate"], ["unavailability"], [30])
        return found.stationary["profit_rate"], found.transient["unavailability"][0]

    lives = jnp.array([20.0, 90.0])
    found, wanted = (jax.jit(jax.vmap(jax.value_and_grad(f, has_aux=True)))(lives) for f in (dense, own))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-7), found, wanted)


class Bulb(ModelConfig):
    rate: Rate


@pytest.mark.parametrize("formula", [jnp.exp, lambda rate: jnp.array([rate, 1.0])[0], lambda rate: rate * jnp.ones(())])
def test_jax_in_a_builder_model_points_to_from_generator(formula):
    @jaxrel.model("bulb_in_jax", Bulb)
    def describe(config):
        chain = jaxrel.Chain(lambda _: {})
        chain.start(0)
        chain.move(0, 1, formula(config.rate))
        return chain

    with pytest.raises(jaxrel.ConfigError, match=r"np\.exp.*from_generator"):
        jaxrel.load({"model": "bulb_in_jax", "rate": 1}).stationary({"rate": 2.0})


def test_a_calendar_has_no_generator():
    @jaxrel.model("tested_bulb", Bulb)
    def describe(config):
        chain = jaxrel.Chain(lambda _: {})
        chain.every("test", 10.0)
        chain.start(0)
        chain.move(0, 1, config.rate)
        chain.jump("test", 1, 0)
        return chain

    with pytest.raises(jaxrel.ConfigError, match="fixed times"):
        jaxrel.load({"model": "tested_bulb", "rate": 1}).generator()

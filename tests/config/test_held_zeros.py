"""A whole vector keeps the config's zeros, and a derivative by it says so, once."""

import warnings

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel.config import ModelConfig, Vector


class Mended(ModelConfig):
    mu: Vector


@jaxrel.model("mended_two_ways", Mended)
def describe(config):
    """Its availability is m / (1 + m), for the sum m of the rates of repair."""
    chain = jaxrel.Chain(lambda state: {}, gauges=["availability"])
    chain.start("up")
    chain.move("up", "down", 1.0)
    chain.move("down", "up", config.mu[0] + config.mu[1])
    chain.gauge("availability", "up")
    return chain


def availability(name, mu=(0, 1)):
    system = jaxrel.load({"model": "mended_two_ways", "mu": list(mu)})
    return lambda value: system.stationary({name: value}, ["availability"])["availability"]


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd, lambda function: jax.grad(jax.jit(function))])
def test_the_derivative_by_a_held_entry_is_0_with_one_warning_that_names_it(derivative):
    slopes, mu = derivative(availability("mu")), np.array([0.0, 1.0])
    with pytest.warns(UserWarning, match=r'mu: .* held at 0.*\{"mu\[1\]": 0.0\}') as caught:
        assert [slopes(mu).tolist() for _ in range(2)] == [[0, pytest.approx(0.25)]] * 2
    assert len(caught) == 1


def test_nothing_is_said_of_values_of_a_named_entry_or_of_a_vector_without_zeros():
    with warnings.catch_warnings(action="error"):
        assert jax.jit(availability("mu"))(np.array([0.0, 3.0])) == pytest.approx(0.75)
        assert jax.grad(availability("mu[1]"))(0.0) == pytest.approx(0.25)
        assert jax.grad(availability("mu", (1, 1)))(np.ones(2)).tolist() == pytest.approx([1 / 9] * 2)

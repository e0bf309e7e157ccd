"""Reverse mode where groups are solved apart, against forward mode, the joint chain and closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel.core.backends import unoptimised_options
from jaxrel.models.components.chains import apart
from jaxrel.solve.modes import FEWEST_REVERSED

SHARES = {f"share{i}": 1.0 for i in range(FEWEST_REVERSED)}  # enough inputs for reverse mode, on a small plant


@pytest.fixture(autouse=True)
def solved_apart(monkeypatch):
    monkeypatch.setattr(apart, "JOINT_STATES", 0)


def quickly(function, *arguments):
    return jax.jit(function, compiler_options=unoptimised_options())(*arguments)


def group(rate, mean, **mode):
    return {"mode": [{"rate": rate, **mode}], "repair": {"family": "exponential", "mean": mean}, "per_repair": 3}


def plant(calendar):
    """The groups share inputs, and the calendars share an interval."""
    tests = [{"test_every": every, "per_test": "fee"} if calendar else {} for every in ("interval", "2 * interval")]
    groups = {
        "a": group(f"rate * {' * '.join(SHARES)}", "mean", **tests[0]),
        "b": group("2 * rate", "other", **tests[1]),
        "c": group("rate * share0 / 9", "mean"),
    }
    variables = {"rate": 2e-3, "mean": 8.0, "other": 20.0, "discount": 1e-3, "price": 30.0, **SHARES}
    return {
        "model": "components",
        "up": "(a or b) and c",
        "group": groups,
        "variables": variables | ({"interval": 70.0, "fee": 2.0} if calendar else {}),
        "economics": {"downtime": "price", "discount": "discount"},
    }


def totals(system, values):
    found = system.transient(values, jnp.array([300.0, 0.0, 45.0, 300.0]), ["profit", "outage_count"])
    return found["profit"] @ jnp.array([1.0, 5.0, -2.0, 0.5]) + 100 * found["outage_count"][2]


def many_totals(system, values):
    """So many times that a panel passes over some."""
    return system.transient(values, jnp.linspace(200.0, 300.0, 150), ["profit"])["profit"] @ jnp.cos(jnp.arange(150))


def long_run(system, values):
    return system.stationary(values, ["profit_rate"])["profit_rate"]


def for_ever(system, values):
    return system.stationary(values, ["present_value"])["present_value"]


def until(system, values):
    return system.transient(values, jnp.array([100.0, 500.0]), ["present_value"])["present_value"].sum()


@pytest.mark.parametrize(
    ("measure", "calendar"),
    [(totals, False), (many_totals, False), (until, False), (totals, True), (long_run, True), (for_ever, True)],
)
def test_a_gradient_is_that_of_the_joint_chain(monkeypatch, measure, calendar):
    config = plant(calendar)
    system, values = jaxrel.load(config), config["variables"]
    found = quickly(jax.grad(lambda values: measure(system, values)), values)
    monkeypatch.setattr(apart, "JOINT_STATES", math.inf)
    joint = jaxrel.load(config)
    of_joint = jax.jit(lambda values: measure(joint, values), compiler_options=unoptimised_options())
    for name, value in values.items():
        far, near = (
            (of_joint(values | {name: value * (1 + h)}) - of_joint(values | {name: value * (1 - h)})) / (2 * h)
            for h in (2e-3, 1e-3)
        )
        np.testing.assert_allclose(found[name] * value, (4 * near - far) / 3, rtol=1e-6, atol=1e-9, err_msg=name)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_the_gradient_of_a_rare_total_keeps_its_digits(backend):
    """Each of six groups in parallel is down with the chance rate * mean * (1 - exp(-t / mean)), to first order."""
    rates, means, horizons = 1e-14 * np.arange(1, 7), np.geomspace(0.01, 300, 6), np.array([2.0, 1e7])
    values = {f"r{i}": rate for i, rate in enumerate(rates)} | {f"m{i}": mean for i, mean in enumerate(means)}
    groups = {f"g{i}": group(f"r{i}", f"m{i}") for i in range(6)}
    config = {"model": "components", "up": " or ".join(groups), "group": groups, "variables": values}
    system, (nodes, weights) = jaxrel.load(config, backend=backend), np.polynomial.legendre.leggauss(20)

    def total(x, horizon):
        name = "unavailability_total"
        return system.transient(dict(zip(values, x, strict=True)), horizon[None], [name])[name][0]

    def exact(x, horizon):
        ends = horizon * jnp.append(0.0, np.geomspace(1e-10, 1, 60))
        times, lengths = ends[:-1, None] + jnp.diff(ends)[:, None] * (nodes + 1) / 2, jnp.diff(ends) / 2
        return lengths @ (-x[:6] * x[6:] * jnp.expm1(-times[..., None] / x[6:])).prod(axis=-1) @ weights

    x = np.append(rates, means)
    found, expected = (quickly(jax.vmap(jax.grad(f), (None, 0)), x, horizons) for f in (total, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_both_modes_agree_and_an_invalid_design_spoils_no_other():
    config = plant(False)
    system, values = jaxrel.load(config), config["variables"]
    direction = {name: value * math.sin(place + 1) for place, (name, value) in enumerate(values.items())}
    slope = quickly(lambda values: jax.jvp(lambda values: totals(system, values), [values], [direction])[1], values)
    batch = {name: jnp.array([value, -value]) for name, value in values.items()}
    found = quickly(jax.vmap(jax.grad(lambda values: totals(system, values))), batch)
    np.testing.assert_allclose(sum(found[name][0] * direction[name] for name in values), slope, rtol=1e-9)

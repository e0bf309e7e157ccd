"""Decision diagrams of generated expressions, against a sum over all states in exact arithmetic."""

import math
import random
from fractions import Fraction
from itertools import product

import jax
import numpy as np
import pytest

import jaxrel
from jaxrel.core import limits
from jaxrel.core.backends import unoptimised_options
from jaxrel.core.errors import LimitError
from jaxrel.models.components.chains import apart

MENDED = {"family": "exponential", "mean": 1}
OPERATIONS = {
    "and": (lambda texts: f"({' and '.join(texts)})", lambda values: int(all(values))),
    "or": (lambda texts: f"({' or '.join(texts)})", lambda values: int(any(values))),
    "vote": (lambda texts: f"at_least(2, {', '.join(texts)})", lambda values: int(sum(map(bool, values)) >= 2)),
    "sum": (lambda texts: f"({' + '.join(texts)})", sum),
    "product": (lambda texts: f"({' * '.join(texts)})", math.prod),
    "min": (lambda texts: f"min({', '.join(texts)})", min),
    "max": (lambda texts: f"max({', '.join(texts)})", max),
}


@pytest.fixture(autouse=True)
def solved_apart(monkeypatch):
    monkeypatch.setattr(apart, "JOINT_STATES", 0)


def plant(rates, **keys):
    groups = {name: {"mode": [{"rate": rate}], "repair": MENDED} for name, rate in rates.items()}
    return {"model": "components", "group": groups, **keys}


def generated(rng, names, operations, count=6):
    """Blocks that name groups and earlier blocks, most of them once. The last is the whole."""
    unused, blocks = list(names), {}
    for index in range(count):
        rng.shuffle(unused)
        inputs = [
            unused.pop() if unused and rng.random() < 0.7 else rng.choice([*names, *blocks])
            for _ in range(rng.randint(2, 3))
        ]
        blocks[f"b{index}"] = rng.choice(operations), inputs + unused * (index == count - 1)
        unused.append(f"b{index}")
    return blocks


def texts(blocks):
    return {name: OPERATIONS[operation][0](inputs) for name, (operation, inputs) in blocks.items()}


@pytest.mark.filterwarnings("ignore:.*capacity. has no effect")
@pytest.mark.parametrize("seed", range(24))
def test_every_measure_agrees_with_enumeration(seed):
    rng = random.Random(seed)
    rates = {name: 10.0 ** -rng.choice([0, 1, 9, 25]) for name in "abcdefg"}
    capacities = {name: Fraction(rng.randint(1, 9), 10) for name in rates}
    blocks = generated(rng, rates, list(OPERATIONS)[: 3 if seed % 3 == 0 else None])
    config = plant(rates, block=texts(blocks), output="b5")
    for name, group in config["group"].items():
        group["capacity"] = float(capacities[name])

    table, chances = {}, {}
    for state in product([False, True], repeat=len(rates)):
        down = frozenset(name for name, failed in zip(rates, state, strict=True) if failed)
        table[down] = values = {name: 0 if name in down else capacities[name] for name in rates}
        for name, (operation, inputs) in blocks.items():
            values[name] = OPERATIONS[operation][1]([values[one] for one in inputs])
        chances[down] = math.prod((Fraction(x) if n in down else 1) / (1 + Fraction(x)) for n, x in rates.items())

    def mean(function):
        return sum(chance * function(down) for down, chance in chances.items())

    def value(down, block="b5"):
        return table[down][block]

    def outages(block):
        return mean(lambda d: bool(value(d, block)) * sum(x for n, x in rates.items() if not value(d | {n}, block)))

    lost, out = mean(lambda d: value(frozenset()) - value(d)), mean(lambda d: not value(d))
    expected = {"output": mean(value), "lost_output": lost, "unavailability": out, "outage_rate": outages("b5")}
    expected |= {"down.b3": mean(lambda d: not value(d, "b3")), "outage.b3_rate": outages("b3")}
    for n in rates:
        expected |= {
            f"importance.{n}": mean(lambda d, n=n: n in d and not value(d)) / out,
            f"birnbaum.{n}": mean(lambda d, n=n: value(d - {n}) > 0 == value(d | {n})),
            f"criticality.{n}": mean(lambda d, n=n: value(d - {n}) > 0 == value(d)) / out,
            f"raw.{n}": mean(lambda d, n=n: not value(d | {n})) / out,
            f"loss_share.{n}": mean(lambda d, n=n: value(d - {n}) - value(d)) / lost,
        }
    found = jaxrel.load(config).stationary({}, list(expected))
    for name, exact in expected.items():
        np.testing.assert_allclose(found[name], float(exact), rtol=1e-11, err_msg=name)


def test_300_groups_of_which_ten_are_named_twice():
    """In series, 145 pairs in parallel, of which the first ten lose their backup with one of ten supplies."""
    pairs = [f"(a{i} or b{i}{f' and s{i}' * (i < 10)})" for i in range(145)]
    up = f"{' and '.join(pairs)} and at_least(1, {', '.join(f's{i}' for i in range(10))})"
    names = [f"{kind}{i}" for kind, count in (("s", 10), ("a", 145), ("b", 145)) for i in range(count)]
    found = jaxrel.load(plant(dict.fromkeys(names, 0.25), up=up)).stationary({}, ["availability"])
    expected = 0.96**135 * ((0.8 * 0.96 + 0.2 * 0.8) ** 10 - (0.2 * 0.8) ** 10)
    np.testing.assert_allclose(found["availability"], expected, rtol=1e-12)


def test_a_sum_of_distinct_capacities_needs_no_law():
    shares = {f"g{i}": math.sqrt(i + 2) for i in range(50)}
    output = " + ".join(f"{share} * {name}" for name, share in shares.items())
    found = jaxrel.load(plant(dict.fromkeys(shares, 1e-20), output=output)).stationary({}, ["lost_output"])
    np.testing.assert_allclose(found["lost_output"], 1e-20 * sum(shares.values()), rtol=1e-12)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("joint_states", [0, math.inf])
def test_the_slope_of_a_small_loss_keeps_its_digits(monkeypatch, joint_states, mode):
    """The demand is missed only while all three are down, or two are."""
    monkeypatch.setattr(apart, "JOINT_STATES", joint_states)
    config = plant(dict.fromkeys("abc", "rate"), output="min(demand, a + b + c)")
    system = jaxrel.load(config | {"variables": {"demand": 1.5, "rate": 1e-12}})

    def both(values):
        return system.stationary(values, ["output", "lost_output"])

    slopes = jax.jit(mode(both), compiler_options=unoptimised_options())({"demand": 1.5, "rate": 1e-12})
    found = [slopes["lost_output"]["demand"], slopes["lost_output"]["rate"], slopes["output"]["rate"]]
    np.testing.assert_allclose([*found, slopes["output"]["demand"]], [3e-24, 3e-12, -3e-12, 1.0], rtol=1e-9)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("joint_states", [0, math.inf])
@pytest.mark.parametrize("spare", [1e-30, 0.25])
def test_the_slopes_of_a_share_of_a_small_loss(monkeypatch, joint_states, mode, spare):
    """Against a sum over the states in exact arithmetic. A capacity that is lost in rounding has a slope too."""
    monkeypatch.setattr(apart, "JOINT_STATES", joint_states)
    rates, values = {"a": 1e-12, "b": 2e-12, "c": 5e-12, "d": 3e-12}, {"demand": 1.5, "spare": spare}
    config = plant(rates, output="min(demand, a + b + c + d)", variables=values)
    config["group"]["d"]["capacity"] = "spare"
    system, names = jaxrel.load(config), ["lost_output", "loss_share.a"]

    def exact(demand, spare):
        def output(a, b, c, d):
            return min(demand, a + b + c + spare * d)

        lost = regained = 0
        for ups in product((0, 1), repeat=4):
            odds = zip(map(Fraction, rates.values()), ups, strict=True)
            chance = math.prod((1 if up else rate) / (1 + rate) for rate, up in odds)
            lost += chance * (output(1, 1, 1, 1) - output(*ups))
            regained += chance * (output(1, *ups[1:]) - output(*ups))
        return np.array([lost, regained / lost])

    slopes = jax.jit(mode(lambda values: system.stationary(values, names)), compiler_options=unoptimised_options())
    found, at, step = slopes(values), {name: Fraction(value) for name, value in values.items()}, Fraction(1, 10**40)
    for name in values:
        lost, share = map(float, (exact(**at | {name: at[name] + step}) - exact(**at)) / step)
        np.testing.assert_allclose(found["lost_output"][name], lost, rtol=1e-9)
        np.testing.assert_allclose(found["loss_share.a"][name], share, atol=1e-13)  # the slope of a ratio near 1/2


def test_a_diagram_beyond_the_limit_points_to_simulation(monkeypatch):
    monkeypatch.setattr(limits, "MAX_DIAGRAM_BRANCHES", 20)
    names = [f"g{i}" for i in range(13)]
    with pytest.raises(LimitError, match=r'up: its decision diagram .* solver = "simulation"'):
        jaxrel.load(plant(dict.fromkeys(names, 0.1), up=f"at_least(6, {', '.join(names)})")).stationary()

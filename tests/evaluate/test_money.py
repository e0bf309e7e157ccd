"""Present values, and what happens until the first failure, against dense solves in many digits."""

import jax
import mpmath
import numpy as np
import pytest

import jaxrel
from jaxrel import ConfigError
from jaxrel.config import ModelConfig, Rate, Real, Section

DISCOUNTS = [1e-12, 1e-6, 1e-2, 3.0]


class Fees(Section):
    fee: Real = 7.0


class Machine(ModelConfig):
    wear: Rate = 0.1
    interval: Real | None = None
    economics: Fees = Fees()


class SteppedMachine(Machine):
    discrete = True


def describe(config):
    """0 is sound, 1 worn, 2 broken and 3 flooded. Each move into 0 costs the fee, and a test finds wear."""
    assert dict(config.economics).keys() == {"fee"}
    chain = jaxrel.Chain(lambda _: {}, discrete=config.discrete, events=["mended"])
    chain.start(0, 0.75)
    chain.start(3, 0.25)
    for source, target, rate in moves(config.wear):
        chain.move(source, target, rate, events=["mended"] * (target == 0))
    if config.interval is not None:
        chain.every("test", config.interval, config.interval / 4)
        chain.jump("test", 1, 0, 0.5, events=["mended"])
        chain.jump("test", 1, 3, 0.25)
    for state, reward in enumerate(REWARDS):
        chain.reward(state, reward)
        chain.gauge("availability", state, float(state < 2))
    chain.gauge("worn", 1)
    chain.gauge("flooded", 3)
    chain.cost("mended", config.economics.fee)
    chain.initial_cost = 20.0
    return chain


jaxrel.model("priced_machine", Machine)(describe)
jaxrel.model("stepped_machine", SteppedMachine)(describe)
REWARDS, START = [10.0, 6.0, -3.0, -9.0], mpmath.matrix([[0.75, 0, 0, 0.25]])


def moves(wear):
    return [(0, 1, wear), (0, 3, 0.01), (1, 2, 0.2), (1, 0, 0.05), (2, 0, 0.3), (3, 0, 0.02)]


def matrices(listed):
    """A generator, and the fees per time in each state."""
    generator, fees = mpmath.zeros(4), mpmath.zeros(4, 1)
    for source, target, rate in listed:
        generator[source, target] += rate
        generator[source, source] -= rate
        fees[source] += 7 * mpmath.mpf(rate) * (target == 0)
    return generator, fees


def exact(kind, discount, wear, time=None):
    """The present value. For ever, `time` is None."""
    (generator, fees), rewards, one = matrices(moves(wear)), mpmath.matrix(REWARDS), mpmath.eye(4)
    if kind == "steps":
        step, each = (one + generator) / (1 + discount), rewards - fees / (1 + discount)
        last = 0 * one if time is None else step**time
        return (START * ((one - last) * (one - step) ** -1 * each + last * rewards))[0] - 20
    killed = generator - discount * one

    def span(length):
        step = mpmath.expm(killed * length)
        return step, (step - one) * killed**-1 * (rewards - fees)

    if kind == "plain":
        return (START * (-(killed**-1) * (rewards - fees) if time is None else span(time)[1]))[0] - 20
    (jumps, charged), (early, before), (late, after) = matrices([(1, 0, 0.5), (1, 3, 0.25)]), span(1), span(3)
    step, money = early * (one + jumps) * late, before + early * ((one + jumps) * after - charged)
    last = 0 * one if time is None else step ** (time // 4)
    return (START * (one - last) * (one - step) ** -1 * money)[0] - 20


def machine(kind, backend="cpu", **keys):
    keys |= {"interval": 4} if kind in ("dense", "marched") else {}
    model = "stepped_machine" if kind == "steps" else "priced_machine"
    return jaxrel.load({"model": model, "economics": {"discount": 0.1}, **keys}, backend=backend)


@pytest.fixture(autouse=True)
def _many_digits():
    with mpmath.workdps(60):
        yield


def march(monkeypatch):
    for module in ("calendar", "evaluator"):
        monkeypatch.setattr(f"jaxrel.evaluate.measures.{module}.prefers_dense", lambda *_: False)


@pytest.mark.parametrize(
    ("kind", "backend"), [("plain", "cpu"), ("plain", "xla"), ("steps", "cpu"), ("dense", "cpu"), ("marched", "cpu")]
)
def test_present_value(kind, backend, monkeypatch):
    if kind == "marched":
        march(monkeypatch)
    system, times = machine(kind, backend), [400, 0, 8]
    for discount in DISCOUNTS:
        values, wanted = (
            {"economics.discount": discount},
            [exact(kind, mpmath.mpf(discount), 0.1, t) for t in (None, *times)],
        )
        found = [system.stationary(values, ["present_value"])["present_value"]]
        found += list(system.transient(values, times, ["present_value"])["present_value"])
        np.testing.assert_allclose(found, np.array(wanted, float), rtol=1e-7 if kind == "marched" else 1e-9)


@pytest.mark.parametrize(
    ("kind", "time"), [("plain", None), ("plain", 8), ("steps", None), ("steps", 8), ("dense", None)]
)
def test_gradients_of_present_value(kind, time):
    system, names = machine(kind), ["present_value"]

    def value(values):
        found = system.stationary(values, names) if time is None else system.transient(values, [time], names)
        return found["present_value"].sum()

    slopes = jax.jit(jax.grad(value))
    for discount in DISCOUNTS:
        found, point = slopes({"economics.discount": discount, "wear": 0.1}), (mpmath.mpf(discount), mpmath.mpf(0.1))
        for name, order in (("economics.discount", (1, 0)), ("wear", (0, 1))):
            wanted = mpmath.diff(lambda *inputs: exact(kind, *inputs, time), point, order)
            assert found[name] == pytest.approx(float(wanted), rel=1e-7), (name, discount)


@pytest.mark.parametrize("kind", ["plain", "steps", "dense", "marched"])
def test_until_the_first_failure(kind, monkeypatch):
    if kind == "marched":
        march(monkeypatch)
    (generator, fees), (jumps, charged) = matrices(moves(0.1)), matrices([(1, 0, 0.5), (1, 3, 0.25)])
    up, one = generator[:2, :2], mpmath.eye(2)
    flows = mpmath.matrix([[state, REWARDS[state] - fees[state], generator[state, 3]] for state in range(2)])
    totals = -(up**-1) * flows
    if kind in ("dense", "marched"):
        early, late, jump = mpmath.expm(up), mpmath.expm(3 * up), one + jumps[:2, :2]
        at_test = mpmath.matrix([[0, -charged[state], jumps[state, 3]] for state in range(2)])
        period = (one - early) * totals + early * (at_test + jump * (one - late) * totals)
        totals = (one - early * jump * late) ** -1 * period
    names = ["worn_until_failure", "profit_until_failure", "first_failure.flooded"]
    found, wanted = machine(kind).stationary({}, names), 0.75 * np.array(totals.tolist(), float)[0] + [0, -20, 0.25]
    np.testing.assert_allclose([found[name] for name in names], wanted, rtol=1e-7 if kind == "marched" else 1e-10)


TABLE = {"model": "table", "up": ["a"], "transitions": [{"from": "a", "to": "b", "rate": 2}], "reward": {"a": 6}}


def test_a_model_without_economics_takes_a_discount():
    system = jaxrel.load(TABLE, overrides={"economics.discount": 1})
    assert system.stationary({}, ["present_value"])["present_value"] == pytest.approx(2)
    assert "present_value" in system.measures.stationary
    assert "present_value" not in jaxrel.load(TABLE).measures.stationary
    with pytest.raises(ConfigError, match=r"needs economics\.discount"):
        jaxrel.load(TABLE).stationary({}, ["present_value"])


@pytest.mark.parametrize(
    ("economics", "cause"),
    [({"discount": 0}, r"economics\.discount: .*positive"), ({"wage": 1}, r"economics\.wage: unknown")],
)
def test_a_bad_discount_is_named(economics, cause):
    with pytest.raises(ConfigError, match=cause):
        jaxrel.load(TABLE | {"economics": economics})


def test_a_sweep_alone_may_set_the_discount(tmp_path):
    sweep = {"measures": ["present_value"], "grid": {"economics.discount": [1, 4]}}
    jaxrel.sweep(TABLE | {"sweep": sweep}, tmp_path / "swept.h5", progress=False)
    with jaxrel.open_results(tmp_path / "swept.h5") as results:
        np.testing.assert_allclose(results["present_value"], [2, 1])


def test_a_model_keeps_its_own_key_and_measure():
    class Rebate(Section):
        discount: Real

    class Shop(ModelConfig):
        economics: Rebate

    def shop(price):
        chain = jaxrel.Chain(lambda _: {})
        chain.start(0)
        chain.gauge("present_value", 0, price)
        return chain

    jaxrel.model("shop", Shop)(lambda config: shop(config.economics.discount))
    jaxrel.model("stall", ModelConfig)(lambda _: shop(5.0))
    for model, discount, value in (("shop", -2, -2), ("stall", 1, 5)):
        system = jaxrel.load({"model": model, "economics": {"discount": discount}})
        assert system.stationary({}, ["present_value"])["present_value"] == value


def plant(dated, **keys):
    tests = [{"test_every": "T", "per_test": 3}, {"test_every": "1.5 * T"}] if dated else [{}, {}]
    groups = {
        name: {
            "units": 1,
            "price": 50,
            "per_repair": 9,
            "repair": {"family": "exponential", "mean": 4},
            "mode": [{"rate": rate, **test}],
        }
        for name, rate, test in zip("abc", ("r", 0.002, 0.001), [*tests, {}], strict=True)
    }
    economics = {"revenue": 2, "downtime": 300, "discount": 0.01}
    return {
        "model": "components",
        "variables": {"T": 10, "r": 0.003},
        "up": "(a or b) and c",
        "group": groups,
        "economics": economics,
        **keys,
    }


def apart_and_joint(config, monkeypatch):
    systems = []
    for most in (0, 10**9):
        monkeypatch.setattr("jaxrel.models.components.chains.apart.JOINT_STATES", most)
        systems.append(jaxrel.load(config))
        assert ("independent" in systems[-1].structure.summary) == (not most)
    return systems


@pytest.mark.parametrize("dated", [False, True])
def test_groups_apart_agree_with_their_joint_chain(dated, monkeypatch):
    systems = apart_and_joint(plant(dated), monkeypatch)
    names = ["present_value", "profit_until_failure", "down.a_until_failure", "first_failure.down.c"]
    for discount in DISCOUNTS:
        values = {"economics.discount": discount}
        apart, joint = (
            [*system.stationary(values, names).values(), *system.transient(values, [95, 7], names[:1])[names[0]]]
            for system in systems
        )
        np.testing.assert_allclose(apart, joint, rtol=1e-8)


@pytest.mark.parametrize("dated", [False, True])
def test_gradients_of_groups_apart(dated, monkeypatch):
    values = {"economics.discount": 1e-5, "T": 10.0, "r": 0.003, "economics.downtime": 300.0}
    apart, joint = (
        jax.grad(lambda values, system=system: system.stationary(values, ["present_value"])["present_value"])(values)
        for system in apart_and_joint(plant(dated), monkeypatch)
    )
    np.testing.assert_allclose(list(apart.values()), list(joint.values()), rtol=1e-6)


def test_simulation_agrees():
    names = ["present_value", "profit_until_failure", "down.a_until_failure", "first_failure.down.c"]
    wanted = jaxrel.load(plant(dated=True)).stationary({}, names)
    found = jaxrel.load(plant(dated=True, solver="simulation", simulation={"precision": 0.05})).simulate({}, names)
    for name in names:
        assert abs(found.values[name] - wanted[name]) < 2 * found.errors[name] < 0.11 * abs(wanted[name])

"""Plants with wear, backups, shocks or crews that leave, against closed forms and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from simulated_plants import assert_agrees, exponential, fixed

import jaxrel


def plant(groups, **keys):
    return jaxrel.load({"model": "components", "group": groups, **keys})


def assert_long_run(system, expected, rel=1e-8):
    found = system.stationary({}, list(expected))
    assert {name: float(value) for name, value in found.items()} == pytest.approx(expected, rel=rel, abs=0)


def assert_slopes(system, name, formula, inputs):
    """`formula` takes the inputs in their order."""
    value, slopes = jax.value_and_grad(lambda values: system.stationary(values, [name])[name])(inputs)
    expected, expected_slopes = jax.value_and_grad(lambda values: formula(*values))(list(inputs.values()))
    np.testing.assert_allclose([value, *map(slopes.get, inputs)], [expected, *expected_slopes], rtol=1e-7)


def test_the_delay_time_model():
    """A defect arises, and ends in failure after a delay unless an inspection finds it (Christer, 1976)."""

    def survival(time, arising, delay):
        return (arising * jnp.exp(-time / arising) - delay * jnp.exp(-time / delay)) / (arising - delay)

    def mean_life(every, arising, delay):
        lived = -(arising**2 * jnp.expm1(-every / arising) - delay**2 * jnp.expm1(-every / delay)) / (arising - delay)
        return lived / (1 - survival(every, arising, delay))

    system = plant({"a": {"life": exponential(900), "wear": [{"time": exponential(70)}], "inspection": {"every": 50}}})
    inputs = {"group.a.inspection.every": 30.0, "group.a.life.mean": 800.0, "group.a.wear[1].time.mean": 60.0}
    assert_slopes(system, "mean_time_to_failure", mean_life, inputs)
    found = system.transient({}, [170.0], ["reliability"])["reliability"]
    np.testing.assert_allclose(found, survival(50, 900, 70) ** 3 * survival(20, 900, 70), rtol=1e-9)


def test_the_delay_time_model_with_random_inspections():
    arising, delay, gap, repair, service = 900, 70, 50, 20, 4
    unit = {"life": exponential(arising), "wear": [{"time": exponential(delay)}], "repair": exponential(repair)}
    unit |= {"inspection": {"time": exponential(gap)}, "service": exponential(service)}
    found = delay / (delay + gap)
    down = found * service + (1 - found) * repair
    cycle = arising + found * gap + down
    expected = {"unavailability": down / cycle, "service.a_rate": found / cycle, "repair.a_rate": (1 - found) / cycle}
    assert_long_run(plant({"a": unit}), expected)


def queue(places, load, **crew):
    """Cold spares and one repairer make an M/M/1 queue with so many places. Each visit costs 1."""
    units = {"units": places, "running": 1, "life": exponential(1), "repair": exponential(load), "crew": "c"}
    return plant({"a": units}, crew={"c": crew | {"per_visit": 1}})


def queue_measures(away, load, visits):
    """From the weights of each length while the repairer is away, as the flows across each length balance."""
    busy = [0.0]
    for weight in away[:-1]:
        busy.append(load * (weight + busy[-1]))
    weights = {"unavailability": away[-1] + busy[-1], "away.c": sum(away), "busy.c": sum(busy), "profit_rate": -visits}
    return {name: weight / (sum(away) + sum(busy)) for name, weight in weights.items()}


@pytest.mark.parametrize("vacation", [0.01, 3])
def test_a_queue_with_multiple_vacations(vacation):
    places, load = 25, 0.3
    away = [(vacation / (1 + vacation)) ** length for length in range(places)]
    away.append(away[-1] * vacation)
    expected = queue_measures(away, load, visits=1)  # one for each arrival at an empty queue
    assert_long_run(queue(places, load, vacation=exponential(vacation)), expected)
    assert expected["profit_rate"] == pytest.approx(-(1 - load) / (1 + vacation), rel=2e-3)  # as with endless places


def test_the_n_policy():
    places, load, threshold = 25, 0.3, 4
    expected = queue_measures([1] * threshold + [0] * (places + 1 - threshold), load, visits=1)
    assert_long_run(queue(places, load, threshold=threshold), expected)
    assert expected["profit_rate"] == pytest.approx(-(1 - load) / threshold)  # Yadin and Naor, 1963


@pytest.mark.parametrize(("first", "factor"), [(1000, 1 / 3), (500, 5 / 24), (250, 23 / 96)])
def test_staggered_tests_of_two_channels(first, factor):
    rate, every = 1e-6, 1000

    def channel(first):
        return {"mode": [{"rate": rate, "test_every": every, "first_test": first}], "repair": exponential(1e-3)}

    def both_failed(time):
        return np.expm1(-rate * time) * np.expm1(-rate * ((time - first) % every))

    expected = quad(both_failed, 0, every, points=[first], epsabs=0)[0] / every
    assert_long_run(plant({"a": channel(first), "b": channel(every)}, up="a or b"), {"unavailability": expected}, 2e-5)
    assert expected == pytest.approx(factor * (rate * every) ** 2, rel=1e-3)


def bridged(life, repair, outlasts):
    """The measures of a supply whose exponential repair outlasts a battery with this chance."""
    rate = outlasts / (life + repair)
    first = (life + (1 - outlasts) * repair) / outlasts
    return {"outage_rate": rate, "unavailability": rate * repair, "mean_time_to_failure": first}


@pytest.mark.parametrize("battery", [0.5, 400])
def test_a_battery_bridges_an_outage(battery):
    mains = {"mains": {"life": exponential(4000), "repair": exponential(2)}}
    system = plant(mains, grace={"family": "erlang", "phases": 4, "mean": battery}, output="mains")
    expected = bridged(4000, 2, (1 + battery / 8) ** -4)
    assert_long_run(system, expected | {"lost_output": 2 / 4002, "mean_downtime": 2})


def test_a_battery_that_lasts_a_fixed_time():
    system = plant({"mains": {"life": exponential(40), "repair": exponential(2)}}, grace=fixed(3), solver="simulation")
    expected = bridged(40, 2, np.exp(-3 / 2))
    assert_agrees(system.simulate({}, list(expected), precision=0.03), expected)


def test_the_gradient_of_profit_by_the_keys_of_equipment():
    def profit(share, capacity, chance, gap, scrap, resupply, repair, call_out, price, per_visit):
        up, down = gap / chance, scrap * resupply + (1 - scrap) * (call_out + repair)
        return (9 * share * capacity * up - scrap * price - (1 - scrap) * per_visit) / (up + down)

    time = exponential(1)
    unit = {"mode": [{"shock": "s", "chance": 0.5, "repair": time}], "scrap": 0.5, "resupply": time, "crew": "c"}
    keys = {"shock": {"s": {"time": time}}, "crew": {"c": {"call_out": time}}, "economics": {"per_output": 9}}
    system = plant({"a": unit}, output="min(5, share * a)", variables={"share": 1.0}, **keys)
    inputs = {
        "share": 0.6,
        "group.a.capacity": 1.5,
        "group.a.mode[1].chance": 0.3,
        "shock.s.time.mean": 20.0,
        "group.a.scrap": 0.2,
        "group.a.resupply.mean": 30.0,
        "group.a.mode[1].repair.mean": 4.0,
        "crew.c.call_out.mean": 2.0,
        "group.a.price": 100.0,
        "crew.c.per_visit": 7.0,
    }
    assert_slopes(system, "profit_rate", profit, inputs)


@pytest.mark.parametrize("name", ["output", "lost_output"])
def test_a_loss_of_output_that_no_history_has_seen_is_within_the_interval(name):
    system = plant({"a": {"life": exponential(1e7), "capacity": 5e6}}, output="a", solver="simulation")
    lost = -5e6 * np.expm1(-1e-7)
    found = system.simulate({}, [], [name], [1.0], events=1e4)
    assert_agrees(found, {f"{name}@1": 5e6 - lost if name == "output" else lost})

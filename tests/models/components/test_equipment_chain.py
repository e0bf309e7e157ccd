"""The chain of a plant's equipment: closed forms, slopes, the calendar, and the bound on its states."""

import random

import jax
import pytest

import jaxrel
from jaxrel.config import load_config
from jaxrel.models.components import count_states, independent_sets, joint_chain
from jaxrel.models.components.rules import Rules
from jaxrel.models.components.schedule import occasions_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def time(mean, phases=1):
    return (
        {"family": "erlang", "phases": phases, "mean": mean} if phases > 1 else {"family": "exponential", "mean": mean}
    )


def config(groups, **keys):
    return {"model": "components", "group": groups, **keys}


def random_plant(rng):
    def maybe(chance, **keys):
        return keys if rng.random() < chance else {}

    def any_time():
        return time(rng.uniform(1, 9), rng.choice([1, 1, 1, 2]))

    def group(backs_up):
        units, modes = rng.randint(1, 3), []
        for _ in range(rng.randint(0, 2)):
            mode = rng.choice(
                [{"rate": 0.1, "beta": rng.choice([0, 0.2, 1])}, {"shock": "s", "chance": rng.choice([0.5, 1])}]
            )
            mode |= maybe(0.4, dormant=True) | maybe(0.3, repair=any_time())
            if "dormant" in mode or not backs_up:
                mode |= maybe(0.5, test_every=rng.choice([4, 6]), first_test=rng.choice([2, 4]))
            modes.append(mode)
        keys = {"units": units, "running": rng.randint(1, units), "life": time(9), "repair": any_time(), "mode": modes}
        keys |= maybe(0.3, fails_to_start=0.1) | maybe(0.6, crew="c") | maybe(0.2, store="p")
        keys |= maybe(0.2, scrap=0.2, **maybe(0.7, resupply=any_time()))
        if backs_up:
            return keys | {"backs_up": backs_up}
        inspection = maybe(0.7, inspection=rng.choice([{"every": 4}, {"time": any_time()}]))
        keys |= maybe(0.4, wear=[{"time": any_time()}], **inspection) | maybe(0.4, service=any_time())
        return keys | maybe(0.3, overhaul_every=12) | maybe(0.15, replace_at=5, replace_at_phases=2)

    groups = {"a": group(None), "b": group(rng.choice([None, "a"]))}
    crew = maybe(0.3, threshold=2) | rng.choice([{}, {}, {"call_out": any_time()}, {"vacation": any_time()}])
    shared = {"crew": {"c": crew}, "store": {"p": {"stock": 1, "lead_time": time(3)}}}
    keys = {kind: one for kind, one in shared.items() if any(kind in own for own in groups.values())}
    keys |= maybe(0.3, stop_when_down=True) | maybe(0.5, max_failed=2) | maybe(0.2, grace=any_time())
    return config(groups, up=rng.choice(["a and b", "a or b"]), shock={"s": {"time": any_time()}}, **keys)


@pytest.mark.parametrize("seed", range(25))
def test_the_count_of_states_is_an_upper_bound(seed):
    rng = random.Random(seed)
    while count_states(plant := load_config(random_plant(rng)).sections) > 1500:
        pass
    for until_failure in (False, True):
        assert joint_chain(plant, until_failure=until_failure).size <= count_states(plant, until_failure=until_failure)


def test_shocks_and_backups_join_groups_and_grace_joins_all():
    struck = {"mode": [{"shock": "s"}]}
    groups = {"a": struck, "b": {}, "c": struck, "d": {"backs_up": "x"}, "e": {}}
    keys = {"shock": {"s": {"time": time(1)}}, "block": {"x": "b"}}
    assert independent_sets(load_config(config(groups, **keys)).sections) == [("a", "c"), ("b", "d"), ("e",)]
    assert independent_sets(load_config(config(groups, grace=time(1), **keys)).sections) == [tuple(groups)]


def test_work_that_takes_units_away_has_one_occasion_at_each_of_its_instants():
    pumps = {"life": time(9), "wear": [{"time": time(3)}], "service": time(1), "repair": time(2)}
    pumps |= {"inspection": {"every": 2}, "overhaul_every": 15, "mode": [{"rate": 1, "test_every": 6, "first_test": 4}]}
    occasions = occasions_of(Rules(load_config(config({"pumps": pumps})).sections, ["pumps"]))
    for now in range(1, 61):
        kept = [one.due for one in occasions if round(now - one.first) % round(one.interval) == 0]
        taking = [sorted(x.action.value for x in due) for due in kept if any(x.takes_units for x in due)]
        due = ["inspection"] * (now % 2 == 0) + ["overhaul"] * (now % 15 == 0) + ["test"] * (now % 6 == 4)
        assert taking == [due] * bool(due)


def test_a_unit_keeps_its_age_from_stage_to_stage():
    """Two stages of one phase are a life of two phases."""
    common = {"units": 3, "running": 2, "repair": time(2), "service": time(1), "replace_at": 7, "replace_at_phases": 3}
    lives = {"life": time(4), "wear": [{"time": time(4)}]}, {"life": time(8, 2)}
    measures = ["unavailability", "outage_rate", "repair.a_rate"]
    staged, whole = (jaxrel.load(config({"a": common | life})).stationary(measures=measures) for life in lives)
    assert [float(staged[name]) for name in measures] == pytest.approx(
        [float(whole[name]) for name in measures], rel=1e-9
    )


def test_lost_output_keeps_its_digits():
    pumps = {"units": 5, "capacity": 0.1, "life": time(1e14), "wear": [{"time": time(1e14)}], "repair": time(1)}
    found = jaxrel.load(config({"pumps": pumps}, output="pumps")).stationary(
        measures=["lost_output", "loss_share.pumps"]
    )
    assert found["lost_output"] == pytest.approx(0.5 / 2e14, rel=1e-9, abs=0)
    assert found["loss_share.pumps"] == pytest.approx(1)


def test_every_number_has_a_slope():
    main = {"units": 2, "running": 1, "life": time(40), "wear": [{"time": time(9), "capacity": 0.6}], "repair": time(3)}
    main |= {"inspection": {"every": "t"}, "service": time(1), "scrap": 0.1, "resupply": time(8), "price": 5.0}
    main |= {"mode": [{"shock": "s", "chance": 0.3}], "crew": "c"}
    spare = {"backs_up": "main", "capacity": 0.4, "repair": time(2), "fails_to_start": 0.1}
    spare |= {"mode": [{"rate": 0.01, "dormant": True, "test_every": "2 * t", "first_test": "t"}]}
    keys = {
        "variables": {"t": 10.0},
        "output": "max(main, spare)",
        "grace": time(0.5),
        "shock": {"s": {"time": time(30)}},
    }
    keys |= {"crew": {"c": {"call_out": time(2), "per_visit": 3.0}}, "economics": {"per_output": 9.0, "downtime": 20.0}}
    system = jaxrel.load(config({"main": main, "spare": spare}, **keys))
    inputs = {"t": 10.0, "grace.mean": 0.5, "shock.s.time.mean": 30.0, "crew.c.call_out.mean": 2.0}
    inputs |= {"group.main.scrap": 0.1, "group.main.mode[1].chance": 0.3, "group.main.wear[1].capacity": 0.6}
    inputs |= {"group.main.price": 5.0, "group.spare.capacity": 0.4, "group.spare.fails_to_start": 0.1}

    def profit(values):
        return system.stationary(values, measures=["profit_rate"])["profit_rate"]

    slopes = jax.grad(profit)(inputs)
    for name, value in inputs.items():
        lower, higher = (float(profit(inputs | {name: value * (1 + step)})) for step in (-1e-4, 1e-4))
        assert float(slopes[name]) == pytest.approx((higher - lower) / (2e-4 * value), rel=1e-5)

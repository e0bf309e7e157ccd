"""Plants whose groups are solved apart, against their joint chains and against closed forms."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrel
from jaxrel.cli import main
from jaxrel.config.document.writing import toml_document
from jaxrel.core.backends import unoptimised_options
from jaxrel.core.errors import LimitError, Status
from jaxrel.evaluate.drn import export
from jaxrel.evaluate.structure import ComposedStructure
from jaxrel.models.components.chains import apart

SURVIVAL = ["reliability", "unreliability", "hazard"]


def exponential(mean):
    return {"family": "exponential", "mean": mean}


def seeded_plant(seed, calendar, up="(a and c) or at_least(2, b, c, d and a)"):
    """a and b share a crew and a store; c and d are alike but for their numbers."""
    rng = np.random.default_rng(seed)

    def group(**keys):
        mode = {"rate": rng.uniform(1e-3, 4e-3)}
        return {"mode": [mode], "repair": exponential(rng.uniform(2, 30)), "per_repair": rng.uniform(1, 9), **keys}

    groups = {
        "a": group(crew="fitters", store="seals", upkeep=0.1),
        "b": group(crew="fitters", life={"family": "erlang", "phases": 2, "mean": "life"}),
        "c": group(),
        "d": group(),
    }
    groups["c"]["mode"][0]["rate"] = "rate"
    if calendar:
        groups["c"]["mode"][0] |= {"test_every": "interval", "per_test": 3}
        groups["d"]["mode"][0] |= {"test_every": "1.5 * interval", "per_test": 5}
    return {
        "model": "components",
        "up": up,
        "variables": {"life": 400.0, "rate": 2e-3, "interval": 100.0, "price": 7.0},
        "group": groups,
        "crew": {"fitters": {"wage": 0.5}},
        "store": {"seals": {"stock": 1, "lead_time": exponential(50), "holding": 0.2, "per_part": 4}},
        "economics": {"revenue": "price", "downtime": 30},
    }


def both_ways(monkeypatch, config, measure):
    found = []
    for most in (0, math.inf):
        monkeypatch.setattr(apart, "JOINT_STATES", most)
        system = jaxrel.load(config)
        found.append(measure(system))
        assert isinstance(system.structure, ComposedStructure) == (most == 0)
    return found


def assert_close(composed, joint, rtol):
    assert jax.tree.structure(composed) == jax.tree.structure(joint)
    for (path, one), other in zip(jax.tree.leaves_with_path(composed), jax.tree.leaves(joint), strict=True):
        np.testing.assert_allclose(one, other, rtol=rtol, equal_nan=False, err_msg=str(path))


def jacobian(function, point, **options):
    return jax.jit(jax.jacrev(function, **options), compiler_options=unoptimised_options())(point)


def many(count, up=None, rate="rate"):
    groups = {f"g{i}": {"mode": [{"rate": rate}], "repair": exponential(1)} for i in range(count)}
    config = {"model": "components", "variables": {"rate": 0.1}, "group": groups}
    return config | ({"up": f"at_least({up}, {', '.join(groups)})"} if up else {})


def test_every_default_measure_agrees_with_the_joint_chain(monkeypatch):
    def measure(system):
        return system.evaluate({}, None, None, [730.0, 0.5, 300.0])[:3]

    assert_close(*both_ways(monkeypatch, seeded_plant(1, calendar=False), measure), rtol=1e-7)


def test_the_long_run_of_two_calendars_agrees_with_the_joint_chain(monkeypatch):
    config = seeded_plant(1, calendar=True)
    assert_close(*both_ways(monkeypatch, config, lambda s: s.stationary({}, s.measures.default)), rtol=1e-7)


def test_gradients_agree_with_the_joint_chain(monkeypatch):
    def measure(system):
        def chosen(values):
            return system.stationary(values, ["importance.d", "profit_rate", "outage_rate"])

        return jacobian(chosen, {"rate": 3e-3, "price": 5.0, "life": 300.0})

    assert_close(*both_ways(monkeypatch, seeded_plant(2, calendar=False), measure), rtol=1e-9)


@pytest.mark.parametrize("time", [None, 250.0])
def test_two_tested_channels_and_their_slope_by_the_interval(monkeypatch, time):
    """Repair is all but instant, so each channel is down with chance 1 - exp(-rate age) after a test."""
    monkeypatch.setattr(apart, "JOINT_STATES", 0)
    channel = {"mode": [{"rate": 1e-3, "test_every": "interval"}], "repair": exponential(1e-5)}
    config = {"model": "components", "up": "a or b", "variables": {"interval": 100.0}}
    system = jaxrel.load(config | {"group": {"a": channel, "b": channel}})

    def found(interval):
        if time:
            return system.transient({"interval": interval}, [time], ["unavailability_total"])["unavailability_total"][0]
        return system.stationary({"interval": interval}, ["unavailability"])["unavailability"]

    def exact(interval):
        def lost(age):
            return age + 2e3 * jnp.expm1(-1e-3 * age) - 500 * jnp.expm1(-2e-3 * age)

        each = lost(interval) + jnp.expm1(-1e-3 * interval) ** 2 * 1e-5 / 2  # with the wait for the first repair
        return 2 * each + lost(time - 2 * interval) if time else each / interval

    with_slope = jax.jit(lambda x: jax.jvp(found, (x,), (1.0,)), compiler_options=unoptimised_options())
    assert_close(with_slope(100.0), jax.jvp(exact, (100.0,), (1.0,)), rtol=1e-7)


def test_survival_in_series_is_a_product(monkeypatch):
    config = seeded_plant(3, False, up="(a or b) and c")
    assert_close(*both_ways(monkeypatch, config, lambda s: s.transient({}, [1e-6, 50.0, 9e3], SURVIVAL)), rtol=1e-7)


def test_a_rare_series_keeps_its_digits():
    system = jaxrel.load(many(50))
    found = system.stationary({"rate": 1e-30})
    assert system.states == 100
    expected = {"unavailability": 5e-29, "outage_rate": 5e-29, "importance.g7": 0.02, "mean_time_to_failure": 2e28}
    assert_close({name: found[name] for name in expected}, expected, rtol=1e-12)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_a_vote_of_fifty_is_binomial(backend):
    system, rate = jaxrel.load(many(50, up=25), backend=backend), Fraction(1, 100)
    down = rate / (1 + rate)
    exactly = [math.comb(50, failed) * down**failed * (1 - down) ** (50 - failed) for failed in range(51)]
    slope = 25 * exactly[25] / (1 - down) / (1 + rate) ** 2

    def measures(value):
        found = system.stationary({"rate": value}, ["availability", "unavailability", "outage_rate"])
        return found, found

    slopes, found = jacobian(measures, float(rate), has_aux=True)
    assert_close(
        [found["unavailability"], found["outage_rate"], slopes["unavailability"], slopes["availability"]],
        list(map(float, [sum(exactly[26:]), 25 * rate * exactly[25], slope, -slope])),
        rtol=1e-11,
    )


def test_a_steep_total_is_integrated_in_relative_terms():
    """Of 30 units that are never repaired, one is needed. Early on, the chance that all are down is (rate t)^30."""
    config = many(30, up=1, rate=1e-9)
    config["group"] = {name: {"mode": group["mode"]} for name, group in config["group"].items()}
    times = np.array([1.0, 3.0])
    found = jaxrel.load(config).transient({}, times, ["unavailability_total", "outage_count"])
    assert_close(found, {"unavailability_total": 1e-270 * times**31 / 31, "outage_count": (1e-9 * times) ** 30}, 1e-7)


def test_an_invalid_design_says_why():
    system = jaxrel.load(many(20))
    found = system.evaluate({"rate": -1.0}, ["availability"])
    assert found.status == Status.INVALID and np.isnan(found.stationary["availability"])
    assert "rate" in system.reasons(["rate"])[found.reason]


def test_first_failure_of_a_large_plant_is_refused_and_left_out(tmp_path, capsys):
    system = jaxrel.load(many(50, up=25) | {"solver": "iterative"})
    assert "mean_time_to_failure" not in system.measures.stationary
    with pytest.raises(LimitError, match=r"mean_time_to_failure needs all groups in one chain: group\.g0"):
        system.stationary(measures=["mean_time_to_failure"])
    with pytest.raises(LimitError, match=r"group\.g0"):
        export(many(50, up=25), tmp_path / "plant.drn")
    (tmp_path / "plant.toml").write_text(toml_document(many(50, up=25)))
    assert main(["eval", str(tmp_path / "plant.toml")]) == 0
    printed = capsys.readouterr()
    assert "importance.g49" in printed.out and "left out mean_time_to_failure" in printed.err


def test_first_failure_of_a_large_plant_is_simulated_when_named():
    system = jaxrel.load(many(50, up=45) | {"simulation": {"precision": 0.1}})
    found = system.stationary(measures=["mean_time_to_failure", "error.mean_time_to_failure"])
    steps = [0.0]  # the mean times from each count of failed groups to the next
    for failed in range(6):
        steps.append((1 + failed * steps[-1]) / (0.1 * (50 - failed)))
    assert abs(found["mean_time_to_failure"] - sum(steps)) < 2 * found["error.mean_time_to_failure"] < sum(steps) / 4


def proof_tested(every, rate, fix=8.0, **keys):
    return {"mode": [{"rate": rate, "test_every": every}], "repair": exponential(fix), **keys}


def periodic_unit(every, rate, fix, times):
    """The chance that one tested unit is down in the long run, from its closed form."""

    def up(age, at_test):  # whatever is not up just after a test is in repair
        mended = (np.exp(-rate * age) - np.exp(-age / fix)) / (1 - rate * fix)
        return at_test * np.exp(-rate * age) + (1 - at_test) * mended

    return 1 - up(times % every, up(every, 0) / (1 - up(every, 1) + up(every, 0)))


@pytest.mark.parametrize("intervals", [(168, 8760, 175200), (168, 168, 8761), (730.5, 96, 1461)])
def test_each_set_has_a_calendar_of_its_own(intervals):
    """Against a Gauss rule on every piece of the whole common period."""
    rates, tick = (3e-4, 1e-5, 2e-6), np.gcd.reduce([int(2 * every) for every in intervals]) / 2
    groups = {
        name: proof_tested(f"{every} * scale", rate) for name, every, rate in zip("abc", intervals, rates, strict=True)
    }
    config = {"model": "components", "up": "a or b or c", "variables": {"scale": 1}, "group": groups}
    system = jaxrel.load(config, {"solver": "direct"})
    nodes, weights = np.polynomial.legendre.leggauss(2 + int(tick // 2))
    times = tick * (np.arange(np.lcm.reduce([int(x / tick) for x in intervals]))[:, None] + (nodes + 1) / 2)

    def exact(scale):
        down = [
            periodic_unit(every, rate * scale, 8 / scale, times) for every, rate in zip(intervals, rates, strict=True)
        ]
        return (math.prod(down) @ weights).mean() / 2

    def found(scale):
        return system.stationary({"scale": scale}, ["unavailability"])["unavailability"]

    np.testing.assert_allclose(found(1.0), exact(1.0), rtol=1e-6)
    if tick == 24:
        value, slope = jax.jit(lambda x: jax.jvp(found, (x,), (1.0,)), compiler_options=unoptimised_options())(1.0)
        np.testing.assert_allclose([value, slope], [exact(1.0), (exact(1.0001) - exact(0.9999)) / 2e-4], rtol=1e-6)
        assert "mean_time_to_failure" not in system.measures.stationary
        with pytest.raises(LimitError, match=r"mean_time_to_failure needs all groups in one chain: .*no common period"):
            system.stationary(measures=["mean_time_to_failure"])
        assert jaxrel.load(config).measures.is_simulated("mean_time_to_failure")


def test_totals_need_no_common_period():
    groups = {"a": proof_tested(100, 1e-3, 1e-6), "b": proof_tested(100 * math.pi, 1e-3, 1e-6)}
    system = jaxrel.load({"model": "components", "up": "a or b", "group": groups})
    edges = np.sort([*range(0, 701, 100), 100 * math.pi, 200 * math.pi])
    nodes, weights = np.polynomial.legendre.leggauss(8)
    times = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    exact = (
        np.diff(edges) / 2 @ (np.expm1(-1e-3 * (times % 100)) * np.expm1(-1e-3 * (times % (100 * math.pi)))) @ weights
    )
    found = system.transient({}, [700.0], ["unavailability_total"])["unavailability_total"]
    np.testing.assert_allclose(found, exact, rtol=1e-6)


def test_a_marched_set_is_folded_as_a_dense_one_is(monkeypatch):
    monkeypatch.setattr(apart, "JOINT_STATES", 0)
    config = {
        "model": "components",
        "up": "a or b",
        "group": {"a": proof_tested(20, 1e-3), "b": proof_tested(30, 2e-3, units=2)},
    }
    dense = jaxrel.load(config).stationary({}, ["unavailability", "outage_rate"])
    monkeypatch.setattr("jaxrel.evaluate.measures.calendar.prefers_dense", lambda _, solver: solver.subchain.size < 4)
    assert_close(jaxrel.load(config).stationary({}, ["unavailability", "outage_rate"]), dense, rtol=1e-6)


def producing(calendar):
    """`seeded_plant` with blocks and an output, in which a and b share a crew and c is named twice."""
    config = seeded_plant(4, calendar, up="east or (b and c)")
    config["variables"] |= {"size": 0.45, "demand": 1.3}
    config["group"]["d"] |= {"units": 2, "needed": 1, "capacity": "size"}
    config["economics"]["per_output"] = "price"
    return config | {"block": {"east": "min(a, 0.9 * c + d)"}, "output": "min(demand, east + 0.7 * b * c)"}


@pytest.mark.parametrize("calendar", [False, True])
def test_output_and_blocks_agree_with_the_joint_chain(monkeypatch, calendar):
    def measure(system):
        names = [*system.measures.default, "birnbaum.a", "raw.b", "raw.d"]
        timed = ["output", "lost_output_total", "down.east_total", "outage.east_count", "profit"]
        return system.stationary({}, names), {} if calendar else system.transient({}, [0.5, 730.0], timed)

    assert_close(*both_ways(monkeypatch, producing(calendar), measure), rtol=1e-7)


def test_gradients_by_capacities_and_numbers_agree_with_the_joint_chain(monkeypatch):
    def measure(system):
        def chosen(values):
            return system.stationary(values, ["output", "lost_output", "loss_share.d", "profit_rate"])

        return jacobian(chosen, {"rate": 3e-3, "size": 0.4, "demand": 1.2})

    assert_close(*both_ways(monkeypatch, producing(calendar=False), measure), rtol=1e-9)


def overhauled(count, up):
    """Units that never fail, and are all taken out at the same instants for a short time."""
    group = {"overhaul_every": 100, "service": exponential(1), "life": exponential(1e12), "repair": exponential(1)}
    return {"model": "components", "up": up, "group": {f"g{i}": group for i in range(count)}}


@pytest.mark.parametrize("up", ["g0 or g1", "g0 and g1"])
def test_overhauls_at_one_instant_make_one_outage(monkeypatch, up):
    monkeypatch.setattr(apart, "JOINT_STATES", 0)
    system = jaxrel.load(overhauled(2, up))
    assert isinstance(system.structure, ComposedStructure)
    found = system.stationary({}, ["outage_rate", "mean_downtime"]) | system.transient({}, [250.0], ["outage_count"])
    assert_close(found, {"outage_rate": 0.01, "mean_downtime": 0.5 if "or" in up else 1.5, "outage_count": 2}, 1e-6)


def test_outages_by_the_calendar_of_a_large_plant_are_simulated():
    system = jaxrel.load(overhauled(40, "g0 or g1") | {"simulation": {"precision": 0.05}})
    assert "outage_rate" not in system.measures.default and not system.measures.is_simulated("unavailability")
    np.testing.assert_allclose(system.stationary({}, ["outage_rate"])["outage_rate"], 0.01, rtol=0.05)

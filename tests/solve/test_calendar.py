"""Chains that jump at fixed times, against closed forms and a dense period matrix."""

import jax
import mpmath
import numpy as np
import pytest
import scipy.linalg
from small_chains import generator

import jaxrel
from jaxrel import ConfigError, Status
from jaxrel.config import Count, Matrix, ModelConfig, Rate, Real, Vector
from jaxrel.evaluate.drn import export


class Channels(ModelConfig):
    count: Count
    rate: Rate
    interval: Real
    partial: Real | None = None
    price: Real = 3.0


@jaxrel.model("tested_channels", Channels)
def describe_channels(config):
    """Failures stay hidden until a test mends them all."""
    chain = jaxrel.Chain(lambda _: {}, events=["test", "mended"])
    chain.every("test", config.interval, events=["test"])
    if config.partial is not None:
        chain.every("partial", config.partial)
    chain.cost("test", config.price)
    chain.start(0)
    for failed in chain.explore():
        chain.jump("test", failed, 0, events={"mended": failed})
        if failed < config.count:
            chain.gauge("availability", failed)
            chain.move(failed, failed + 1, (config.count - failed) * config.rate)
    return chain


def channels(count, backend="cpu", **keys):
    return jaxrel.load(
        {"model": "tested_channels", "count": count, "rate": 1e-3, "interval": 10, **keys}, backend=backend
    )


def exact_channels(count, rate, interval, time):
    def dead(age):
        return (-mpmath.expm1(-rate * age)) ** count

    periods, mean = mpmath.floor(time / interval), mpmath.quad(lambda u: dead(u * interval) / dead(interval), [0, 1])
    age, mean = time - periods * interval, mean * dead(interval)
    return [
        mean,
        1 - mean,
        interval * (1 - mean) / dead(interval),
        count * -mpmath.expm1(-rate * interval) / interval,
        -3 / interval,
        dead(age),
        1 - (1 - dead(interval)) ** periods * (1 - dead(age)),
        -3 * periods,
    ]


@pytest.fixture(params=["dense", "marched"])
def method(request, monkeypatch):
    monkeypatch.setattr("jaxrel.evaluate.measures.calendar.prefers_dense", lambda *_: request.param == "dense")
    return request.param


def test_values_and_gradients_of_tested_channels_down_to_rare_events(method):
    system, points, time = channels(4), np.array([[1e-3, 10.0], [1e-9, 8760.0], [0.05, 30.0]]), 45.0

    def measures(point):
        long_run = ["unavailability", "availability", "mean_time_to_failure", "mended_rate", "profit_rate"]
        values, timed = {"rate": point[0], "interval": point[1]}, ["unavailability", "unreliability", "profit"]
        found = system.evaluate(values, long_run, timed, [time])
        return (jax.numpy.hstack([*map(found.stationary.get, long_run), *map(found.transient.get, timed)]),) * 2

    slopes, values = jax.jit(jax.vmap(jax.jacrev(measures, has_aux=True)))(points)
    with mpmath.workdps(70):
        for point, value, slope in zip(points, values, slopes, strict=True):
            point, step = np.array(list(map(mpmath.mpf, point))), mpmath.mpf(10) ** -20
            here = np.array(exact_channels(4, *point, time))
            np.testing.assert_allclose(value, here.astype(float), rtol=1e-7)
            for axis, unit in enumerate(np.eye(2, dtype=object)):
                change = (exact_channels(4, *point * (1 + unit * step), time) - here) / step
                sizes = abs(here[[0, 0, *range(2, 8)]]).astype(float)
                assert (abs(slope[:, axis] * float(point[axis]) - change.astype(float)) <= 1e-6 * sizes).all()


def voted(units, needed):
    channels = {"units": units, "needed": needed, "mode": [{"rate": "rate", "test_every": "every"}]}
    channels["repair"] = {"family": "exponential", "mean": "fix"}
    variables = {"every": 8760, "rate": 1e-5, "fix": 8}
    return jaxrel.load({"model": "components", "variables": variables, "group": {"a": channels}})


def exact_voted(units, needed, every, rate, fix):
    """The channels are independent, so the vote follows from the periodic state of one."""

    def up(age, at_test):
        mended = (mpmath.exp(-rate * age) - mpmath.exp(-age / fix)) / (1 - rate * fix)
        return at_test * mpmath.exp(-rate * age) + (1 - at_test) * mended

    at_test = up(every, 0) / (1 - up(every, 1) + up(every, 0))

    def down(age):
        sound = up(age, at_test)
        return sum(mpmath.binomial(units, k) * sound**k * (1 - sound) ** (units - k) for k in range(needed))

    return mpmath.quad(down, [0, fix, 8 * fix, 64 * fix, every]) / every


def test_second_derivatives_of_the_long_run():
    system = voted(3, 2)
    hessian = jax.hessian(lambda x: system.stationary({"every": x[0], "rate": x[1]})["unavailability"])
    with mpmath.workdps(25):
        exact = [
            mpmath.diff(lambda t, r: exact_voted(3, 2, t, r, 8), (8760, 1e-5), n) for n in [(2, 0), (1, 1), (0, 2)]
        ]
    np.testing.assert_allclose(hessian(np.array([8760, 1e-5]))[[0, 0, 1], [0, 1, 1]], np.array(exact, float), rtol=1e-8)


def test_a_stiff_calendar_of_hundreds_of_states_is_solved():
    found = voted(26, 1).stationary({"rate": 1e-4, "fix": 1e-3}, ["unavailability"])["unavailability"]
    np.testing.assert_allclose(found, float(exact_voted(26, 1, 8760, 1e-4, 1e-3)), rtol=1e-9)


def test_a_march_settles_where_the_averaged_chain_is_far_off(monkeypatch):
    monkeypatch.setattr("jaxrel.evaluate.measures.calendar.prefers_dense", lambda *_: False)
    found = voted(26, 1).stationary({"rate": 1e-4}, ["unavailability"])["unavailability"]
    np.testing.assert_allclose(found, float(exact_voted(26, 1, 8760, 1e-4, 8)), rtol=1e-6)


def test_a_time_on_an_occasion_is_just_after_it_and_a_far_one_costs_nothing():
    found = channels(1, interval=0.1).transient(
        times=[0.3, 0.3 - 1e-9, 1e8 + 0.05], measures=["unavailability", "test_count"]
    )
    np.testing.assert_allclose(found["unavailability"], [0, -np.expm1(-1e-4), -np.expm1(-5e-5)], rtol=1e-6, atol=1e-18)
    np.testing.assert_allclose(found["test_count"], [3, 2, 1e9], rtol=1e-12)


class Jumping(ModelConfig):
    rates: Matrix
    first: Matrix
    second: Matrix
    up: Vector


@jaxrel.model("jumping_table", Jumping)
def describe_jumping(config):
    chain = jaxrel.Chain(lambda _: {"state": np.eye(len(config.up))[0]}, events=["jump"])
    chain.start("all")
    chain.move("all", "all", state=config.rates)
    for name, interval in (("first", 2.0), ("second", 3.0)):
        chain.every(name, interval)
        chain.jump(name, "all", "all", state=getattr(config, name), events=["jump"] * (name == "second"))
    chain.gauge("availability", "all", state=config.up)
    return chain


def dense_walk(rates, jumps, kept, time):
    """From each state, in steps of a half: the law, the time in each state and the count of the second jumps."""
    size = len(rates)
    both = scipy.linalg.expm(np.block([[generator(rates) * kept, np.eye(size)], [np.zeros((size, 2 * size))]]) / 2)
    law, spent, count = np.eye(size), np.zeros((size, size)), np.zeros(size)
    for now in np.arange(1, 2 * time + 1) / 2:
        law, spent = law @ both[:size, :size], spent + law @ both[:size, size:]
        for interval, jump in zip((2, 3), jumps, strict=True):
            if now % interval == 0:
                count, law = (
                    count + (interval == 3) * law @ jump.sum(axis=1),
                    law @ (np.eye(size) + generator(jump)) * kept,
                )
    return law, spent, count


@pytest.mark.parametrize(("seed", "backend"), [(0, "cpu"), (1, "cpu"), (1, "xla")])
def test_two_intervals_and_jumps_that_may_fail_the_system(seed, backend, method):
    random, up = np.random.default_rng(seed), np.arange(7) < 6
    rates, *jumps = random.random((3, 7, 7)) * (random.random((3, 7, 7)) < 0.5) / 7
    rates = (rates + 0.01 * np.roll(np.eye(7), 1, axis=1)) * (1 - np.eye(7)) * 10.0 ** (-3 * seed)
    keys = {"rates": rates, "first": jumps[0], "second": jumps[1], "up": 1.0 * up}
    system = jaxrel.load({"model": "jumping_table", **{key: x.tolist() for key, x in keys.items()}}, backend=backend)
    times = [0, 0.5, 2, 5.5, 6, 13, 13.5, 14, 20.5][: 9 - 4 * seed]
    found = system.evaluate(None, None, ["availability", "availability_total", "jump_count", "reliability"], times)

    step, spent, count = dense_walk(rates, jumps, np.ones(7), 6)
    law = scipy.linalg.null_space((step - np.eye(7)).T)[:, 0]
    step, lived, _ = dense_walk(rates, jumps, up, 6)
    expected = law @ spent @ up / law.sum() / 6, law @ count / law.sum() / 6
    expected += (np.linalg.solve(np.eye(6) - step[:6, :6], (lived @ up)[:6])[0],)
    names = "availability", "jump_rate", "mean_time_to_failure"
    np.testing.assert_allclose([found.stationary[name] for name in names], expected, rtol=1e-7)
    for index, time in enumerate(times):
        law, spent, count = dense_walk(rates, jumps, np.ones(7), time)
        expected = law[0] @ up, spent[0] @ up, count[0], dense_walk(rates, jumps, up, time)[0][0] @ up
        np.testing.assert_allclose([value[index] for value in found.transient.values()], expected, rtol=1e-7)


def test_a_gradient_by_sweeps_runs_on_a_gpu_with_no_callback_and_under_shard_map(method):
    system, rows = channels(2, "xla", solver="iterative"), jax.sharding.PartitionSpec("designs")
    slopes = jax.vmap(jax.jacrev(lambda rate: system.stationary({"rate": rate}, ["unavailability"])))
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("designs",))
    function = jax.jit(jax.shard_map(slopes, mesh=mesh, in_specs=rows, out_specs=rows))
    assert "callback" not in function.trace(np.ones(2)).lower(lowering_platforms=("cuda",)).as_text()


def test_a_rate_of_zero_and_a_bad_interval(method):
    values = {"rate": np.array([0.0, 1.0]), "interval": np.array([1.0, -1.0])}
    found = jax.vmap(lambda design: channels(2).evaluate(design, ["unavailability", "mean_time_to_failure"]))(values)
    assert found.status.tolist() == [Status.OK, Status.INVALID]
    assert [value[0] for value in found.stationary.values()] == [np.inf, 0]


def test_what_a_calendar_cannot_do_is_refused_by_name(tmp_path):
    with pytest.raises(ConfigError, match="no common period of at most 1,000"):
        channels(2, partial=np.pi).stationary()
    with pytest.raises(ConfigError, match="ratios of different intervals are structural"):
        channels(2, partial=5).stationary({"interval": 10.0})
    with pytest.raises(ConfigError, match="a model with a calendar does not have it"):
        channels(2).transient(times=[1], measures=["variance.mended"])
    with pytest.raises(ConfigError, match="cannot hold events at fixed times"):
        export(channels(2).config, tmp_path / "chain.drn")


class Staggered(ModelConfig):
    interval: Real
    first: Real


@jaxrel.model("staggered_pair", Staggered)
def describe_staggered(config):
    """Two channels, each mended by its own test. The state is the set of those that have failed."""
    chain = jaxrel.Chain(lambda _: {})
    chain.every("a", config.interval, config.interval / 10)
    chain.every("b", config.interval, config.first)
    chain.start(frozenset())
    for failed in chain.explore():
        chain.gauge("availability", failed, float(len(failed) < 2))
        for channel in "ab":
            chain.move(failed, failed | {channel}, 0.05)
            chain.jump(channel, failed, failed - {channel})
    return chain


def staggered(first):
    return jaxrel.load({"model": "staggered_pair", "variables": {"T": 10}, "interval": "T", "first": first})


@pytest.mark.parametrize("dense", [True, False])
def test_staggered_occasions(dense, monkeypatch):
    for module in ("calendar", "evaluator"):
        monkeypatch.setattr(f"jaxrel.evaluate.measures.{module}.prefers_dense", lambda *_: dense)

    def down(time):
        ages = [time if time < first else (time - first) % 10 for first in (1, 4.381)]
        return mpmath.expm1(-0.05 * ages[0]) * mpmath.expm1(-0.05 * ages[1])

    system, times = staggered("0.4381 * T"), [0.5, 3.0, 10.0, 27.0]
    mean = mpmath.quad(down, [11, 14.381, 21]) / 10
    assert system.stationary({}, ["unavailability"])["unavailability"] == pytest.approx(float(mean), rel=1e-7)
    found = system.transient({}, times, ["unavailability"])["unavailability"]
    np.testing.assert_allclose(found, [float(down(time)) for time in times], rtol=1e-7)


@pytest.mark.parametrize(("first", "cause"), [(0, "above 0"), (11, "at most its interval"), (5, "cannot vary alone")])
def test_a_first_time_is_a_fixed_share_of_its_interval(first, cause):
    with pytest.raises(ConfigError, match=cause):
        staggered(first).stationary({"T": 10.0})


@jaxrel.model("stiff_channel", Channels)
def describe_stiff_channel(config):
    """A quick constant repair beside a slow hidden failure, whose rate may vary."""
    chain = jaxrel.Chain(lambda _: {})
    chain.every("test", config.interval)
    chain.start("sound")
    chain.move("sound", "tripped", 500.0)
    chain.move("tripped", "sound", 2000.0)
    chain.move("sound", "hidden", config.rate)
    chain.jump("test", "hidden", "sound")
    chain.gauge("availability", "sound")
    return chain


def test_a_long_marched_span_scales_constant_rates_too(monkeypatch):
    monkeypatch.setattr("jaxrel.evaluate.measures.calendar.prefers_dense", lambda *_: False)
    system = jaxrel.load({"model": "stiff_channel", "count": 1, "rate": 1e-4, "interval": 8000})
    found = system.transient({"rate": 2e-4}, [5000.0], ["availability"])["availability"]
    rates = np.array([[0, 500, 2e-4], [2000, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(found, scipy.linalg.expm(5000 * generator(rates))[0, 0], rtol=1e-7)

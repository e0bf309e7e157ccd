"""Statistics against closed forms and quadrature."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats
from uncertain_tools import LIFE_AND_WORK, one_unit

import jaxrel
from jaxrel.cli import main
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError, FailedDrawsWarning, Status
from jaxrel.evaluate.uncertainty import solving

SIGMA = np.sqrt(np.log1p(0.3**2))
LIFE = stats.lognorm(SIGMA, scale=90 * np.exp(-(SIGMA**2) / 2))
SCORES, BY_LIFE = special.roots_hermitenorm(40)
NODES, BY_WORK = special.roots_legendre(40)
BY_LIFE, BY_WORK = BY_LIFE / BY_LIFE.sum(), BY_WORK / 2
LIVES, WORKS = LIFE.median() * np.exp(SIGMA * SCORES)[:, None], 12.5 + 7.5 * NODES


def exact(speed=1.0):
    """The statistics of the unavailability of `one_unit(LIFE_AND_WORK)`."""
    down = WORKS / speed / (LIVES + WORKS / speed)
    mean = BY_LIFE @ down @ BY_WORK
    variance = BY_LIFE @ (down - mean) ** 2 @ BY_WORK
    odds = optimize.brentq(lambda odds: LIFE.sf(WORKS / odds) @ BY_WORK - 0.95, 0.01, 10) / speed
    of_life = BY_LIFE @ (down @ BY_WORK - mean) ** 2 / variance
    return {
        "mean.unavailability": mean,
        "p95.unavailability": odds / (1 + odds),
        "sd.availability": np.sqrt(variance),
        "sobol.availability.life": of_life,
        "sobol_total.availability.work": 1 - of_life,
    }


def found(system, names, values=None):
    return {name: float(value) for name, value in system.stationary(values, names).items()}


@pytest.fixture(scope="module")
def unit():
    return jaxrel.load(one_unit(LIFE_AND_WORK, 4096))


@pytest.mark.parametrize("speed", [1.0, 1e12, 1e150])
def test_statistics_keep_their_digits_however_rare(unit, speed):
    expected = exact(speed)
    assert found(unit, expected, {"speed": speed}) == pytest.approx(expected, rel=0.02, abs=0)


def test_sampling_errors_cover_the_truth_without_being_idle():
    expected, ratios = exact(), []
    names = [*expected, *(f"sampling_error.{name}" for name in expected)]
    for seed in range(40):
        values = found(jaxrel.load(one_unit(LIFE_AND_WORK, 512), {"uncertain.seed": seed}), names)
        ratios.append([abs(values[name] - expected[name]) / values[f"sampling_error.{name}"] for name in expected])
    assert (np.mean(np.array(ratios) < 1, axis=0) >= 0.8).all()
    assert np.mean(np.array(ratios) < 1) >= 0.88
    assert (np.median(ratios, axis=0) > 0.1).all()


def test_percentiles_mirror_their_complements(unit):
    complement = unit.measures.complements["p2.5.availability"]
    assert complement == "p97.5.unavailability"
    assert sum(found(unit, ["p2.5.availability", complement]).values()) == pytest.approx(1, abs=1e-14)
    assert "sd.availability" not in unit.measures.complements


def test_a_statistic_does_not_depend_on_what_else_is_named(unit):
    alone = found(unit, ["mean.availability"])
    assert alone.items() <= found(unit, ["mean.availability", "sobol.availability.work"]).items()
    assert unit.draws({}, ["availability"]).stationary["availability"].mean() == pytest.approx(*alone.values(), 1e-13)
    names = ["availability"], ["sd.profit_rate"], ["sobol_total.profit_rate.life"], ["sobol.profit_rate.life"]
    assert [unit.solves_per_design(some) for some in names] == [1, 4096, 2 * 4096, 3 * 4096]


def test_an_index_spares_the_transient_measures_beside_it(unit):
    asked = ["sobol.availability.life"], ["p05.reliability"]
    assert unit.solves_per_design(*asked) == 4 * 4096
    both = unit.evaluate({}, *asked, [50])
    assert both.transient["p05.reliability"][0] == pytest.approx(np.exp(-50 / LIFE.ppf(0.05)), rel=2e-3)
    assert both.stationary[asked[0][0]] == pytest.approx(exact()[asked[0][0]], rel=0.02)


def test_no_variance_and_infinite_times():
    config = one_unit({"economics.downtime": {"from": 1000, "to": 3000}})
    names = ["sd.availability", "sobol.availability.economics.downtime", "sobol_total.profit_rate.economics.downtime"]
    assert list(found(jaxrel.load(config), names).values()) == pytest.approx([0, 0, 1], rel=0.02, abs=0)
    moves = [{"from": "a", "to": "b", "rate": "x"}, {"from": "b", "to": "a", "rate": 1}]
    moves.append({"from": "c", "to": "a", "rate": 1})
    table = {"model": "table", "start": "a", "down": ["c"], "transitions": moves, "variables": {"x": 1}}
    system = jaxrel.load(table | {"uncertain": {"samples": 16, "inputs": {"x": {"from": 1, "to": 2}}}})
    values = found(system, [*(f"{kind}.mean_time_to_failure" for kind in ("mean", "sd", "p50")), "mean.state.b"])
    assert list(values.values()) == pytest.approx([np.inf] * 3 + [1 - np.log(1.5)], rel=0.01)


def test_failed_draws_are_counted_and_too_many_void_the_statistics():
    config, names = one_unit({"life": {"from": -1, "to": 127}}), ["failed_draws", "mean.mean_time_to_failure"]
    with pytest.warns(FailedDrawsWarning, match="8 of 1,024 draws failed.*wear.mean: must be positive"):
        assert list(found(jaxrel.load(config), names).values()) == pytest.approx([8, 63.5], rel=1e-3)
    for overrides, more in (({"uncertain.max_failed_share": 0}, []), ({}, ["p01.availability"])):
        system = jaxrel.load(config, overrides)
        with pytest.warns(FailedDrawsWarning):
            void = system.evaluate({}, [*names, *more])
        assert void.status == Status.INVALID
        assert "max_failed_share" in system.reasons()[void.reason]
        np.testing.assert_array_equal([void.stationary[name] for name in names], [8, np.nan])


@pytest.mark.filterwarnings("ignore::jaxrel.core.errors.FailedDrawsWarning")
def test_gradients_pass_through_chunks_laws_and_failed_draws(monkeypatch):
    monkeypatch.setattr(solving, "_MOST_SOLVES", 100)
    system = jaxrel.load(one_unit({"life": {"from": -0.5, "to": "2 * life"}}, 500))
    names = ["mean.availability", "p10.availability"]

    def statistics(point):
        return jnp.stack(list(system.stationary({"life": point[0], "speed": point[1]}, names).values()))

    points, step = np.array([[60.0, 1.0], [50.0, 2.0]]), 1e-6
    assert found(system, ["failed_draws"], {"life": 60.0})["failed_draws"] > 0
    differences = [[statistics(at + step * way) - statistics(at - step * way) for way in np.eye(2)] for at in points]
    slopes = jax.jit(jax.vmap(jax.jacrev(statistics)))(points)
    np.testing.assert_allclose(slopes, np.swapaxes(differences, 1, 2) / (2 * step), rtol=1e-5)


def test_transient_statistics_of_a_function():
    def lamp(failure):
        return jnp.array([[-failure, failure], [1.0, -1.0]])

    uncertain = {"samples": 256, "inputs": {"failure": {"family": "gamma", "mean": 0.1, "cv": 0.5}}}
    model = jaxrel.from_generator(lamp, {"failure": 0.1}, up=[0])
    system, times = jaxrel.load({"model": model, "uncertain": uncertain}), np.array([1.0, 10.0])
    values = system.transient({}, times, ["mean.reliability", "p50.reliability"])
    np.testing.assert_allclose(values["mean.reliability"], (1 + 0.025 * times) ** -4, rtol=5e-3)
    np.testing.assert_allclose(values["p50.reliability"], np.exp(-0.025 * stats.gamma(4).median() * times), rtol=0.01)


def test_the_back_ends_agree():
    config, names = one_unit(LIFE_AND_WORK, 20), ["mean.availability", "p25.availability"]
    assert found(jaxrel.load(config, backend="xla"), names) == pytest.approx(found(jaxrel.load(config), names), 1e-12)


def test_an_uncertain_shape_has_an_error_estimate_though_its_own_value_is_exact():
    config = one_unit({"wear.shape": {"from": 1.3, "to": 1.5}}, 256)
    config["wear"] = {"family": "weibull", "shape": 1, "scale": 100, "repairable_share": 1}
    system, name = jaxrel.load(config), "mean.mean_time_to_failure"
    assert found(system, [name])[name] == pytest.approx(100 * special.gamma(1 + 1 / (1.4 + NODES / 10)) @ BY_WORK, 1e-4)
    assert system.error_estimate({}, [name]).relative[name] < 1e-3


@pytest.mark.parametrize("name", ["life", "wear.mean"])
def test_a_design_cannot_set_what_the_draws_do(unit, name):
    with pytest.raises(ConfigError, match=f"{name}: a design cannot set it for statistics"):
        unit.stationary({name: 50.0}, ["mean.availability"])


@pytest.mark.parametrize(
    ("name", "hint"),
    [
        ("mean.availabilty", "did you mean 'mean.availability'"),
        ("sobol.availability.speed", "the uncertain inputs are life, work"),
        ("p00.availability", "above 0"),
        ("mean.reliability", "it is a transient measure"),
    ],
)
def test_unknown_statistics(unit, name, hint):
    with pytest.raises(ConfigError, match=hint):
        unit.stationary({}, [name])


def test_memory_grows_only_by_what_the_draws_give():
    few, many = (
        jaxrel.load(one_unit(LIFE_AND_WORK, count)).bytes_per_design(["speed"], ["mean.availability"])
        for count in (2**14, 2**20)
    )
    assert few < 20 * 2**20
    assert many - few < 200 * 2**20


def test_eval_shows_errors_and_failures(tmp_path, capsys):
    path = tmp_path / "unit.toml"
    path.write_text(load_config(one_unit({"life": {"from": -1, "to": 127}})).text())
    command = ["eval", str(path), "--measure", "mean.mean_time_to_failure"]
    assert main([*command, "--set", "life=3"]) == 0
    out, err = capsys.readouterr()
    assert "+/- " in out
    assert "warning: 8 of 1,024 draws failed" in err
    assert "setting it changes no statistic" in err
    assert main([*command, "--json", "--set", "uncertain.samples=2048"]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["draws"]["samples"], document["draws"]["failed"]) == (2048, 16)
    assert 0 <= document["sampling_error"]["mean.mean_time_to_failure"] < 0.1
    assert main([*command, "--set", "uncertain.inputs.life.from=-50"]) == 3

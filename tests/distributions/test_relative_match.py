"""The match in relative terms, against quadrature of the exact distributions."""

import re

import numpy as np
import pytest
import standby_formulas as formulas
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxrel
from jaxrel.config import load_config
from jaxrel.distributions.phase_fit import cache, match
from jaxrel.distributions.phase_fit.criteria import LEVELS, STANDARD, Criteria, Octaves, series_generator, tails
from jaxrel.distributions.phase_fit.nonnegative import nonnegative_solution
from jaxrel.distributions.targets import scaled_family

EXPONENTIAL = {"family": "exponential", "mean": 1}
RATIOS = np.geomspace(1e-6, 1, 7)


def keys(family, shape, **more):
    return {"family": family, "cv" if family == "lognormal" else "shape": shape, "mean": 1, **more}


def standby(wear, repair, units=2):
    wear = {**wear, "repairable_share": 1}
    return load_config({"model": "vacation_standby", "policy": {"units": units}, "wear": wear, "repair": repair})


def measured(config, measure, repair_means):
    values = {"repair.mean": np.asarray(repair_means)}
    return jaxrel.load(config).on_host(values, [measure]).values[measure]


SHAPES = [
    ("weibull", 0.5, 0.01),
    ("weibull", 3.5, 0.01),
    ("weibull", 5, 0.03),
    ("gamma", 1.5, 0.01),
    ("lognormal", 4, 0.01),
]


@pytest.mark.parametrize(("family", "shape", "tolerance"), SHAPES)
def test_as_a_life_with_three_spares(family, shape, tolerance):
    found = measured(standby(keys(family, shape), EXPONENTIAL, 4), "mean_time_to_failure", RATIOS)
    wanted = [formulas.time_to_failure(formulas.exact(family, shape), ratio, 4) for ratio in RATIOS]
    assert found == pytest.approx(wanted, rel=tolerance)


@pytest.mark.parametrize(("family", "shape", "tolerance"), [*SHAPES, ("lognormal", 0.5, 0.01)])
def test_as_a_repair_with_three_spares(family, shape, tolerance):
    found = measured(standby(EXPONENTIAL, keys(family, shape), 4), "unavailability", RATIOS)
    wanted = [formulas.unavailability(1, formulas.exact(family, shape, ratio), 4) for ratio in RATIOS]
    assert found == pytest.approx(wanted, rel=tolerance, abs=0)


def test_as_both_at_once():
    found = measured(standby(keys("weibull", 3.5), keys("lognormal", 0.5)), "unavailability", RATIOS)
    life = formulas.exact("weibull", 3.5)
    wanted = [formulas.pair_unavailability(life, formulas.exact("lognormal", 0.5, ratio)) for ratio in RATIOS]
    assert found == pytest.approx(wanted, rel=0.01, abs=0)


def test_seeded_shapes_keep_the_mean_and_the_chance_to_end_first():
    random = np.random.default_rng(0)
    for family, low, high in [("weibull", 0.5, 3.5), ("gamma", 0.5, 3.5), ("lognormal", 0.5, 4)] * 2:
        shape = random.uniform(low, high)
        time = standby(EXPONENTIAL, keys(family, shape)).sections.repair
        assert min(time.exits.min(), time.moves.min()) >= 0
        stays = 1 / -np.diagonal(time.matrix)
        assert np.cumprod([1, *np.diagonal(time.moves, 1) * stays[:-1]]) @ stays == pytest.approx(1, rel=1e-13)
        for rate in 1 / RATIOS:
            stays = 1 / (rate - np.diagonal(time.matrix))
            first = np.cumprod([1, *np.diagonal(time.moves, 1) * stays[:-1]]) @ (time.exits * stays)
            wanted = formulas.arrivals(formulas.exact(family, shape), rate, 1)[0]
            assert wanted < 1e-21 or first == pytest.approx(wanted, rel=0.0025, abs=0)


@pytest.mark.parametrize("given", [keys("weibull", 2), keys("weibull", 2, phases=5), keys("gamma", 1.5)])
def test_the_note_is_true(given):
    config = standby(EXPONENTIAL, given)
    time, (note,) = config.sections.repair, config.notes()
    stated = re.search(r"by (\d+) phases.* within (\S+)% from the (\S+) to the (\S+) quantile", note)
    phases, error, first, last = map(float, stated.groups())
    target = formulas.exact(given["family"], given["shape"])
    times = np.geomspace(target.ppf(1.05 * first), target.ppf(last), 2000)
    generator = np.vstack([np.column_stack([time.matrix, time.exits]), np.zeros(time.order + 1)]).T
    start, tight = np.append(time.initial, 0), {"rtol": 1e-9, "atol": 1e-25, "jac": lambda *_: generator}
    chances = solve_ivp(lambda _, now: generator @ now, (0, times[-1]), start, "LSODA", times, **tight).y
    ratios = np.where(target.cdf(times) <= 0.5, chances[-1] / target.cdf(times), chances[:-1].sum(0) / target.sf(times))
    assert phases == time.order
    assert 0.8 * error / 100 < abs(ratios - 1).max() <= error / 100


@pytest.mark.parametrize("more", [{}, {"phases": 4}, {"phases": 9}, {"match": "moments"}])
def test_the_second_match_shows_the_error_of_the_first(more):
    config, ratios = standby(keys("weibull", 1.5, **more), EXPONENTIAL), np.geomspace(1e-7, 1, 8)
    first, second = (measured(one, "mean_time_to_failure", ratios) for one in (config, config.rematched()))
    wanted = np.array([formulas.time_to_failure(formulas.exact("weibull", 1.5), ratio, 2) for ratio in ratios])
    assert np.all(abs(second / wanted - 1) <= np.maximum(0.2 * abs(first / wanted - 1), 5e-4))


def test_more_phases_match_more_closely():
    fits = [match.fit(scaled_family("weibull", 2), phases=phases) for phases in (1, 3, 6, 11, 20)]
    assert [len(fit.rates) for fit in fits] == [1, 3, 6, 11, 20]
    assert np.all(np.diff([fit.error for fit in fits]) < 0)


@pytest.mark.parametrize(("family", "shape", "most"), [("weibull", 0.5, 13), ("weibull", 2, 12), ("weibull", 3.5, 43)])
def test_few_phases_will_do(family, shape, most):
    assert len(match.fit(scaled_family(family, shape)).rates) <= most


@pytest.mark.parametrize(("given", "order"), [(keys("weibull", 1), 1), (keys("gamma", 3, phases=8), 3)])
def test_exact_cases_stay_exact(given, order):
    config = standby(EXPONENTIAL, given)
    assert np.diagonal(config.sections.repair.matrix).tolist() == [-order] * order
    assert (config.approximations(), config.rematched()) == ((), None)


def test_tails_keep_their_digits():
    grid, phases = Octaves(1e-4, 18, 8), np.arange(1, 21)
    ended, lasting = tails(series_generator(np.full(20, 3.0)), grid)
    erlang = stats.gamma(phases, scale=1 / 3)
    assert ended == pytest.approx(erlang.cdf(grid.times[:, None]), rel=1e-6, abs=0)
    assert lasting == pytest.approx(erlang.sf(grid.times[:, None]), rel=1e-10, abs=0)


def test_slopes_agree_with_differences():
    criteria = Criteria(scaled_family("weibull", 0.8), LEVELS[STANDARD])
    rates, weights = np.geomspace(1e6, 0.5, 6), np.geomspace(1e-5, 1, 6)
    moved = [[criteria.of_paths(rates * np.exp(side * step)) @ weights for step in np.eye(6)] for side in (1e-5, -1e-5)]
    assert criteria.slopes(rates, weights) == pytest.approx(np.subtract(*moved).T / 2e-5, rel=1e-5, abs=1e-4)


def test_nonnegative_least_squares_agrees_with_scipy():
    random = np.random.default_rng(1)
    for _ in range(20):
        matrix, wanted = random.normal(size=(30, 12)), random.normal(size=30)
        found = nonnegative_solution(matrix, wanted, random.random(12) < 0.5)
        assert found == pytest.approx(optimize.nnls(matrix, wanted)[0], abs=1e-9)


def test_a_search_repeats_exactly():
    assert match._search(scaled_family("weibull", 2), STANDARD, 8) == match._search(
        scaled_family("weibull", 2), STANDARD, 8
    )


def test_the_cache_serves_only_what_it_wrote(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXREL_CACHE_DIR", str(tmp_path))
    assert [cache.cached("key", lambda value=value: [value]) for value in (0.1, 0.2)] == [[0.1], [0.1]]
    (entry,) = (tmp_path / "matches").iterdir()
    entry.write_text(entry.read_text().replace("0.1", "0.7"))
    assert cache.cached("key", lambda: [0.3]) == [0.3]
    monkeypatch.setenv("JAXREL_CACHE_DIR", str(entry))  # no folder can be made there
    assert [cache.cached("key", lambda value=value: [value]) for value in (0.4, 0.5)] == [[0.4], [0.5]]

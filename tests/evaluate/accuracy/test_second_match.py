"""The error estimate covers the true error, and a second match that fails costs only the estimate."""

import math

import numpy as np
import pytest
from closed_forms import distribution, exact_standby, exponential, standby

import jaxrel
from jaxrel.core import limits
from jaxrel.core.expressions.measure import Measure
from jaxrel.evaluate.accuracy.estimate import ErrorEstimate, percent
from jaxrel.evaluate.accuracy.second_match import estimate_errors
from jaxrel.evaluate.system import System

MATCHES = {"default": {}, "coarse": {"phases": 4}, "moments": {"match": "moments"}}
WEIBULL = {"family": "weibull", "shape": 2, "mean": 1000}


@pytest.mark.parametrize("match", MATCHES)
@pytest.mark.parametrize(
    ("section", "time", "means"),
    [
        ("wear", {"family": "weibull", "shape": 0.7, "mean": 1000}, (3, 12, 100)),
        ("wear", WEIBULL, (3, 12, 100)),
        ("wear", {"family": "gamma", "shape": 2.5, "mean": 1000}, (3, 12, 100)),
        ("repair", {"family": "lognormal", "cv": 2, "mean": 50}, (200, 1000, 20000)),
    ],
)
def test_the_estimate_covers_the_true_error_of_cold_standby(section, time, means, match):
    def times(mean):
        pair = [time | MATCHES[match], exponential(mean)]
        return pair if section == "wear" else pair[::-1]

    system, other = jaxrel.load(standby(*times(means[0]))), "repair.mean" if section == "wear" else "wear.mean"
    for mean in means:
        exact = exact_standby(*times(mean))
        found, estimate = system.stationary({other: mean}, exact), system.error_estimate({other: mean}, exact)
        errors = {name: abs(float(found[name]) - value) for name, value in exact.items()}
        for name, value in exact.items():
            assert errors[name] <= estimate.absolute[name], (name, mean)
            assert errors[name] / (1 - value if name == "availability" else value) <= estimate.relative[name]
        if match == "default" and mean == means[1]:
            assert not estimate.warnings


@pytest.mark.parametrize("match", MATCHES)
def test_the_estimate_covers_the_true_error_of_one_units_reliability(match):
    system, times = jaxrel.load(standby(WEIBULL | MATCHES[match], exponential(12), units=1)), [0, 10, 300, 2000]
    found = system.transient(times=times, measures=["reliability"])["reliability"]
    estimate = system.error_estimate(stationary=(), transient=["reliability"], times=times)
    assert list(estimate.absolute) == [f"reliability@{time}" for time in times]
    assert np.all(abs(found - distribution(WEIBULL).sf(times)) <= np.array(list(estimate.absolute.values())))
    assert estimate.of_complement == ("reliability@0", "reliability@10", "reliability@300")
    assert estimate.relative["reliability@0"] == 0


@pytest.mark.parametrize(
    ("match", "advice"), [("coarse", "raise wear.phases above 4"), ("moments", 'drop wear.match = "moments"')]
)
def test_a_poor_match_is_told_what_to_change(match, advice):
    system = jaxrel.load(standby(WEIBULL | {"shape": 3} | MATCHES[match], exponential(12)))
    (warning,) = system.error_estimate(stationary=["mean_time_to_failure"]).warnings
    assert "mean_time_to_failure" in warning and warning.endswith(advice)


def test_an_availability_that_rounds_to_1_is_judged_by_its_complement():
    system = jaxrel.load(standby(WEIBULL | MATCHES["moments"], exponential(1e-3)))
    assert system.stationary(measures=["availability"])["availability"] == pytest.approx(1, abs=1e-15)
    estimate = system.error_estimate(stationary=["availability"])
    assert list(estimate.relative) == ["availability"]
    assert "1 - availability" in estimate.warnings[0]


def test_zeros_and_infinities_that_both_matches_have_are_exact():
    estimate = jaxrel.load(standby(WEIBULL, exponential(12))).error_estimate()
    assert estimate.relative["renewal_rate"] == estimate.relative["mean_time_to_renewal"] == 0
    assert not estimate.warnings


@pytest.mark.parametrize("first", [0.0, math.inf])
def test_a_zero_or_an_infinity_that_only_one_match_has_gets_a_warning(first):
    system = jaxrel.load(standby(WEIBULL, exponential(12)))
    estimate = estimate_errors(system, {"repair.mean": 12}, {Measure("crew_busy"): first, Measure("crew_idle"): np.nan})
    assert estimate.relative == {"crew_busy": math.inf}
    assert "crew_busy" in estimate.warnings[0]
    assert ErrorEstimate.from_json(estimate.to_json()) == estimate


def test_nothing_is_solved_where_nothing_is_approximated(monkeypatch):
    monkeypatch.setattr(System, "evaluate", pytest.fail)
    assert jaxrel.load(standby(exponential(1000), exponential(12))).error_estimate() is None


def test_a_second_match_over_a_limit_says_so(monkeypatch):
    system = jaxrel.load(standby(WEIBULL | MATCHES["coarse"], exponential(12)))
    system.stationary()
    monkeypatch.setattr(limits, "MAX_STATES", 1)
    estimate = system.error_estimate()
    assert not estimate.relative
    assert estimate.warnings == [
        "there is no error estimate: a second match of wear would take the chain past the limits"
    ]


def test_a_time_whose_phases_are_addressed_has_no_estimate_and_says_so():
    system = jaxrel.load(standby(WEIBULL, exponential(12), economics={"wear": [1, 2, 3, 4]}))
    (warning,) = system.error_estimate(stationary=["profit_rate"]).warnings
    assert warning.startswith("there is no error estimate: ") and "economics.wear" in warning


def test_a_second_match_that_does_not_converge_keeps_the_measures_that_it_has(monkeypatch):
    system = jaxrel.load(standby(WEIBULL, exponential(12)))
    second, names = system.rematched(), ["crew_busy", "mean_time_to_failure"]
    solved = second.evaluate({}, names)
    solved.stationary["mean_time_to_failure"] = np.nan
    monkeypatch.setattr(second, "evaluate", lambda *_: solved._replace(reason=len(second.reasons()) - 1))
    estimate = system.error_estimate(stationary=names)
    assert list(estimate.relative) == ["crew_busy"]
    assert "no value of mean_time_to_failure: the solver could not reach its accuracy" in estimate.warnings[0]


@pytest.mark.parametrize(
    ("share", "text"), [(0, "0"), (1e-9, "<0.0001%"), (0.00126, "0.13%"), (12.3, "1200%"), (math.inf, ">10000%")]
)
def test_percentages_have_two_digits(share, text):
    assert percent(share) == text

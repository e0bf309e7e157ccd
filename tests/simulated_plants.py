"""Small plants with closed forms, and the checks that the tests of simulation share."""

import numpy as np
from scipy import stats

import jaxrel


def exponential(mean):
    return {"family": "exponential", "mean": mean}


def fixed(mean):
    return {"family": "deterministic", "mean": mean}


def weibull(shape, mean):
    return {"family": "weibull", "shape": shape, "mean": mean}


def lognormal(cv, mean):
    return {"family": "lognormal", "cv": cv, "mean": mean}


def plant(groups, precision=0.05, **keys):
    settings = {"precision": precision, **keys.pop("simulation", {})}
    return jaxrel.load({"model": "components", "solver": "simulation", "simulation": settings, "group": groups, **keys})


def unit(life, repair, **keys):
    return plant({"a": {"life": life, "repair": repair}}, **keys)


def assert_agrees(found, expected):
    """Within 2.2 half-intervals, which chance exceeds once in 20,000 times."""
    wrong = {
        name: (found.values[name], found.errors[name], exact)
        for name, exact in expected.items()
        if found.values[name] != exact
        and not abs(found.values[name] - exact) <= 2.2 * found.errors[name] + 1e-9 * max(abs(exact), 1e-3)
    }
    assert not wrong, f"value, half-interval and exact value: {wrong}"


def assert_covers(pairs, exact):
    """Values with their half-intervals: about 95% hold the exact value, and they are not needlessly wide."""
    values, errors = np.transpose(pairs)
    assert np.sum(abs(values - exact) <= errors) >= stats.binom.ppf(0.002, len(values), 0.95)
    assert np.median(errors) < 5 * np.sqrt(np.mean((values - exact) ** 2))

"""One set of rates for a range of shapes, against quadrature of the exact distributions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import standby_formulas as formulas
from scipy import special

import jaxrel
from jaxrel.distributions.phase_fit.range_match import fit_range, standard_span
from jaxrel.distributions.targets import log_gamma

EXPONENTIAL = {"family": "exponential", "mean": 1}
WEIBULL = ("weibull", "shape", (0.8, 1.5))
RANGES = [WEIBULL, ("gamma", "shape", (0.5, 3.5)), ("lognormal", "cv", (1.25, 1.5))]
LIFE = "mean_time_to_failure"


def ranged(family, key, span):
    return {"family": family, key: 1.3, "mean": 1, f"{key}_range": list(span)}


def standby(wear, repair=EXPONENTIAL, units=3, backend="auto"):
    keys = {"model": "vacation_standby", "policy": {"units": units}, "repair": repair}
    return jaxrel.load({**keys, "wear": {**wear, "repairable_share": 1}}, backend=backend)


@pytest.mark.parametrize(("family", "key", "span"), RANGES)
@pytest.mark.parametrize("section", ["wear", "repair"])
def test_measures_and_their_derivatives_across_the_range(family, key, span, section):
    def exact(shape, repair):
        if section == "wear":
            return formulas.time_to_failure(formulas.exact(family, shape), repair, 3)
        return formulas.unavailability(1, formulas.exact(family, shape, repair), 3)

    time, name = ranged(family, key, span), f"{section}.{key}"
    system, measure = (standby(time), LIFE) if section == "wear" else (standby(EXPONENTIAL, time), "unavailability")
    shapes, repairs = np.geomspace(*span, 7), np.resize([1e-4, 1e-2, 0.3], 7)
    found = system.on_host({name: shapes, "repair.mean": repairs}, [measure], [name])
    wanted, nearby = (np.array(list(map(exact, shapes * factor, repairs))) for factor in (1, 1 + 1e-6))
    assert found.values[measure] == pytest.approx(wanted, rel=0.005, abs=0)
    elasticity = found.jacobian[measure][name] * shapes / found.values[measure]
    assert elasticity == pytest.approx(np.log(nearby / wanted) / 1e-6, rel=0.01, abs=0.01)


@pytest.mark.parametrize(("family", "key", "span"), RANGES)
def test_no_rate_is_negative_and_the_mean_is_exact(family, key, span):
    fit = fit_range(family, span)
    order, shapes = len(fit.rates), np.random.default_rng(0).uniform(*span, 500)
    ending, onward = np.split(fit.phases_at(shapes)[: 2 * order - 1], [order])
    assert ending.min() >= 0
    assert onward.min() > 0
    left = 1 / ending[-1]
    for ends, goes_on in zip(ending[-2::-1], onward[::-1], strict=True):
        left = (1 + goes_on * left) / (ends + goes_on)
    assert left == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize("backend", ["cpu", "xla"])
def test_the_scale_is_exact_under_transformations_and_a_shape_outside_is_invalid(backend):
    system = standby({"family": "weibull", "shape": 1, "scale": 9, "shape_range": [0.8, 1.5]}, units=1, backend=backend)

    def life(shape):
        found = system.evaluate({"wear.shape": shape}, [LIFE])
        return found.stationary[LIFE], found

    shapes = np.array([0.8, 1.0, 1.5, 1.6, -1.0, np.nan])
    (lives, found), slopes = jax.jit(jax.vmap(jax.value_and_grad(life, has_aux=True)))(jnp.array(shapes))
    wanted = 9 * special.gamma(1 + 1 / shapes[:3])
    assert np.array(lives[:3]) == pytest.approx(wanted, rel=1e-11)
    assert np.array(slopes[:3]) == pytest.approx(
        -wanted * special.digamma(1 + 1 / shapes[:3]) / shapes[:3] ** 2, rel=1e-8
    )
    assert np.isnan(lives[3:]).all()
    assert found.status.tolist() == [jaxrel.Status.OK] * 3 + [jaxrel.Status.INVALID] * 3
    assert "widen wear.shape_range" in system.reasons(["wear.shape"])[int(found.reason[3])]


def test_components_that_share_a_variable_shape():
    life = {**ranged(*WEIBULL), "shape": "k"}
    groups = {name: {"life": life, "repair": {"family": "exponential", "mean": 0.1}} for name in "ab"}
    system = jaxrel.load({"model": "components", "up": "a and b", "variables": {"k": 1.2}, "group": groups})
    scale = 1 / math.gamma(1 + 1 / 1.4)
    found = system.transient({"k": 1.4}, [1e-4, 0.3], ["reliability"])["reliability"]
    assert -np.log(found) == pytest.approx(2 * (np.array([1e-4, 0.3]) / scale) ** 1.4, rel=0.01)


def test_the_error_estimate_covers_the_error():
    system, values = standby(ranged(*WEIBULL)), {"wear.shape": 0.9, "repair.mean": 0.01}
    error = float(system.stationary(values, [LIFE])[LIFE]) / formulas.time_to_failure(
        formulas.exact("weibull", 0.9), 0.01, 3
    )
    assert abs(error - 1) < system.error_estimate(values, [LIFE]).relative[LIFE] < 0.01


def test_ranges_are_rounded_outward_within_the_limits():
    assert standard_span("weibull", (0.83, 1.62)) == (0.8, 1.75)
    assert standard_span("weibull", (2.5, 2.5)) == (2.25, 2.5)
    assert standard_span("lognormal", (0.0501, 950)) == (0.05, 950)


def test_log_gamma():
    x = np.geomspace(1, 30, 50)
    assert log_gamma(x, np) == pytest.approx(special.gammaln(x), abs=1e-13)

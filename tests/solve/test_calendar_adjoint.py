"""Reverse mode for a chain with a calendar, against differences in exact arithmetic."""

from functools import cache

import jax
import mpmath
import numpy as np
import pytest

import jaxrel
from jaxrel.config import ModelConfig, Real, Vector

MOVES = [(0, 1), (1, 0), (1, 2), (2, 3), (3, 2), (3, 0), (3, 4), (2, 5), (4, 0), (5, 0)]
JUMPS = [(1, 2, 0), (2, 3, 1)]  # every so many intervals, from a state, to a state
DOWN = 4
MEASURES = ["unavailability", "mean_time_to_failure", "unavailability_at", "unreliability_at", "profit_at"]


class Paired(ModelConfig):
    rates: Vector
    chances: Vector
    interval: Real


@jaxrel.model("paired_states", Paired)
def describe_paired(config):
    """Two pairs of states, within which it may move fast. With no repair, states 4 and 5 are closed classes."""
    chain = jaxrel.Chain(lambda _: {}, events=["found"])
    chain.start(0)
    chain.cost("found", 1.0)
    for place, (source, target) in enumerate(MOVES):
        chain.move(source, target, config.rates[place])
    for place, (every, source, target) in enumerate(JUMPS):
        chain.every(f"test{place}", every * config.interval)
        chain.jump(f"test{place}", source, target, config.chances[place], events=["found"])
    for state in chain.explore():
        if state != DOWN:
            chain.gauge("availability", state)
    return chain


def exact(point, measure):
    """Each step is an interval. States 6 and 7 of the augmented chain gather time and jumps."""
    *rates, first, second, interval, time = point
    until_failure, generator = measure in ("mean_time_to_failure", "unreliability_at"), mpmath.zeros(8)
    for (source, target), rate in zip(MOVES, rates, strict=True):
        if not (until_failure and source == DOWN):
            generator[source, target] += rate
            generator[source, source] -= rate
    for state in range(6):
        generator[state, 6] = int((state == DOWN) != until_failure)
    jumps = [mpmath.eye(8), mpmath.eye(8)]
    for jump, (_, source, target), chance in zip(jumps, JUMPS, (first, second), strict=True):
        jump[source, source], jump[source, target], jump[source, 7] = 1 - chance, chance, chance
    step = mpmath.expm(generator * interval) * jumps[0]
    period = step * step * jumps[1]
    if not measure.endswith("_at"):
        far = period ** (2**200)
        return far[0, 6] / (1 if until_failure else 2**201 * interval)
    steps = int(time / interval)
    later = period ** (steps // 2) * step ** (steps % 2) * mpmath.expm(generator * (time - steps * interval))
    return -later[0, 7] if measure == "profit_at" else later[0, DOWN]


def exact_elasticities(point, measure):
    """By a fast rate, a rare one, a chance and the interval; and along a mixture of all the inputs."""
    directions = np.vstack([np.eye(14)[[0, 6, 10, 12]], np.append(np.random.default_rng(0).random(13), 0.0)])
    with mpmath.workdps(120):
        point, step = np.array(list(map(mpmath.mpf, point))), mpmath.mpf(10) ** -20
        here = exact(point, measure)
        return directions, [float((exact(point * (1 + step * row), measure) / here - 1) / step) for row in directions]


def design(fast, rare, time, repair=0.3):
    return np.array([fast, 2 * fast, rare, fast, 3 * fast, 0.1, rare, 2 * rare, repair, repair, 0.6, 0.9, 7.0, time])


@cache
def logarithm(measure, backend="cpu"):
    keys = {"rates": [1.0] * len(MOVES), "chances": [0.5, 0.5], "interval": 7.0}
    system = jaxrel.load({"model": "paired_states", **keys}, backend=backend)

    def function(point):
        values = {"rates": point[:10], "chances": point[10:12], "interval": point[12]}
        if measure.endswith("_at"):
            found = system.transient(values, jax.lax.stop_gradient(point[13:]), [measure[:-3]])[measure[:-3]][0]
        else:
            found = system.stationary(values, [measure])[measure]
        return jax.numpy.log(abs(found))

    return function


@pytest.mark.parametrize("measure", MEASURES)
def test_elasticities_of_rare_stiff_and_far_designs(measure):
    gradient = jax.jit(jax.grad(logarithm(measure)))
    # The last takes more squarings than are recorded.
    points = [design(1, 0.1, 24.5), design(1e9, 1e-12, 1000.0), design(1e16, 1e-4, 10.0)]
    points.append(design(1, 1e-6, 1000.0, repair=1e9))
    if measure != "mean_time_to_failure":
        points.append(design(1e6, 1e-3, 5000.0, repair=0.0))
    for point in points:
        directions, expected = exact_elasticities(point, measure)
        np.testing.assert_allclose(directions @ (gradient(point) * point), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(("backend", "measure"), [("cpu", "unavailability"), ("xla", "unreliability_at")])
def test_a_batch_needs_no_callback_and_gives_each_design_its_own_gradient(backend, measure):
    points = np.array([design(10.0**power, 10.0**-power, 3.0**power) for power in range(0, 18, 2)])
    points[1, 0] = -1.0
    lowered = jax.jit(jax.vmap(jax.grad(logarithm(measure, backend)))).lower(points)
    assert "callback" not in lowered.as_text()
    alone = jax.jit(jax.grad(logarithm(measure)))
    found = lowered.compile({"xla_backend_optimization_level": 0})(points)
    np.testing.assert_allclose(found * points, np.array(list(map(alone, points))) * points, atol=1e-10)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="a device compiles the adjoint")
def test_the_default_back_end_leaves_the_adjoint_of_one_design_to_the_host():
    gradient = jax.jit(jax.grad(logarithm("unavailability", "auto")))
    assert "callback" in gradient.lower(design(1, 0.1, 0.0)).as_text()

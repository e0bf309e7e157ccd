"""A small config for each kind of solve, with its measures in many-digit arithmetic."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import mpmath
import numpy as np

TIME = 50.0


class Case(NamedTuple):
    """`decades` has the range of each variable's logarithm. `exact` takes the variables and gives the `measures`."""

    config: dict
    decades: dict[str, tuple[float, float]]
    measures: tuple[str, ...]
    exact: Callable[..., list]
    tolerance: float  # of an elasticity

    @property
    def document(self):
        return self.config | {"variables": {name: 10 ** (sum(ends) / 2) for name, ends in self.decades.items()}}

    def scan(self, count, seed=0):
        """For each variable, a point in each of `count` equal parts of its decades. The others are anywhere."""
        random, size, (low, high) = np.random.default_rng(seed), len(self.decades), np.array([*self.decades.values()]).T
        shares = random.random((size, count, size))
        for axis in range(size):
            shares[axis, :, axis] = (np.arange(count) + shares[axis, :, axis]) / count
        return 10 ** (low + shares.reshape(-1, size) * (high - low))

    def expected(self, point):
        """The measures, and their derivatives by measure and variable."""
        with mpmath.workdps(120):
            point, step = np.array([*map(mpmath.mpf, point)]), mpmath.mpf(10) ** -25
            here = np.array(self.exact(*point))
            moved = np.array([self.exact(*point * (1 + unit * step)) for unit in np.eye(len(point), dtype=object)])
            return here.astype(float), ((moved - here).T / (step * point)).astype(float)


def table(rows, down, **keys):
    transitions = [{"from": source, "to": target, "rate": rate} for source, target, rate in map(str.split, rows)]
    return {"model": "table", "transitions": transitions, "down": [down], **keys}


def exponential(rate):
    return {"family": "exponential", "rate": rate}


def dense_long_run(rates):
    """The share of the last state, and the mean time from the first until then."""
    moves = mpmath.matrix(rates)
    size = moves.rows
    generator = moves - mpmath.diag(moves * mpmath.ones(size, 1))
    law = mpmath.lu_solve(generator.T + mpmath.ones(size), mpmath.ones(size, 1))
    return [law[size - 1], mpmath.lu_solve(-generator[: size - 1, : size - 1], mpmath.ones(size - 1, 1))[0]]


LONG_RUN = ("unavailability", "mean_time_to_failure")
CYCLE = ["3 2 3*a", "2 1 2*a", "1 0 a", "2 3 b", "1 2 b", "0 3 b/4"]
RATES = {"a": (-9, 0), "b": (-3, 2)}


def cycle(a, b):
    return dense_long_run([[0, 3 * a, 0, 0], [b, 0, 2 * a, 0], [0, b, 0, a], [b / 4, 0, 0, 0]])


# No state may stay put, and its chances add up to 1 only by rounding. The first is never returned to.
STEPS = ["new 2 1-a", "new 1 a", "2 1 a", "2 2 1-a", "1 0 a*(1-b)", "1 2 b", "1 1 (1-a)*(1-b)", "0 2 0.7", "0 1 0.3"]


def steps(a, b):
    mended = mpmath.mpf(7) / 10
    return dense_long_run([[0, 1 - a, a, 0], [0, 0, a, 0], [0, b, 0, a * (1 - b)], [0, mended, 1 - mended, 0]])


def unit_down(a, b, time):
    return a / (a + b) * -mpmath.expm1(-(a + b) * time)


def pair_in_time(a, b):
    """Two units, each with a repairperson of its own. The time to failure has two exponential terms."""
    half = (3 * a + b) / 2
    slow, fast = (half + sign * mpmath.sqrt(half**2 - 2 * a**2) for sign in (-1, 1))
    survival = (fast * mpmath.exp(-slow * TIME) - slow * mpmath.exp(-fast * TIME)) / (fast - slow)
    return [unit_down(a, b, TIME) ** 2, 1 - survival]


# A failure stays hidden until the next test, which puts the unit in repair.
TESTED = {"mode": [{"rate": "a", "test_every": "t"}], "repair": exponential("b")}
TESTED_RANGES = {"a": (-9, -3), "b": (-2, 0), "t": (1, 4.5)}


def tested_unit(a, b, t):
    """The chance to be up, at a time s after a test, is `by_a * exp(-a s) + by_b * exp(-b s)`."""
    lasts, back = mpmath.exp(-a * t), b / (b - a) * (mpmath.exp(-a * t) - mpmath.exp(-b * t))
    up = back / (1 - lasts + back)
    by_b = -(1 - up) * b / (b - a)
    return [(up - by_b, a), (by_b, b)]


def mean_all_down(units, t):
    """Over a period, of independent units whose chances to be up are sums of exponentials."""
    terms = [(1, 0)]
    for unit in units:
        terms += [(-factor * other, rate + more) for factor, rate in terms for other, more in unit]
    return sum(factor * (-mpmath.expm1(-rate * t) / (rate * t) if rate else 1) for factor, rate in terms)


def redundant_channels(units, decades):
    def exact(a, b, t):
        return [mean_all_down([tested_unit(a, b, t)] * units, t)]

    config = {"model": "components", "group": {"channels": {"units": units, **TESTED}}}
    return Case(config, decades, LONG_RUN[:1], exact, 1e-6)


PLANT = {
    "model": "components",
    "up": "mains or (diesel and pump)",
    "group": {
        name: {"life": exponential(rate), "repair": exponential("b")}
        for name, rate in (("mains", "a"), ("diesel", "2 * a"), ("pump", "a / 3"))
    },
}


def plant(a, b):
    def down(time):
        return unit_down(a, b, time) * (1 - (1 - unit_down(2 * a, b, time)) * (1 - unit_down(a / 3, b, time)))

    return [down(mpmath.inf), down(TIME)]


TESTED_PLANT = {
    "model": "components",
    "up": "first or second",
    "group": {"first": TESTED, "second": TESTED | {"mode": [{"rate": "3 * a", "test_every": "t"}]}},
}


def tested_plant(a, b, t):
    return [mean_all_down([tested_unit(a, b, t), tested_unit(3 * a, b, t)], t)]


FIXED_REPAIR = {
    "model": "vacation_standby",
    "policy": {"units": 2},
    "wear": exponential("a") | {"repairable_share": 1},
    "repair": {"family": "deterministic", "mean": "t", "phases": 32},
}


def fixed_repair(a, t):
    """Two units in cold standby (Barlow and Proschan, 1965)."""
    early = -mpmath.expm1(-a * t)
    down = t - early / a
    return [down / (1 / a + down), (1 + 1 / early) / a]


CASES = {
    "direct": Case(table(CYCLE, "0", solver="direct"), RATES, LONG_RUN, cycle, 1e-8),
    "iterative": Case(table(CYCLE, "0", solver="iterative"), RATES, LONG_RUN, cycle, 1e-6),
    "discrete": Case(table(STEPS, "0", discrete=True), {"a": (-9, -0.1), "b": (-4, -0.1)}, LONG_RUN, steps, 1e-8),
    "transient": Case(
        table(["2 1 2*a", "1 0 a", "1 2 b", "0 1 2*b"], "0"),
        RATES,
        (f"unavailability@{TIME}", f"unreliability@{TIME}"),
        pair_in_time,
        1e-6,
    ),
    "dense calendar": redundant_channels(3, TESTED_RANGES),
    # A march takes longer with each repair time that fits in a period.
    "marched calendar": redundant_channels(2, {"a": (-9, -3), "b": (-3, -1), "t": (0.5, 2.5)}),
    "composed": Case(PLANT, RATES, ("unavailability", f"unavailability@{TIME}"), plant, 1e-6),
    "composed calendar": Case(TESTED_PLANT, TESTED_RANGES, LONG_RUN[:1], tested_plant, 1e-6),
    # The tolerance is that of the extrapolation, not of rounding.
    "extrapolated": Case(FIXED_REPAIR, {"a": (-8, -1), "t": (-2, 1)}, LONG_RUN, fixed_repair, 1e-4),
}


def measures_of(system, case):
    """The case's measures as a JAX function of a vector of its variables."""
    long_run = [name for name in case.measures if "@" not in name]
    timed = [name.partition("@")[0] for name in case.measures if "@" in name]

    def measures(point):
        found = system.evaluate(dict(zip(case.decades, point, strict=True)), long_run, timed, [TIME] * bool(timed))
        return jnp.hstack([*map(found.stationary.get, long_run), *map(found.transient.get, timed)])

    return measures


def assert_exact(case, points, values, *modes):
    """Each of `modes` has slopes by point, measure and variable. They are judged as elasticities."""
    levels, expected = map(np.array, zip(*map(case.expected, points), strict=True))
    np.testing.assert_allclose(values, levels, rtol=case.tolerance)
    scales = np.asarray(points)[:, None] / levels[..., None]
    for slopes in modes:
        np.testing.assert_allclose(slopes * scales, expected * scales, rtol=0, atol=case.tolerance)

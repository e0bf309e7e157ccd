"""Maximum likelihood, against closed forms, SciPy and exact arithmetic."""

import mpmath
import numpy as np
import pytest
from scipy import optimize, stats

from jaxrel.core.errors import ConfigError
from jaxrel.distributions.lives import FAMILIES, fit_family
from jaxrel.formats.lives import lives_from_columns

TWO_PARAMETERS = ("weibull", "gamma", "lognormal")
SCIPY = {"weibull": stats.weibull_min, "gamma": stats.gamma, "lognormal": stats.lognorm}


def fitted(family, **columns):
    return fit_family(lives_from_columns({name.rstrip("_"): values for name, values in columns.items()}), family)


def shape_and_scale(time):
    values = time.parameters
    if time.family == "lognormal":
        return np.sqrt(np.log1p(values["cv"] ** 2)), values["mean"] / np.hypot(1, values["cv"])
    return values["shape"], values.get("scale") or values["mean"] / values["shape"]


def plain_log_likelihood(lives, family, shape, scale):
    law = SCIPY[family](shape, scale=scale)
    exact, ends = lives.lower == lives.upper, [lives.lower, lives.upper]
    between = np.where(lives.upper < scale, np.diff(law.cdf(ends), axis=0)[0], -np.diff(law.sf(ends), axis=0)[0])
    chances = np.where(exact, law.pdf(np.where(exact, lives.lower, 1)), between)
    return lives.count @ (np.log(chances) - law.logsf(lives.entry))


def mixed(rng, size):
    """Exact, interval, left- and right-censored lives, half of them entered late."""
    entry = rng.uniform(0, 0.8, size) * rng.integers(0, 2, size)
    life = np.hypot(entry, rng.weibull(2, size))
    kind = rng.integers(0, 4, size)
    seen = entry + (life - entry) * rng.uniform(0.2, 1, size)
    found = life * rng.uniform(1, 1.5, size)
    return {
        "from_": np.choose(kind, [life, seen, 0 * life, seen]),
        "to": np.choose(kind, [life, found, found, np.nan * life]),
        "entry": entry,
        "count": rng.integers(1, 4, size),
    }


def test_an_exponential_mean_is_exposure_over_failures():
    time = fitted("exponential", time=[5, 9, 20, 0], failed=[1, 1, 0, 0], entry=[1, 0, 12, 0], count=[2, 1, 3, 4])
    assert time.parameters == {"mean": pytest.approx(41 / 3, rel=1e-8)}
    assert time.log_likelihood == pytest.approx(-3 * np.log(41 / 3) - 3)


@pytest.mark.parametrize(("unit", "shape"), [(1e-6, 0.2), (1, 1.5), (1e9, 80)])
def test_complete_samples_meet_their_likelihood_equations(unit, shape):
    times = np.random.default_rng(1).weibull(shape, 25)
    logs = np.log(times)
    root = optimize.brentq(lambda k: 1 / k + logs.mean() - np.average(logs, weights=times**k), shape / 3, shape * 3)
    weibull = root, unit * np.mean(times**root) ** (1 / root)
    gamma, _, scale = stats.gamma.fit(times, floc=0)
    lognormal = logs.std(), unit * np.exp(logs.mean())
    for family, expected in zip(TWO_PARAMETERS, [weibull, (gamma, unit * scale), lognormal], strict=True):
        assert shape_and_scale(fitted(family, time=unit * times)) == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("family", TWO_PARAMETERS)
def test_censored_lives_agree_with_scipy(family):
    columns = mixed(np.random.default_rng(2), 40)
    lower, upper = columns["from_"], columns["to"]
    data = stats.CensoredData.interval_censored(np.where(lower, lower, -np.inf), np.nan_to_num(upper, nan=np.inf))
    shape, _, scale = SCIPY[family].fit(data, 1, floc=0, scale=1)
    assert shape_and_scale(fitted(family, from_=lower, to=upper)) == pytest.approx((shape, scale), rel=1e-3)


@pytest.mark.parametrize(("family", "size"), [*((family, 30) for family in TWO_PARAMETERS), ("weibull", 40_000)])
def test_the_estimate_is_where_a_plain_likelihood_is_level(family, size):
    time = fitted(family, **mixed(np.random.default_rng(3), size))
    best = np.array(shape_and_scale(time))
    top = plain_log_likelihood(time.lives, family, *best)
    assert time.log_likelihood == pytest.approx(top, rel=1e-10)
    for step in 1e-4 * np.eye(2):
        up, down = (plain_log_likelihood(time.lives, family, *best * np.exp(way * step)) - top for way in (1, -1))
        assert abs(1e-4 * (up - down) / (up + down)) < 2e-6


@pytest.mark.parametrize(
    ("shape", "offset"), [(0.01, -2000), (0.5, -800), (3, -300), (3, 7), (0.02, 12), (4000, -1), (4000, 0.8), (2, 0.1)]
)
def test_the_gamma_keeps_its_digits_far_in_the_tails(shape, offset):
    with np.errstate(all="ignore"):
        tails = FAMILIES["gamma"].log_tails(np.array([float(offset)]), np.array([shape**-0.5]))
    with mpmath.workdps(40):
        age = shape * mpmath.exp(offset)
        exact = [float(mpmath.log(mpmath.gammainc(shape, *ends, regularized=True))) for ends in [(0, age), (age,)]]
    assert np.concatenate(tails) == pytest.approx(exact, rel=1e-10, abs=1e-30)


@pytest.mark.parametrize("family", TWO_PARAMETERS)
@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"time": [5, 8], "failed": [0, 0]}, "no unit has failed.*at least 5.6458"),
        ({"time": [5, 8], "failed": [1, 0]}, "one failure"),
        ({"time": [7, 7, 7, 3], "failed": [1, 1, 1, 0]}, "no maximum.*nearly one age"),
        ({"from_": [1, 2, 0], "to": [5, 6, 9]}, "no maximum.*nearly one age"),
        ({"from_": [0, 4], "to": [4, 8], "count": [3, 5]}, "no maximum.*nearly one age"),
        ({"from_": [0, 0, 9, 9], "to": [1, 1, None, None]}, "no maximum.*more spread"),
        ({"from_": [0, 5], "to": [5, None], "count": [4, 6]}, "no maximum"),
        ({"from_": [0, 0], "to": [5, 9]}, "no unit was seen to work"),
    ],
)
def test_lives_that_determine_nothing_are_refused(family, columns, cause):
    with pytest.raises(ConfigError, match=cause):
        fitted(family, **columns)

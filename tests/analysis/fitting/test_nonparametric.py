"""The estimates that assume no family."""

import numpy as np
import pytest
from scipy import stats

from jaxrel.analysis.fitting.nonparametric import failed_share
from jaxrel.formats.lives import lives_from_columns


def test_kaplan_meier_agrees_with_scipy():
    rng = np.random.default_rng(0)
    times, failed = rng.integers(1, 30, 80), rng.random(80) < 0.6
    steps = failed_share(lives_from_columns({"time": times, "failed": failed}))
    expected = stats.ecdf(stats.CensoredData.right_censored(times, ~failed)).cdf
    assert steps.ages.tolist() == np.unique(times[failed]).tolist()
    assert steps.after == pytest.approx(expected.evaluate(steps.ages))


def test_a_unit_is_at_risk_only_after_its_entry():
    columns = {"time": [3, 5, 6, 8, 30], "failed": [1, 1, 0, 1, 1], "entry": [1, 2, 3, 5, 20], "count": [1, 1, 2, 1, 1]}
    steps = failed_share(lives_from_columns(columns))
    assert 1 - steps.after == pytest.approx([1 / 2, 1 / 2 * 2 / 3, 0])
    assert (steps.start, steps.left_out) == (1, 1)


def test_turnbull_of_single_inspections_is_the_isotonic_regression():
    # 1, 3, 2 and 4 of five units had failed at the ages 1 to 4, so the middle two are pooled.
    columns = {"from": [0, 0, 0, 0, 1, 2, 3, 4], "to": [1, 2, 3, 4] + [None] * 4, "count": [1, 3, 2, 4, 4, 2, 3, 1]}
    steps = failed_share(lives_from_columns(columns))
    assert (steps.method, steps.ages.tolist()) == ("Turnbull", [1, 2, 4])
    assert steps.after == pytest.approx([0.2, 0.5, 0.8], abs=1e-5)


def test_turnbull_of_many_inspections_and_late_entry_finds_the_truth():
    rng = np.random.default_rng(1)
    entry = rng.uniform(0, 1, 20_000) * rng.integers(0, 2, 20_000)
    gap = rng.uniform(0.1, 0.5, 20_000)
    last = entry + gap * np.floor((np.hypot(entry, rng.weibull(2, 20_000)) - entry) / gap)
    steps = failed_share(lives_from_columns({"from": last, "to": last + gap, "entry": entry}))
    assert steps.after == pytest.approx(stats.weibull_min(2).cdf(steps.ages), abs=0.04)

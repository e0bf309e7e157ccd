"""`[uncertain]`: its laws against SciPy's, its spellings, and its errors."""

import tomllib

import numpy as np
import pytest
from scipy import stats
from uncertain_tools import LIFE_AND_WORK, one_unit

import jaxrel
from jaxrel.config import ModelConfig, Rate, load_config
from jaxrel.core.errors import ConfigError, LimitError

SHARES = np.array([1e-9, 0.05, 0.3, 0.5, 0.95, 1 - 1e-9])


def law(**keys):
    return load_config(one_unit({"life": keys})).uncertain.inputs["life"].law


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"from": 2, "to": 5}, stats.uniform(2, 3)),
        ({"from": 2, "to": 500, "log": True}, stats.loguniform(2, 500)),
        ({"from": 2, "to": 6, "mode": 3}, stats.triang(0.25, 2, 4)),
        ({"from": 2, "to": 6, "mode": 6}, stats.triang(1, 2, 4)),
        ({"family": "normal", "mean": -50, "cv": 0.1}, stats.norm(-50, 5)),
        ({"family": "gamma", "mean": "life / 9", "cv": 0.5}, stats.gamma(4, scale=2.5)),
        ({"family": "beta", "mean": 0.4, "cv": 0.5}, stats.beta(2, 3)),
        ({"family": "lognormal", "mean": np.exp(0.5), "cv": np.sqrt(np.e - 1)}, stats.lognorm(1)),
    ],
)
def test_quantiles(keys, expected):
    np.testing.assert_allclose(law(**keys).quantiles(SHARES), expected.ppf(SHARES), rtol=1e-9)


def test_an_error_factor_is_at_the_95th_percentile():
    found = law(family="lognormal", median=1e-6, error_factor=10).quantiles(np.array([0.05, 0.5, 0.95]))
    np.testing.assert_allclose(found, [1e-7, 1e-6, 1e-5], rtol=1e-12)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ({}, "nothing is uncertain"),
        ({"lief": {"from": 1, "to": 2}}, "did you mean 'life'"),
        ({"policy.units": {"from": 1, "to": 2}}, "is structural"),
        ({"life": 3}, "must be a law"),
        ({"life": {"mean": 3, "cv": 1}}, "needs a family"),
        ({"life": {"family": "lognormel", "mean": 3, "cv": 1}}, "did you mean 'lognormal'"),
        ({"life": {"family": "lognormal", "mean": 3}}, "needs cv or error_factor"),
        ({"life": {"family": "lognormal", "mean": 3, "median": 3, "cv": 1}}, "not both"),
        ({"life": {"family": "lognormal", "median": 3, "error_factor": 0.5}}, "at least 1"),
        ({"life": {"family": "gamma", "mean": 3, "cv": 1, "log": True}}, "no such key"),
        ({"life": {"family": "gamma", "mean": 0, "cv": 1}}, "must be positive"),
        ({"life": {"family": "beta", "mean": 0.5, "cv": 1}}, "must be below 1 "),
        ({"life": {"family": "beta", "mean": 2, "cv": 0.1}}, "between 0 and 1"),
        ({"life": {"from": 2, "to": 1}}, "not be above"),
        ({"life": {"from": 0, "to": 1, "log": True}}, "must be positive"),
        ({"life": {"from": 0, "to": 1, "mode": 2}}, "between from and to"),
        ({"life": {"from": "work", "to": 99}, "work": {"from": 1, "to": 2}}, "independent"),
        ({"wear.mean": {"from": 1, "to": 2}, "wear.rate": {"from": 1, "to": 2}}, "the same thing"),
        ({"wear.mean": {"from": 1, "to": 2}, "wear": {"mean": {"from": 1, "to": 2}}}, "given twice"),
    ],
)
def test_bad_inputs(inputs, message):
    with pytest.raises(ConfigError, match=message):
        load_config(one_unit(inputs))


def test_the_number_of_draws_is_checked():
    with pytest.raises(ConfigError, match="at least 2"):
        load_config(one_unit(LIFE_AND_WORK, 1))
    with pytest.raises(LimitError, match=r"uncertain\.samples"):
        load_config(one_unit(LIFE_AND_WORK)).override({"uncertain.samples": 10**9})


def test_dotted_names_may_be_quoted_or_nested_and_can_be_set():
    quoted = load_config(one_unit({"wear.mean": {"family": "gamma", "mean": 9, "cv": 0.2}}))
    nested = load_config(one_unit({"wear": {"mean": {"family": "gamma", "mean": 9, "cv": 0.2}}}))
    assert quoted.fingerprint() == nested.fingerprint() == load_config(tomllib.loads(nested.text())).fingerprint()
    changed = nested.override({"uncertain.inputs.wear.mean.mean": 7, "uncertain.samples": 64}).uncertain
    assert (changed.samples, changed.inputs["wear.mean"].law.parameters) == (64, {"mean": 7, "cv": 0.2})
    added = nested.override({"uncertain.inputs.work": {"from": 1, "to": 2}, "uncertain.inputs.wear.mean": None})
    assert list(added.uncertain.inputs) == ["work"]


def test_a_whole_law_replaces_the_one_that_it_extends(tmp_path):
    (tmp_path / "base.toml").write_text(load_config(one_unit(LIFE_AND_WORK)).text())
    inputs = {"life": {"from": 1, "to": 2}, "work": {"to": 30}}
    found = load_config({"extends": str(tmp_path / "base.toml"), "uncertain": {"inputs": inputs}}).uncertain.inputs
    assert [one.law.parameters for one in found.values()] == [{"from": 1, "to": 2}, {"from": 5, "to": 30}]


def test_a_study_of_statistics_cannot_vary_what_is_drawn():
    sweep = {"grid": {"life": [50, 60]}, "measures": ["availability"]}
    config = load_config(one_unit(LIFE_AND_WORK) | {"sweep": sweep})
    with pytest.raises(ConfigError, match="sweep: life: a design cannot set it"):
        config.override({"sweep.measures": ["mean.availability"]})


def test_an_input_that_changes_nothing_gets_a_note():
    assert "idle: is uncertain" in load_config(one_unit({"idle": {"from": 1, "to": 2}}, idle=1)).notes()[0]


def test_a_models_own_names_come_first():
    class Keys(ModelConfig):
        uncertain: Rate

    def describe(config):
        chain = jaxrel.Chain(lambda state: {}, gauges=["availability"])
        chain.start("on")
        chain.move("on", "off", config.uncertain)
        chain.move("off", "on", 9.0)
        chain.gauge("availability", "on")
        return chain

    jaxrel.model("test_own_names", Keys)(describe)
    system = jaxrel.load({"model": "test_own_names", "uncertain": 5}, {"uncertain": 3})
    assert system.config.uncertain is None
    assert system.on_host({"uncertain": np.ones(1)}, ["availability"]).values["availability"] == pytest.approx(0.9)
    config = load_config(one_unit(LIFE_AND_WORK, uncertain=1, failed_draws=2), {"uncertain": 3, "uncertain.seed": 4})
    assert (config.variables["uncertain"], config.uncertain.seed) == (3, 4)

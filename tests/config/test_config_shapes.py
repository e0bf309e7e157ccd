"""Where a shape gets its range from, and times that are fitted to data."""

import pickle

import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError

GAMMA = {"family": "gamma", "shape": 1.5, "mean": 100}
MANY = {"from": 0.5, "to": 3.5, "count": 200}
LIVES = np.array([420.0, 760, 910, 1350, 1500, 130, 610])


def plant(wear=GAMMA, overrides=None, **more):
    keys = {"model": "vacation_standby", "policy": {"units": 1}, "repair": {"family": "exponential", "mean": 2}}
    return load_config({**keys, "wear": {**wear, "repairable_share": 1}, **more}, overrides)


@pytest.mark.parametrize(
    ("study", "span"),
    [
        ({"sweep": {"grid": {"wear.shape": MANY}}}, (0.5, 3.5)),
        ({"sweep": {"grid": {"wear.shape": [1.5, 2.5, 3.5]}}}, None),
        ({"sweep": {"grid": {"wear.shape": list(range(1, 13))}}}, None),
        ({"sweep": {"grid": {"wear.shape": MANY, "wear.match": ["moments", "relative"]}}}, None),
        ({"sweep": {"samples": 4, "sample": {"wear.shape": {"from": 0.5, "to": 3.4}}}}, (0.5, 3.4)),
        ({"optimize": {"maximize": "availability", "over": {"wear.shape": {"from": 0.5, "to": 3.3}}}}, (0.5, 3.3)),
    ],
)
def test_a_study_gives_the_range(study, span):
    config = plant(**study)
    assert (config.sections.wear.span, config.is_structural("wear.shape")) == (span, span is None)


def test_a_list_stays_structural_where_the_longer_ladder_has_no_room(monkeypatch):
    monkeypatch.setattr("jaxrel.core.limits.MAX_MATCHED_WIDTH", 12)
    repair = {"family": "erlang", "phases": 30, "mean": 2}
    assert plant(repair=repair, policy={"units": 2}, sweep={"grid": {"wear.shape": MANY}}).is_structural("wear.shape")


def test_a_large_chain_gets_a_close_default_range():
    pumps = {"units": 8, "needed": 1, "life": GAMMA, "repair": {"family": "exponential", "mean": 2}, "crew": "one"}
    config = load_config({"model": "components", "up": "pumps", "group": {"pumps": pumps}, "crew": {"one": {}}})
    _, sections = config.bind({"group.pumps.life.shape": ()})
    assert sections.group["pumps"].life.span == pytest.approx((1.5 / 1.1, 1.5 * 1.1))


def test_a_range_through_variables():
    config = plant({**GAMMA, "shape": "1 / half + b"}, variables={"a": 2, "half": "a / 2", "b": 0, "other": 1})
    assert config.is_structural("a")
    assert config.can_vary("a")
    ranged = config.with_shape_ranges({"a": (1, 4), "b": (0, 1), "other": (0, 9)})
    assert ranged.sections.wear.shape_range == pytest.approx((0.5, 3))
    assert not ranged.is_structural("a")
    assert load_config(ranged.document).fingerprint() == ranged.fingerprint() != config.fingerprint()


def test_the_default_range_serves_a_plain_config():
    system = jaxrel.load(plant({"family": "gamma", "shape": 2, "scale": 10}))
    found = system.on_host({"wear.shape": np.array([0.5, 2, 3.5, 4])}, ["mean_time_to_failure"])
    assert found.values["mean_time_to_failure"] == pytest.approx([5, 20, 35, np.nan], nan_ok=True)


@pytest.mark.parametrize("keys", [{"match": "moments"}, {"minor": 1}])
def test_a_shape_stays_structural_with_moments_or_addressed_phases(keys):
    with pytest.raises(ConfigError, match="is structural"):
        plant({**GAMMA, **keys}).bind({"wear.shape": ()})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape_range": [2, 1]}, "wear.shape_range: must run from"),
        ({"shape_range": 2}, "wear.shape_range: must be a list of two"),
        ({"cv_range": [1, 2]}, "wear.cv_range: not a key of the gamma"),
    ],
)
def test_bad_ranges(keys, message):
    with pytest.raises(ConfigError, match=message):
        plant({**GAMMA, **keys})


@pytest.fixture
def data(tmp_path):
    (tmp_path / "lives.csv").write_text("time\n" + "\n".join(map(str, LIVES)))
    return {"family": "weibull", "data": str(tmp_path / "lives.csv")}


def test_a_time_is_fitted_and_travels_with_its_data(data, tmp_path):
    config, (shape, _, scale) = plant(data), stats.weibull_min.fit(LIVES, floc=0)
    assert config.fitted_times()["wear"].parameters == pytest.approx({"shape": shape, "scale": scale}, rel=1e-4)
    assert "fitted to 7 failures and 0 survivors in lives.csv" in config.notes()[0]
    assert "wear.scale" in config.continuous_inputs()
    (tmp_path / "lives.csv").write_text("time\n1\n2\n4")
    assert plant(data).fingerprint() != config.fingerprint()
    (tmp_path / "lives.csv").unlink()
    sent = pickle.loads(pickle.dumps(config)).override({"wear.family": "exponential"})
    assert sent.value("wear.mean") == pytest.approx(LIVES.mean())


def test_a_grid_lists_data_relative_to_its_config(data, tmp_path):
    listed = '[sweep.grid]\nrepair = [{ name = "seen", family = "exponential", data = "lives.csv" }]'
    (tmp_path / "study.toml").write_text(f"{plant().text()}\n{listed}")
    config = load_config(tmp_path / "study.toml")
    (tmp_path / "lives.csv").unlink()
    (section,) = config.sweep.grid["repair"].values
    assert config.override({"repair": section}).value("repair.mean") == pytest.approx(LIVES.mean())


def test_setting_one_parameter_keeps_the_other(data):
    scale = plant(data).value("wear.scale")
    for config in (plant(data, {"wear.shape": 1}), plant(data).override({"wear.shape": 1})):
        assert (config.value("wear.mean"), config.fitted_times()) == (pytest.approx(scale), {})
    found = jaxrel.load(plant(data)).on_host({"wear.mean": np.array([7.0])}, ["mean_time_to_failure"])
    assert found.values["mean_time_to_failure"] == pytest.approx([7])
    assert plant(overrides={"wear.data": data["data"]}).value("wear.mean") == pytest.approx(LIVES.mean())


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"shape": 2}, "wear.shape: is fitted to wear.data"),
        ({"family": "erlang", "phases": 2}, "wear.data: the family .erlang. cannot be fitted"),
        ({"family": None}, "wear.family: missing"),
        ({"data": "nowhere.csv"}, "wear.data: cannot read"),
    ],
)
def test_faults_beside_data(data, keys, message):
    with pytest.raises(ConfigError, match=message):
        plant({**data, **keys})


def test_data_need_failures_and_continuous_time(data, tmp_path):
    with pytest.raises(ConfigError, match=r"wear.data: .* continuous time only"):
        load_config("configs/cold_standby_basic.toml", {"wear": {**data, "repairable_share": 1, "minor": 1}})
    (tmp_path / "lives.csv").write_text("time,failed\n5,0\n7,0")
    with pytest.raises(ConfigError, match=r"wear.data: no unit has failed"):
        plant(data)

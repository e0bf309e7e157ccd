"""Which match each time of a config gets."""

import pytest
from config_samples import plant, shipped

import jaxrel
from jaxrel.config import Cost, Count, ModelConfig, PhaseType, load_config, model
from jaxrel.core import limits
from jaxrel.core.errors import ConfigError, LimitError

WEIBULL = {"family": "weibull", "shape": 2, "mean": 30}  # its moments take 4 phases
WORN = {"wear": {**WEIBULL, "repairable_share": 0.9}}
SHOCK = {"family": "exponential", "mean": 50}


def only(config):
    (time,) = config.approximations()
    return time


@pytest.mark.parametrize(
    ("more", "overrides", "key", "estimable"),
    [
        ("", {"wear.minor": 2}, "wear.minor", False),
        ("", {"wear.repairable_share": [1, 1, 0.5, 0.5]}, "wear.repairable_share", False),
        ("", {"wear.repairable_share": [0.5] * 4}, "wear.repairable_share", True),
        ("", {"economics.wear": ["a"] * 4}, "economics.wear", True),
        ("", {"economics.wear[2]": 3}, "economics.wear", False),
        ("[sweep.grid]\n'economics.wear[2]' = [1, 2]", {}, "economics.wear", False),
    ],
)
def test_addressed_phases_keep_the_moments_match(more, overrides, key, estimable):
    config = plant(more, WORN | overrides)
    assert only(config) == ("wear", "weibull", 4, True, (key,), estimable, False)
    assert key in config.notes()[0] and "rare events" in config.notes()[0]
    second = config.rematched()
    assert (second is not None) is estimable
    assert second is None or second.sections.wear.order == plant("", WORN).sections.wear.order


def test_only_the_addressed_time_keeps_it():
    config = plant("", WORN | {"repair": WEIBULL, "shock": {**SHOCK, "wear_matrix": [[0, 0, 0, 1]] * 4}})
    assert [(time.section, time.moments) for time in config.approximations()] == [("wear", True), ("repair", False)]
    second = config.rematched().sections
    assert second.wear.order == 4 and second.repair.order > config.sections.repair.order


def test_graded_wear_keeps_it():
    wear = {**WEIBULL, "repairable_share": 0.9, "minor": 2, "moderate": 1}
    config = shipped("vacation_unit", "", {"wear": wear, "economics.wear": 1, "vacation": WEIBULL})
    assert [(time.section, time.moments) for time in config.approximations()] == [("wear", True), ("vacation", False)]


def test_an_entry_that_comes_as_an_input_keeps_it_with_a_warning():
    with pytest.warns(UserWarning, match="4 phases.*economics.wear"):
        _, sections = plant("", WORN).bind({"economics.wear[2]": ()})
    assert sections.wear.order == 4
    with pytest.raises(ConfigError, match="no second match"):
        plant("", WORN).rematched().bind({"economics.wear[2]": ()})


class Graded(PhaseType):
    worn_from: Count | None = None


class Lamp(ModelConfig):
    life: Graded
    power: Cost = 0.0


model("matched_lamp", Lamp)(lambda config: None)


@pytest.mark.parametrize(
    ("overrides", "addressed"),
    [({"power": 2}, ()), ({"power": [1, 2, 3, 4]}, ("power",)), ({"life.worn_from": 2}, ("life.worn_from",))],
)
def test_a_model_that_does_not_declare_its_keys(overrides, addressed):
    time = only(load_config({"model": "matched_lamp", "life": WEIBULL}, overrides))
    assert (time.addressed, time.moments) == (addressed, bool(addressed))


def test_given_phases_may_be_addressed():
    assert only(plant("", WORN | {"wear.phases": 6, "economics.wear": [1, 2, 3, 4, 5, 6]}))[2:4] == (6, False)


def test_another_family_does_not_inherit_the_phases_of_an_erlang_time():
    config = plant("", {"wear.family": "weibull", "wear.shape": 2})
    assert config.sections.wear.order == plant("", WORN).sections.wear.order
    assert (
        config.override({"wear.phases": 6}).override({"wear.family": "gamma", "wear.shape": 1.5}).sections.wear.order
        == 6
    )


def test_the_second_match_survives_overrides_and_binding():
    first, change = plant("", WORN), {"wear.shape": 1.5, "policy.units": 2}

    order = first.rematched().override(change).sections.wear.order
    assert order == first.override(change).rematched().sections.wear.order
    assert order > first.override(change).sections.wear.order
    assert first.rematched().bind({"wear.mean": ()})[1].wear.order == first.rematched().sections.wear.order
    assert first.rematched().fingerprint() != first.fingerprint()


def test_a_chain_past_the_limit_gets_fewer_phases(monkeypatch):
    def states(**more):
        return sum(size for _, size in plant("", WORN | more).sections.groups())

    accurate, least, order = states(), states(**{"wear.match": "moments"}), plant("", WORN).sections.wear.order
    monkeypatch.setattr(limits, "MAX_STATES", accurate)
    assert plant("", WORN).rematched().sections.wear.order < order
    monkeypatch.setattr(limits, "MAX_STATES", accurate - 1)
    config = plant("", WORN)
    assert only(config).coarsened and 4 < only(config).phases < order and "too large" in config.notes()[0]
    with pytest.raises(LimitError):
        plant("", WORN | {"wear.phases": order})
    monkeypatch.setattr(limits, "MAX_STATES", least)
    assert only(plant("", WORN))[2:] == (4, True, (), False, True)
    monkeypatch.setattr(limits, "MAX_STATES", least - 1)
    with pytest.raises(LimitError):
        plant("", WORN)


def test_many_times_at_once_get_fewer_phases():
    narrow = {"family": "weibull", "shape": 3.5, "mean": 3}
    assert not any(time.coarsened for time in plant("", WORN | {"repair": narrow}).approximations())
    config = plant("", WORN | {"repair": narrow, "shock": narrow})
    assert [(time.coarsened, time.moments) for time in config.approximations()] == [(True, False)] * 3


def test_the_estimate_of_the_states_holds():
    system = jaxrel.load(plant("", WORN | {"repair": WEIBULL, "vacation": WEIBULL, "policy.threshold": 2}))
    assert system.states <= sum(size for _, size in system.config.sections.groups())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"match": "tails"}, 'repair.match: must be "relative" or "moments"'),
        ({"match": "moments", "phases": 5}, "repair.phases: .* chooses its own"),
        ({"phases": 0}, "repair.phases: must be between 1 and the limit of 400"),
        ({"phases": 401}, "repair.phases: must be between 1 and the limit of 400"),
        ({"family": "erlang", "shape": None, "phases": 2, "match": "moments"}, "repair.match: not a key of the erlang"),
    ],
)
def test_bad_keys(keys, cause):
    with pytest.raises(ConfigError, match=cause):
        plant("", {"repair": WEIBULL | keys})

"""What a plant's keys accept, which of them are structural, and what a fault is told."""

import re

import pytest

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError
from jaxrel.models.components import independent_sets, joint_chain
from jaxrel.models.components.diagram import Gate, is_up, parse_diagram

TIME = {"family": "exponential", "mean": 5}
PLANT = {
    "model": "components",
    "group": {
        "pumps": {"units": 3, "life": TIME, "repair": TIME, "crew": "fitters", "store": "seals"},
        "valve": {"mode": [{"rate": 0.1}], "repair": TIME, "crew": "fitters"},
        "grid": {"life": TIME},
    },
    "crew": {"fitters": {}},
    "store": {"seals": {"stock": 1, "lead_time": TIME}},
}


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("up", "pump and grid", "up: unknown group 'pump'; did you mean 'pumps'?"),
        ("up", "pumps && grid", "up: expected 'and', 'or' or the end, but found '&' at character 7"),
        ("up", "(pumps or grid", "up: expected 'and', 'or' or ')', but found the end"),
        ("up", "pumps and", "up: expected a group"),
        ("up", "", "up: expected a group"),
        ("up", "print('x')", "up: expected 'and', 'or' or the end"),
        ("up", "at_least(3, pumps, grid)", "between 1 and the 2 that it lists"),
        ("up", "at_least(pumps, grid)", "up: expected a whole number"),
        ("up", "(" * 999, "up: brackets nest more than 32 deep"),
        ("group", {}, "group: a plant needs at least one"),
        ("group.pumps.crew", "fiters", "group.pumps.crew: unknown crew 'fiters'; did you mean 'fitters'?"),
        ("group.pumps.store", "seal", "group.pumps.store: unknown store 'seal'; did you mean 'seals'?"),
        ("group.pumps.store", None, "store.seals: serves no group"),
        ("crew.idle", {}, "crew.idle: serves no group"),
        ("crew.fitters.size", 0, "crew.fitters.size: must be at least 1"),
        ("crew.fitters.priority", ["pumps"], "crew.fitters.priority: leaves out 'valve'"),
        ("crew.fitters.priority", ["pumps", "valve", "pumps"], "lists 'pumps' twice"),
        ("crew.fitters.priority", ["pumps", "valve", "grid"], "lists 'grid', which this crew does not repair"),
        ("group.grid.crew", "fitters", "group.grid.crew: the group is never repaired"),
        ("group.pumps.needed", 4, "group.pumps.needed: is 4, which is more than units (3)"),
        ("group.grid", {"units": 3, "running": 1, "needed": 2}, "needed: is 2, which is more than running (1)"),
        ("group.pumps.running", 4, "group.pumps.running: is 4, which is more than units (3)"),
        ("group.pumps.units", 0, "group.pumps.units: must be at least 1"),
        ("group.pumps.fails_to_start", 2, "group.pumps.fails_to_start: a probability"),
        ("group.pumps.replace_at", 0, "group.pumps.replace_at: must be positive"),
        ("group.pumps.overhaul_every", -1, "group.pumps.overhaul_every: must be positive"),
        ("group.valve.mode[1].beta", 1.5, "group.valve.mode[1].beta: a probability"),
        ("group.valve.mode[1].per_test", 5, "group.valve.mode[1].per_test: this mode is never tested"),
        ("max_failed", 0, "max_failed: must be at least 1"),
    ],
)
def test_faults_name_the_key_and_the_cause(key, value, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load_config(PLANT, {key: value})


def test_calendars_without_a_common_period_can_only_be_simulated():
    modes = {"group.valve.mode": [{"rate": 1, "test_every": t} for t in (1009, 1013)]}
    assert load_config(PLANT, modes).simulated
    with pytest.raises(ConfigError, match="no common period"):
        jaxrel.load(PLANT, modes | {"solver": "direct"})


def test_diagrams():
    assert parse_diagram("a or b-2 and 'or'") == Gate(1, ("a", Gate(2, ("b-2", "or"))))
    vote = parse_diagram('at_least(2, 1st, bombas_ñ or "main line", (at_least))')
    assert is_up(vote, {"1st", "main line"})
    assert not is_up(vote, {"1st", "at_least"})


def test_a_group_that_up_leaves_out_is_noted():
    assert not load_config(PLANT).notes()
    assert "up: leaves out 'valve'" in load_config(PLANT, {"up": "pumps or grid"}).notes()[0]


@pytest.mark.parametrize(
    ("changes", "key", "cause"),
    [
        ({"group.grid.fails_to_start": 0.03}, "group.grid.fails_to_start", "backs_up"),
        ({"group.pumps.standby_rate": 0.03}, "group.pumps.standby_rate", "ever waits"),
        ({"group.valve.mode[1].beta": 0.1}, "group.valve.mode[1].beta", "only one runs"),
        ({"group.grid.per_repair": 1}, "group.grid.per_repair", "no repair"),
        ({"group.grid.per_overhaul": 1}, "group.grid.per_overhaul", "no overhaul_every"),
        ({"group.grid.overhaul_every": 1}, "group.grid.overhaul_every", "do not age"),
        ({"group.valve.mode": []}, "group.valve.repair", "never fails"),
        ({"group.grid.mode": [{"rate": 1, "test_every": 2}]}, "group.grid.mode[1].test_every", "neither repaired"),
        ({"max_failed": 5}, "max_failed", "no more units"),
    ],
)
def test_a_key_that_cannot_act_gets_a_warning(changes, key, cause):
    with pytest.warns(UserWarning, match=rf"{re.escape(key)}: has no effect, as .*{cause}") as caught:
        jaxrel.load(PLANT, changes)
    assert len(caught) == 1


def test_an_overhaul_is_said_not_to_reveal_hidden_failures():
    aged = {"life": {"family": "erlang", "phases": 2, "mean": 9e4}, "overhaul_every": 43800, "repair": TIME}
    config = load_config(PLANT, {"group.grid": aged | {"mode": [{"rate": 1e-6, "test_every": 175200}]}})
    assert config.notes() == [
        "group.grid.overhaul_every: an overhaul does not reveal the hidden failures of mode[1]; "
        "only its test does, so set test_every = 43800 if the overhaul would find them"
    ]


def test_independent_sets():
    plant = load_config(PLANT).sections
    assert independent_sets(plant) == [("pumps", "valve"), ("grid",)]
    with pytest.raises(ValueError, match="depend on others"):
        joint_chain(plant, ["pumps"])
    for coupling in ({"stop_when_down": True}, {"max_failed": 2}):
        assert independent_sets(load_config(PLANT, coupling).sections) == [("pumps", "valve", "grid")]


@pytest.mark.parametrize(
    ("intervals", "structural"),
    [
        (["t"], set()),
        ([6, 6], {"keys"}),
        (["t", "4 * t"], {"keys"}),
        (["t", "longer"], {"keys", "longer"}),
        (["t", 12], {"keys", "t"}),
        (["t", "t + 6"], {"keys", "t"}),
    ],
)
def test_only_what_keeps_the_ratios_of_intervals_is_continuous(intervals, structural):
    modes = [{"rate": 0.1, "test_every": interval} for interval in intervals]
    config = load_config({**PLANT, "variables": {"t": 6, "longer": "2 * t"}}, {"group.valve.mode": modes})
    key = "group.valve.mode[1].test_every"
    assert config.is_structural(key) == ("keys" in structural) == (key not in config.continuous_inputs())
    for name in ("t", "longer"):
        assert config.is_structural(name) == (name in structural)
        if name not in structural:
            assert joint_chain(config.bind({name: ()})[1]).size == joint_chain(config.sections).size

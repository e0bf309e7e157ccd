"""What the keys of blocks, wear, shocks, backups and crews that leave accept, and what a fault is told."""

import re

import pytest

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.models.components.diagram import is_up, value_of

TIME = {"family": "exponential", "mean": 5}
PLANT = {
    "model": "components",
    "variables": {"share": 0.6, "none": 0},
    "group": {
        "pumps": {"units": 2, "life": TIME, "wear": [{"time": TIME}], "repair": TIME, "crew": "fitters"},
        "mains": {"mode": [{"shock": "surge"}, {"rate": 0.1, "test_every": 6}], "repair": TIME},
        "diesel": {"life": TIME, "repair": TIME, "backs_up": "mains"},
    },
    "crew": {"fitters": {}},
    "shock": {"surge": {"time": TIME}},
}
SHOCKED, TESTED = "group.mains.mode[1]", "group.mains.mode[2]"


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("block", {"a": "a"}, "block.a: is defined in a loop: a -> a"),
        ("block", {"a": "b", "b": "pumps or c", "c": "2 * b"}, "block.b: is defined in a loop: b -> c -> b"),
        ("block", {"pumps": "mains"}, "block.pumps: a group has this name"),
        ("block", {"a": "pump"}, "block.a: unknown group 'pump'; did you mean 'pumps'?"),
        ("block", {"a": "min(pumps"}, "block.a: expected ',' or ')', but found the end"),
        ("block", {" ": "pumps"}, "block: ' ' cannot be a name"),
        ("output", "shares * pumps", "output: unknown group 'shares'; did you mean 'share'?"),
        ("output", "0 * pumps", "output: 0 must be a positive number"),
        ("output", "none + pumps", "output: none must be a positive number"),
        ("output", "1e999 * pumps", "output: 1e999"),
        ("output", "-1 * pumps", "output: unknown group '-1'"),
        ("output", "pumps / 2", "but found '/' at character 7"),
        ("output", "pumps ** 2", "output: expected a group, but found '*' at character 8"),
        ("output", "max()", "output: expected a group"),
        ("group.diesel.backs_up", "main", "group.diesel.backs_up: unknown group 'main'; did you mean 'mains'?"),
        ("group.diesel.backs_up", "diesel", "backs_up: backups depend on each other: diesel -> diesel"),
        ("group.diesel.wear", [{"time": TIME}], "group.diesel.wear: a group with backs_up does not age"),
        ("group.diesel.replace_at", 9, "group.diesel.replace_at: a group with backs_up does not age"),
        ("group.diesel.overhaul_every", 9, "group.diesel.overhaul_every: a group with backs_up does not age"),
        ("group.diesel.life", {"family": "erlang", "phases": 2, "mean": 5}, "group.diesel.life: a group with backs_up"),
        ("group.diesel.mode", [{"rate": 1, "test_every": 2}], "mode[1].test_every: with backs_up, only a dormant mode"),
        ("group.pumps.capacity", 0, "group.pumps.capacity: must be positive"),
        ("group.pumps.wear[1].capacity", -1, "group.pumps.wear[1].capacity: must be positive"),
        ("group.pumps.wear", [{}], "group.pumps.wear[1].time: missing"),
        ("group.pumps.life", None, "group.pumps.wear: its stages follow life, and the group has none"),
        ("group.pumps.inspection", {}, "group.pumps.inspection: give either every"),
        ("group.pumps.inspection", {"every": 2, "time": TIME}, "group.pumps.inspection: give either every"),
        ("group.pumps.inspection", {"every": 0}, "group.pumps.inspection.every: must be positive"),
        ("group.pumps.inspection", {"every": 2, "from_stage": 2}, "from_stage: is stage 2, but wear has 1"),
        ("group.mains.inspection", {"every": 2}, "inspection.from_stage: is stage 1, but the group has no wear"),
        ("group.pumps.scrap", 1.5, "group.pumps.scrap: a probability"),
        ("group.mains.mode", [{}], f"{SHOCKED}.rate: missing"),
        (f"{SHOCKED}.shock", "surg", f"{SHOCKED}.shock: unknown shock 'surg'; did you mean 'surge'?"),
        (f"{SHOCKED}.rate", 1, f"{SHOCKED}.rate: belongs to a mode with no shock"),
        (f"{SHOCKED}.beta", 0.1, f"{SHOCKED}.beta: belongs to a mode with no shock"),
        (f"{SHOCKED}.chance", 2, f"{SHOCKED}.chance: a probability"),
        (f"{TESTED}.chance", 0.5, f"{TESTED}.chance: belongs to a mode with a shock"),
        (f"{SHOCKED}.first_test", 1, f"{SHOCKED}.first_test: this mode is never tested"),
        (f"{TESTED}.first_test", 0, f"{TESTED}.first_test: must be positive"),
        (f"{TESTED}.first_test", 7, f"{TESTED}.first_test: must be at most test_every"),
        ("crew.fitters.threshold", 0, "crew.fitters.threshold: must be at least 1"),
        ("crew.fitters", {"call_out": TIME, "vacation": TIME}, "crew.fitters: give either call_out or vacation"),
        ("economics.discount", 0, "economics.discount: must be positive"),
        ("target", {"output": 1}, "target: 'output' is no gauge"),
    ],
)
def test_faults_name_the_key_and_the_cause(key, value, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load_config(PLANT, {key: value})


def test_backups_may_not_form_a_loop_through_a_block():
    second = {"block": {"power": "mains or diesel"}, "group.gas": {"life": TIME, "backs_up": "power"}}
    assert list(load_config(PLANT, second).sections.demands) == ["diesel", "gas"]
    with pytest.raises(ConfigError, match=r"backups depend on each other: (diesel -> gas|gas -> diesel) ->"):
        load_config(PLANT, second | {"group.diesel.backs_up": "gas"})


@pytest.mark.parametrize("step", [1, -1])
def test_blocks_nest_only_so_deep_in_either_order(step):
    blocks = [(f"b{number}", f"b{number + 1}") for number in range(2000)] + [("b2000", "pumps")]
    with pytest.raises(LimitError, match="blocks nest more than"):
        load_config(PLANT, {"block": dict(blocks[::step])})


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("pumps + 2 * mains", 8),
        ("(pumps + 2) * mains", 12),
        ("pumps + diesel and mains", 1),
        ("max(diesel, .5) + min(pumps, 1e-1, mains)", 0.6),
        ("min(pumps, diesel)", 0),
        ("at_least(2, pumps, diesel, 7) * 2.5e+1", 25),
        ("share * pumps", 1.2),
    ],
)
def test_the_value_of_an_expression(output, expected):
    plant = load_config(PLANT, {"output": output}).sections
    assert value_of(plant.production, {"pumps": 2.0, "mains": 3.0, "diesel": 0.0}) == pytest.approx(expected)
    assert is_up(plant.diagram, {"diesel"}) == (expected > 0)


def test_a_group_wins_over_a_number_or_a_variable():
    groups = {name: {"life": TIME, "repair": TIME} for name in ("1", "2", "share")}
    config = {"model": "components", "variables": {"share": 0.6}, "group": groups, "up": "1 or 2 or share"}
    assert jaxrel.load(config).stationary({}, ["unavailability"])["unavailability"] == pytest.approx(1 / 8)
    plant = load_config(config, {"output": "3 * 1 + 2.0 * share"}).sections
    assert value_of(plant.production, {"1": 5.0, "2": 0.0, "share": 7.0}) == 29


def test_a_mode_s_own_repair_is_enough_for_a_crew():
    group = {"mode": [{"rate": 1, "repair": TIME}], "crew": "fitters"}
    assert load_config(PLANT, {"group.fan": group}).sections.crew["fitters"].priority == ["pumps", "fan"]

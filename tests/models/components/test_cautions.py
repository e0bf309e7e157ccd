"""Warnings of equipment that cannot act, and none for equipment that can."""

import pytest

from jaxrel.config import load_config

TIME = {"family": "exponential", "mean": 5}
PLANT = {"model": "components", "group": {name: {"life": TIME, "repair": TIME} for name in "ab"}}
WEAR = {"group.a.wear": [{"time": TIME}]}
CREW = {"group.a.crew": "c", "group.a.units": 2}
BACKUP = {"up": "a or b", "group.a.backs_up": "b"}


def notes(changes):
    return load_config(PLANT, {"solver": "simulation", **changes}).notes()


@pytest.mark.parametrize(
    ("changes", "key", "cause"),
    [
        ({"shock.s.time": TIME}, "shock.s", "strikes nothing"),
        ({"shock.s.time": TIME, "group.a.mode": [{"shock": "s", "chance": 0}]}, "shock.s", "strikes nothing"),
        ({"group.a.per_service": 1}, "group.a.per_service", "no inspection"),
        ({"group.a.service": TIME}, "group.a.service", "nothing calls"),
        ({"group.a.resupply": TIME}, "group.a.resupply", "give scrap"),
        ({"group.a.scrap": 1}, "group.a.repair", "scrapped"),
        ({"group.a.scrap": 0.5, "group.a.repair": None}, "group.a.scrap", "lost anyway"),
        ({"group.a.life": None, "group.a.mode": [{"rate": 1, "repair": TIME}]}, "group.a.repair", "of its own"),
        ({"group.a.mode": [{"rate": 1, "dormant": True}]}, "group.a.mode[1].dormant", "ever waits"),
        (BACKUP | {"group.a.mode": [{"rate": 1, "dormant": True, "beta": 0.1}]}, "group.a.mode[1].beta", "one waits"),
        (CREW | {"crew.c.per_visit": 1}, "crew.c.per_visit", "never leaves"),
        (CREW | {"crew.c.threshold": 3}, "crew.c.threshold", "at most 2"),
        (CREW | {"crew.c.threshold": 2, "max_failed": 1}, "crew.c.threshold", "at most 1"),
        ({"economics.per_output": 1}, "economics.per_output", "no output"),
        ({"group.a.capacity": 2}, "group.a.capacity", "no output"),
        ({"group.a.capacity": 2, "output": "b * (a or b)"}, "group.a.capacity", "does not use the value"),
        ({"group.a.wear": [{"time": TIME, "capacity": 0.5}]}, "group.a.wear[1].capacity", "no output"),
        ({"block.x": "a"}, "block.x", "do not use it"),
        ({"target.availability": 0}, "target.availability", "never below 0"),
        ({"target.unavailability": 1}, "target.unavailability", "never above 1"),
        ({"target.availability": 99}, "target.availability", "always missed"),
        ({"output": "a"}, "output", "leaves out 'b'"),
    ],
)
def test_a_key_that_cannot_act(changes, key, cause):
    [note] = notes(changes)
    assert note.startswith(f"{key}: ")
    assert cause in note


@pytest.mark.parametrize(
    "changes",
    [
        BACKUP | {"group.a.fails_to_start": 0.1, "group.a.standby_rate": 0.1},
        BACKUP
        | {"group.a.units": 2, "group.a.running": 1, "group.a.mode": [{"rate": 1, "dormant": True, "beta": 0.1}]},
        BACKUP | {"group.a.life": None, "group.a.fails_to_start": 0.1},
        WEAR | {"group.a.overhaul_every": 3},
        WEAR | {"group.a.inspection": {"every": 2}, "group.a.per_service": 1, "group.a.service": TIME},
        {"group.a.replace_at": 3, "group.a.service": TIME},
        {"up": "a", "output": "x", "block.x": "a + y", "block.y": "b", "group.b.capacity": 2, "target.output": 2},
        {
            "group.a.repair": None,
            "group.a.per_repair": 1,
            "group.a.mode": [{"rate": 1, "repair": TIME, "test_every": 2}],
        },
        {"group.a.repair": None, "group.a.scrap": 1, "group.a.resupply": TIME},
        CREW | {"crew.c.threshold": 2, "crew.c.per_visit": 1},
    ],
)
def test_no_false_warning(changes):
    assert notes(changes) == []

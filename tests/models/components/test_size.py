"""The count of states, which is found by exploring the rules, against closed forms and built chains."""

import math

import pytest

from jaxrel.config import load_config
from jaxrel.core.errors import LimitError
from jaxrel.models.components import count_states, independent_sets, joint_chain
from jaxrel.models.components.chains import conditions
from jaxrel.models.components.chains.size import require_buildable

REPAIRED = {"mode": [{"rate": 0.01}], "repair": {"family": "exponential", "mean": 5}}


def plant(groups, **keys):
    return load_config({"model": "components", "group": groups, **keys}).sections


def erlang(phases):
    return {"family": "erlang", "phases": phases, "mean": 10}


@pytest.mark.parametrize(("life", "repair"), [(1, 1), (3, 2), (2, 5)])
def test_independent_units_are_multisets_of_all_their_phases(life, repair):
    pumps = {"units": 4, "life": erlang(life), "repair": erlang(repair)}
    assert count_states(plant({"pumps": pumps})) == math.comb(life + repair + 3, 4)


def test_groups_that_differ_in_a_zero_or_a_one_do_not_share_a_search():
    def count(**mode):
        return count_states(plant({"a": {"units": 3, "mode": [mode]}}))

    assert [count(rate=0.1, beta=0.5), count(rate=0.1, beta=1), count(rate=0)] == [4, 2, 1]


def test_like_groups_share_a_search(monkeypatch):
    monkeypatch.setattr(conditions, "_searches", {})
    groups = {f"g{index}": {**REPAIRED, "mode": [{"rate": 1 / (index + 2)}]} for index in range(50)}
    assert count_states(plant(groups)) == 2**50
    assert len(conditions._searches) == 1


def test_the_bound_holds_where_max_failed_lets_a_hopeless_spare_start():
    spared = {"units": 3, "running": 1, "fails_to_start": 1, "life": erlang(4), "repair": erlang(1)}
    limited = plant({"a": spared, "b": {"units": 2, **REPAIRED}}, max_failed=3)
    assert joint_chain(limited).size <= count_states(limited)


def test_a_huge_group_is_refused_unless_few_may_fail():
    groups = {"a": {"units": 1_000_000, **REPAIRED}}
    assert count_states(plant(groups, max_failed=3)) == 4
    with pytest.raises(LimitError, match=r"group\.a: .*set max_failed"):
        require_buildable(plant(groups), ["a"])


def test_crews_and_stores_join_groups_in_a_row():
    uses = {"a": {"crew": "x"}, "b": {}, "c": {"store": "s"}, "d": {"crew": "x", "store": "s"}}
    groups = {name: REPAIRED | keys for name, keys in uses.items()}
    joined = plant(groups, crew={"x": {}}, store={"s": {"stock": 1, "lead_time": erlang(1)}})
    assert independent_sets(joined) == [("a", "c", "d"), ("b",)]

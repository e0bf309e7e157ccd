"""How many states the models have, and the configs that they refuse."""

import math
import re
from pathlib import Path

import pytest

from jaxrel import ConfigError
from jaxrel.config import load_config
from jaxrel.evaluate.structure import exact_structure

CONFIGS = Path(__file__).parents[2] / "configs"
SYSTEM_II = {"policy.preventive": False}


def structure(case, overrides):
    return exact_structure(load_config(CONFIGS / f"{case}.toml", overrides))


def crews(units, full):
    return {"policy.units": units, "policy.crew": [left if full else 1 for left in range(1, units + 1)]}


@pytest.mark.parametrize(
    ("case", "overrides", "states"),
    [
        ("vacation_standby", {}, 3_668),
        ("k_out_of_n", {}, 2_040),
        ("k_out_of_n", {"policy.units": 4}, 8_740),
        ("k_out_of_n_no_pm", {"policy.units": 5}, 7_984),
        ("cold_standby_basic", crews(6, full=False), 156),
        ("cold_standby_basic", crews(6, full=True), 606),
        ("cold_standby", crews(5, full=True) | SYSTEM_II, 2_290),
        ("cold_standby", crews(4, full=False), 3_736),
        ("cold_standby", crews(4, full=True), 8_936),
        ("warm_standby", crews(3, full=True), 4_168),
        ("warm_standby", crews(4, full=False), 8_828),
    ],
)
def test_reachable_states(case, overrides, states):
    assert structure(case, overrides).states == states


@pytest.mark.parametrize("case", ["vacation_standby", "k_out_of_n", "k_out_of_n_basic", "cold_standby_basic"])
def test_the_count_in_closed_form_is_that_of_the_built_chain(case):
    built = structure(case, {})
    macro_states, states = map(sum, zip(*built.config.sections.groups(), strict=True))
    assert states == built.chain.size
    assert macro_states == len(built.chain.blocks)


def test_two_out_of_six_is_lumped():
    assert structure("k_out_of_n", {"policy.units": 6}).chain.size == 98_572


def test_sixty_units_are_refused_with_their_number_of_states():
    # 3 conditions, so C(c + 2, 2) multisets of c sound units; a queue adds 2 phases of repair.
    states = sum(math.comb(c + 2, 2) * (1 if c == left else 2) for left in range(2, 61) for c in range(left + 1))
    with pytest.raises(ConfigError, match=f"policy.units .{states:,} states"):
        structure("k_out_of_n_basic", {"policy.units": 60}).describe()


@pytest.mark.parametrize(
    ("case", "overrides", "message"),
    [
        ("vacation_standby", {"policy.units": 60}, "policy.units: the chain would have 336,653,079,345,199,312,404"),
        ("vacation_standby", {"policy.units": 10**9}, "policy.units: the chain would have at least 10^"),
        ("warm_standby", {"policy.units": 60}, "policy.units: the chain would have"),
        ("replacement_standby", {"policy.units": 10**9}, "11,999,999,994 states"),
        ("k_out_of_n", {"policy.units": 10}, "policy.units (4,555,584 states): the moves would take more than"),
        (
            "k_out_of_n_basic",
            {"policy.units": 200, "wear": {"family": "geometric", "mean": 50, "repairable_share": 0.9}},
            "moves, and the limit is",
        ),
        ("cold_standby_basic", crews(18, full=True), "policy.crew: the moves of 18 jobs in service"),
        ("vacation_standby", {"policy.units": 0}, "policy.units: must be at least 1"),
        ("vacation_standby", {"policy.threshold": 5}, "policy.threshold: must be from 1 to 4"),
        ("vacation_standby", {"policy.threshold": None}, "policy.threshold: missing"),
        ("vacation_standby", {"inspection": None}, "policy.preventive: preventive maintenance needs the section [insp"),
        ("vacation_standby", {"wear.minor": 5}, "wear.minor: must be from 0 to 4"),
        ("vacation_standby", {"wear.repairable[1]": 0.5}, "it must add up to the exit rates"),
        ("vacation_standby", {"shock.wear_repairable[2]": 0.1}, "shock.wear_matrix[2]: with shock.wear_repairable"),
        ("vacation_standby", {"damage.matrix[1,1]": 0.5}, "damage.matrix[1]: this row sums to more than 1"),
        ("vacation_standby", {"economics.damage": [1, 2, 3]}, "economics.damage: must be one number or one for each"),
        ("pumps", {"wear.repairable_share": 1.1}, "must be between 0 and 1"),
        ("vacation_unit", {"wear.moderate": 6}, "wear.moderate: must be from 0 to 5"),
        ("vacation_unit", {"maintenance": None}, "needs the section [maintenance]"),
        ("replacement_standby", {"policy.replace_at": 6}, "policy.replace_at: must be from 1 to 5"),
        ("k_out_of_n", {"policy.required": 4}, "policy.required: must be from 1 to 3"),
        ("cold_standby", {"policy.crew": [1, 3, 1]}, "policy.crew[2]: must be from 1 to 2"),
        ("cold_standby", {"policy.crew": [1, 2]}, "policy.crew: has 2 entries"),
        ("cold_standby", {"standby.failure": 0.1}, "standby.failure: spares that can fail need the section"),
        ("inspected_unit", {"repair[2].wear": [1]}, "repair: wear phase 1 needs exactly one [[repair]] table"),
        ("inspected_unit", {"maintenance[3].wear": [2]}, "maintenance: wear = 5 with damage = 0"),
    ],
)
def test_a_refusal_names_the_key_and_the_cause(case, overrides, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        structure(case, overrides).describe()

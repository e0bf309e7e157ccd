"""The rows of `state_table` are checked against the rates, gauges and closed forms that their words imply."""

import dataclasses
import enum
import random
import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from enumerated.random_plants import equipped_plant

import jaxrel
from jaxrel.config import ModelConfig
from jaxrel.config.registry import Model
from jaxrel.core.errors import ConfigError, LimitError
from jaxrel.models.components.chains.size import count_states

CONFIGS = Path(__file__).parents[2] / "configs"
REPAIR = {"family": "exponential", "mean": 5}


def plant(**groups):
    return {"model": "components", "group": groups}


def rates(system, values=None):
    """The moves of the generator, by the rows of the table that they join."""
    rows = list(system.state_table(values).itertuples(index=False, name=None))
    matrix = np.asarray(system.generator(values).todense())
    assert len(set(rows)) == len(rows) == len(matrix)
    return {(rows[i], rows[j]): matrix[i, j] for i, j in np.argwhere(matrix > 0)}


def test_a_table_has_its_names_and_a_rate_of_zero_leads_on_once_it_is_an_input():
    moves = [("spare", "new", 1), ("new", "worn", 2), ("new", "burnt", "fire"), ("worn", "new", 3)]
    transitions = [dict(zip(("from", "to", "rate"), move, strict=True)) for move in moves]
    system = jaxrel.load({"model": "table", "variables": {"fire": 0}, "start": "new", "transitions": transitions})
    assert system.state_table().to_dict("list") == {"state": ["new", "worn"]}
    assert rates(system, {"fire": 7.0}) == {((source,), (to,)): 7 if r == "fire" else r for source, to, r in moves[1:]}


@pytest.mark.parametrize("values", [None, {"a": 0.5}, {"a": 0.5, "b": 0.25}])
def test_the_users_index_leads_back_to_the_users_matrix(values):
    def matrix(a, b):
        # States 0 and 3 are never entered, 4 and 5 are alike, and only b leads to 1.
        moves = jnp.zeros((6, 6)).at[jnp.array([0, 3, 2, 2, 4, 5, 2, 1]), jnp.array([2, 2, 4, 5, 2, 2, 1, 4])]
        moves = moves.set(jnp.array([1.0, 2.0, a, a, 3.0, 3.0, b, 4.0]))
        return moves - jnp.diag(moves.sum(axis=1))

    usual = {"a": 1.0, "b": 0.0}
    system = jaxrel.from_generator(matrix, usual, start=2)
    own = system.state_table(values)["state"].to_numpy()
    assert own.tolist() == ([1, 2, 4, 5] if values and "b" in values else [2, 4, 5])
    np.testing.assert_allclose(system.generator(values).todense(), matrix(**usual | (values or {}))[np.ix_(own, own)])


def test_a_prism_model_has_its_variables(tmp_path):
    (tmp_path / "m.prism").write_text(
        "ctmc module m n : [-1..2] init 1; hot : bool; [] n<2 -> n+3 : (n'=n+1);"
        "[] n=2 & !hot -> 9 : (hot'=true) & (n'=0); endmodule"
    )
    system = jaxrel.load({"model": "prism", "file": str(tmp_path / "m.prism")})
    assert system.state_table().dtypes.to_dict() == {"n": int, "hot": bool}
    steps = {((n, hot), (n + 1, hot)): n + 3 for n, hot in [(1, False), (0, True), (1, True)]}
    assert rates(system) == steps | {((2, False), (0, True)): 9}


def test_a_drn_file_has_its_numbers_and_labels(tmp_path):
    states = ["state 0 !1\naction 0\n1 : 1", "state 1 !2 init ok\naction 0\n2 : 2", "state 2 !3\naction 0\n1 : 3"]
    head = "@type: CTMC\n@parameters\n\n@reward_models\n\n@nr_states\n3\n@nr_choices\n3\n@model\n"
    (tmp_path / "m.drn").write_text(head + "\n".join(states) + "\n")
    system = jaxrel.load({"model": "drn", "file": str(tmp_path / "m.drn")})
    assert rates(system) == {((1, "init, ok"), (2, "")): 2, ((2, ""), (1, "init, ok")): 3}


def test_lumped_units_move_as_their_words_say():
    life = {"family": "erlang", "phases": 3, "mean": 3}
    system = jaxrel.load(plant(fans={"units": 3, "needed": 1, "running": 3, "life": life, "repair": REPAIR}))
    assert list(system.state_table()) == ["fans.running", "fans.in_repair", "fans.running_phases"]

    def counts(row):
        found = {int(phase): int(n) for n, phase in re.findall(r"(\d+) in life phase (\d+)", row[2])}
        assert sum(found.values()) == row[0]
        return np.array([*(found.get(phase, 0) for phase in (1, 2, 3)), row[1]])

    moves = rates(system)
    assert len(moves) == 40  # each of 4 conditions is occupied in 10 of the 20 multisets
    for (source, target), rate in moves.items():
        change = counts(target) - counts(source)
        left = change.argmin()
        assert change.argmax() == (left + 1) % 4 and abs(change).sum() == 2
        assert rate == pytest.approx(counts(source)[left] * (0.2 if left == 3 else 1))


def test_a_plant_that_is_solved_apart_has_the_table_of_its_joint_chain(monkeypatch):
    monkeypatch.setattr("jaxrel.models.components.chains.apart.JOINT_STATES", 1)
    groups = {f"g{n}": {"units": 1, "mode": [{"rate": n + 1}], "repair": REPAIR} for n in range(3)}
    system = jaxrel.load(plant(**groups))
    assert "independent chains" in repr(system)
    moves = rates(system)
    assert len(moves) == 24
    for (source, target), rate in moves.items():
        group = np.flatnonzero(np.subtract(source, target))[0] // 2
        assert rate == pytest.approx(group + 1 if source[2 * group] else 0.2)


def test_a_plant_without_one_chain_says_why():
    groups = {f"g{n}": {"units": 1, "mode": [{"rate": n + 1}], "repair": REPAIR} for n in range(40)}
    with pytest.raises(LimitError, match="state_table needs all groups in one chain"):
        jaxrel.load(plant(**groups)).state_table()
    with pytest.raises(ConfigError, match="state_table: this plant is simulated"):
        jaxrel.load(plant(g=groups["g0"]) | {"solver": "simulation"}).state_table()
    with pytest.raises(ConfigError, match="lief"):
        jaxrel.load(CONFIGS / "pumps.toml").state_table({"lief": 1.0})


@pytest.mark.parametrize(
    ("name", "gauge", "implied"),
    [
        ("pumps", "availability", lambda t: t["wear_phase"] > 0),
        ("vacation_standby", "crew_away", lambda t: t["away"]),
        ("vacation_unit", "crew_busy", lambda t: t["crew"] == "busy"),
        ("vacation_unit", "availability", lambda t: t["unit"] == "working"),
        ("cold_standby", "crew_busy", lambda t: (t.filter(like="job_") > 0).sum(axis=1)),
        ("k_out_of_n", "crew_busy", lambda t: t["queue"] != ""),
        ("inspected_unit", "availability", lambda t: t["kind"] == "operational"),
        ("replacement_standby", "occupancy.failed1", lambda t: t["failed"] == 1),
        ("age_replacement", "availability", lambda t: t["bearing.age_phase"] > 0),
        ("backup_power", "availability", lambda t: 1 - t["system.past_grace"]),
        ("safety_staggered", "down.valve_a", lambda t: 1 - t["valve_a.running"]),
        ("three_pumps", "busy.mechanic", lambda t: t["pumps.in_repair"]),
    ],
)
def test_the_words_tell_all_states_apart_and_agree_with_the_gauges(name, gauge, implied):
    system = jaxrel.load(CONFIGS / f"{name}.toml")
    table = system.state_table()
    assert not table.duplicated().any() and not table.isna().any(axis=None)
    np.testing.assert_array_equal(implied(table), system.gauge(gauge))


@pytest.mark.filterwarnings("ignore")
def test_the_words_of_random_plants_tell_states_apart_and_account_for_every_unit():
    tried = 0
    for seed in range(60):
        config = equipped_plant(random.Random(seed))
        system = jaxrel.load(config)
        if system.config.simulated or count_states(system.config.sections) > 3000:
            continue
        table, tried = system.state_table(), tried + 1
        assert not table.duplicated().any() and table.columns.is_unique
        for name, group in config["group"].items():
            counts = [one for one in table if re.fullmatch(rf"{name}\.(?!call_for_backup).*(?<!phase)(?<!phases)", one)]
            assert (table[counts].sum(axis=1) == group["units"]).all()
    assert tried >= 20


def test_a_model_of_ones_own_has_the_fields_of_its_macro_states():
    class Mood(enum.Enum):
        CALM, CROSS = range(2)

    @dataclasses.dataclass(frozen=True)
    class Shop:
        mood: Mood
        jobs: tuple[str, ...]

    def describe(config):
        calm, cross = Shop(Mood.CALM, ()), Shop(Mood.CROSS, ("a", "b"))
        chain = jaxrel.Chain(lambda shop: {"job": [0.25, 0.0, 0.75]} if shop.jobs else {})
        chain.start(calm)
        chain.move(calm, cross, 4.0)
        chain.move(cross, calm, job=[5.0, 6.0, 7.0])
        return chain

    system = jaxrel.load({"model": Model("shop", ModelConfig, describe)})
    calm, first, third = ("CALM", "", 0), ("CROSS", "a, b", 1), ("CROSS", "a, b", 3)
    assert list(system.state_table()) == ["mood", "jobs", "job_phase"]
    assert rates(system) == {(calm, first): 1, (calm, third): 3, (first, calm): 5, (third, calm): 7}


def test_pandas_waits_until_the_table_is_asked_for():
    script = (
        f"import sys, jaxrel; repr(jaxrel.load({str(CONFIGS / 'pumps.toml')!r})); assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)

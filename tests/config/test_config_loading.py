"""Files, `extends`, variables, overrides and inputs."""

import codecs
import pickle
import subprocess
import sys
import tomllib

import numpy as np
import pytest
from config_samples import CONFIGS, PLANT, plant, shipped

from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Symbol


def saved(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_a_resolved_config_is_the_same_config(path):
    config = load_config(path)
    again = load_config(tomllib.loads(config.text()))
    assert "extends" not in again.document
    assert (again.fingerprint(), again.sweep.inputs) == (config.fingerprint(), config.sweep.inputs)
    assert pickle.loads(pickle.dumps(config)).fingerprint() == config.fingerprint()


def test_extends_merges_tables_and_paths_follow_their_own_file(tmp_path, monkeypatch):
    saved(tmp_path / "base/plant.toml", PLANT + '[sweep]\ntable = "rows.csv"')
    saved(tmp_path / "base/rows.csv", "a\n1\n2\n")
    saved(tmp_path / "base/more.toml", 'extends = "plant.toml"\n[economics]\ndowntime = 5\nrevenue = 1')
    saved(tmp_path / "mine/top.toml", "extends = '..\\base\\more.toml'\n[economics]\nrevenue = 2")
    monkeypatch.chdir(tmp_path)
    config = load_config("mine/top.toml")
    assert config.document["economics"] == {"revenue": 2, "downtime": 5}
    assert config.sweep.table["a"].values.tolist() == [1, 2]


def test_an_extends_loop_is_named(tmp_path):
    saved(tmp_path / "b.toml", 'extends = "./a.toml"')
    with pytest.raises(ConfigError, match=r"extends: a loop: a.toml -> b.toml -> a.toml"):
        load_config(saved(tmp_path / "a.toml", 'extends = "b.toml"'))


def test_rival_ways_to_give_a_thing_replace_each_other():
    family = shipped("vacation_standby", '[vacation]\nfamily = "exponential"\nmean = 2\n[wear]\nrepairable_share = 1')
    assert family.document["vacation"] == {"family": "exponential", "mean": 2}
    assert set(family.document["wear"]) == {"initial", "matrix", "minor", "repairable_share"}
    assert family.override({"vacation.rate": 4}).sections.vacation.mean == 0.25
    matrix = plant("[wear]\ninitial = [1]\nmatrix = [[-1]]\nrepairable = [0.5]\nnon_repairable = [0.5]")
    assert set(matrix.document["wear"]) == {"initial", "matrix", "repairable", "non_repairable"}
    assert plant('[wear]\nfamily = "exponential"').sections.wear.matrix.tolist() == [[-1 / 1200.5]]


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + PLANT.encode(),
        PLANT.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + PLANT.encode("utf-16-be"),
        PLANT.encode("utf-16-le"),
        PLANT.replace("\n", "\r\n").encode("cp1252") + b"\x1a",
        PLANT.replace("\n", "\r").encode(),
    ],
    ids=["bom", "utf16", "utf16be", "utf16-bare", "code-page", "cr"],
)
def test_toml_as_editors_save_it(tmp_path, content):
    (tmp_path / "plant.toml").write_bytes(content)
    assert load_config(tmp_path / "plant.toml").fingerprint() == plant().fingerprint()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLANT.replace('"erlang"', "“erlang”").encode(), "line 12.*curly quotes"),
        (b'extends = "C:\\Users\\plant.toml"', "Windows path"),
        (b'extends = "gone.toml"', "extends: cannot read .*gone.toml"),
        (b"\x89HDF\r\n\x1a\n\0\0\0", "not a text file"),
        (b"a = " + b"[" * 10**5, "nested too deeply"),
        (b"", "model: missing"),
    ],
    ids=range(6),
)
def test_an_unreadable_file_says_why(tmp_path, content, cause):
    (tmp_path / "plant.toml").write_bytes(content)
    with pytest.raises(ConfigError, match=cause):
        load_config(tmp_path / "plant.toml")


def test_variables_follow_each_other_in_any_order():
    config = plant('[variables]\na = "1 / half"\nhalf = "sqrt(n) / 4"\nn = 4\n[policy]\nunits = "n - 1"')
    assert config.sections.repair.matrix[0].tolist() == [-2, 2]
    changed = config.override({"n": 16})
    assert (changed.value("a"), changed.sections.policy.units) == (1, 15)
    assert [config.is_structural(name) for name in ("n", "half", "a")] == [True, False, False]


def test_entries_count_from_one_and_an_override_leaves_its_source_alone():
    config = shipped("vacation_standby")
    changed = config.override({"economics.wear[2]": 99, "repair.matrix[1,2]": np.float32(0.25)})
    assert changed.value("economics.wear").tolist() == [6, 99, 32, 42]
    assert changed.sections.repair.matrix[0].tolist() == [-0.8, 0.25, 0.2]
    assert changed.sections.repair.exits[0] == pytest.approx(0.35)
    assert config.fingerprint() == shipped("vacation_standby").fingerprint() != changed.fingerprint()


def test_one_phase_of_a_cost_that_is_one_number_or_left_out():
    assert plant("", {"economics.wear[2]": 4}).sections.wear_cost().tolist() == [0, 4]
    longer = plant("[economics]\nwear = 3", {"economics.wear[2]": 4, "wear.phases": 3})
    assert longer.sections.wear_cost().tolist() == [3, 4, 3]


def test_overrides_reach_sections_lists_of_tables_and_the_study():
    config = shipped("vacation_standby", "", {"vacation": None, "inspection": {"family": "exponential", "rate": 2}})
    assert config.sections.vacation is None
    assert config.value("inspection.mean") == 0.5
    assert shipped("inspected_unit", "", {"repair[2].cost": 8}).sections.repair[1].cost == 8
    swept = plant("", {"sweep.grid.policy.units": [2, 4], "transient.times": np.array([1, 2])})
    assert (swept.sweep.inputs, swept.times) == (("policy.units",), (1, 2))


def test_an_override_can_mend_a_config():
    assert plant("[policy]\nunits = 0", {"policy.units": 2}).sections.policy.units == 2


def test_preventive_defaults_to_whether_maintenance_is_there():
    assert not plant().sections.preventive
    assert shipped("vacation_standby", "", {"policy.preventive": None}).sections.preventive


def test_the_fingerprint_sees_values_and_axis_order_but_not_spelling():
    assert plant("[economics]\nrevenue = 70.0").fingerprint() == plant().fingerprint()
    assert plant("[economics]\nrevenue = 70.1").fingerprint() != plant().fingerprint()
    first, second = "a = [1, 2]\n", "life = [3, 4]\n"
    assert (
        plant(f"[sweep.grid]\n{first}{second}").fingerprint() != plant(f"[sweep.grid]\n{second}{first}").fingerprint()
    )


def test_bind_makes_symbols_only_of_what_varies_and_keeps_the_zeros_of_a_matrix():
    tape, sections = plant().bind({"a": ()})
    assert isinstance(sections.repair.matrix[0, 1], Symbol)
    assert sections.repair.exits.tolist() == [0, 0.5]  # -a + a cancels for every a
    tape, sections = plant().bind({"repair.matrix": (2, 2)})
    assert len(tape.inputs) == 4
    assert [isinstance(entry, Symbol) for entry in sections.repair.matrix.flat] == [True, True, False, True]
    assert isinstance(plant().bind({"repair.matrix[2,1]": ()})[1].repair.matrix[1, 0], Symbol)


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ({"policy.units": ()}, "is structural"),
        ({"a": (5,)}, "use jax.vmap"),
        ({"repair.matrix": (3, 3)}, r"shape \(2, 2\)"),
        ({"a": (), "variables.a": ()}, "given twice"),
    ],
)
def test_bind_refuses(shapes, cause):
    with pytest.raises(ConfigError, match=cause):
        plant().bind(shapes)


def test_loading_imports_nothing_heavy(tmp_path):
    path = saved(tmp_path / "plant.toml", PLANT.replace('"erlang"\nphases', '"weibull"\nshape'))
    code = "import sys; from jaxrel.config import load_config; load_config(sys.argv[1]).notes(); print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True, check=True).stdout
    assert not {"jax", "numba", "scipy", "pandas", "h5py"} & set(modules.split())

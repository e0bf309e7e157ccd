"""Groups from a CSV file or a workbook."""

import re
import tomllib

import jax
import openpyxl
import pytest

import jaxrel
from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError

LIST = """\
name,Location,units,MTTF [h],life.family,life.phases,mttr,mode[1].rate,mode[2].rate,mode[2].dormant,wear[1].time.mean,wear[1].time.family
pumps,hall,2,900,Erlang,2,2 * shift,,,,50,exponential
101,yard,,400,,,4,,0.01,no,,
"""  # noqa: E501
GROUPS = {
    "pumps": {
        "units": 2,
        "life": {"family": "erlang", "mean": 900, "phases": 2},
        "repair": {"family": "exponential", "mean": "2 * shift"},
        "wear": [{"time": {"family": "exponential", "mean": 50}}],
    },
    "101": {
        "life": {"family": "exponential", "mean": 400},
        "repair": {"family": "exponential", "mean": 4},
        "mode": [{"rate": 0.01, "dormant": False}],
    },
}


@pytest.fixture
def plant(tmp_path):
    def written(table=LIST, more=""):
        (tmp_path / "list.csv").write_text(table)
        (tmp_path / "plant.toml").write_text(
            f'model = "components"\ngroups = "list.csv"\n[variables]\nshift = 8\n{more}'
        )
        return tmp_path / "plant.toml"

    return written


def test_a_row_is_a_group(plant):
    config = load_config(plant())
    assert config.document["group"] == GROUPS
    assert load_config(tomllib.loads(config.text())).fingerprint() == config.fingerprint()
    assert load_config(plant(LIST.replace("400", "401"))).fingerprint() != config.fingerprint()


def test_a_workbook_can_be_set_in_its_place(plant, tmp_path):
    book = openpyxl.Workbook()
    for line in LIST.splitlines():
        book.active.append([int(cell) if cell.isdecimal() else cell or None for cell in line.split(",")])
    book.save(tmp_path / "list.xlsx")
    assert load_config(plant("name\nother\n"), {"groups": tmp_path / "list.xlsx"}).document["group"] == GROUPS


def test_the_config_overrides_a_row(plant):
    config = load_config(plant(more="[group.pumps]\nlife.mean = 5\n[group.fan]\n"), {"group.101.units": 3})
    assert list(config.stated.group) == ["pumps", "101", "fan"]
    assert config.document["group"]["pumps"]["life"] == {"family": "erlang", "mean": 5, "phases": 2}
    assert config.stated.group["101"].units == 3


def test_cells_are_inputs_and_may_follow_variables(plant):
    system = jaxrel.load(plant("name,mtbf,mttr\nfan,92,groups\n", "groups = 1"), {"groups": 8})
    slopes = jax.grad(lambda values: system.stationary(values)["availability"])
    found = slopes({"groups": 8.0, "group.fan.life.mean": 92.0})
    assert (found["groups"], found["group.fan.life.mean"]) == pytest.approx((-92e-4, 8e-4))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,mttf\na,5\nb,-1", "line 3, mttf: "),
        ("name,mttf\na,shifts", "line 2, mttf: unknown variable 'shifts'"),
        ("name,units\na,1.5", "line 2, units: must be a whole number"),
        ("name,mttr,crew\na,1,fitters", "line 2, crew: unknown crew"),
        ("name,mode[1].rate,mode[2].rate\na,1,1\nb,,-1", "line 3, mode[2].rate: must not be negative"),
        ("name,mttf,life.family\na,5,weibull", "line 2, "),
        ("name,mttf,life.mean\na,5,6", "line 2, mttf: life.mean gives this too"),
        ("name,mttf\na,5\na,6", "line 3, name: 'a' is on line 2 too"),
        ("name,mttf\na,5\n,6", "line 3: no value for name"),
        ("name,mttf\na,5\nb,6\nTotal,11", "line 4: 'Total' looks like a sum"),
        ("name,unitz\na,5", "line 1: column 'unitz' is unknown; did you mean 'units'?"),
        ("name,mode.rate\na,5", "mode is a list, so say which one: mode[1].rate"),
        ("name,mttf\nTrain A,\na,5", "line 2: 'Train A' has no values"),
        ("tag,mttf\na,5", "no column 'name'"),
    ],
)
def test_errors_name_the_row_and_the_column(plant, table, message):
    with pytest.raises(ConfigError, match=rf"list\.csv.*{re.escape(message)}"):
        load_config(plant(table))


def test_a_row_is_not_blamed_for_an_override(plant):
    with pytest.raises(ConfigError, match=r"^group\.pumps\.units: must be at least 1"):
        load_config(plant(), {"group.pumps.units": 0})


def test_two_units_of_time_get_a_warning(plant, caplog):
    load_config(plant("name,mttf [years],mttr [hours]\na,5,6"))
    assert "the units of time differ" in caplog.text

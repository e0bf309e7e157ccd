"""The table model, against closed forms."""

import jax
import numpy as np
import openpyxl
import pytest

import jaxrel

ROWS = [
    ["both", "one", "2 * wear", "failure"],
    ["one", "none", "wear", "failure"],
    ["one", "both", 0.04, None],
    ["none", "one", 0.04, None],
]
HEADER = ["from", "to", "rate", "event"]
KEYS = {
    "model": "table",
    "down": ["none"],
    "reward": {"both": 100, "one": 60},
    "cost": {"failure": 500},
    "variables": {"wear": 0.001},
}


def profit(wear):
    one = 2 * wear / 0.04
    return (100 + 60 * one - 500 * (2 * wear + one * wear)) / (1 + one + one * wear / 0.04)


def saved(folder, text):
    (folder / "moves.csv").write_text(text, "utf-8")
    return str(folder / "moves.csv")


@pytest.mark.parametrize("form", ["inline", "csv", "xlsx"])
def test_cells_follow_variables(form, tmp_path):
    transitions = [dict(zip(HEADER, row, strict=True)) for row in ROWS]
    if form == "csv":
        lines = [";".join(str(cell or "").replace(".", ",") for cell in row) for row in (["Pumps"], HEADER, *ROWS)]
        transitions = saved(tmp_path, "\n".join(lines))
    if form == "xlsx":
        book, transitions = openpyxl.Workbook(), tmp_path / "moves.xlsx"
        for row in (["Pumps"], [], [name.title() for name in HEADER], *ROWS):
            book.active.append(row)
        book.save(transitions)
    system = jaxrel.load({**KEYS, "transitions": transitions, "sweep": {"grid": {"wear": [0.001, 0.002]}}})
    found = jax.value_and_grad(lambda wear: system.stationary({"wear": wear}, ["profit_rate"])["profit_rate"])(0.01)
    np.testing.assert_allclose(found, jax.value_and_grad(profit)(0.01), rtol=1e-12)


def test_labels_and_units_beside_the_transitions(tmp_path):
    text = ",ID,from,to,rate [1/h],Part,comment\n0,17,a,b,1,seal,\n1,18,b,a,3,seal,by hand\n"
    system = jaxrel.load({"model": "table", "transitions": saved(tmp_path, text)})
    assert system.stationary()["state.a"] == pytest.approx(0.75)


@pytest.mark.parametrize("names", [("AB", "Ab", "ab"), ("ABC", "ABc", "abc")])
def test_letter_case_may_be_a_notation(names, tmp_path):
    text = "from,to,rate\n{0},{1},2\n{1},{2},1\n".format(*names)
    system = jaxrel.load({"model": "table", "transitions": saved(tmp_path, text), "down": names[2]})
    assert system.stationary()["mean_time_to_failure"] == pytest.approx(1.5)


def test_an_accent_may_be_encoded_in_either_way(tmp_path):
    text = "from,to,rate\nneuf,us\u00e9,1\nuse\u0301,neuf,3\n"
    system = jaxrel.load({"model": "table", "transitions": saved(tmp_path, text), "down": "us\u00e9"})
    assert system.stationary()["availability"] == pytest.approx(0.75)


def test_steps():
    rows = [{"from": 0, "to": 1, "rate": "p"}, {"from": 1, "to": 0, "rate": 0.5}, {"from": 1, "to": 1, "rate": 0.5}]
    config = {"model": "table", "discrete": True, "transitions": rows, "up": [0], "variables": {"p": 0.1}}
    system = jaxrel.load(config)
    assert system.transient(times=[2], measures=["state.1"])["state.1"][0] == pytest.approx(0.9 * 0.1 + 0.1 * 0.5)
    assert system.evaluate({"p": 1.1}, ["availability"]).status == jaxrel.Status.INVALID
    with pytest.raises(jaxrel.ConfigError, match="chances from '0' sum past 1"):
        jaxrel.load(config, {"p": 1.1})


def test_the_states_of_a_long_table_come_by_name(tmp_path):
    text = "from,to,rate\n" + "".join(f"{k},{k + 1},1\n{k + 1},{k},2\n" for k in range(200))
    system = jaxrel.load({"model": "table", "transitions": saved(tmp_path, text)})
    assert "state.100" not in system.measures.stationary
    assert system.stationary(measures=["state.100"])["state.100"] == pytest.approx(0.5**101, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("from,to,rate\na,b,1\nb,a,-1", {}, "line 3, rate: must not be negative"),
        ("from,to,rate\na,b,ware", {"variables": {"wear": 1}}, "line 2, rate: unknown variable 'ware'.*'wear'"),
        ("from,to,rate\na,,1", {}, "line 2: no value for to"),
        ("from,to\na,b", {}, "no column 'rate'"),
        ("from,to,rate,evnt\na,b,1,x", {}, "did you mean 'event'"),
        ("from,to,rate\nboth,one,1\none,Both,1", {}, "look like one state"),
        ("from,to,rate\nBoth,one,1\none,both,1", {"up": "both"}, "'Both' and 'both' look like one state"),
        ("from,to,rate\nUp,down,1\ndown,up,1", {}, "'Up' and 'up' look like one state"),
        ("from,to,rate\nBoth,one,1\none,both,1\nboth,none,1\nnone,BOTH,1", {}, "look like one state"),
        ("from,to,rate,event\na,b,1,failure\nb,c,1,Failure", {}, "look like one event"),
        ("from,to,rate,cost\na,b,1,500", {}, "column 'cost' is unknown"),
        ("from,to,rate\n#¡REF!,b,1\nb,a,1", {}, "line 2, from: .* error value"),
        ("from,to,rate,event\na,b,1,#NV", {}, "line 2, event: .* error value"),
        ("from\tto\trate\na\tb\t1.500", {}, "ambiguous"),
        ("from,to,rate\na,b,1\n\nfrom,to,rate,event\nb,a,1,x", {}, "line 2: this row is above the header"),
        ("from,to,rate\na,b,1\nto,from,rate\nb,a,1", {"variables": {"rate": 1}}, "line 3: this is a second header"),
        ("from,to,rate\n", {}, "no transitions"),
        ("from,to,rate\na,#1,1\n#1,a,1", {}, "line 2: '#1' cannot name a state"),
        ("from,to,rate\nboth,one,1", {"up": ["bothh"]}, "up: no transition has the state 'bothh'"),
        ("from,to,rate\na,b,1", {"cost": {"failure": 1}}, "cost: no transition has the event"),
    ],
)
def test_errors_name_the_row_and_the_cause(text, keys, message, tmp_path):
    with pytest.raises(jaxrel.ConfigError, match=message):
        jaxrel.load({"model": "table", "transitions": saved(tmp_path, text), **keys})

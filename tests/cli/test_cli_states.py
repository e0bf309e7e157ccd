"""`eval --states`, on birth and death chains whose distributions have closed forms."""

import json

import numpy as np
import pytest

from jaxrel.cli import main

PLANT = """
model = "components"
[group.fans]
units = 4
running = 4
needed = 2
mode = [{ rate = 1e-9 }]
repair = { family = "exponential", mean = 1 }
"""
TABLE = """
model = "table"
variables.wear = 1
transitions = [{ from = "as new", to = "worn", rate = "wear" }, { from = "worn", to = "as new", rate = 3 }]
"""


@pytest.fixture
def run(tmp_path, capsys):
    def command(config, *options, status=0):
        (tmp_path / "c.toml").write_text(config)
        assert main(["eval", str(tmp_path / "c.toml"), "--states", *options]) == status
        return capsys.readouterr()

    return command


def test_rare_down_states_are_in_words_and_keep_their_digits(run):
    out = run(PLANT, "--measure", "unavailability").out
    down = [line.split(maxsplit=2) for line in out.partition("down states, 2 of 2:")[2].splitlines()[2:]]
    assert down == [["4e-27", "100%", "fans: 1 running, 3 in repair"], ["1e-36", "2.5e-08%", "fans: 4 in repair"]]
    states = json.loads(run(PLANT, "--measure", "unavailability", "--json").out)["states"]["all"]["states"]
    assert [one["state"]["fans.in_repair"] for one in states] == [0, 1, 2, 3, 4]
    binomial = np.array([1, 4, 6, 4, 1]) * 1e-9 ** np.arange(5) / (1 + 1e-9) ** 4
    np.testing.assert_allclose([one["probability"] for one in states], binomial, rtol=1e-12)


def test_a_model_without_down_states_and_the_shortest_spelling_of_set(run):
    out = run(TABLE, "--s", "wear=9").out
    lines = out.partition("states in the long run, 2 of 2:")[2].splitlines()[2:]
    assert [line.split(maxsplit=1) for line in lines] == [["0.75", "worn"], ["0.25", "as new"]]


def test_a_simulated_plant_is_refused_before_it_is_simulated(run):
    printed = run('solver = "simulation"' + PLANT, status=2)
    assert "simulated, so it has no states" in printed.err and not printed.out

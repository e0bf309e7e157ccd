"""Random models mean what a plain interpreter says, and damaged ones are read or refused, nothing else."""

import random
import re
from pathlib import Path

import numpy as np
import pytest
from prism_tools import dense, structure_of
from random_prism import CONSTANTS, RandomModel

from jaxrel import ConfigError
from jaxrel.core import limits
from jaxrel.formats.prism import weights

EXAMPLE = Path(__file__).parents[3] / "configs" / "cooling.prism"
SEEDS = range(20)
MUTATIONS = 250
WORDS = [
    *[
        "(",
        ")",
        "[",
        "]",
        ";",
        ":",
        "?",
        "+",
        "-",
        "*",
        "/",
        "^",
        "!",
        "&",
        "|",
        "=",
        "=>",
        "<=>",
        "->",
        "..",
        ",",
        "'",
        '"',
        "//",
        "\x00",
        "é",
        "0",
        "-1",
        "0.5",
        "1e999",
        "1e-320",
        "99999999999999999999",
    ],
    *[
        "true",
        "false",
        "const",
        "int",
        "double",
        "bool",
        "formula",
        "label",
        "global",
        "init",
        "endinit",
        "module",
        "endmodule",
        "rewards",
        "system",
    ],
    *["dtmc", "ctmc", "mdp", "min", "func", "mod(1,0)", "floor(1/0)", "(0/0)", "(1/0)", "pow(-1,0.5)", "log(0,1)"],
]


@pytest.mark.parametrize("seed", SEEDS)
def test_a_random_model_agrees_with_a_plain_interpreter(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(weights, "_MANY_NODES", 256 * (seed % 2))
    model = RandomModel(random.Random(seed))
    structure = structure_of(tmp_path, model.text())
    for symbols in ({}, {"a": 2.3}, {"a": 0.2, "b": 0.6}):
        moves, gauges = dense(structure, **symbols)
        columns = np.transpose([gauges[f"reward.{variable}"] for variable in model.variables])
        numbers = {tuple(map(int, state)): number for number, state in enumerate(columns)}
        assert len(numbers) == len(moves)
        assert numbers[tuple(model.start.values())] == 0
        for state, number in numbers.items():
            following, reward, labelled = model.step(state, CONSTANTS | symbols)
            row = np.zeros(len(moves))
            for target, weight in following.items():
                row[numbers[target]] = weight * (target != state)
            np.testing.assert_allclose(moves[number], row, rtol=1e-11)
            assert gauges["reward.earned"][number] == pytest.approx(reward, rel=1e-9, abs=1e-9)
            assert gauges["label.some"][number] == labelled
            assert not (following and gauges["label.deadlock"][number])


def mutated(text, rng):
    tokens = re.findall(r"\d+\.\d+|\w+'?|\"\w+\"|->|\.\.|<=>|=>|[<>!]=|\S", re.sub("//.*", "", text))
    for _ in range(rng.choice([1, 1, 1, 3])):
        at, kind = rng.randrange(len(tokens)), rng.randrange(8)
        if kind == 0:
            tokens[at : at + rng.randint(1, 9)] = [""]
        elif kind == 1:
            tokens.insert(at, rng.choice(WORDS))
        elif kind == 2:
            tokens[at:at] = tokens[at : at + rng.randint(1, 30)]
        elif kind < 6:  # an odd number, or a name, for a number
            numbers = [index for index, token in enumerate(tokens) if token[:1].isdigit()]
            tokens[rng.choice(numbers)] = rng.choice(
                [*WORDS[-5:], "0", "-1", "7", "1e999", "1e-320", "a", "x0", "life"]
            )
        else:  # one operand for another, which often still parses
            operands = [index for index, token in enumerate(tokens) if re.fullmatch(r"[\w.]+", token)]
            tokens[rng.choice(operands)] = rng.choice([tokens[rng.choice(operands)], *WORDS[-5:], "0", "-1", "1e999"])
    return " ".join(tokens).replace(";", ";\n")


def test_damaged_text_is_read_or_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_STATES", 20_000)
    rng, outcomes = random.Random(0), []
    texts = [EXAMPLE.read_text("utf-8")] * 20 + [RandomModel(rng).text() for _ in range(4)]
    for _ in range(MUTATIONS):
        try:
            structure = structure_of(tmp_path, mutated(rng.choice(texts), rng))
            structure.describe(tuple((name, ()) for name in structure.config.continuous_inputs()))
            moves = structure.chain.moves
        except ConfigError as error:
            assert "m.prism" in str(error)
            outcomes.append(False)
        else:
            assert all(0 < value < np.inf for move in moves for value in move.factors[-1].coefficients)
            outcomes.append(True)
    assert 0.05 < np.mean(outcomes) < 0.9

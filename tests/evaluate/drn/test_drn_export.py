"""Exported chains give the reference figures, read back here and in Storm."""

import importlib
import json
import os
from pathlib import Path

import numpy as np
import pytest
from config_samples import CONFIGS, PLANT
from packaging.tags import sys_tags
from scipy import linalg

from jaxrel.config import Attachment
from jaxrel.core.errors import ConfigError
from jaxrel.evaluate.drn import export
from jaxrel.formats.drn import read_drn

# Each starts from a distribution, not from one state.
CASES = ["vacation_unit", "replacement_standby", "inspected_unit"]

# Where stormpy 2.0 is known to have a wheel, CI may not skip Storm.
STORM_BUILDS = {
    *(f"cp3{minor}-cp3{minor}-manylinux_2_34_x86_64" for minor in (11, 12, 13, 14)),
    "cp311-cp311-manylinux_2_34_aarch64",
    "cp311-cp311-macosx_15_0_arm64",
}


@pytest.fixture
def stormpy():
    if os.environ.get("CI") == "true" and STORM_BUILDS & set(map(str, sys_tags())):
        return importlib.import_module("stormpy")
    return pytest.importorskip("stormpy")


def reference(case):
    return json.loads((Path(__file__).parents[2] / "cases" / f"{case}.expected.json").read_text())


def read(path):
    return read_drn(Attachment(str(path), path.read_bytes()))


@pytest.mark.parametrize("case", CASES)
def test_the_file_alone_gives_the_reference_figures(case, tmp_path):
    states = export(CONFIGS / f"{case}.toml", tmp_path / "chain.drn")
    chain, wanted = read(tmp_path / "chain.drn"), reference(case)
    assert (chain.size, chain.labels["init"].tolist()) == (states, [0])
    assert chain.labels["availability"].tolist() == np.flatnonzero(chain.rewards["availability"]).tolist()
    moves = np.zeros((states, states))
    np.add.at(moves, (chain.sources, chain.targets), chain.values)
    generator = moves - np.diag(moves.sum(axis=1))

    long_run = np.linalg.solve(np.vstack([generator.T[1:], np.ones(states)]), np.eye(states)[-1])
    shared = {name: name.replace(".", "_") for name in wanted["stationary"] if name.replace(".", "_") in chain.rewards}
    assert {"availability", "profit_rate"} < set(shared)
    for name, word in shared.items():
        assert long_run @ chain.rewards[word] == pytest.approx(wanted["stationary"][name], rel=1e-8, abs=1e-12)

    time = wanted["transient"]["time"][1]
    then = (np.linalg.matrix_power(moves, int(time)) if chain.discrete else linalg.expm(generator * time))[0]
    for name in set(shared) & set(wanted["transient"]):
        assert then @ chain.rewards[shared[name]] == pytest.approx(wanted["transient"][name][1], rel=1e-7, abs=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_storm_gives_the_reference_figures(case, tmp_path, stormpy):
    export(CONFIGS / f"{case}.toml", tmp_path / "chain.drn")
    model, wanted = stormpy.build_model_from_drn(str(tmp_path / "chain.drn")), reference(case)

    def storm(formula):
        result = stormpy.model_checking(model, stormpy.parse_properties(formula)[0])
        return result.get_value(next(iter(model.initial_states)))

    stationary, then = wanted["stationary"], {name: values[1] for name, values in wanted["transient"].items()}
    time, discrete = f"{then['time']:g}", case == "inspected_unit"
    # Storm 2.0 gets I=t wrong for any CTMC.
    at_time = f'R{{"availability"}}=? [I={time}]' if discrete else f'P=? [F[{time},{time}] "availability"]'
    event = next(name.removesuffix("_count") for name in then if name.endswith("_count"))
    paid = float((tmp_path / "chain.drn").read_text().splitlines()[1].split()[-1])
    profit = storm(f'R{{"profit_gain"}}=? [C<={time}]') - storm(f'R{{"profit_loss"}}=? [C<={time}]') - paid
    if discrete:
        profit += storm(f'R{{"profit_of_state"}}=? [I={time}]')
    figures = [
        (storm('LRA=? ["availability"]'), stationary["availability"]),
        (storm('R{"profit_rate"}=? [LRA]'), stationary["profit_rate"]),
        (storm('T=? [F !"availability"]'), stationary["mean_time_to_failure"]),
        (1 - storm(f'P=? [F<={time} !"availability"]'), then["reliability"]),
        (storm(at_time), then["availability"]),
        (storm(f'R{{"availability"}}=? [C<={time}+{discrete:d}]'), then["availability_total"]),
        (storm(f'R{{"{event}_rate"}}=? [C<={time}]'), then[f"{event}_count"]),
        (profit, then["profit"]),
    ]
    found, expected = zip(*figures, strict=True)
    assert found == pytest.approx(expected, rel=1e-5)  # Storm's default precision is 1e-6


def test_a_chain_from_a_file_keeps_its_start_and_its_absorbing_state(tmp_path):
    source = tmp_path / "in.drn"
    source.write_text('@type: CTMC\n@nr_states\n2\n@model\nstate 0 !0 "a b" a_b\nstate 1 init\naction 0\n0 : 0.1\n')
    assert export({"model": "drn", "file": source}, tmp_path / "out.drn") == 2
    chain = read(tmp_path / "out.drn")
    assert (chain.targets.tolist(), chain.values.tolist()) == ([0, 0], [1, 0.1])
    labels = {name: states.tolist() for name, states in chain.labels.items()}
    assert labels == {"label_a_b": [0], "label_a_b_": [0], "init": [1], "label_init": [1]}
    with pytest.raises(ConfigError, match="an input"):
        export({"model": "drn", "file": source}, source)


def test_a_refused_export_leaves_every_file_as_it_was(tmp_path):
    config, old = tmp_path / "plant.toml", tmp_path / "old.drn"
    config.write_text(PLANT, encoding="utf-8")
    old.write_text("old")
    for path, overrides in [(config, {}), (tmp_path / "no/such.drn", {}), (tmp_path, {}), (old, {"policy.units": 0})]:
        with pytest.raises(ConfigError):
            export(config, path, overrides=overrides)
    assert {path: path.read_text(encoding="utf-8") for path in tmp_path.iterdir()} == {config: PLANT, old: "old"}

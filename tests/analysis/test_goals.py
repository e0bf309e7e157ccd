"""Which design is the best, and whether it lies on an edge of what was tried."""

import numpy as np
import pytest
from made_results import write_result

import jaxrel
from jaxrel.analysis.caveats import edge_notes
from jaxrel.analysis.goals import choose_goal
from jaxrel.analysis.selection import Selection

VALUES = np.array([0.2, 0.1, 0.3])
LOWEST, HIGHEST = 1, 2


def opened(tmp_path, datasets, **options):
    return jaxrel.open_results(write_result(tmp_path / "made.h5", datasets, **options))


@pytest.mark.parametrize(
    ("name", "config", "best"),
    [
        *(
            (name, "", LOWEST)
            for name in [
                "unavailability",
                "down.pumps",
                "stockout.seals",
                "outage_rate",
                "system_failure_rate",
                "failure_rate",
                "mean_downtime",
                "mean_down_time",
                "break_even_time",
                "p95.down.pumps",
                "mean.outage_rate",
            ]
        ),
        *((name, "", HIGHEST) for name in ("mean_up_time", "cycle_profit_rate", "p05.mean_time_to_failure")),
        *((name, "", None) for name in ("label.failed", "reward.cost", "occupancy.failed3", "mean.busy.crew", "own")),
        ("label.broken", 'down = "broken"', LOWEST),
        ("label.fine", 'up = "fine"', HIGHEST),
        ("state.none", 'model = "table"\nup = ["both", "one"]', LOWEST),
        ("state.one", 'model = "table"\nup = ["both", "one"]', None),
    ],
)
def test_a_measure_is_better_its_own_way_or_there_is_no_best(tmp_path, name, config, best):
    results = opened(tmp_path, {f"stationary/{name}": VALUES}, config=config)
    if best is None:
        with pytest.raises(jaxrel.ConfigError, match=r"no design is the best.*minimize="):
            results.best()
        assert results.best(minimize=name).index[0] == LOWEST
    else:
        assert results.best().index[0] == best


@pytest.mark.parametrize(
    ("name", "best"),
    [("hazard", LOWEST), ("unavailability_total", LOWEST), ("p95.unreliability", LOWEST), ("reliability", HIGHEST)],
)
def test_a_transient_measure_ranks_at_its_last_time_before_those_that_cannot(tmp_path, name, best):
    datasets = {
        "stationary/crew_busy": [0.9, 0.1, 0.1],
        "stationary/profit_rate": np.zeros(3),
        "transient/time": [0.0, 9.0, 1.0],
        f"transient/{name}": np.outer(VALUES, [0, 1, -1]),
    }
    assert opened(tmp_path, datasets).best().index[0] == best


def test_a_real_sweep_of_a_chance_of_failure_puts_the_safest_design_first(tmp_path):
    study = {
        "extends": "configs/three_pumps.toml",
        "sweep": {"measures": ["down.pumps"], "grid": {"repair_time": [9, 1]}},
    }
    jaxrel.sweep(study, tmp_path / "risk.h5", progress=False)
    assert jaxrel.open_results(tmp_path / "risk.h5").best()["repair_time"].tolist() == [1, 9]


def test_an_input_or_a_label_called_rank_ranks_nothing(tmp_path):
    for column, values in (("inputs/rank", [1, 2, 3]), ("labels/rank", list("123"))):
        with opened(tmp_path, {column: values, "stationary/availability": VALUES}) as results:
            assert results.best().index[0] == HIGHEST


def notes(results):
    selection, goal = Selection(results.table), choose_goal(results.table)
    return " ".join(edge_notes(selection, goal, selection.best(goal, 1)[0]))


A, B = np.indices((4, 4)).reshape(2, -1) + np.array([[0], [2]])


@pytest.mark.parametrize(
    ("profits", "said"),
    [
        (A - (B - 3) ** 2, ["a = 3 is the highest"]),
        (A - B, ["a = 3 is the highest", "b = 2 is the lowest"]),
        (1 - (A - 1) ** 2 - (B - 3) ** 2, []),
        (1 - A - (B - 3) ** 2, []),  # nothing lies below 0
        (5 - (A - 1) ** 2 + 1e-14 * B, []),  # b makes no difference
    ],
)
def test_an_edge_is_mentioned_only_if_the_best_presses_against_it(tmp_path, profits, said):
    text = notes(
        opened(tmp_path, {"inputs/a": A, "inputs/b": B, "stationary/profit_rate": 1.0 * profits}, grid=["a", "b"])
    )
    assert text.count("value tried") == len(said) and all(words in text for words in said)


def test_the_rim_of_a_sample_is_an_edge_too(tmp_path):
    x = np.random.default_rng(0).uniform(1, 2, 200)
    results = opened(
        tmp_path, {"inputs/x": x, "stationary/profit_rate": x}, config="[sweep.sample]\nx = {from=1, to=2}"
    )
    assert "near the highest value tried" in notes(results)


@pytest.mark.parametrize(("found", "said"), [(6.0, "a = 6 is its upper bound"), (1e-9, "lower bound"), (2e-9, "")])
def test_a_bound_of_the_search_is_mentioned(tmp_path, found, said):
    config = '[variables]\ntop = 3\n[optimize.over]\na = { from = 1e-9, to = "2 * top" }'
    datasets = {"inputs/a": [found], "stationary/profit_rate": [1.0], "optimize/rank": [1]}
    text = notes(opened(tmp_path, datasets, config=config, kind="optimize", objective="profit_rate", sense="maximize"))
    assert said in text and bool(text) == bool(said)

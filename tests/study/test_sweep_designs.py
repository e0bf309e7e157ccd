"""The designs of a sweep, against plain nested loops."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy.stats import qmc
from sweep_tools import pumps, span

from jaxrel.config import Range, load_config
from jaxrel.core.errors import ConfigError
from jaxrel.study.designs.dimensions import Sobol
from jaxrel.study.designs.listing import Designs
from jaxrel.study.runner.memory import read_memory

REPAIRS = [
    {"name": "quick", "family": "exponential", "mean": 1},
    {"name": "slow", "family": "erlang", "phases": 2, "mean": 3},
]


def designs_of(sweep, **more):
    return Designs(load_config(pumps(sweep, **more)))


def listed(designs):
    """The inputs of each design, in the order of the file."""
    blocks = list(designs.inputs())
    assert np.concatenate([block.numbers for block in blocks]).tolist() == list(range(designs.count))
    columns = {}
    for column in designs.columns:
        values = np.concatenate([block.columns[column.key] for block in blocks]).tolist()
        columns[column.key[1]] = [column.labels[code] for code in values] if column.labels else values
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


@pytest.mark.parametrize("seed", range(25))
def test_random_sweeps_match_nested_loops(seed, tmp_path):
    random = np.random.default_rng(seed)
    axes = {
        "policy.units": random.integers(1, 5, random.integers(1, 4)).tolist(),
        "a": random.uniform(0, 1, random.integers(1, 6)).tolist(),
        "economics.revenue": random.uniform(0, 1, random.integers(1, 6)).tolist(),
        "economics.wear": [[1.0], [2.0], [1.0]],
    }
    axes = {str(name): axes[name] for name in random.permutation(list(axes))}
    rows = [{"b": float(random.uniform()), "economics.repair": [float(random.integers(2))]} for _ in range(4)]
    table = tmp_path / "rows.csv"
    table.write_text("b,economics.repair\n" + "".join(f"{row['b']},{row['economics.repair']}\n" for row in rows))
    where, passes = [
        (None, lambda row: True),
        ("a < b + 0.4", lambda row: row["a"] < row["b"] + 0.4),
        ("policy.units * a < 2.5", lambda row: row["policy.units"] * row["a"] < 2.5),
        ("economics.wear[1] < 2", lambda row: row["economics.wear"][0] < 2),
        ("economics.downtime == 4", lambda row: True),
    ][seed % 5]
    combinations = itertools.product(itertools.product(*axes.values()), rows)
    expected = list(filter(passes, (dict(zip(axes, point, strict=True)) | row for point, row in combinations)))

    designs = designs_of({"grid": axes, "table": str(table), "where": where})

    as_text = [{name: str(cell) if isinstance(cell, list) else cell for name, cell in row.items()} for row in expected]
    assert listed(designs) == as_text
    size, found, groups = int(random.integers(1, 9)), {}, list(designs.groups())
    for group in groups:
        batches = list(designs.batches(group, size, {"economics.revenue"}))
        assert all(len(batch.rows) == size for batch in batches[:-1])
        assert sum(len(batch.rows) for batch in batches) == group.designs
        for batch in batches:
            for at, row in enumerate(batch.rows):
                found[row] = group.settings | {name: values[at] for name, values in batch.values.items()}
    assert [found[row] for row in sorted(found)] == expected
    assert len({str(group.settings) for group in groups}) == len(groups)


def test_axes_that_change_only_costs_are_innermost_in_a_batch():
    designs = designs_of({"grid": {"economics.revenue": [1, 2, 3], "a": [0.1, 0.2], "b": [4, 5]}})
    first = next(designs.batches(next(designs.groups()), 6, {"economics.revenue"}))
    assert first.values["economics.revenue"].tolist() == [1, 2, 3, 1, 2, 3]
    assert first.values["b"].tolist() == [4, 4, 4, 5, 5, 5]
    assert first.rows.tolist() == [0, 4, 8, 1, 5, 9]


@pytest.mark.parametrize("where", ["repair == 'slow'", "repair.mean > 2", "repair.family == 'erlang'"])
def test_where_sees_a_section_by_its_name_and_its_keys(where):
    designs = designs_of({"grid": {"a": [1, 2], "repair": REPAIRS}, "where": where})
    assert listed(designs) == [{"a": 1, "repair": "slow"}, {"a": 2, "repair": "slow"}]


def test_where_follows_a_variable_defined_by_a_swept_one():
    designs = designs_of({"grid": {"a": [1, 2, 3]}, "where": "b > 3"}, variables={"a": 1, "b": "2 * a"})
    assert listed(designs) == [{"a": 2}, {"a": 3}]


@pytest.mark.parametrize(
    ("sweep", "message"),
    [
        ({"grid": {"a": [1, 2]}, "where": "a > 2"}, "sweep.where: .* no designs"),
        ({"grid": {"repair": REPAIRS}, "where": "repair.phases > 1"}, "repair.phases is not a single value in every"),
        ({"grid": {"economics.wear": [["a"], [1]]}, "where": "economics.wear[1] > 0"}, "test a instead"),
        ({"grid": {"policy.units": span(1, 400, 400), "economics.wear": [[n] for n in range(400)]}}, "160,000 struct"),
    ],
)
def test_refusals(sweep, message):
    with pytest.raises(ConfigError, match=message):
        designs_of(sweep)


def test_a_config_without_a_sweep_is_one_design():
    designs = designs_of({})
    assert [batch.rows.tolist() for group in designs.groups() for batch in designs.batches(group, 1)] == [[0]]


def test_samples_are_scipys_sobol_points_in_any_order():
    count = 2**17
    points, indices = qmc.Sobol(3, rng=5).random(count), np.random.default_rng(0).permutation(count)
    sobol = Sobol(3, count, 5)
    for dimension in range(3):
        assert np.array_equal(sobol.take(dimension, Range(0, 1), indices), points[indices, dimension])
    np.testing.assert_allclose(sobol.take(1, Range(0.01, 100, log=True), indices), 10 ** (4 * points[indices, 1] - 2))


def test_samples_nest_inside_the_grid_and_cover_their_range_evenly():
    sweep = {"grid": {"b": [1, 2]}, "sample": {"a": {"from": 2, "to": 4}}, "samples": 16}
    rows = listed(designs_of(sweep))
    assert [row["b"] for row in rows] == [1] * 16 + [2] * 16
    assert [row["a"] for row in rows[:16]] == [row["a"] for row in rows[16:]]
    assert sorted(int((row["a"] - 2) * 8) for row in rows[:16]) == list(range(16))
    assert listed(designs_of(sweep | {"seed": 1})) != rows


def test_ten_million_designs_are_never_in_memory_together():
    config = load_config(pumps({"grid": {"b": [1, 2], "a": span(0, 1, 5_000_000)}, "where": "a * b < 1.5"}))
    tracemalloc.start()
    designs = Designs(config)
    count = sum(len(batch.rows) for group in designs.groups() for batch in designs.batches(group, 8192))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == designs.count == 8_750_000
    assert peak < 40e6  # half of one column


@pytest.mark.parametrize(
    ("given", "size"), [("2GB", 2 * 10**9), ("512 MiB", 2**29), ("1.5g", 15 * 10**8), ("4096", 4096), (1e9, 10**9)]
)
def test_memory_sizes(given, size):
    assert read_memory(given) == size


@pytest.mark.parametrize("given", ["", "lots", "-1GB", "0", "2 GB extra", "1e999GB", 0, True, float("nan")])
def test_what_is_not_a_size(given):
    with pytest.raises(ConfigError, match=r"--memory: .* not a size"):
        read_memory(given)

"""What `[sweep]`, `[optimize]` and `[transient]` are read as."""

import numpy as np
import pytest
from config_samples import plant

from jaxrel.config import Range
from jaxrel.core.errors import ConfigError

OPTIMIZE = "[optimize]\nmaximize = 'profit_rate'\n"
OVER = "[optimize.over]\na = { from = 0.1, to = 10 }\n"


def test_a_sweep_is_grid_by_sample_in_file_order():
    sweep = plant("""
        [sweep]
        samples = 16
        seed = 7
        gradients = "profit_rate"
        [sweep.grid]
        policy.units = [2, 3]
        a = { from = 0.1, to = 3, count = 5, log = true }
        "economics.wear[2]" = { from = 1, to = 0, count = 3 }
        [sweep.sample]
        wear.repairable_share = { from = 0.5, to = 1 }
    """).sweep
    assert sweep.inputs == ("policy.units", "a", "economics.wear[2]", "wear.repairable_share")
    assert (sweep.size, sweep.seed, sweep.measures, sweep.gradients) == (480, 7, None, ("profit_rate",))
    assert sweep.grid["a"].values == pytest.approx(np.geomspace(0.1, 3, 5), rel=1e-15)
    assert sweep.grid["a"].values[[0, -1]].tolist() == [0.1, 3]
    assert sweep.grid["economics.wear[2]"].values.tolist() == [1, 0.5, 0]
    assert sweep.sample == {"wear.repairable_share": Range(0.5, 1)}


def test_a_long_axis_is_not_written_out():
    axis = plant("[sweep.grid]\na = { from = 0, to = 999_999_999, count = 1_000_000_000 }").sweep.grid["a"]
    assert axis.take(np.array([0, 12345, 999_999_999])).tolist() == [0, 12345, 999_999_999]


def test_sections_are_labelled_by_name_and_lists_as_toml():
    config = plant("""
        [variables]
        gap = 50
        [sweep.grid]
        shock = [{ name = "none" }, { name = "rare", family = "exponential", mean = "gap" }]
        "economics.wear" = [[1, 2.5], [3, 4]]
        gap = [10, 20]
    """)
    grid = config.sweep.grid
    assert (grid["shock"].labels, grid["economics.wear"].labels) == (["none", "rare"], ["[1, 2.5]", "[3, 4]"])
    none, rare = (config.override({"shock": section}).sections.shock for section in grid["shock"].values)
    assert (none, rare.mean) == (None, 50)


def test_an_axis_may_lie_around_its_own_value():
    for axis in ("{ from = 'a / 2', to = '2 * a', count = 2 }", "['a / 2', '2 * a']"):
        assert plant(f"[sweep.grid]\na = {axis}").sweep.grid["a"].values.tolist() == [0.4, 1.6]


def test_where_sees_what_follows_from_the_swept_inputs():
    sweep = plant("""
        [variables]
        double = "2 * a"
        [sweep]
        where = "double > 3 and repair.matrix[1,1] > -3"
        [sweep.grid]
        a = [1, 2, 3]
    """).sweep
    assert sweep.where.evaluate({"a": sweep.grid["a"].values}).tolist() == [False, True, False]


def test_times_may_be_a_range():
    assert plant("transient.times = { from = 1, to = 1000, count = 4, log = true }").times == (1, 10, 100, 1000)
    assert plant("transient.times = [5, 0, 5, '2 * a']").times == (5, 0, 5, 1.6)


def test_optimize_and_a_swept_bound_of_its_constraint():
    text = f"{OPTIMIZE}subject_to = ['availability >= floor']\nstarts = 4\n{OVER}"
    spec = plant(f"variables.floor = 0.8\nsweep.grid.floor = [0.8, 0.9]\n{text}").optimize
    assert (spec.objective, spec.maximize, spec.starts, spec.over) == ("profit_rate", True, 4, {"a": Range(0.1, 10)})
    assert spec.subject_to[0].names == ("availability", "floor")
    assert not plant(
        text, {"optimize": {"minimize": "hazard@5", "over": {"a": {"from": 1, "to": 2}}}}
    ).optimize.maximize


def test_the_direction_of_an_optimisation_can_be_overridden():
    assert not plant(OPTIMIZE + OVER, {"optimize.minimize": "crew_busy"}).optimize.maximize


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sweep.measure = []", "sweep.measure: .*did you mean 'measures'"),
        ("sweep.grid.policy.unit = [1]", "sweep.grid: policy.unit: .*did you mean 'policy.units'"),
        ("sweep.grid.a = []", "sweep.grid.a: .*no designs"),
        ("sweep.grid.a = { from = 1, to = 2, count = 0 }", "sweep.grid.a.count: .*no designs"),
        ("sweep.grid.a = { from = 1, to = 2 }", "sweep.grid.a.count: missing"),
        ("sweep.grid.a = { form = 1, to = 2, count = 2 }", "sweep.grid.a.form: .*did you mean 'from'"),
        ("sweep.grid.a = { from = 0, to = 2, count = 2, log = true }", "sweep.grid.a: .*must be positive"),
        ("sweep.grid.a = [1, nan]", r"sweep.grid.a\[2\]: must be a finite number"),
        ("sweep.grid.policy.units = 3", "sweep.grid.policy.units: must be a list"),
        ("sweep.grid.policy.units = [2.5]", r"sweep.grid.policy.units\[1\]: must be a whole number"),
        ("sweep.grid.repair.mean = [1]", "repair.mean: belongs to a family"),
        ("sweep.grid.wear.family = ['erlnag']", r"sweep.grid.wear.family\[1\]: .*did you mean 'erlang'"),
        ("sweep.grid.repair = [{ initial = [1] }]", "with a name"),
        ("sweep.grid.repair = [{ name = 'x', matrx = [[-1]] }]", "matrx: .*did you mean 'matrix'"),
        ("sweep.grid.repair = [{ name = 'x', family = 'gama' }]", r"repair\[1\].family: .*did you mean 'gamma'"),
        ("sweep.grid.repair = [{ name = 'x', mean = 1 }, { name = 'x', mean = 2 }]", "two different sections"),
        ("variables.idle = 1\nsweep.grid.idle = [1, 2]", "sweep.grid: the variable idle is unused"),
        ("[sweep.grid]\nlife = [1]\nwear.mean = [2]", "life is unused.*other axes replace"),
        ("transient.times = ['a']\nsweep.grid.a = [1]", "a sets transient.times"),
        ("[sweep.grid]\na = [1]\nlife = { from = 'a', to = 9, count = 2 }", "a sets sweep.grid.life"),
        ("sweep.sample.a = { from = 1, to = 2 }", "sweep.samples: missing"),
        ("sweep.samples = 8", "sweep.samples: there is no"),
        ("[sweep]\nsamples = 2\nsample.wear.phases = { from = 1, to = 2 }", "wear.phases is structural"),
        ("sweep.where = 'lif > 1'", "sweep.where: lif: .*did you mean 'life'"),
        ("sweep.where = 'a + 1'", "sweep.where: .*needs a comparison"),
        ("sweep.table = 'gone.csv'", "sweep.table: cannot read"),
        (
            "[sweep.grid]\na = { from = 1, to = 2, count = 1e6 }\nlife = { from = 1, to = 2, count = 1e6 }",
            "1,000,000,000,000 designs, and the limit is",
        ),
        (OVER, "optimize: needs maximize or minimize"),
        (OPTIMIZE, "optimize.over: missing"),
        (f"{OPTIMIZE}minimize = 'hazard@1'\n{OVER}", "not both"),
        (f"{OPTIMIZE}starts = 0\n{OVER}", "optimize.starts: "),
        (f"{OPTIMIZE}subject_to = ['availability == 1']\n{OVER}", "optimize.subject_to: .*inequalities"),
        (f"{OPTIMIZE}over.a = {{ from = 2, to = 1 }}", "optimize.over.a: from .* must not be above"),
        (f"{OPTIMIZE}over.policy.units = {{ from = 1, to = 2 }}", "policy.units is structural"),
        (f"sweep.grid.a = [1]\n{OPTIMIZE}{OVER}", "optimize.over: a is already varied in sweep.grid"),
    ],
)
def test_a_bad_study_is_named_with_its_cause(text, message):
    with pytest.raises(ConfigError, match=message):
        plant(text)


def test_a_value_out_of_range_is_left_to_fail_as_one_design():
    assert plant("sweep.grid.a = [-1, 0, 1]").sweep.size == 3

"""Every bad config names its key and its cause."""

import copy
import random
import tomllib

import pytest
from config_samples import CONFIGS, PLANT, plant, shipped

from jaxrel.config import load_config
from jaxrel.core.errors import ConfigError

CONTINUOUS = [
    ("polcy.units = 3", "polcy", "did you mean 'policy'"),
    ("policy.UNITS = 3", "policy.UNITS", "did you mean 'units'"),
    ("economics.revenu = 1", "economics.revenu", "did you mean 'revenue'"),
    ("transient.time = [1]", "transient.time", "did you mean 'times'"),
    ("model = 'vacation_stanby'", "model", "did you mean 'vacation_standby'"),
    ("policy = 3", "policy", "must be a table"),
    ("policy.units = 2.5", "policy.units", "whole number"),
    ("policy.units = true", "policy.units", "whole number"),
    ("policy.units = 60", "policy.units", "336,653,079,345,199,312,404 states"),
    ("policy.threshold = 5", "policy.threshold", "from 1 to 4"),
    ("policy.preventive = 'yes'", "policy.preventive", "true or false"),
    ("repair.initial = [1, 0]", "repair.matrix", "must be 2 by 2"),
    ("repair.initial = [0.5, 0.2, 0.2]", "repair.initial", "must sum to 1, not 0.9"),
    ("repair.initial = [1.5, -0.5, 0]", "repair.initial[2]", "negative"),
    ("repair.initial = [nan, 0, 0]", "repair.initial[1]", "finite number, not nan"),
    ("economics.revenue = inf", "economics.revenue", "finite number"),
    ("economics.revenue = '1 / 0'", "economics.revenue", "finite number"),
    ("economics.revenue = 2026-01-01", "economics.revenue", "must be a number"),
    ("economics.wear = [1, 2]", "economics.wear", "one for each phase (4)"),
    ("wear.repairable = [0.1, 0.008, 0.048, 0.32]", "wear.repairable[1]", "add up to the exit rates"),
    ("wear.repairable_share = 1.3", "wear.repairable_share", "between 0 and 1"),
    ("shock.fatal = 1.2", "shock.fatal", "between 0 and 1"),
    ("vacation.matrix = [[-1, 1], [1, -1]]", "vacation.matrix", "never ends"),
    ("vacation.matrix = [[-1, 0.5], [0, 0]]", "vacation.matrix", "from phase 2"),
    ("vacation.matrix = [[-1, 2], [0, -1]]", "vacation.matrix", "row 1 sums to more than 0"),
    ("vacation.matrix = [[-1, -1], [0, -1]]", "vacation.matrix[1,2]", "negative"),
    ("vacation.matrix = [[0.5, 0.2], [0, 0.5]]", "vacation.matrix[1,1]", "continuous time"),
    ("vacation.matrix = [[-1, 1], [-1]]", "vacation.matrix", "rows must be of one length"),
    ("vacation.matrix = [-1, 1]", "vacation.matrix", "list of rows"),
    ("vacation.matrix = [['-rat', 0], [0, -1]]\nvariables.rate = 1", "vacation.matrix[1,1]", "did you mean 'rate'"),
    ("variables = { a = 'b', b = 'a' }", "variables.a", "loop"),
    ("variables = { 'my rate' = 1 }", "variables", "cannot be a name"),
    ("variables.a = '9**9**9**9'", "variables.a", "finite number"),
    ("transient.times = [1, -1]", "transient.times[2]", "negative"),
    ("vacation.mean = 2", "vacation.mean", "vacation.family is not given"),
    ("vacation = { family = 'Weibul', mean = 2 }", "vacation.family", "did you mean 'weibull'"),
    ("vacation = { family = 'geometric', mean = 2 }", "vacation.family", "continuous time"),
    ("vacation = { family = 'erlang', mean = 2 }", "vacation.phases", "missing"),
    ("vacation = { family = 'erlang', phases = 2, mean = 0 }", "vacation.mean", "positive"),
    ("vacation = { family = 'erlang', phases = 1000000, mean = 1 }", "vacation.phases", "limit"),
    ("vacation = { family = 'exponential', mean = 2, rate = 1 }", "vacation", "not both"),
    ("vacation = { family = 'exponential', mean = 2, initial = [1] }", "vacation", "not both"),
    ("vacation = { family = 'exponential', mean = 2, cv = 1 }", "vacation.cv", "takes mean or rate"),
    ("vacation = { family = 'exponential', rate = 0 }", "vacation.rate", "never ends"),
    ("vacation = { family = 'weibull', mean = 2, shape = 100 }", "vacation.shape", "more than 400 phases"),
    ("vacation = { family = 'hyperexponential', weights = [1], means = [1, 2] }", "vacation.means", "each of the 1"),
]
DISCRETE = [
    ("repair.matrix = [[-1, 0.5], [0, -1]]", "repair.matrix[1,1]", "discrete time"),
    ("repair.matrix = [[0.9, 0.2], [0, 0.5]]", "repair.matrix", "row 1 sums to more than 1"),
    ("repair.matrix = [[1, 0], [0, 1]]", "repair.matrix", "never ends"),
    ("repair = { family = 'exponential', mean = 3 }", "repair.family", "discrete time"),
    ("repair = { family = 'negative_binomial', phases = 2, mean = 1.5 }", "repair.mean", "at least 2"),
    ("transient.times = [1.5]", "transient.times[1]", "whole number of steps"),
]


@pytest.mark.parametrize(
    ("name", "text", "key", "cause"),
    [("vacation_standby", *case) for case in CONTINUOUS] + [("k_out_of_n", *case) for case in DISCRETE],
)
def test_a_bad_key_is_named_with_its_cause(name, text, key, cause):
    with pytest.raises(ConfigError) as error:
        shipped(name, text)
    assert str(error.value).startswith(f"{key}: ")
    assert cause in str(error.value)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("lif", 1, "did you mean 'life'"),
        ("policy.unit", 1, "did you mean 'policy.units'"),
        ("POLICY.UNITS", 1, "did you mean 'policy.units'"),
        ("repair.matrix[0,1]", 1, "count from 1"),
        ("repair.matrix[3,1]", 1, "has length 2"),
        ("repair.matrix[1]", 1, "is a matrix"),
        ("economics.wear[3]", 1, "number of phases is 2"),
        ("wear.matrix[1,1]", -1, "has family instead"),
        ("policy.preventive", True, "needs the section [maintenance]"),
        ("repair", None, "missing"),
        ("a b", 1, "not the name of an input"),
    ],
)
def test_a_bad_override_is_named_with_its_cause(name, value, cause):
    for attempt in (lambda: plant("", {name: value}), lambda: plant().override({name: value})):
        with pytest.raises(ConfigError) as error:
            attempt()
        assert name in str(error.value)
        assert cause in str(error.value)


STUDY = """
[transient]
times = { from = 0, to = 10, count = 3 }
[sweep]
where = "a < life and policy.units > 1"
samples = 4
measures = ["availability"]
[sweep.grid]
"policy.units" = [2, 3]
a = { from = 0.1, to = 3, count = 4, log = true }
"economics.wear" = [1, [1, 2]]
"wear.family" = ["erlang"]
shock = [{ name = "none" }, { name = "some", family = "weibull", shape = 2, scale = 3 }]
[sweep.sample]
life = { from = 1, to = 9 }
[optimize]
maximize = "profit_rate"
subject_to = ["availability >= 0.5"]
[optimize.over]
"repair.matrix[2,2]" = { from = -2, to = -1 }
"""
ODD_VALUES = [
    *(0, -1, 1, 2, 0.5, 1e-320, 1e300, 10**400, float("nan"), True, "", "a", "1/0", "erlang", "\0", None),
    *([], [[]], [0], [1, [2]], [[0]], ["a"], [True], [{}], [{"name": "x"}], {}, {"from": 1}, {"name": 1}, {"x": {}}),
]


def places(value):
    for key, entry in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(entry, dict | list):
            yield from places(entry)


def mutants(text, seed, count):
    chance = random.Random(seed)
    for _ in range(count):
        document = tomllib.loads(text)
        spots = list(places(document))
        holder, key = chance.choice([spot for spot in spots if isinstance(spot[1], str) or chance.random() < 0.3])
        other, other_key = chance.choice(spots)
        holder[key] = copy.deepcopy(chance.choice([*ODD_VALUES, *[other[other_key]] * 8]))
        yield document


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["study", "vacation_standby", "inspected_unit", "replacement_standby", "warm_standby"])
def test_any_value_at_any_key_loads_or_gives_a_config_error(name):
    text = PLANT + STUDY if name == "study" else (CONFIGS / f"{name}.toml").read_text(encoding="utf-8")
    load_config(tomllib.loads(text))
    refused = 0
    for document in mutants(text, seed=1, count=150):
        try:
            config = load_config(document)
        except ConfigError:
            refused += 1
        else:
            assert tomllib.loads(config.text()) == config.document
    assert 75 < refused < 150

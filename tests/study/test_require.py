"""`[report] require`, and the notes on a best design that is only the cheapest or lies on a natural bound."""

import pytest
from uncertain_tools import one_unit

import jaxrel
from jaxrel.cli import main
from jaxrel.config import ModelConfig, Real, load_config

UNITS, TEST = "group.pumps.units", "unavailability < 1e-3"


def pumps(**more):
    """Each pump is down a twentieth of the time, so three are the fewest that pass the test."""
    times = {"life": {"family": "exponential", "mean": 19}, "repair": {"family": "exponential", "mean": 1}}
    group = {"units": 1, "needed": 1, "upkeep": 5, **times}
    return {"model": "components", "group": {"pumps": group}, "sweep": {"grid": {UNITS: [2, 3, 4]}}, **more}


@pytest.fixture
def run(tmp_path, capsys):
    """Run a study into `study.h5`, and return what it printed, what `show` printed, and the report."""

    def run(config, command="sweep"):
        (tmp_path / "study.toml").write_text(load_config(config).text())
        result, page, printed = str(tmp_path / "study.h5"), tmp_path / "study.html", []
        for words in ([command, str(tmp_path / "study.toml"), "-o", result], ["show", result]):
            assert main(words) == 0
            printed.append(capsys.readouterr().out)
        assert main(["report", result, "-o", str(page)]) == 0
        return *printed, page.read_text("utf-8")

    return run


def best_units(tmp_path, **options):
    with jaxrel.open_results(tmp_path / "study.h5") as results:
        return results.best(**options)[UNITS].tolist()


def test_costs_alone_keep_their_ranking_and_point_to_require_which_then_needs_no_new_run(run, tmp_path):
    for text in run(pumps()):
        assert "nothing in this ranking rewards availability" in text and "require" in text and "beyond" not in text
    assert best_units(tmp_path) == [2, 3, 4]

    swept, shown, page = run(pumps(report={"require": TEST}))
    assert "already evaluated" in swept and f"among those with {TEST}" in swept and f"among those with {TEST}" in shown
    assert f"{UNITS} = 3" in page and "rewards" not in swept + shown + page
    assert best_units(tmp_path) == [3, 4] and best_units(tmp_path, minimize="availability", top=1) == [3]


def test_no_design_is_the_best_if_none_meets_the_condition(run, tmp_path):
    assert all("none meets report.require" in text for text in run(pumps(report={"require": "availability > 1"})))
    with pytest.warns(UserWarning, match="none meets"):
        assert best_units(tmp_path) == []


@pytest.mark.parametrize("economics", [{"downtime": 1}, {"revenue": "price"}])
def test_a_price_on_downtime_or_a_revenue_rewards_availability(tmp_path, capsys, economics):
    jaxrel.sweep(pumps(economics=economics, variables={"price": 1}), tmp_path / "study.h5", progress=False)
    assert main(["show", str(tmp_path / "study.h5")]) == 0
    assert "rewards" not in (shown := capsys.readouterr().out) and "may lie beyond" in shown


def test_the_draws_that_are_kept_follow_a_change_of_the_condition(tmp_path):
    study = one_unit({"life": {"from": 60, "to": 120}}, samples=64)
    study["sweep"] = {"grid": {"speed": [1, 2, 3]}, "measures": ["mean.availability"]}
    for report, best in (({}, 2), ({"require": "speed < 3"}, 1), ({}, 2)):
        jaxrel.sweep(study | {"report": report}, tmp_path / "study.h5", progress=False)
        with jaxrel.open_results(tmp_path / "study.h5") as results:
            assert results.best().index[0] == next(iter(results.draws["availability"])) == best


@pytest.mark.parametrize(
    ("report", "cause"),
    [
        ({"requires": TEST}, "report.requires: unknown key; did you mean 'require'"),
        ({"require": 0.99}, "report.require: must be a condition"),
        ({"require": "availability >"}, "report.require: "),
        ({"require": "availabilty > 0.9"}, "report.require: .*did you mean 'availability'"),
    ],
)
def test_a_slip_is_refused_before_any_design_is_evaluated(tmp_path, report, cause):
    with pytest.raises(jaxrel.ConfigError, match=cause):
        jaxrel.sweep(pumps(report=report), tmp_path / "study.h5", progress=False)
    assert not list(tmp_path.iterdir())


def test_the_section_leaves_the_fingerprint_alone_but_a_models_own_key_or_a_variable_of_that_name_does_not():
    class Reported(ModelConfig):
        report: Real

    jaxrel.model("with_own_report", Reported)(lambda config: None)
    assert load_config(pumps()).fingerprint() == load_config(pumps(), {"report.require": TEST}).fingerprint()
    for config in ({"model": "with_own_report", "report": 1}, pumps(variables={"report": 1})):
        one, two = load_config(config), load_config(config, {"report": 2})
        assert one.fingerprint() != two.fingerprint() and two.value("report") == 2 and two.require is None


def standby(**study):
    """The surer the start of the spare, the better."""
    config = pumps(variables={"starts": 0.9}, economics={"downtime": 1000})
    config["group"]["pumps"] |= {"units": 2, "running": 1, "fails_to_start": "1 - starts"}
    return config | {"sweep": {}} | study


@pytest.mark.parametrize(
    ("command", "study", "noted"),
    [
        ("sweep", {"sweep": {"grid": {"starts": [0.8, 0.9, 1]}}}, False),
        ("sweep", {"sweep": {"grid": {"starts": [0.8, 0.9, 0.95]}}}, True),
        ("sweep", {"sweep": {"samples": 64, "sample": {"starts": {"from": 0.5, "to": 1}}}}, False),
        ("sweep", {"sweep": {"grid": {"group.pumps.repair.mean": [1, 2, 3]}}}, True),
        ("optimize", {"optimize": {"maximize": "profit_rate", "over": {"starts": {"from": 0.5, "to": 1}}}}, False),
    ],
)
def test_nothing_is_said_to_lie_beyond_a_natural_bound(tmp_path, capsys, command, study, noted):
    getattr(jaxrel, command)(standby(**study), tmp_path / "study.h5", progress=False)
    assert main(["show", str(tmp_path / "study.h5")]) == 0
    assert ("may lie beyond" in capsys.readouterr().out) == noted


def test_the_report_of_a_model_with_no_money_leaves_profit_out(run):
    config = pumps(transient={"times": [1, 10]})
    config["group"]["pumps"]["upkeep"] = 0
    config["sweep"] = {"grid": {"group.pumps.life.mean": [10, 20]}, "transient": ["profit", "reliability"]}
    page = run(config)[-1].rpartition("What was run")[0]
    assert "profit" not in page and "availability" in page and "reliability" in page

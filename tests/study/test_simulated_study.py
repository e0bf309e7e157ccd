"""Simulated plants through eval, sweeps and reports, against a closed form."""

import json

import h5py
import numpy as np
import pytest

import jaxrel
from jaxrel.cli import main
from jaxrel.config.document.writing import toml_document
from jaxrel.core.errors import ConfigError, Status


def plant(**keys):
    """One unit, which is down for the share repair / (life + repair) of the time."""
    repair = {"family": "exponential", "mean": "repair"}
    return {
        "model": "components",
        "solver": "simulation",
        "simulation": {"precision": 0.05},
        "variables": {"life": 9, "repair": "life / 9"},
        "group": {"pump": {"life": {"family": "exponential", "mean": "life"}, "repair": repair}},
        "transient": {"times": [5, 20]},
    } | keys


@pytest.fixture
def evaluated(tmp_path, capsys):
    def run(config, *arguments):
        (tmp_path / "plant.toml").write_text(toml_document(config))
        return main(["eval", str(tmp_path / "plant.toml"), *arguments]), *capsys.readouterr()

    return run


def swept(tmp_path, config):
    jaxrel.sweep(config, tmp_path / "out.h5", progress=False)
    return jaxrel.open_results(tmp_path / "out.h5")


def test_eval_prints_intervals_and_total_derivatives(evaluated):
    asked = "--measure", "unavailability", "--grad", "unavailability", "--grad", "unavailability_total"
    status, out, _ = evaluated(plant(), *asked)
    assert status == 0 and 'since solver is "simulation"' in out
    assert all("+/-" in line for line in out.splitlines() if line.startswith(("  life", "  repair", "Sensitivities")))
    found = json.loads(evaluated(plant(), *asked, "--json")[1])
    error = found["error_estimate"]["absolute"]["unavailability"]
    assert abs(found["stationary"]["unavailability"] - 0.1) < 2 * error < 0.011
    slopes, errors = found["gradient"]["unavailability"], found["gradient_error"]["unavailability"]
    assert abs(slopes["repair"] - 0.09) < 2 * errors["repair"] < 0.05
    assert abs(slopes["life"]) < 2 * errors["life"] < 0.009  # the repair follows; alone, it would be -0.01


def test_eval_keeps_what_the_budget_gave(evaluated):
    status, out, err = evaluated(plant(simulation={"precision": 1e-4, "events": 1e5}), "--measure", "availability")
    assert status != 0 and "+/-" in out and "not converged: the events ran out" in err


def test_eval_simulates_only_the_spread_of_an_exact_plant(evaluated):
    _, out, _ = evaluated(plant(solver="auto"), "--measure", "availability", "--measure", "q50.availability@20")
    assert "  availability  0.9\n" in out and "+/-" in out and "chains cannot give" in out


def test_a_simulated_plant_is_not_exported(tmp_path, capsys):
    (tmp_path / "plant.toml").write_text(toml_document(plant()))
    assert main(["export", str(tmp_path / "plant.toml"), "-o", str(tmp_path / "plant.drn")]) != 0
    assert "has no chain" in capsys.readouterr().err


def test_a_sweep_has_every_interval(tmp_path, capsys):
    measures = {"measures": ["unavailability"], "transient": ["unavailability"], "gradients": ["unavailability"]}
    config = plant(sweep={"grid": {"repair": [1, 1.001, 3, -1]}, **measures})
    with swept(tmp_path, config) as results:
        repair = results["repair"][:3]
        exact = {
            "unavailability": repair / (9 + repair),
            "unavailability@5": repair / (9 + repair) * -np.expm1(-5 / 9 - 5 / repair),
            "gradient.unavailability.repair": 9 / (9 + repair) ** 2,
        }
        for name, values in exact.items():
            errors = results[f"error.{name}"]
            assert (abs(results[name][:3] - values) < 2 * errors[:3]).all() and np.isnan(errors[3])
        assert results.to_xarray()["error.transient.unavailability"].shape == (4, 2)
        results.report(tmp_path / "out.html")
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["error/unavailability"].shape == (4,)
    assert main(["show", str(tmp_path / "out.h5")]) == 0
    for text in capsys.readouterr().out, (tmp_path / "out.html").read_text("utf-8"):
        assert "cannot be told apart from design " in text and text.count("+/-") > 3


def test_designs_short_of_their_precision_are_ranked_last(tmp_path):
    sweep = {"grid": {"simulation.precision": [1e-4, 0.2], "repair": [1, 3]}, "measures": ["unavailability"]}
    with swept(tmp_path, plant(simulation={"events": 2e5}, sweep=sweep)) as results:
        best = results.best()
    assert best.index.tolist() == [2, 3, 0, 1] and (best["error.unavailability"] > 0).all()
    assert best["status"].tolist() == [Status.OK] * 2 + [Status.NOT_CONVERGED] * 2


def test_exact_and_simulated_structures_share_a_sweep(tmp_path):
    sweep = {
        "grid": {"solver": ["auto", "simulation"]},
        "measures": ["availability"],
        "transient": ["q50.availability"],
    }
    with swept(tmp_path, plant(sweep=sweep)) as results:
        assert results["availability"][0] == pytest.approx(0.9, rel=1e-12)
        assert np.isnan(results["error.availability"]).tolist() == [True, False]
        assert (results["error.q50.availability@20"] > 0).all()


def test_statistics_allow_for_the_simulation(tmp_path, evaluated):
    # The draws hardly differ, so their spread alone would claim far too much.
    uncertain = {"samples": 16, "inputs": {"repair": {"from": 0.9999, "to": 1.0001}}}
    names = ["mean.unavailability", "p50.unavailability"]
    config = plant(uncertain=uncertain, sweep={"measures": names})
    with swept(tmp_path, config) as results:
        for name in names:
            assert abs(results[name][0] - 0.1) < 2 * results[f"error.{name}"][0] < 0.011
    assert "Each draw was simulated" in evaluated(config, "--measure", "sd.unavailability")[1]
    with pytest.raises(ConfigError, match="no interval"):
        jaxrel.sweep(plant(uncertain=uncertain, sweep={"gradients": names}), tmp_path / "other.h5")

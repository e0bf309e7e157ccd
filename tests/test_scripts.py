"""The scripts in sweeps/ run as a user would run them. test_optimize_python.py runs own_objective.py."""

import re
from pathlib import Path

import h5py
import numpy as np
import pytest
from doc_pages import appears, run_script
from matplotlib.image import imread

import jaxrel

ROOT = Path(__file__).parent.parent


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_analyse_prints_the_best_design_and_draws_it(capsys):
    smaller = {"sweep.grid.a.count": 4, "sweep.grid.b.count": 3, "sweep.grid.policy.units": [2]}
    jaxrel.sweep(ROOT / "configs" / "vacation_sweep.toml", "results.h5", overrides=smaller)
    assert run_script(ROOT / "sweeps" / "analyse.py", "results.h5", "plot.png") == 0
    with h5py.File("results.h5") as file:
        assert appears(f"{file['stationary/profit_rate'][:].max():.4f}", capsys.readouterr().out)
    assert imread("plot.png").std() > 0


def test_the_large_sweep_evaluates_every_design():
    assert run_script(ROOT / "sweeps" / "large_sweep.py", "--samples", 2) == 0
    with h5py.File("large_sweep.h5") as file:
        assert file["status"][:].tolist() == [0] * (9 * 5 * 2)


def test_the_shipped_lives_are_those_that_the_script_simulates_and_need_a_third_spare(capsys):
    assert run_script(ROOT / "sweeps" / "robust_spares.py") == 0
    assert Path("simulated_seals.csv").read_text() == (ROOT / "configs" / "simulated_seals.csv").read_text()
    out = capsys.readouterr().out
    assert "point estimate: 2" in out
    assert "95% confidence: 3" in out
    assert "Sobol indices" in Path("robust_spares.html").read_text("utf-8")


def test_the_rates_behind_the_inspection_records_are_recovered(capsys):
    assert run_script(ROOT / "sweeps" / "inspection_records.py") == 0
    out = capsys.readouterr().out
    assert "simulated" in out
    true, fitted, error = np.array(re.findall(r"^\w+ +(0\.\d+) (0\.\d+) (0\.\d+)$", out, re.MULTILINE), float).T
    assert true.tolist() == [0.0025, 0.00667, 0.0125, 0.05]
    assert (abs(fitted - true) < 3 * error).all()
    np.testing.assert_allclose(
        fitted, [0.00275981, 0.00668087, 0.01138192, 0.05226808], atol=1e-5
    )  # by SciPy, with expm
    assert (error < 0.1 * true).all()
    lives = np.array(re.findall(r": +(\d+) \+-", out), float)
    np.testing.assert_allclose(lives, np.cumsum(1 / fitted[2::-1])[::-1], atol=1.5)

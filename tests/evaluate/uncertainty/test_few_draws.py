"""A statistic of which a few draws make most gets a warning: in Python, from `eval`, and in a study."""

import json
import warnings

import numpy as np
import pytest
from scipy import stats

import jaxrel
from jaxrel.cli import main
from jaxrel.config import load_config
from jaxrel.core.errors import FewDrawsWarning
from jaxrel.evaluate.uncertainty.estimators import dominant_draws


def one_of_four(cv):
    """Its unavailability goes as life^-4. A cv of 1.27 is an error factor of 5."""
    times = {"life": {"family": "exponential", "mean": "life"}, "repair": {"family": "exponential", "mean": "work"}}
    return {
        "model": "components",
        "variables": {"life": 1e5, "work": 10},
        "group": {"pumps": {"units": 4, "needed": 1, **times}},
        "uncertain": {"inputs": {"life": {"family": "lognormal", "mean": 1e5, "cv": cv}}},
    }


@pytest.mark.parametrize("scale", [1e-200, 1.0, -1e100])
@pytest.mark.parametrize("draws", [256, 4096, 65536])
def test_only_a_wide_lognormal_is_dominated(scale, draws):
    scores, kept = stats.norm.ppf((np.arange(draws)[None] + 0.5) / draws), np.ones(draws, bool)
    for of_variance, narrow, wide in ((False, 1.0, 4.0), (True, 0.3, 2.5)):
        assert not dominant_draws(scale * np.exp(narrow * scores), kept, of_variance)
        assert dominant_draws(scale * np.exp(wide * scores), kept, of_variance)
        assert not dominant_draws(scale * np.ones_like(scores), kept, of_variance)


def test_python_warns_of_means_and_deviations_but_not_of_percentiles_or_of_a_narrow_law():
    system = jaxrel.load(one_of_four(1.27))
    for name in ("mean.unavailability", "mean.availability", "sd.unavailability"):
        with pytest.warns(FewDrawsWarning, match=f"{name}: .* of 4,096 draws makes? most"):
            system.stationary({}, [name])
    with warnings.catch_warnings(action="error"):
        system.stationary({}, ["p95.unavailability"])
        jaxrel.load(one_of_four(0.2)).stationary({}, ["mean.unavailability"])


def test_eval_a_sweep_show_and_the_report_warn(tmp_path, capsys):
    study = one_of_four(1.27) | {"sweep": {"grid": {"work": [10, 20]}, "measures": ["mean.unavailability"]}}
    (config := tmp_path / "wide.toml").write_text(load_config(study).text())
    result, page = str(tmp_path / "wide.h5"), tmp_path / "wide.html"
    assert main(["eval", str(config), "--measure", "mean.unavailability", "--json"]) == 0
    (warning,) = json.loads(capsys.readouterr().out)["draws"]["warnings"]
    assert warning.startswith("mean.unavailability: ") and "most of it" in warning
    for command in (["sweep", str(config), "-o", result], ["show", result], ["report", result, "-o", str(page)]):
        assert main(command) == 0
        assert capsys.readouterr().err.count(f"warning: design 0: {warning}") == 1
    assert "most of it" in page.read_text("utf-8")

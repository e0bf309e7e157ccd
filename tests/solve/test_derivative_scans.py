"""The derivatives of every kind of solve, with each input scanned over decades.

Rounding spoils a derivative at some values of an input and not at others, and differently in each form of the call. So
the points are many and not round, and each form gets them all.
"""

import json

import jax
import numpy as np
import pytest
from derivative_cases import CASES, assert_exact, measures_of

import jaxrel
from jaxrel.cli import main
from jaxrel.config.document.writing import toml_document

POINTS = 16  # for each input


@pytest.fixture(params=CASES)
def case(request, monkeypatch):
    dense = request.param != "marched calendar"
    monkeypatch.setattr("jaxrel.evaluate.measures.calendar.prefers_dense", lambda *_, **__: dense)
    return CASES[request.param]


def test_both_modes_alone_and_in_a_batch(case):
    measures, points = measures_of(jaxrel.load(case.document), case), case.scan(POINTS)

    @jax.jit
    def both_modes(point):
        # With one measure, `jacrev` is `grad`.
        reverse, values = jax.jacrev(lambda point: (measures(point),) * 2, has_aux=True)(point)
        return values, reverse, jax.jacfwd(measures)(point)

    alone = map(np.array, zip(*map(both_modes, points), strict=True))
    for values, *modes in (alone, jax.jit(jax.vmap(both_modes))(points)):
        assert_exact(case, points, values, *modes)


def test_the_command_line(case, tmp_path, capsys):
    (path := tmp_path / "case.toml").write_text(toml_document(case.document))
    asked = [word for name in case.measures for word in ("--measure", name, "--grad", name)]
    for point in case.scan(2, seed=1)[-2:]:  # only two, since each run compiles anew
        settings = [word for name, x in zip(case.decades, point, strict=True) for word in ("--set", f"{name}={x}")]
        assert not main(["eval", str(path), "--json", *asked, *settings])
        printed = json.loads(capsys.readouterr().out)
        values = [printed["transient" if "@" in name else "stationary"][name.split("@")[0]] for name in case.measures]
        slopes = [[slopes[name] for name in case.decades] for slopes in printed["gradient"].values()]
        assert_exact(case, [point], [np.hstack(values)], np.array([slopes]))

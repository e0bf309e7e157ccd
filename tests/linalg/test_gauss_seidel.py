"""The iterative solver on written-out chains, against closed forms and elimination, and the choice between the two."""

import jax
import numpy as np
import pytest
from hard_chains import exact_parts, parts, sparse_table, two_basins
from small_chains import ladder, random_table, table

import jaxrel
from jaxrel import ConfigError, Status
from jaxrel.core import limits
from jaxrel.linalg.direct.solver import DirectSolver
from jaxrel.linalg.iterative.gauss_seidel import GaussSeidelSolver
from jaxrel.linalg.solver import Workload


def test_fifteen_parts_keep_the_digits_of_long_times_small_chances_and_their_gradients():
    system, rates = parts(15), np.array([0.06, 0.01, 3.0, 1e-4])

    def measures(rate):
        return (system.stationary({"failure": rate}, ["mean_time_to_failure", "unavailability"]),) * 2

    slopes, values = jax.vmap(jax.jacrev(measures, has_aux=True))(rates)
    expected = jax.vmap(jax.jacfwd(lambda rate: (exact_parts(15, rate),) * 2, has_aux=True))(rates)
    for name in values:
        np.testing.assert_allclose(values[name], expected[1][name], rtol=1e-9)
        np.testing.assert_allclose(slopes[name], expected[0][name], rtol=1e-7)
    assert values["mean_time_to_failure"][0] > 1e17


@pytest.mark.parametrize(("seed", "discrete"), [(seed, seed % 3 == 0) for seed in range(16)])
def test_it_agrees_with_elimination_on_random_chains(seed, discrete):
    keys, values = sparse_table(seed, discrete), {"a": np.array([1.0, 0.01, 0.3]), "b": np.array([1.0, 1.0, 0.05])}
    names = ["profit_rate", "availability", "mean_time_to_failure", "in29"]
    found, expected = (
        table(**keys, variables={"a": 1, "b": 1}, solver=solver).on_host(values, names, ["a", "b"])
        for solver in ("iterative", "direct")
    )
    for name in names:
        np.testing.assert_allclose(found.values[name], expected.values[name], rtol=1e-8)
        for key, point in values.items():
            error = abs(found.jacobian[name][key] - expected.jacobian[name][key]) * point
            assert (error <= 1e-7 * expected.values[name] + 1e-200).all()


def test_transients_and_higher_derivatives_agree_with_elimination():
    def answers(solver):
        keys = random_table(2)
        rates = [[f"{rate} * a ** {row % 2}" for rate in line] for row, line in enumerate(keys["rates"].tolist())]
        system = table(**keys | {"rates": rates}, variables={"a": 1}, solver=solver)
        timed = jax.jacfwd(lambda a: system.transient({"a": a}, [2, 1e6], ["in1", "profit"]))(2.0)
        curvature = jax.hessian(lambda a: system.stationary({"a": a}, ["in1"])["in1"])(2.0)
        return np.hstack([*timed.values(), curvature, system.transient(times=[3, 1e7], measures=["in1"])["in1"]])

    np.testing.assert_allclose(answers("iterative"), answers("direct"), rtol=1e-7)


@pytest.mark.parametrize("birth", [0.5, 0.98, 2.0])
def test_a_long_queue_converges_wherever_its_mass_lies(birth):
    system = ladder(states=300, birth=1.0, death=1.0, solver="iterative")
    found = system.on_host({"birth": np.array([birth])}, ["top", "bottom"], ["birth"])
    shares = birth ** np.arange(300.0) / (birth ** np.arange(300.0)).sum()
    assert [found.values["bottom"][0], found.values["top"][0]] == pytest.approx(shares[[0, -1]], rel=1e-8, abs=0)
    assert found.jacobian["top"]["birth"][0] * birth / shares[-1] == pytest.approx(
        299 - shares @ np.arange(300), rel=1e-6
    )


def test_a_cycle_that_the_passes_go_round_the_wrong_way():
    rates = np.roll(np.diag(np.arange(1.0, 7)), -1, axis=1)
    found = table(rates, start=np.arange(1, 7) / 21, solver="iterative").stationary(measures=["in0"])
    assert found["in0"] == pytest.approx(1 / (1 / np.arange(1, 7)).sum(), rel=1e-9)


@pytest.mark.parametrize("leak", 10.0 ** -np.arange(1, 32, 3))
def test_a_nearly_decomposable_chain_is_right(leak):
    found = two_basins(leak, solver="iterative")
    assert found.status == Status.OK and found.stationary["in0"] == pytest.approx(0.4, rel=1e-6)


def test_elimination_takes_over_where_the_passes_cannot_vouch(monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.choice.SolverChoice.for_batch", lambda self, workload: self.iterative)
    assert two_basins(1e-20).stationary["in0"] == pytest.approx(0.4, rel=1e-14)


def test_a_design_does_not_depend_on_its_neighbours():
    system, rates = parts(6, "iterative"), np.geomspace(1e-4, 30, 11)
    together = system.on_host({"failure": np.append(rates, -1)}, ["unavailability"])
    apart = [system.on_host({"failure": rates[[i]]}, ["unavailability"]).values["unavailability"][0] for i in range(11)]
    assert together.values["unavailability"][:-1].tolist() == apart and together.status[-1] == Status.INVALID


def test_thin_chains_are_eliminated_and_wide_ones_are_swept_without_a_whole_ordering(monkeypatch):
    batch = Workload(1000, lambda work: work.sojourn)
    assert isinstance(jaxrel.load("configs/vacation_sweep.toml").prepare(["a"]).solver().for_batch(batch), DirectSolver)
    sizes, order = [], jaxrel.linalg.direct.ordering._order
    monkeypatch.setattr("jaxrel.linalg.direct.ordering._order", lambda *given: sizes.append(given[0]) or order(*given))
    assert isinstance(parts(14).prepare(["failure"]).solver().for_batch(batch), GaussSeidelSolver)
    assert max(sizes) < 2**14 / 3


def test_the_direct_solver_is_refused_where_it_does_not_fit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_FILL", 1000)
    with pytest.raises(ConfigError, match="solver: this chain is too large to eliminate"):
        parts(8, "direct").stationary()
    with pytest.raises(ConfigError, match="solver"):
        parts(8, "quick")


def test_a_sweep_gives_a_status_to_a_design_whose_gradient_fails(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.iterative.gauss_seidel.VALUE_TOLERANCE", -1.0)
    monkeypatch.setattr("jaxrel.linalg.iterative.multilevel._VALUE_TOLERANCE", -1.0)
    study = {"sweep.grid.failure": [0.1], "sweep.gradients": ["unavailability"]}
    jaxrel.sweep(parts(3, "iterative").config, tmp_path / "out.h5", overrides=study, progress=False)
    with jaxrel.open_results(tmp_path / "out.h5") as results:
        assert results.to_pandas()["status"].tolist() == [Status.NOT_CONVERGED]

"""Chains with parts far slower than the rest, against product forms and elimination."""

import jax
import numpy as np
import pytest
from small_chains import table

import jaxrel
from jaxrel import Status
from jaxrel.core import limits

PACES = np.array([1.0, 1e-5, 1e-9, 1e-14])
SLOW = [("pace", "3 * pace", 3), ("0.7 * pace", "2 * pace", 3)]
FAST = [("0.01", "1", 3), ("0.025 * load", "0.3", 3)]
CHAINS = {
    "dependent": ([("pace * (1 + x3)", "3 * pace", 3), ("pace * (1 + x0)", "2 * pace / (1 + x2)", 3), *FAST], 3),
    "three scales": ([("pace * pace * (1 + x3)", "pace * pace", 3), SLOW[1], ("1 + x1", "2", 3), FAST[1]], 3),
    "rare": ([("1e-7 * pace", "pace", 3), SLOW[1], FAST[0], ("1e-8 * load * (1 + x1)", "1", 3)], 3),
    "wears out": ([("pace", "0", 3), SLOW[1], FAST[0], ("load * (1 + x1)", "4", 3)], 3),
    "many blocks": ([(f"{n} * pace * (1 + x8)", "5 * pace", 1) for n in range(1, 9)] + [("load + x0", "2", 1)], 1),
    "slow queue": ([("pace * (1 + 0.1 * x1)", "1.2 * pace", 140), ("load", "2", 1)], 1),
}


def load_parts(folder, parts, level, solver="iterative", backend="cpu"):
    """Each part is a birth-death chain. The system is down when the first and the last are both at `level`."""
    modules = [
        f"module m{i} x{i} : [0..{top}]; [] x{i} < {top} -> {up} : (x{i}' = x{i} + 1); "
        f"[] x{i} > 0 -> {down} : (x{i}' = x{i} - 1); endmodule"
        for i, (up, down, top) in enumerate(parts)
    ]
    (folder / "parts.prism").write_text("\n".join(["ctmc", "const double pace;", "const double load;", *modules]))
    config = {"model": "prism", "file": str(folder / "parts.prism"), "constants": {"pace": 1, "load": 1}}
    return jaxrel.load(
        config | {"down": f"x0 = {level} & x{len(parts) - 1} = {level}", "solver": solver}, backend=backend
    )


def with_elasticities(system, name, paces=PACES):
    def measure(pace, load):
        return system.stationary({"constants.pace": pace, "constants.load": load}, [name])[name]

    values, slopes = jaxrel.jit(jax.vmap(jax.value_and_grad(measure, (0, 1))))(paces, np.ones(len(paces)))
    return values, np.array([slopes[0] * paces, slopes[1]]) / values


def assert_agree(found, expected):
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-8, equal_nan=False)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-7, rtol=0, equal_nan=False)


@pytest.mark.parametrize("in_factors", [False, True])
def test_independent_parts_have_their_product_form_at_any_pace(in_factors, tmp_path, monkeypatch):
    if in_factors:
        monkeypatch.setattr(limits, "MAX_DIRECT_ENTRIES", -1)
    first, last = (ratio ** np.arange(4) / (ratio ** np.arange(4)).sum() for ratio in (1 / 3, 0.025 / 0.3))
    found = with_elasticities(load_parts(tmp_path, [*SLOW, ("0.02", "0.5", 3), *FAST], 3), "unavailability")
    assert_agree(found, (first[3] * last[3], np.outer([0, 3 - last @ np.arange(4)], np.ones(len(PACES)))))


@pytest.mark.parametrize("name", ["unavailability", "mean_time_to_failure"])
@pytest.mark.parametrize("chain", CHAINS)
def test_measures_and_gradients_agree_with_elimination(chain, name, tmp_path):
    paces = PACES[[0, 2]] if chain == "slow queue" else PACES
    systems = (load_parts(tmp_path, *CHAINS[chain], solver) for solver in ("iterative", "direct"))
    assert_agree(*(with_elasticities(system, name, paces) for system in systems))


def test_a_device_aggregates_each_design_by_its_own_pace(tmp_path):
    chain, name = "many blocks", "mean_time_to_failure"
    found = with_elasticities(load_parts(tmp_path, *CHAINS[chain], backend="xla"), name)
    assert_agree(found, with_elasticities(load_parts(tmp_path, *CHAINS[chain], "direct"), name))


def test_a_transient_reaches_the_slow_parts_time_scale(tmp_path):
    found, expected = (
        load_parts(tmp_path, [("pace * (1 + x1)", "pace", 1), ("1", "2", 2)], 1, solver).transient(
            {"constants.pace": 1e-8}, [1e8], ["unavailability"]
        )
        for solver in ("iterative", "direct")
    )
    np.testing.assert_allclose(found["unavailability"], expected["unavailability"], rtol=1e-6, equal_nan=False)


def test_a_pace_of_zero_leaves_the_slow_parts_where_they_start(tmp_path):
    system = load_parts(tmp_path, [("1", "3", 3), *SLOW, ("1e-9 * load", "2e-9", 3)], 3)
    found = system.stationary({"constants.pace": 0.0}, ["unavailability"])["unavailability"]
    assert found == pytest.approx(1 / 40 / 15, rel=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_random_basins_at_random_scales_agree_with_elimination(seed):
    random, size = np.random.default_rng(seed), 200
    basin = np.sort(random.integers(0, 2 + 8 * seed, size))
    links = (random.random((size, size)) < np.where(basin[:, None] == basin, 0.3, 0.01)) | np.roll(
        np.eye(size), 1, 1
    ).astype(bool)
    coupling = 10 ** random.uniform(-14, -5, (size, size))[np.ix_(basin, basin)]
    rates = links * 10 ** random.uniform(-3, 0, (size, size)) * np.where(basin[:, None] == basin, 1.0, coupling)
    np.fill_diagonal(rates, 0.0)
    names = [f"in{state}" for state in range(0, size, 9)]
    found, expected = (table(rates, solver=solver).stationary(measures=names) for solver in ("iterative", "direct"))
    np.testing.assert_allclose([found[x] for x in names], [expected[x] for x in names], rtol=1e-7, equal_nan=False)


def test_a_design_whose_cycles_stall_has_a_status(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.iterative.multilevel._ELIMINATED", 2)
    monkeypatch.setattr("jaxrel.linalg.iterative.multilevel._DAMPING", 1e-3)
    found = load_parts(tmp_path, *CHAINS["dependent"]).evaluate({"constants.pace": 1e-9}, ["unavailability"])
    assert found.status == Status.NOT_CONVERGED and np.isnan(found.stationary["unavailability"])

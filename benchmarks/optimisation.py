"""The 36-design optimisation, beside SciPy's L-BFGS-B with finite differences on the same matrices.

jaxrel runs in a fresh process each time, and pays for building, planning and compiling every structure and for its
result file. SciPy is handed its matrices for nothing, and searches only the rates that a design uses. Neither pays
for its imports.
"""

import csv
import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg

from jaxrel.chain import matrices
from jaxrel.config import Config, load_config
from jaxrel.structure import Structure
from jaxrel.symbolic import Sparse

ROOT = Path(__file__).resolve().parent.parent
STUDY = ROOT / "configs" / "vacation_standby_study.toml"
OPTIMA = ROOT / "tests" / "cases" / "vacation_standby.optima.csv"


class Affine(NamedTuple):
    """A design's balance equations and rewards: the first row of each array, plus each rate times a further row."""

    pattern: scipy.sparse.csc_array
    entries: np.ndarray
    inflows: np.ndarray  # from the state whose probability is fixed
    rewards: np.ndarray  # that state's comes last

    def loss(self, logarithms: np.ndarray) -> float:
        weights = np.array([1, *np.exp(logarithms)])
        self.pattern.data[:] = weights @ self.entries
        factors = scipy.sparse.linalg.splu(
            self.pattern, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        shares = np.append(factors.solve(-weights @ self.inflows), 1)
        return -(weights @ self.rewards) @ shares / shares.sum()


def as_scipy(matrix: Sparse) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array((matrix.coefficients, (matrix.rows, matrix.columns)), matrix.shape)


def affine(config: Config, rates: str) -> Affine:
    ones = dict.fromkeys(rates, 1.0)
    chains = [Structure(config.override(ones | change)).chain for change in ({}, *({rate: 2.0} for rate in rates))]
    kept = np.flatnonzero(matrices.reachable(chains[0]))
    kept = np.roll(kept, -1 - np.searchsorted(kept, matrices.start_vector(chains[0]).rows[0]))  # a start state last
    moves = [as_scipy(matrices.transitions(chain))[kept][:, kept] for chain in chains]
    generators = [(move - scipy.sparse.diags_array(move.sum(axis=1))).tocsr() for move in moves]
    balances = [generator[:-1, :-1].T.tocsc().sorted_indices() for generator in generators]

    def split(rows: list[np.ndarray]) -> np.ndarray:
        slopes = np.array(rows[1:]) - rows[0]
        return np.vstack([rows[0] - slopes.sum(axis=0), slopes])

    return Affine(
        balances[0].copy(),
        split([balance.data for balance in balances]),
        split([generator[[-1], :-1].toarray()[0] for generator in generators]),
        split([as_scipy(matrices.profit_vector(chain)).toarray()[kept, 0] for chain in chains]),
    )


def peer_designs(config: Config, optima: list[dict[str, str]]) -> list[Affine]:
    vacations = {str(len(section["initial"])): section for section in config.sweep.grid["vacation"].values}
    designs = []
    for row in optima:
        section = vacations[row["vacation_phases"]]
        settings = {f"policy.{key}": json.loads(row[key]) for key in ("preventive", "units", "threshold")}
        settings["vacation"] = {key: section[key] for key in ("initial", "matrix")}
        designs.append(affine(config.override(settings), "ab"[: len(section["initial"])]))
    return designs


def run_scipy(config: Config, designs: list[Affine]) -> tuple[float, np.ndarray]:
    assert config.optimize
    start = np.log([config.variables[name] for name in config.optimize.over])
    bounds = np.log([span[:2] for span in config.optimize.over.values()])
    began, profits = time.perf_counter(), []
    for design in designs:
        used = slice(len(design.entries) - 1)
        profits.append(-scipy.optimize.minimize(design.loss, start[used], method="L-BFGS-B", bounds=bounds[used]).fun)
    return time.perf_counter() - began, np.array(profits)


def run_jaxrel() -> tuple[float, np.ndarray]:
    import jaxrel.study.optimize_batch

    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        summary = jaxrel.optimize(STUDY, Path(folder, "optima.h5"), progress=False)
        seconds = time.perf_counter() - began
        return seconds, np.asarray(jaxrel.open_results(summary.output)["profit_rate"])


def measure(repeats: int = 3) -> dict[str, float]:
    """Alternate the two, and return the best time of each, their ratio, and how far each ends from the optima."""
    with OPTIMA.open() as file:
        optima = list(csv.DictReader(file))
    config, expected = load_config(STUDY), np.array([float(row["profit_rate"]) for row in optima])
    designs, ours, theirs = peer_designs(config, optima), [], []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            ours.append(fresh.submit(run_jaxrel).result())
        theirs.append(run_scipy(config, designs))
    figures: dict[str, float] = {"designs": len(designs)}
    for name, runs in (("jaxrel", ours), ("scipy", theirs)):
        figures[f"{name}_seconds"] = min(seconds for seconds, _ in runs)
        figures[f"{name}_error"] = max(float(abs(profits - expected).max()) for _, profits in runs)
    return figures | {"ratio": figures["scipy_seconds"] / figures["jaxrel_seconds"]}


if __name__ == "__main__":
    for name, figure in measure().items():
        print(f"{name:15} {figure:.3g}")

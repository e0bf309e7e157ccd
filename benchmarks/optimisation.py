"""The 36-design optimisation, beside SciPy's L-BFGS-B with finite differences on the same matrices.

Both start from the config's rates, and both pay once for building each design's chain, with the same builder.
jaxrel runs in a fresh process each time, and also pays for planning, compiling and its result file. SciPy searches
only the rates that a design uses, and the time of its searches alone is given too. Neither pays for its imports.
"""

import csv
import gc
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
from jaxrel.core.symbolic import Sparse
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.evaluate.structure import exact_structure, shapes_of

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


def affine(config: Config, rates: str) -> Affine:
    """Build a chain once, and read off how its numbers depend on the rates."""
    described = exact_structure(config).describe(shapes_of(rates))
    tape, chain = described.tape, described.chain
    probes = [row[None] for row in 1.0 + np.eye(len(rates), len(rates) + 1, 1)]  # all 1, then each rate at 2

    def probed(matrix: Sparse) -> list[scipy.sparse.csr_array]:
        nodes, places = np.unique(matrix.nodes, return_inverse=True)
        entries = matrix.coefficients * evaluate(tape, nodes, probes)[places].T
        return [scipy.sparse.csr_array((row, (matrix.rows, matrix.columns)), matrix.shape) for row in entries]

    def split(rows: list[np.ndarray]) -> np.ndarray:
        slopes = np.array(rows[1:]) - rows[0]
        return np.vstack([rows[0] - slopes.sum(axis=0), slopes])

    transitions, starts = matrices.transitions(chain), matrices.start_vector(chain).rows
    kept = np.flatnonzero(matrices.reached(transitions, starts))
    kept = np.roll(kept, -1 - np.searchsorted(kept, starts[0]))  # a start state last
    moves = [matrix[kept][:, kept] for matrix in probed(transitions)]
    generators = [(move - scipy.sparse.diags_array(move.sum(axis=1))).tocsr() for move in moves]
    balances = [generator[:-1, :-1].T.tocsc().sorted_indices() for generator in generators]
    return Affine(
        balances[0].copy(),
        split([balance.data for balance in balances]),
        split([generator[[-1], :-1].toarray()[0] for generator in generators]),
        split([rewards.toarray()[kept, 0] for rewards in probed(matrices.profit_vector(chain))]),
    )


def run_scipy(optima: list[dict[str, str]]) -> tuple[float, np.ndarray, float]:
    """Return the seconds in all, the best profits, and the seconds of the searches alone."""
    gc.collect()
    began, searching, profits = time.perf_counter(), 0.0, []
    config = load_config(STUDY)
    assert config.optimize
    vacations = {str(len(section["initial"])): section for section in config.sweep.grid["vacation"].values}
    for row in optima:
        settings = {f"policy.{key}": json.loads(row[key]) for key in ("preventive", "units", "threshold")}
        settings["vacation"] = {key: vacations[row["vacation_phases"]][key] for key in ("initial", "matrix")}
        rates = "ab"[: int(row["vacation_phases"])]
        design = affine(config.override(settings), rates)
        start = np.log([config.variables[rate] for rate in rates])
        bounds = np.log([config.optimize.over[rate][:2] for rate in rates])
        built = time.perf_counter()
        profits.append(-scipy.optimize.minimize(design.loss, start, method="L-BFGS-B", bounds=bounds).fun)
        searching += time.perf_counter() - built
    return time.perf_counter() - began, np.array(profits), searching


def run_jaxrel() -> tuple[float, np.ndarray]:
    from numba.core.registry import cpu_target

    import jaxrel.study.optimization.batch

    cpu_target.target_context.refresh()  # Numba puts off most of its imports until now
    gc.collect()  # the imports leave a full collection due
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        summary = jaxrel.optimize(STUDY, Path(folder, "optima.h5"), progress=False)
        seconds = time.perf_counter() - began
        return seconds, np.asarray(jaxrel.open_results(summary.output)["profit_rate"])


def measure(repeats: int = 3) -> dict[str, float]:
    """Alternate the two, and return the best time of each, their ratio, and how far each ends from the optima."""
    with OPTIMA.open() as file:
        optima = list(csv.DictReader(file))
    expected, ours, theirs = np.array([float(row["profit_rate"]) for row in optima]), [], []
    for _ in range(repeats):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            ours.append(fresh.submit(run_jaxrel).result())
        theirs.append(run_scipy(optima))
    figures: dict[str, float] = {"designs": len(optima), "scipy_search_seconds": min(run[2] for run in theirs)}
    for name, runs in (("scipy", theirs), ("jaxrel", ours)):
        figures[f"{name}_seconds"] = min(run[0] for run in runs)
        figures[f"{name}_error"] = max(float(abs(run[1] - expected).max()) for run in runs)
    return figures | {"ratio": figures["scipy_seconds"] / figures["jaxrel_seconds"]}


if __name__ == "__main__":
    for name, figure in measure().items():
        print(f"{name:21} {figure:.3g}")

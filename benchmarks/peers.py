"""SciPy and Storm at their best settings. Each is handed its matrix, and pays only for solving."""

import importlib.util
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxrel.chain import matrices
from jaxrel.config import Config
from jaxrel.evaluate.drn import export
from jaxrel.evaluate.structure import exact_structure

HAS_STORM = importlib.util.find_spec("stormpy") is not None


class Scipy:
    """Availability and profit rate of one design."""

    def __init__(self, config: Config) -> None:
        chain = exact_structure(config).chain
        kept, moves = np.flatnonzero(matrices.reachable(chain)), matrices.transitions(chain)
        rates = scipy.sparse.csr_array((moves.coefficients, (moves.rows, moves.columns)), moves.shape)[kept][:, kept]
        self.transposed = (rates - scipy.sparse.diags_array(rates.sum(axis=1))).T.tocsr()
        vectors = matrices.gauge_vector(chain, "availability"), matrices.profit_vector(chain)
        self.rewards = np.array([vector.dense()[kept, 0] for vector in vectors])
        self.start = matrices.start_vector(chain).dense()[kept, 0]
        # The probability of one likely state is fixed, which keeps the matrix as sparse as it was.
        identity = scipy.sparse.eye_array(len(kept))
        fixed = scipy.sparse.linalg.spsolve((1e-6 * identity - self.transposed).tocsc(), self.start).argmax()
        others = np.delete(np.arange(len(kept)), fixed)
        self.balance = self.transposed[others][:, others].tocsc()
        self.inflow = self.transposed[others][:, [fixed]].toarray()[:, 0]
        self.ordered_rewards = self.rewards[:, np.append(others, fixed)]

    def stationary(self) -> np.ndarray:
        factors = scipy.sparse.linalg.splu(
            self.balance, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        shares = np.append(factors.solve(-self.inflow), 1)
        return self.ordered_rewards @ shares / shares.sum()

    def availability(self, times: Sequence[float]) -> np.ndarray:
        """Each time carries on from the one before."""
        law, found = self.start, []
        for gap in np.diff(times, prepend=0):
            law = scipy.sparse.linalg.expm_multiply(gap * self.transposed, law)
            found.append(self.rewards[0] @ law)
        return np.array(found)


def storm(config: Config, formula: str) -> Callable[[], float]:
    """One property of the exported chain, by GMRES with ILU at a precision of 1e-12."""
    import stormpy
    from stormpy import developer

    with tempfile.TemporaryDirectory() as folder:
        export(config, Path(folder, "chain.drn"))
        model = stormpy.build_model_from_drn(str(Path(folder, "chain.drn")))
    developer.set_from_exploded_string(["--eqsolver", "gmm++", "--lra:detmethod", "distr", "--precision", "1e-12"])
    environment, question = developer.EnvironmentBuilder.build_environment(), stormpy.parse_properties(formula)[0]

    def check() -> float:
        with silenced():
            result = stormpy.model_checking(model, question, only_initial_states=True, environment=environment)
        return result.get_value(next(iter(model.initial_states)))

    return check


@contextmanager
def silenced() -> Iterator[None]:
    """Storm warns, from C++, of the zero pivot that every generator has, and of synchronised rates."""
    saved = {stream: os.dup(stream) for stream in (1, 2)}
    with open(os.devnull, "w") as nowhere:
        for stream in saved:
            os.dup2(nowhere.fileno(), stream)
    try:
        yield
    finally:
        for stream, copy in saved.items():
            os.dup2(copy, stream)
            os.close(copy)

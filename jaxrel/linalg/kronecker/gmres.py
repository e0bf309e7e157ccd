"""Restarted GMRES (Saad and Schultz, 1986), for a matrix that is known only by its products.

`correction` is one cycle, with which block Gauss-Seidel is accelerated. `GmresSolver` applies it to sI - Q itself, with
Jacobi scaling, for the second and higher derivatives of any chain that is too large to eliminate. Its residual is
checked in absolute terms only, so it gives NaN for a mean time of more than about a million jumps.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from jaxrel.chain.matrices import count_entries
from jaxrel.linalg.arrays import Reals, Scalars, Vectors
from jaxrel.linalg.engine import Engine
from jaxrel.linalg.kronecker.products import OneDesignEngine, column, contract
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.solver import LEAST_SHIFT, Factors, Memory, Solver, Work
from jaxrel.linalg.subchains.subchain import Subchain

_BASIS_BYTES, _LENGTHS = 1 << 29, (30, 200)  # the room for a Krylov basis, and its fewest and most vectors
_CYCLES = 60  # restarts after which a solve has failed
_PATIENCE = 4  # restarts in which the error must halve

_AIM, _ROUNDING = 1e-14, 1e-15  # the residual to stop at: beside the right-hand side, and beside the solution
_ACCEPTED = 1e-9  # the residual beside the right-hand side, and the gap between long runs found from two starts
_JACOBI_CYCLES = 30  # restarts after which a solve has failed
_PRODUCTS = 4096  # what a solve is taken to cost


def basis_length(size: int) -> int:
    return int(np.clip(_BASIS_BYTES // 8 // size, *_LENGTHS))


def correction(apply: Callable[[Reals], Reals], residual: Reals, gain: float) -> Reals:
    """One cycle towards `apply(x) = residual`. It ends early if it has cut the residual to the share `gain`."""
    from scipy.sparse.linalg import LinearOperator, gmres  # slow to import

    size, scale = len(residual), abs(residual).max()  # the squares of a rare measure's residual would underflow
    matrix = LinearOperator((size, size), apply, dtype=float)
    return scale * gmres(matrix, residual / scale, rtol=gain, restart=basis_length(size), maxiter=1)[0]


class Restarts:
    """Says whether another cycle is worth its work."""

    def __init__(self) -> None:
        self._best, self._count, self._deadline = np.inf, 0, _PATIENCE

    def go_on(self, error: float) -> bool:
        self._count += 1
        if error < self._best / 2:
            self._best, self._deadline = error, self._count + _PATIENCE
        return bool(np.isfinite(error)) and self._count < self._deadline and self._count <= _CYCLES


class GmresSolver(Solver):
    lanes, runs_on_device = 1, False
    absolute_error = 100 * _AIM

    @cached_property
    def work(self) -> Work:
        product = max(count_entries(self.subchain.chain), 1)
        return Work(_PRODUCTS * product, _PRODUCTS * product, product)

    @property
    def memory(self) -> Memory:
        return Memory(basis_length(self.subchain.size) * self.subchain.size, 0)

    def host_engine(self, repeated: bool) -> Engine:
        return OneDesignEngine()

    def factorise(
        self, engine: Engine, weights: Vectors, shift: Scalars | None = None, sojourn_only: bool = False
    ) -> Factors:
        return _Iteration(self.subchain, weights.ravel(), 0.0 if shift is None else shift.item())


class _Iteration:
    """Implements `Factors` on flat vectors."""

    def __init__(self, subchain: Subchain, weights: np.ndarray, shift: float) -> None:
        self.subchain, self.weights, self.shift = subchain, weights, shift
        self.leaving, self.start = self._column(subchain.leaving) + shift, self._column(subchain.start)
        self._times: Vectors | None = None

    def solve(self, vectors: Sequence[Vectors], transpose: bool) -> list[Vectors]:
        return [self._resolve(vector.ravel(), transpose)[None, :, None] for vector in vectors]

    def sojourn(self) -> Vectors:
        if self._times is None:
            self._times = (self._long_run[0] if self.subchain.closed else self._resolve(self.start, True))[
                None, :, None
            ]
        return self._times

    def several_classes(self) -> Vectors:
        return np.full((1, 1, 1), self._long_run[1])

    def limit(self, vector: Vectors, transpose: bool) -> Vectors:
        law, several = self._long_run
        if several:
            return self._solve(0 * law, vector.ravel(), transpose, jacobi=False)[None, :, None]
        return (vector.sum() * law if transpose else np.full(len(law), law @ vector.ravel()))[None, :, None]

    def deviate(self, vector: Vectors, transpose: bool) -> Vectors:
        # States that cannot be reached have not been dropped, and may have long runs of their own.
        vector = vector * self._reached[:, None]
        centred = (vector - self.limit(vector, transpose)).ravel()
        solved = self._solve(centred, 0 * centred, transpose, not self._long_run[1], self._reached)[None, :, None]
        return solved - self.limit(solved, transpose)

    def relative_values(self, reward: Vectors) -> Vectors:
        return self.deviate(reward, False) if self.subchain.closed else self.solve([reward], False)[0]

    def differentiated(self, reward: Vectors, times: Vectors, start: Vectors | None) -> tuple[Vectors, Vectors]:
        return np.full((1, len(self.weights), 1), np.nan), reward * np.nan

    @cached_property
    def _reached(self) -> np.ndarray:
        return self._closure(self.start > 0, True)

    @cached_property
    def _long_run(self) -> tuple[np.ndarray, bool]:
        """A small residual does not bound the error of a nearly decomposable chain, so two starts must agree."""
        scattered = self._reached * np.random.default_rng(0).random(len(self.start))
        law, other = (self._solve(0 * self.start, start, True) for start in (self.start, scattered))
        law, other = np.maximum(law, 0) / np.maximum(law, 0).sum(), other / other.sum()
        if abs(law - other).sum() <= _ACCEPTED or np.isnan(law).any():
            return law, False
        if (self._reached & ~self._closure(np.arange(len(law)) == law.argmax(), False)).any():
            # Unscaled, every iterate is a polynomial in Q, which keeps each class's share of the start.
            return self._solve(0 * self.start, self.start, True, jacobi=False), True
        return law * np.nan, False

    @cached_property
    def _can_end(self) -> np.ndarray:
        return self._closure(self._column(self.subchain.exits) > 0, False)

    def _resolve(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        if self.shift or self._can_end.all() or not np.isfinite(self.weights).all():
            return self._solve(vector, 0 * vector, transpose)
        solved = self._solve(vector, 0 * vector, transpose, within=self._can_end)
        return (
            np.where(self._closure(vector != 0, transpose) & ~self._can_end, 1 / LEAST_SHIFT, solved)
            if transpose
            else solved
        )

    def _column(self, operator: Operator) -> np.ndarray:
        return column(operator, self.weights)

    def _flow(self, vector: np.ndarray, transpose: bool) -> np.ndarray:
        return contract(self.subchain.flows, Product.LEFT if transpose else Product.RIGHT, vector, self.weights)

    def _closure(self, marked: np.ndarray, forward: bool) -> np.ndarray:
        """The states that these lead to, or that lead to them."""
        while not marked.all() and (found := (self._flow(1.0 * marked, forward) > 0) & ~marked).any():
            marked = marked | found
        return marked

    def _solve(
        self,
        given: np.ndarray,
        guess: np.ndarray,
        transpose: bool,
        jacobi: bool = True,
        within: np.ndarray | bool = True,
    ) -> np.ndarray:
        """Solve with `shift - Q`, which may be singular if the system is consistent. NaN if it does not converge."""
        scale = np.where(self.leaving > 0, self.leaving, 1.0) if jacobi else self.leaving.max() or 1.0
        inner, outer, order = (scale, 1.0, 1) if transpose else (1.0, scale, np.inf)

        def times(vector: np.ndarray) -> np.ndarray:
            return within * (vector / inner * self.leaving - self._flow(vector / inner, transpose)) / outer

        wanted, solution = within * given / outer, guess * inner
        need, before = np.linalg.norm(wanted, order), np.float64(np.inf)
        for _ in range(_JACOBI_CYCLES):
            residual = wanted - times(solution)
            error, found = np.linalg.norm(residual, order), np.linalg.norm(solution, order)
            aim = _AIM * need + _ROUNDING * found if need else _AIM * found
            if not aim < error < 0.9 * before:
                break
            step = correction(times, residual, max(aim / error / 2, _AIM))
            solution, before = solution + step, np.float64(error)
        return solution / inner if error <= (_ACCEPTED * need if need else 1000 * aim) else solution * np.nan

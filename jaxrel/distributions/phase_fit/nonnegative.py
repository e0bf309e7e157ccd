"""Non-negative least squares, by the active-set method of Lawson and Hanson (Solving Least Squares Problems, 1974).

SciPy's takes longer to import than a whole match takes, and cannot start from the last answer.
"""

import numpy as np

_RIDGE = 1e-13  # keeps the normal equations of nearly equal columns solvable
_LEAST_GAIN = 1e-7  # the slope, along a column of length 1, below which it is not worth freeing


def nonnegative_solution(matrix: np.ndarray, wanted: np.ndarray, free: np.ndarray | None = None) -> np.ndarray:
    """The x >= 0 that brings `matrix @ x` nearest to `wanted`. `free` is a guess at which entries are positive."""
    size = matrix.shape[1]
    lengths = np.maximum(np.linalg.norm(matrix, axis=0), 1e-100)
    matrix = matrix / lengths
    gram, projected = matrix.T @ matrix + _RIDGE * np.eye(size), matrix.T @ wanted
    chosen = np.ones(size, bool) if free is None else free.copy()

    def unbounded() -> np.ndarray:
        solution = np.zeros(size)
        solution[chosen] = np.linalg.solve(gram[chosen][:, chosen], projected[chosen])
        return solution

    while (solution := unbounded()).min() < 0:
        chosen &= solution > 0
    for _ in range(3 * size):
        gains = np.where(chosen, 0, projected - gram @ solution)
        if gains[best := gains.argmax()] < _LEAST_GAIN:
            break
        chosen[best] = True
        while (goal := unbounded()).min() < 0:
            blocked = np.flatnonzero(goal < 0)
            reach = solution[blocked] / (solution[blocked] - goal[blocked])
            solution = np.maximum(solution + reach.min() * (goal - solution), 0)
            chosen[blocked[reach.argmin()]] = False
        solution = goal
        if not chosen[best]:
            break
    return solution / lengths

"""A chain written out in full, and its measures by dense linear algebra."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import breadth_first_order


@dataclass
class Table:
    discrete: bool
    generator: np.ndarray  # in discrete time, the step matrix less the identity
    start: np.ndarray
    gauges: dict[str, np.ndarray]
    events: dict[str, np.ndarray]  # the expected number per time, by state
    reward: np.ndarray
    event_cost: np.ndarray  # per time, by state
    initial_cost: float

    def long_run(self):
        """Square a lazy step, which also serves periodic and reducible chains."""
        step = np.eye(len(self.start)) + self.generator / (1 + 2 * np.abs(self.generator).max())
        for _ in range(36):
            step = step @ step
            step /= step.sum(axis=1, keepdims=True)
            step[step < 1e-100] = 0
        return self.start @ step

    def stationary(self):
        law = self.long_run()
        found = {name: law @ gauge for name, gauge in self.gauges.items()}
        found |= {f"{name}_rate": law @ rate for name, rate in self.events.items()}
        return found | {"profit_rate": law @ (self.reward - self.event_cost)}

    def transient(self, time):
        size, up = len(self.start), self.gauges["availability"] > 0
        # One more state feeds the start in at a constant rate, so that the chain adds up its own past.
        fed = np.block([[self.generator, np.zeros((size, 1))], [self.start, 0]])
        ahead = self.ahead(fed, time)
        law, before = self.start @ ahead[:size, :size], ahead[size, :size]
        spent = before + law if self.discrete else before
        found = {"profit": spent @ self.reward - before @ self.event_cost - self.initial_cost}
        for name, gauge in self.gauges.items():
            found |= {name: law @ gauge, f"{name}_total": spent @ gauge}
        for name, rate in self.events.items():
            found |= {f"{name}_rate": law @ rate, f"{name}_count": before @ rate}
        return found | {"reliability": (self.start[up] @ self.ahead(self.generator[up][:, up], time)).sum()}

    def ahead(self, generator, time):
        if self.discrete:
            return np.linalg.matrix_power(np.eye(len(generator)) + generator, time)
        return expm(generator * time)


def time_spent(generator, start):
    """The mean time in each state until the chain leaves, or None if it may never leave."""
    size = len(start)
    leaks = -generator.sum(axis=1) > 1e-13
    moves = generator - np.diag(np.diag(generator)) > 1e-13

    def reached(links, sources):
        graph = np.block([[links, np.zeros((size, 1))], [sources, 0]])
        return breadth_first_order(graph, size, return_predecessors=False)[1:]

    visited = reached(moves, start > 0)
    if not set(visited) <= set(reached(moves.T, leaks)):
        return None
    times = np.zeros(size)
    times[visited] = np.linalg.solve(-generator[np.ix_(visited, visited)].T, start[visited])
    return times

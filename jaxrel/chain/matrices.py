"""Expand a chain's Kronecker terms into sparse matrices and vectors."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache, reduce

import numpy as np

from jaxrel import limits
from jaxrel.chain.builder import REWARD, Chain, Term
from jaxrel.errors import ConfigError
from jaxrel.symbolic import Sparse

Weight = Callable[[Term], float]


def expand(terms: Iterable[Term], shape: tuple[int, int], weight: Weight = lambda term: 1.0) -> Sparse:
    """The weighted sum of these terms. A product that recurs is multiplied out once."""
    places = defaultdict(list)
    for term in terms:
        if scale := weight(term):
            places[term.factors].append((term.source, term.target, scale))
    parts = []
    for factors, placed in places.items():
        block = reduce(Sparse.kron, factors)
        sources, targets, scales = (np.array(column)[:, None] for column in zip(*placed, strict=True))
        rows, columns = ((ends.astype(np.int32)).ravel() for ends in (sources + block.rows, targets + block.columns))
        coefficients = (scales * block.coefficients).ravel()
        parts.append(Sparse(shape, rows, columns, coefficients, np.tile(block.nodes, len(placed)), block.tape))
    return Sparse.join(shape, parts).merged()


def count_entries(chain: Chain) -> int:
    """How many entries the moves would expand to."""
    return sum(math.prod(map(len, term.factors)) for term in chain.moves)


def moves(chain: Chain, weight: Weight = lambda term: 1.0) -> Sparse:
    """The weighted moves, those from a state to itself included."""
    if (entries := count_entries(chain)) > limits.MAX_FORMED_ENTRIES:
        raise ConfigError(
            f"the chain has {entries:,} entries, and the limit for writing it out is {limits.MAX_FORMED_ENTRIES:,}"
        )
    return expand(chain.moves, (chain.size, chain.size), weight)


def transitions(chain: Chain) -> Sparse:
    """The rates, or the probabilities, of moving to another state."""
    matrix = moves(chain)
    return matrix.take(matrix.rows != matrix.columns)


def row_sums(terms: Iterable[Term], size: int, weight: Weight = lambda term: 1.0) -> Sparse:
    """Those of the weighted terms, found without expanding them."""
    summed = cache(Sparse.row_sums)
    columns = (Term(term.source, 0, tuple(map(summed, term.factors)), term.events) for term in filter(weight, terms))
    return expand(columns, (size, 1), weight)


def count_of(*events: str) -> Weight:
    """Weigh a move by the product of how many of each of these events it carries."""
    return lambda term: math.prod(sum(count for name, count in term.events if name == event) for event in events)


def start_vector(chain: Chain) -> Sparse:
    return expand(chain.starts, (chain.size, 1))


def gauge_vector(chain: Chain, name: str) -> Sparse:
    return expand(chain.gauges.get(name, ()), (chain.size, 1))


def event_vector(chain: Chain, event: str) -> Sparse:
    """The rate of an event in each state."""
    return row_sums(chain.moves, chain.size, count_of(event))


def profit_vector(chain: Chain) -> Sparse:
    """The money earned per time in each state, less the costs of its events."""
    costs = [event_vector(chain, event).scaled(-cost) for event, cost in chain.event_costs.items()]
    return Sparse.join((chain.size, 1), [gauge_vector(chain, REWARD), *costs]).merged()


def reached(matrix: Sparse, sources: np.ndarray) -> np.ndarray:
    """Mark the states that the entries of a matrix, sorted by row, lead to from `sources`."""
    starts = np.searchsorted(matrix.rows, np.arange(matrix.shape[0] + 1))
    seen, frontier = np.zeros(matrix.shape[0], bool), np.unique(sources)
    while len(frontier):
        seen[frontier] = True
        counts = starts[frontier + 1] - starts[frontier]
        entries = np.arange(counts.sum()) + np.repeat(starts[frontier] - np.cumsum(counts) + counts, counts)
        targets = matrix.columns[entries]
        frontier = np.unique(targets[~seen[targets]])
    return seen


def reachable(chain: Chain) -> np.ndarray:
    """Mark the states that some value of the inputs lets the chain reach."""
    return reached(transitions(chain), start_vector(chain).rows)

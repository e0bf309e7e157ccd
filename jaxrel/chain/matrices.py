"""Expand a chain's Kronecker terms into sparse matrices and vectors."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import cache
from itertools import pairwise

import numpy as np

from jaxrel.chain.builder import REWARD, Chain, Term
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Sparse, Symbol
from jaxrel.core.symbolic.segments import spans

Weight = Callable[[Term], float]

_UNIT = Sparse.identity(1)
_BATCH = 1 << 21  # entries of row sums that are multiplied out at once, which takes some 100 bytes for each


def expand(
    terms: Iterable[Term], shape: tuple[int, int], weight: Weight = lambda term: 1.0, into: np.ndarray | None = None
) -> Sparse:
    """The weighted sum of these terms. All their products are multiplied out together, one factor at a time.

    `into` marks the only columns that are wanted.
    """
    kept = [(term, scale) for term in terms if (scale := weight(term))]
    if not kept:
        return Sparse.constant(shape, [], [])
    numbers, width = {_UNIT: 0}, max(len(term.factors) for term, _ in kept)
    table = [[numbers.setdefault(factor, len(numbers)) for factor in term.factors] for term, _ in kept]
    pool = Sparse.join(shape, list(numbers))
    heights, widths, lengths = np.array([(*factor.shape, len(factor)) for factor in numbers], np.int32).T
    sources, targets, scales = np.array([(term.source, term.target, scale) for term, scale in kept]).T
    owner, starts = np.arange(len(kept)), np.cumsum(lengths) - lengths
    product = Sparse.constant(shape, 0 * owner, 0 * owner, scales)
    padded = np.array([[0] * (width - len(row)) + row for row in table]).T
    spread, marked = widths[padded].prod(axis=0), None if into is None else np.append(0, np.cumsum(into))
    for chosen in padded:
        counts = lengths[chosen[owner]]
        mine, theirs = np.repeat(np.arange(len(owner)), counts), spans(starts[chosen[owner]], counts)
        product, owner = product.paired(mine, pool, theirs), owner[mine]
        rows = product.rows * heights[chosen][owner] + pool.rows[theirs]
        product = product.moved(shape, rows, product.columns * widths[chosen][owner] + pool.columns[theirs])
        if marked is not None:
            spread = spread // widths[chosen]  # how many columns each entry has yet to become
            first = targets[owner].astype(int) + product.columns * spread[owner]
            wanted = marked[first + spread[owner]] > marked[first]
            product, owner = product.take(wanted), owner[wanted]
    return product.moved(shape, product.rows + sources[owner], product.columns + targets[owner]).merged()


def count_entries(chain: Chain) -> int:
    """How many entries the moves would expand to."""
    return sum(math.prod(map(len, term.factors)) for term in chain.moves)


def moves(chain: Chain, weight: Weight = lambda term: 1.0) -> Sparse:
    """The weighted moves, those from a state to itself included."""
    if (entries := count_entries(chain)) > limits.MAX_FORMED_ENTRIES:
        raise LimitError(
            f"the chain has {entries:,} entries, and the limit for writing it out is {limits.MAX_FORMED_ENTRIES:,}"
        )
    return expand(chain.moves, (chain.size, chain.size), weight)


def transitions(chain: Chain) -> Sparse:
    """The rates, or the probabilities, of moving to another state."""
    matrix = moves(chain)
    return matrix.take(matrix.rows != matrix.columns)


def row_sums(terms: Iterable[Term], size: int, weight: Weight = lambda term: 1.0) -> Sparse:
    """Those of the weighted terms, found without expanding them."""
    # Terms that differ only in their tallest factor are added up first, and many macro-states share such a sum.
    alike = defaultdict(list)
    for term in terms:
        if scale := weight(term):
            heights = [factor.shape[0] for factor in term.factors]
            place = heights.index(max(heights))
            alike[term.source, term.factors[:place], term.factors[place + 1 :]].append((term.factors[place], scale))

    @cache
    def total(*tallest: tuple[Sparse, float]) -> Sparse:
        parts = [factor.row_sums().scaled(scale) for factor, scale in tallest]
        return Sparse.join(parts[0].shape, parts).merged()

    columns = [
        Term(source, 0, (*map(Sparse.row_sums, before), total(*tallest), *map(Sparse.row_sums, after)))
        for (source, before, after), tallest in alike.items()
    ]
    batches = np.cumsum([math.prod(map(len, term.factors)) for term in columns]) // _BATCH
    cuts = [0, *np.flatnonzero(np.diff(batches)) + 1, len(columns)]
    parts = [expand(columns[first:end], (size, 1)) for first, end in pairwise(cuts)]
    return parts[0] if len(parts) == 1 else Sparse.join((size, 1), parts).merged()


def count_of(*events: str) -> Weight:
    """Weigh a move by the product of how many of each of these events it carries."""
    return lambda term: len(term.events) and math.prod(sum(n for name, n in term.events if name == e) for e in events)


def start_vector(chain: Chain) -> Sparse:
    return expand(chain.starts, (chain.size, 1))


def gauge_vector(chain: Chain, name: str) -> Sparse:
    return expand(chain.gauges.get(name, ()), (chain.size, 1))


def gauge_values(chain: Chain, name: str) -> np.ndarray | None:
    """The values other than 0 that a gauge takes, if the chain has it and they do not depend on an input."""
    if name not in chain.gauges or (gauge := gauge_vector(chain, name)).nodes.any():
        return None
    return gauge.coefficients


def up_states(chain: Chain) -> np.ndarray:
    """Mark the states that the gauge `availability` counts."""
    return np.bincount(gauge_vector(chain, "availability").rows, minlength=chain.size) > 0


def event_vector(chain: Chain, event: str) -> Sparse:
    """The rate of an event in each state."""
    return row_sums(chain.moves, chain.size, count_of(event))


def profit_vector(chain: Chain) -> Sparse:
    """The money earned per time in each state, less the costs of its events."""
    varying = {event: cost for event, cost in chain.event_costs.items() if isinstance(cost, Symbol)}
    fixed = {event: cost for event, cost in chain.event_costs.items() if not isinstance(cost, Symbol)}
    parts = [
        gauge_vector(chain, REWARD),
        row_sums(chain.moves, chain.size, lambda term: -sum(fixed.get(name, 0) * count for name, count in term.events)),
        *(event_vector(chain, event).scaled(-cost) for event, cost in varying.items()),
    ]
    return Sparse.join((chain.size, 1), parts).merged()


def first_failure_vector(chain: Chain, gauge: Sparse) -> Sparse:
    """For each state, the rates of its moves into the down states, weighted by a gauge's values there."""
    return expand(chain.moves, (chain.size, chain.size), into=~up_states(chain)) @ gauge


def distances(matrix: Sparse, sources: np.ndarray) -> np.ndarray:
    """How many entries of a matrix, sorted by row, lead from `sources` to each state; -1 if none do."""
    starts = np.searchsorted(matrix.rows, np.arange(matrix.shape[0] + 1))
    found, frontier, distance = np.full(matrix.shape[0], -1), np.unique(sources), 0
    while len(frontier):
        found[frontier], distance = distance, distance + 1
        targets = matrix.columns[spans(starts[frontier], starts[frontier + 1] - starts[frontier])]
        frontier = np.unique(targets[found[targets] < 0])
    return found


def reached(matrix: Sparse, sources: np.ndarray) -> np.ndarray:
    return distances(matrix, sources) >= 0


def reachable(chain: Chain) -> np.ndarray:
    """Mark the states that some value of the inputs lets the chain reach."""
    return reached(transitions(chain), start_vector(chain).rows)

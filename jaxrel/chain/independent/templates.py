"""Chains that differ only in their numbers, as one parametric chain whose inputs are those numbers.

Two chains have the same *shape* if their Kronecker terms have the same positions and sparsity patterns. The chains of
one shape are the *members* of a *template*. They share one symbolic analysis and one compiled program, and are solved
as a batch, so that fifty parts cost the compiler no more than one.
"""

import copy
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxrel.chain.builder import REWARD, Chain, Term
from jaxrel.chain.independent.composition import Part
from jaxrel.core.symbolic import ONE, Sparse, Tape
from jaxrel.core.symbolic.tape import operand

FIXED, VARIED, COSTS = "fixed", "varied", "costs"  # vectors of inputs; only the last two follow the model's own
_SAME_BITS = 48  # ratios that agree to this many bits are one input: they differ by rounding


class Template(NamedTuple):
    """The chain has the names of the first of its members."""

    members: list[int]
    chain: Chain
    tape: Tape
    inputs: dict[str, tuple[np.ndarray, np.ndarray]]  # by member and entry: a factor, and a node of the members' tape


class _Numbers(NamedTuple):
    """A chain's distinct factors, and all its numbers: theirs, the events' costs, and its first interval."""

    shape: Hashable
    factors: list[Sparse]
    costs: list[str]
    coefficients: np.ndarray
    nodes: np.ndarray


def templates(parts: Sequence[Part]) -> list[Template]:
    """One template for each shape among the parts' chains."""
    chains = [part.chain for part in parts]
    numbers, alike = list(map(_numbers, chains)), defaultdict(list)
    for index, own in enumerate(numbers):
        alike[own.shape, parts[index].roles].append(index)
    return [_template(members, chains[members[0]], [numbers[i] for i in members]) for members in alike.values()]


def _lists(chain: Chain) -> list[list[Term]]:
    return [chain.moves, chain.starts, *chain.gauges.values(), *(one.jumps for one in chain.occasions.values())]


def _numbers(chain: Chain) -> _Numbers:
    factors: dict[Sparse, int] = {}
    place = {event: index for index, event in enumerate(chain.events)}
    terms = tuple(
        tuple(
            (
                term.source,
                term.target,
                tuple(factors.setdefault(factor, len(factors)) for factor in term.factors),
                tuple((place[event], count) for event, count in term.events),
            )
            for term in terms
        )
        for terms in _lists(chain)
    )
    costs = [event for event, cost in chain.event_costs.items() if operand(cost)[0]]
    calendar = [
        (operand(one.interval), one.first, *((place[e], n) for e, n in one.events)) for one in chain.occasions.values()
    ]
    scalars = np.reshape([*(operand(chain.event_costs[e]) for e in costs), *(one[0] for one in calendar[:1])], (-1, 2))
    coefficients = np.concatenate([*(factor.coefficients for factor in factors), scalars[:, 0]])
    nodes = np.concatenate([*(factor.nodes for factor in factors), scalars[:, 1]]).astype(int)
    shape = (
        chain.size,
        len(place),
        tuple(name if name in (REWARD, "availability") else "" for name in chain.gauges),
        terms,
        tuple((factor.shape, factor.rows.tobytes(), factor.columns.tobytes()) for factor in factors),
        tuple(place[event] for event in costs),
        tuple(calendar),
        np.sign(coefficients).tobytes(),
    )
    return _Numbers(shape, list(factors), costs, coefficients, nodes)


def _template(members: list[int], first: Chain, numbers: list[_Numbers]) -> Template:
    """The first member's chain, with each number that differs among the members scaled by an input."""
    factors, costs, tape = numbers[0].factors, numbers[0].costs, Tape()
    ratios = np.array([own.coefficients for own in numbers]) / numbers[0].coefficients
    nodes = np.array([own.nodes for own in numbers])
    moving = {f for terms in _lists(first) if terms is not first.gauges.get(REWARD) for t in terms for f in t.factors}
    money = np.repeat(
        [*(factor not in moving for factor in factors), True, False],
        [*map(len, factors), len(costs), int(bool(first.occasions))],
    )
    # Entries that are in the same proportion in every member are multiples of one input.
    digits, powers = np.frexp(ratios)
    keys = np.vstack([np.ldexp(np.round(np.ldexp(digits, _SAME_BITS)), powers), nodes, money])
    _, chosen, class_of = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    constant = (nodes[:, chosen] == ONE).all(axis=0)
    kinds = np.where(constant, FIXED, np.where(money[chosen], COSTS, VARIED))
    differs = ~constant | (keys[: len(members), chosen] != 2.0**_SAME_BITS).any(axis=0)
    own_nodes, inputs = np.full(len(chosen), ONE, np.int32), {}
    for kind in sorted(set(kinds[differs].tolist())):
        classes = np.flatnonzero(differs & (kinds == kind))
        own_nodes[classes] = [tape.input().node for _ in classes]
        inputs[kind] = ratios[:, chosen[classes]], nodes[:, chosen[classes]]

    *pieces, rest = np.split(own_nodes[class_of.ravel()], np.cumsum(list(map(len, factors))))
    anew = {f: replace(f, nodes=n, tape=tape if n.any() else None) for f, n in zip(factors, pieces, strict=True)}

    def rewritten(terms: list[Term]) -> list[Term]:
        return [term._replace(factors=tuple(anew[factor] for factor in term.factors)) for term in terms]

    chain = copy.copy(first)
    chain.moves, chain.starts = rewritten(first.moves), rewritten(first.starts)
    chain.gauges = {name: rewritten(terms) for name, terms in first.gauges.items()}
    chain.event_costs = {e: tape.number(operand(first.event_costs[e])[0], int(rest[i])) for i, e in enumerate(costs)}
    chain.occasions = {
        name: one._replace(interval=tape.number(operand(one.interval)[0], int(rest[-1])), jumps=rewritten(one.jumps))
        for name, one in first.occasions.items()
    }
    chain.initial_cost, chain.mean_times, chain.passages, chain.survivals, chain.derived = 0.0, {}, {}, {}, {}
    return Template(members, chain, tape, inputs)

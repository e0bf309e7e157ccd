"""Second moments of event counts.

The law of the state, weighted by a count or by a product of two, evolves as one more copy of the chain, fed by the
moves that carry the event. Counts are centred on their long-run rates, so that a variance at a far horizon is not the
small difference of two large numbers.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain.matrices import count_of
from jaxrel.core.symbolic import Sparse
from jaxrel.evaluate.catalogue import Moment
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.means import snapped
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.measures.solver_cache import TIME
from jaxrel.linalg.operators import Linear, Operator
from jaxrel.solve.transient.augmented import Coupling
from jaxrel.solve.transient.evolution import Evolution, evolve

Pair = tuple[str, ...]
Feed = tuple[Linear, Any]


def count_moments(design: Design, moments: Mapping[str, Moment], times: jax.Array) -> dict[str, jax.Array]:
    found = {}
    for steady in (False, True):
        asked = {name: m for name, m in moments.items() if m.steady == steady and m.kind != "interval_covariance"}
        variances = [(event, event) for m in asked.values() if m.kind == "correlation" for event in m[1:3]]
        if pairs := sorted({*(_pair(m.first, m.second) for m in asked.values()), *variances}):
            covariances = design.forward(partial(_covariances, pairs=pairs, steady=steady), times)
            known = dict(zip(pairs, covariances, strict=True))
        for name, (kind, first, second, _) in asked.items():
            found[name] = known[_pair(first, second)]
            if kind == "correlation":
                spread = known[first, first] * known[second, second]
                found[name] = jnp.where(spread > 0, found[name] / jnp.sqrt(jnp.where(spread > 0, spread, 1.0)), jnp.nan)
    for name, (kind, first, second, _) in moments.items():
        if kind == "interval_covariance":
            found[name] = design.forward(partial(_across_intervals, first=first, second=second), times)
    return found


def _pair(first: str, second: str) -> Pair:
    return tuple(sorted((first, second)))


def _covariances(design: Design, times: jax.Array, pairs: Sequence[Pair], steady: bool) -> jax.Array:
    solver, events = design.bound.solver(), sorted({event for pair in pairs for event in pair})
    masses = _weighted_laws(design, events, pairs, design.bound.readout(solver, [TIME]), times, steady)[..., 0].T
    means = dict(zip(events, masses[1:], strict=False))
    seconds, products = masses[1 + len(events) :], jnp.stack([means[first] * means[second] for first, second in pairs])
    return snapped(seconds - products, abs(seconds - products) <= 1e-13 * abs(products), 0.0)


def _across_intervals(design: Design, times: jax.Array, first: str, second: str) -> jax.Array:
    """What the count up to t says about the state at t, carried on for as long again."""
    solver = design.bound.solver()
    laws = _weighted_laws(design, [first], [], design.bound.states(solver), times, steady=False)
    told = laws[:, 1] - laws[:, 1].sum(axis=1, keepdims=True) * laws[:, 0]
    readout = design.bound.readout(solver, [f"{second}_rate"])
    task = Evolution(solver, design.bound.states(solver).operator, readout.operator, times=1)

    def later_count(start: jax.Array, time: jax.Array) -> jax.Array:
        sums = evolve(task, design.backend, design.weights(solver), time[None], [start], [])
        return readout.combine(jnp, sums[1, 0, 0], design.values(readout.nodes))[0]

    return jax.vmap(later_count)(told, times)


def _weighted_laws(
    design: Design, events: Sequence[str], pairs: Sequence[Pair], readout: Readout, times: jax.Array, steady: bool
) -> jax.Array:
    """By time, copy and feature: the law, then that weighted by each centred count, then by each pair's product."""
    bound, solver = design.bound, design.bound.solver()
    weights, discrete = design.weights(solver), bound.chain.discrete
    rates = design.sojourn(solver, bound.readout(solver, [f"{event}_rate" for event in events]))
    centre = dict(zip(events, jax.lax.stop_gradient(rates), strict=True))
    identity = bound.once(Sparse.identity, lambda: Operator(Sparse.identity(solver.subchain.size)))

    def moves(scale: jax.Array | float, *counted: str) -> list[Feed]:
        if not counted:
            step: list[Feed] = [(solver.subchain.generator, scale * weights)] if discrete else []
            return [(identity, scale * np.ones(1)), *step]
        operator = bound.once((count_of, counted), lambda: solver.subchain.moves(count_of(*counted)))
        return [(operator, scale * design.values(operator.nodes))]

    def centred(event: str) -> list[Feed]:
        return moves(1.0, event) + moves(-centre[event])

    feeds = [(0, copy, centred(event)) for copy, event in enumerate(events, 1)]
    for copy, (first, second) in enumerate(pairs, 1 + len(events)):
        at_once = moves(1.0, first, second)
        if discrete:
            at_once += moves(-centre[first], second) + moves(-centre[second], first)
            at_once += moves(centre[first] * centre[second])
        feeds += [(0, copy, at_once), (1 + events.index(first), copy, centred(second))]
        feeds.append((1 + events.index(second), copy, centred(first)))

    couplings = tuple(Coupling(source, target, operator) for source, target, parts in feeds for operator, _ in parts)
    start = design.sojourn(solver, bound.states(solver)) if steady else weights
    starter, copies = (
        bound.states(solver).operator if steady else solver.subchain.start,
        1 + len(events) + len(pairs),
    )
    task = Evolution(solver, starter, readout.operator, len(times), copies, couplings)
    starts, coupled = [start] + [jnp.zeros(len(start))] * (copies - 1), [w for *_, parts in feeds for _, w in parts]
    return evolve(task, design.backend, weights, times, starts, coupled)[0]

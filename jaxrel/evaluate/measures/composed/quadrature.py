"""Integrals over time of what chains do, by Gauss rules on panels that grow away from the start and each occasion.

Two rules on each panel check one another. Where they differ the panels are halved, and if that does not help the
result is NaN. Graded panels resolve a boundary layer of any width (Schwab, p- and hp-Finite Element Methods, 1998).

A panel ends at the next time that is asked for, unless those are many and close. Then it passes over some, and the
integral up to each is that of the polynomial through the first rule's nodes, which is checked at the second's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import ConfigError
from jaxrel.evaluate.measures.composed.reverse import Integrals, summed_slopes
from jaxrel.solve.calendar.period import ON_TIME
from jaxrel.solve.loops import OuterEngine

_ORDERS = 12, 8  # of the rule that is used, and of the one that checks it
_TOLERANCE = 1e-8  # of their difference on one panel, beside the integral up to the next time that is asked for
_FLOOR = 1e-280  # below which an integral underflows
_PANELS = 12  # that are evaluated at once
_FIRST = 4.0  # the first panel's length, in the shortest mean stay in any state
_GROWTH = 2.0  # a later panel's length, over the time since the start or the last occasion
_RELAXED = 1e-3  # errors this far within the tolerance let halved panels grow again
_FINEST = 2.0**-12
_MOST_TURNS = 50_000  # beyond one for each time
_FEW_TIMES = 48  # which each end a panel
_MOST_PASSED = 256  # times that one panel serves
_PASSING = 0.25  # as `_GROWTH`, for a panel that passes over times: the integrals up to them are then of like size
_FINEST_PASSING = 2.0**-6
POINTS = _PANELS * (sum(_ORDERS) + 2)  # at which the integrand is asked for at once


def _rules() -> tuple[np.ndarray, np.ndarray]:
    """The ascending nodes of both rules on [0, 1], and each rule's weights on them."""
    (fine, fine_weights), (coarse, coarse_weights) = map(np.polynomial.legendre.leggauss, _ORDERS)
    nodes = np.append(fine, coarse)
    weights = np.array([np.append(fine_weights, 0 * coarse), np.append(0 * fine, coarse_weights)])
    return (np.sort(nodes) + 1) / 2, weights[:, np.argsort(nodes)] / 2


def _polynomials() -> tuple[np.ndarray, np.ndarray]:
    """Matrices for the values at the nodes. One gives how far each is from the polynomial through the first rule's,
    and the other the Chebyshev series of that polynomial's integral from 0, with [0, 1] mapped onto [-1, 1]."""
    (nodes, weights), chebyshev = _rules(), np.polynomial.chebyshev
    basis, fine = chebyshev.chebvander(2 * nodes - 1, _ORDERS[0] - 1), weights[0] > 0
    series = np.linalg.solve(basis[fine], np.eye(len(nodes))[fine])
    return (basis @ series - np.eye(len(nodes)))[~fine], chebyshev.chebint(series, lbnd=-1, scl=0.5)


class Occasions(NamedTuple):
    """The times at which an integrand may step: each of the `offsets`, plus any multiple of its period."""

    periods: np.ndarray
    offsets: np.ndarray
    unit: Any  # the time that 1 stands for in those


class _Progress(NamedTuple):
    reached: Any
    fineness: Any
    turns: Any
    total: jax.Array
    results: jax.Array


def integrate(
    engine: OuterEngine,
    integrand: Callable[[jax.Array], jax.Array],
    rows: int,
    times: jax.Array,
    fastest: jax.Array,
    calendar: Occasions | None,
    cotangent: jax.Array | None = None,
) -> Integrals:
    """By row and ascending time, the integrals from 0.

    `integrand(times)` has non-negative rows, and is smooth but for the occasions of the calendar.
    `fastest` is the largest rate at which any state is left.
    """
    xp, (nodes, weights), last = engine.xp, _rules(), len(times) - 1
    unit = calendar.unit if calendar else 1.0
    times, fastest, fixed_unit = engine.frozen((times, fastest, unit))

    per_panel = min(-(-len(times) // _FEW_TIMES), _MOST_PASSED)
    window = min(_PANELS * per_panel, len(times))  # the distinct times that one turn can reach
    times, places = _distinct(xp, times)

    if engine.traces:
        integrand = jax.jit(integrand)  # so that a loop's repeated passes of differentiation share its graph

    def panel(left: jax.Array, fineness: jax.Array) -> tuple[jax.Array, tuple]:
        served = xp.searchsorted(times, left, "right")
        begun, stop = xp.where(served > 0, times[served - 1], 0.0), times[xp.minimum(served, last)]
        before, after = _occasions_around(xp, calendar, left / fixed_unit) if calendar else (0.0, np.inf)
        if per_panel > 1:
            furthest = left + (fineness >= _FINEST_PASSING) * _PASSING * (left - before * fixed_unit)
            stop = xp.clip(furthest, stop, times[xp.minimum(served + per_panel - 1, last)])
        begun, stop = xp.maximum(begun, before * fixed_unit), xp.minimum(stop, after * fixed_unit)
        graded = xp.maximum(_FIRST / fastest, _GROWTH * (left - before * fixed_unit))
        right = left + fineness * xp.minimum(graded, stop - begun)
        right = xp.maximum(left, xp.where(right * (1 + 2 * ON_TIME) >= stop, stop, right))
        return right, (left, right, xp.where(right * (1 + ON_TIME) >= after * fixed_unit, after, 0.0))

    def turn(state: _Progress) -> _Progress:
        end, (lefts, rights, occasions) = engine.scan(panel, state.reached, xp.full(_PANELS, state.fineness))
        points = lefts[:, None] + (rights - lefts)[:, None] * nodes
        if calendar:
            points = xp.column_stack([points, xp.maximum(rights * (1 - 4 * ON_TIME), points[:, -1]), rights])
        values = integrand(points.ravel()).reshape(rows, *points.shape)
        gains, checks = xp.moveaxis(values[..., : len(nodes)] @ weights.T, -1, 0) * (rights - lefts)
        if calendar and engine.traces:  # a longer interval puts off each occasion, and with it the integrand's step
            gains += occasions * _change_of(unit) * (values[..., -2] - values[..., -1])
        totals = state.total[:, None] + xp.cumsum(gains, axis=1)

        def panel_of(ends: jax.Array) -> jax.Array:
            return xp.minimum((rights < ends[:, None]).sum(axis=1), _PANELS - 1)

        first = xp.minimum(xp.searchsorted(times, state.reached, "right"), len(times) - window)
        served = np.s_[:, first + np.arange(window)]
        asked, held = times[served[1]], state.results[served]
        owners, errors = panel_of(asked), abs(gains - checks)
        found, scale = totals[:, owners], totals[:, panel_of(times[xp.minimum(xp.searchsorted(times, rights), last)])]
        if per_panel > 1:
            misfits, series = (
                values[..., : len(nodes)] @ matrix.T * (rights - lefts)[:, None] for matrix in _polynomials()
            )
            begun = xp.column_stack([state.total, totals[:, :-1]])
            within = (asked > lefts[owners]) & (asked < rights[owners])
            share = xp.where(within, asked - lefts[owners], 0.0) / xp.where(within, (rights - lefts)[owners], 1.0)
            terms = xp.cos(np.arange(series.shape[-1]) * xp.arccos(2 * share - 1)[:, None])
            found = xp.where(within, begun[:, owners] + (series[:, owners] * terms).sum(axis=-1), found)
            passing = (within[:, None] & (owners[:, None] == np.arange(_PANELS))).any(axis=0)
            errors = xp.where(passing, xp.maximum(errors, abs(misfits).max(axis=-1)), errors)
            scale = xp.where(passing, begun, scale)
        excess = engine.frozen(errors / (_TOLERANCE * abs(scale) + _FLOOR)).max()
        good = excess <= 1
        kept = xp.where(excess < _RELAXED, xp.minimum(2 * state.fineness, 1.0), state.fineness)
        return _Progress(
            xp.where(good, end, state.reached),
            xp.where(good, kept, xp.where(xp.isnan(excess), 0.0, state.fineness / 2)),
            state.turns + 1,
            xp.where(good, totals[:, -1], state.total),
            engine.set_at(state.results, served, xp.where(good & (asked > state.reached), found, held)),
        )

    def going(state: _Progress) -> jax.Array:
        return (state.reached < times[-1]) & (state.fineness >= _FINEST) & (state.turns < _MOST_TURNS + len(times))

    def checked(final: _Progress, found: jax.Array) -> jax.Array:
        return found * xp.where(final.reached >= times[-1], 1.0, xp.nan)

    start = _Progress(0.0, 1.0, 0, xp.zeros(rows), xp.zeros((rows, len(times))))
    if cotangent is None:
        final = engine.loop(going, turn, start)
        return Integrals(checked(final, final.results[:, places]))
    by_time = jnp.zeros_like(start.results).at[:, places].add(cotangent)

    def pulled_turn(state: _Progress) -> tuple[_Progress, jax.Array]:
        """A turn adds to the results that it serves, and through the total to all later ones."""
        state = turn(state)
        return state, (by_time * jnp.where(times > state.reached, state.total[:, None], state.results)).sum()

    final, zero = summed_slopes(going, pulled_turn, start)
    return Integrals(checked(final, final.results[:, places]), checked(final, (by_time * final.results).sum() + zero))


def _distinct(xp: Any, times: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The ascending times once each, filled up with the last; and where each of the given ones is among them."""
    places = xp.cumsum(xp.append(False, times[1:] != times[:-1]))
    return times[xp.minimum(xp.searchsorted(places, np.arange(len(times))), len(times) - 1)], places


def _occasions_around(xp: Any, calendar: Occasions, time: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The last occasion, or 0, and the next. All are in the calendar's unit."""
    periods, offsets, _ = calendar
    latest = offsets + periods * xp.floor((time * (1 + ON_TIME) - offsets) / periods)
    return xp.maximum(latest.max(), 0.0), (latest + periods).min()


@jax.custom_jvp
def _change_of(unit: Any) -> jax.Array:
    """0, with the derivative of `unit`."""
    return jnp.zeros_like(unit)


@jax.custom_jvp
def _first_order_only(unit: Any) -> jax.Array:
    return jnp.ones_like(unit)


@_change_of.defjvp
def _moved(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    return _change_of(*primals), tangents[0] * _first_order_only(*primals)


@_first_order_only.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise ConfigError("measures: where groups are solved apart, a total has no second derivative by an interval")

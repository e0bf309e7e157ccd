"""A rational step, p exp(hQ), as a series of Faber polynomials in a resolvent of Q.

With s = STRETCH, the resolvent Y = (I - hQ/s)⁻¹ maps every real decay rate of Q into (0, 1], and exp(hQ) = f(Y) for
f(y) = exp(s (1 - 1/y)). Write f(y) = 1 + (y - 1) g(y), and expand g in the Faber polynomials Fₖ of an ellipse around
(0, 1). Then

    p exp(hQ) ≈ p + Σ cₖ p (Y - I) Fₖ(Y).

A three-term recurrence gives each term by one solve with the same factors, and an FFT gives the cₖ. The same terms,
with other coefficients, give the integral over the step and the values at times within it. docs/methods.md has the
derivation.

Polynomials in the resolvent are the restricted-denominator approximations of Moret and Novati, BIT 44 (2004).
Faber coefficients by FFT follow Ellacott, Mathematics of Computation 40 (1983).
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxrel.linalg.arrays import Flags, Readings, Scalars, Vectors
from jaxrel.solve.transient.augmented import AugmentedGenerator, Blocks, Guard, Reader
from jaxrel.solve.transient.error_control import Errors, Ledger, StepRequest, TimeStep, tree_where

STRETCH = 28.0  # a rational step is this many times the time constant of its resolvent
ONLY_DECAYING = 1e-9  # a distribution whose shape changes less than this keeps its rate of decay

_DEGREE = 58  # of the Faber series, beyond which its coefficients are rounding
_SAMPLES = 64  # points on half the ellipse, from which an FFT gives the coefficients
_DEAD = -45.0  # the logarithm of a decay after which a mode counts as gone
_ROUNDING = 4e-15  # of a Faber series, beside its first term
_SOLVES_IN_ERROR = 10  # times an iterative solve's usual relative error is what it adds, beside the first term
_LEAST_SURVIVAL = 0.01  # of the decay that was taken out of a step; below it the survival has lost digits
# The c of the map w + c / w. With 1 the series holds only for real eigenvalues; with 0 for all, but converges slowly.
_JOUKOWSKI = 0.5
# The sample points w on the unit circle, their images y on the ellipse, and the FFT's correction for their offset.
_CIRCLE = np.exp(1j * np.pi * (np.arange(_SAMPLES) + 0.5) / _SAMPLES)
_ELLIPSE = (1 + (_CIRCLE + _JOUKOWSKI / _CIRCLE) / (1 + _JOUKOWSKI)) / 2
_PHASES = np.exp(-0.5j * np.pi * np.arange(_SAMPLES) / _SAMPLES) / _SAMPLES


class _Sums(NamedTuple):
    """The partial sums of the series. A design is `going` while it needs more terms."""

    blocks: Blocks
    read: Readings
    norms: tuple[Vectors, Vectors]  # of the latest two terms
    latest: tuple[Vectors, Vectors]  # their readouts
    going: Flags
    ledger: Ledger


def rational_step(
    chain: AugmentedGenerator, read: Reader, request: StepRequest, wanted: Flags, tolerance: Scalars
) -> TimeStep:
    """Expand the step in Faber polynomials of the resolvent (I - Q h / STRETCH)⁻¹, for the designs that are `wanted`.

    The resolvent maps every decay rate into [0, 1], so the number of terms does not depend on how stiff the chain is.
    They are added until the coefficients that remain, times the latest terms, are within `tolerance` in the 1-norm and
    meet the `request` state by state.
    """
    engine, xp, blocks, offsets = chain.engine, chain.engine.xp, request.blocks, request.offsets
    shift = STRETCH / offsets.max(axis=1, keepdims=True)
    factors = chain.factorise(shift)
    solved = chain.solve(factors, shift, blocks, engine.when)
    # An open subchain's decay is taken out, so that a small probability of survival keeps its digits.
    gain = shift if chain.subchain.closed else chain.mass(blocks) / chain.mass(solved)
    kept, constant, coefficients = _expansion(xp, offsets, gain, gain - shift, chain.subchain.chain.discrete)
    remaining = xp.cumsum(abs(coefficients[::-1, :, 0]), axis=0)[::-1].max(axis=2, keepdims=True)
    decayed = xp.stack([kept, xp.ones_like(kept)], axis=1)[..., None, :]
    first = [engine.axpby(gain, x, -1.0, y) for x, y in zip(solved, blocks, strict=True)]
    sizes = xp.maximum(request.sizes, xp.maximum(chain.norms(blocks), changes := chain.norms(first)))
    noise = _ROUNDING + _SOLVES_IN_ERROR * chain.solve_error
    request, rounded = request._replace(sizes=sizes), noise * abs(read(first))

    def add(degree: Any, recurrence: tuple, terms: Sequence[Blocks], sums: _Sums) -> tuple:
        weights = xp.where(sums.going[:, None], coefficients[degree], 0.0)
        scales = *recurrence, weights[:, 0, :1]
        made = [engine.recur(scales, vectors) for vectors in zip(*terms, sums.blocks, strict=True)]
        term, total, each_norm = map(list, zip(*made, strict=True))
        norms, latest = (xp.concatenate(each_norm, 1), sums.norms[0]), (read(term), sums.latest[0])
        seen = sums.read + weights[..., None, :] * latest[0][:, None, None]
        return degree + 1, terms[1], term, _Sums(total, seen, norms, latest, sums.going, sums.ledger)

    def advance(guard: Guard | None, state: tuple) -> tuple:
        degree, before, term, sums = state
        recurrence = 2 * (1 + _JOUKOWSKI) * gain, -1 - _JOUKOWSKI, -_JOUKOWSKI * ((degree > 1) * 1.0 + (degree == 2))
        return add(degree, recurrence, (chain.solve(factors, shift, term, guard), term, before), sums)

    def extend(state: tuple) -> tuple:
        degree, before, term, sums = chain.refined_if_needed(
            shift, lambda guard: engine.repeat(engine.solves_per_test, partial(advance, guard), state)
        )
        tail = remaining[degree]
        scale = sizes if len(blocks) == 1 else xp.maximum(sizes, chain.norms(sums.blocks))
        # One term alone may happen to fall on a root of its polynomial.
        close = sums.going & (tail * xp.maximum(*sums.norms) <= tolerance * scale).all(1, keepdims=True)

        def checked() -> tuple[Flags, Ledger]:
            in_reading = (tail * (abs(sums.latest[0]) + abs(sums.latest[1])) + rounded)[:, None, None]
            errors = Errors([tail, tail, noise], [term, before, first], in_reading, chain.solver.absolute_error)
            met, ledger = request.check(errors, sums.blocks, sums.read * decayed, kept)
            return sums.going & ~(close & met), tree_where(xp, close, ledger, sums.ledger)

        going, ledger = engine.unless_idle(close, checked, (sums.going, sums.ledger))
        going = going & xp.isfinite(sums.norms[0]).all(axis=1, keepdims=True)
        return degree, before, term, sums._replace(going=going, ledger=ledger)

    start = read(blocks)[:, None, None] * constant[..., None, :]
    state = add(
        0, (1.0, 0.0, 0.0), [first] * 3, _Sums(blocks, start, (changes,) * 2, (rounded,) * 2, wanted, request.ledger)
    )
    sums = engine.loop(lambda state: state[3].going.any() & (state[0] < _DEGREE), extend, state)[3]
    total, seen = [kept[:, :1] * block for block in sums.blocks], sums.read * decayed
    finite = xp.isfinite(chain.norms(total)).all(axis=1, keepdims=True)
    accurate = ~sums.going & finite
    if not chain.subchain.closed:
        # The error is relative to the decay that was taken out. The first feature is the survival itself.
        accurate &= (sums.read[:, 0, :, 0] >= _LEAST_SURVIVAL * start[:, 0, :, 0]).all(axis=1, keepdims=True)

    # A distribution is at rest only if its rare states are too.
    change = (changes / (sizes + 1e-300)).max(axis=1, keepdims=True)
    still = wanted & (change <= ONLY_DECAYING)
    whole = request._replace(share=chain.one)
    still = engine.when(still, lambda: still & whole.check(Errors([1.0], [first]), blocks, seen)[0], still)
    return TimeStep(total, seen, accurate, sizes, xp.where(still, change, xp.where(finite, 1.0, np.nan)), sums.ledger)


def _expansion(xp: Any, offsets: Vectors, gain: Scalars, decay: Scalars, discrete: bool) -> tuple[Vectors, Any, Any]:
    """Write the step as `kept * (constant + (y - 1) * sum(coefficients * Faber(y)))`, with y the scaled resolvent.

    Beside the value comes its total over the step, which has no factor `kept`.
    """
    times, rates = offsets[..., None], gain[..., None] * (1 - 1 / _ELLIPSE)
    exponent, fall = times * rates, -decay * offsets
    if discrete:
        # Faster modes than these are gone: the plain steps that came first have seen to that.
        relative = xp.where(exponent.real < _DEAD, 0.0, rates / (1 - decay[..., None]))
        exponent = xp.where(exponent.real < _DEAD, _DEAD, times * _log1p(xp, relative))
        fall = offsets * xp.log1p(-decay)
    kept, grown = xp.exp(fall), xp.exp(exponent)
    lasted = xp.where(decay == 0, offsets, -xp.expm1(fall) / xp.where(decay == 0, 1.0, decay))
    total = (kept[..., None] * grown - 1) / (rates - decay[..., None])
    samples = xp.stack([grown - 1, total - lasted[..., None]], axis=1) / (_ELLIPSE - 1)
    coefficients = (xp.fft.fft(samples, 2 * _SAMPLES)[..., :_SAMPLES] * _PHASES).real
    return kept, xp.stack([xp.ones_like(offsets), lasted], axis=1), xp.moveaxis(coefficients, -1, 0)


def _log1p(xp: Any, z: Any) -> Any:
    """NumPy's own loses the digits of a small complex number."""
    return 0.5 * xp.log1p(z.real * (2 + z.real) + z.imag**2) + 1j * xp.arctan2(z.imag, 1 + z.real)

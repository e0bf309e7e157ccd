"""The objective and the margins of one design when some of their measures are simulated, each with its interval."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.errors import Status
from jaxrel.core.expressions.measure import Measure
from jaxrel.evaluate.catalogue import DOWN
from jaxrel.evaluate.system import System
from jaxrel.simulate.estimates import Estimate
from jaxrel.study.optimization.problem import Problem
from jaxrel.study.optimization.terms import Terms

_FIRST_SHARE = 1 / 16  # of the events, which is all that a measure gets if more would decide nothing
_CLEAR = 4.0  # half-intervals from 0, beyond which a margin need be no more precise


class Observation(NamedTuple):
    """One design at one precision.

    Args:
        terms: the objective, turned so that less is better and without the offset of its shift; then the margins.
            They are NaN for an invalid design. Of two observations with one seed, the difference of these has the
            interval of a paired comparison.
        slopes, slope_errors: a row for each term, with a column for each input that was asked for.
        measures: in the order of `NoisyTerms.measures`.
        status, reason: the simulator's or the solver's.
    """

    terms: Estimate
    slopes: np.ndarray
    slope_errors: np.ndarray
    measures: Estimate
    status: Status
    reason: str


class NoisyTerms:
    """The terms of a problem for one structure. Only the measures that must be are simulated; the rest are solved."""

    def __init__(self, system: System, problem: Problem, measures: Sequence[Measure]) -> None:
        self._system, is_simulated = system, system.measures.is_simulated
        self._simulated = Terms(system, problem, [one for one in measures if is_simulated(one.name)])
        self._exact = Terms(system, problem, [one for one in measures if not is_simulated(one.name)])
        self.measures = [*self._simulated.measures, *self._exact.measures]
        terms = Terms(system, problem, self.measures)

        def both(values: Mapping[str, Any], measured: jax.Array) -> tuple[jax.Array, jax.Array]:
            found = terms.stacked(values, list(measured), 1.0, jnp)
            return found, found

        self._over = list(problem.spec.over)
        self._formulas = jax.jit(jax.jacfwd(both, (0, 1), has_aux=True))
        self._solve = jax.jit(jax.jacfwd(self._solved, has_aux=True))

    def observe(
        self, values: Mapping[str, float], precision: float, seed: int, events: float, by: Sequence[str] = ()
    ) -> Observation:
        """Simulate to this precision, or until more would decide nothing, with at most so many events.

        `by` are those of the optimised inputs that slopes are wanted by.
        """
        for share in (_FIRST_SHARE, 1.0):
            found = self._observe(values, by, precision=precision, seed=seed, events=share * events)
            if found.status != Status.NOT_CONVERGED or not np.isfinite(found.terms.value).all():
                break
            # A profit near 0 has no relative precision, but it may still be precise beside its changes.
            sizes, errors = abs(found.terms.value), found.terms.error
            scale = sizes[0] + abs(found.slopes[0] * [values[name] for name in by]).sum()
            if errors[0] <= precision * scale and (_CLEAR * errors[1:] <= sizes[1:]).all():
                return found._replace(status=Status.OK, reason="")
        return found

    @np.errstate(all="ignore")
    def _observe(self, values: Mapping[str, float], by: Sequence[str], **settings: Any) -> Observation:
        asked, names = self._simulated, list(map(str, self._simulated.measures))
        # Money may be mostly revenue, and so precise long before the outages that a search trades against.
        stationary = dict.fromkeys([*asked.stationary, *[DOWN] * bool(asked.stationary)])
        run = self._system.simulate(values, list(stationary), asked.transient, asked.times or None, by, **settings)
        value, error = (np.array([part[name] for name in names]) for part in (run.values, run.errors))
        measures = Estimate(value, np.transpose([run.deviations[name] for name in names]), 0 * value)
        measures = measures.with_bias(np.maximum(error - measures.error, 0))
        # Where no outage was seen there is no slope, and nothing to gain by a small move.
        slopes, slope_errors = (
            np.nan_to_num([[part[name][one] for one in by] for name in names], posinf=0, neginf=0)
            for part in (run.slopes, run.slope_errors)
        )
        status, reason, valid = run.status, run.reason, run.status != Status.INVALID
        if self._exact.measures:
            jacobian, (solved, code, cause) = self._solve({name: values[name] for name in self._over}, dict(values))
            measures = Estimate.joined([measures, Estimate.exact(np.asarray(solved))])
            more = np.reshape([jacobian[name] for name in by], (len(by), len(solved))).T
            slopes, slope_errors = np.vstack([slopes, more]), np.vstack([slope_errors, np.zeros_like(more)])
            if code:
                status, reason, valid = Status(int(code)), self._system.reasons(list(values))[int(cause)], False

        (by_value, weights), terms = jax.tree.map(np.asarray, self._formulas(dict(values), measures.value))
        direct = np.reshape([by_value[name] for name in by], (len(by), len(terms))).T
        bias = np.where(weights != 0, abs(weights) * measures.bias, 0).sum(axis=1)
        estimate = Estimate(np.where(valid, terms, np.nan), measures.deviations @ weights.T, bias)
        slopes = np.nan_to_num(direct + weights @ slopes, posinf=0, neginf=0)
        return Observation(estimate, slopes, np.nan_to_num(abs(weights) @ slope_errors), measures, status, reason)

    def _solved(self, moving: Mapping[str, Any], values: Mapping[str, Any]) -> tuple[jax.Array, Any]:
        measured, status, reason = self._exact.measured({**values, **moving})
        return jnp.stack(measured), (jnp.stack(measured), status, reason)

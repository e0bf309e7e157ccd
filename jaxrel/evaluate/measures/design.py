"""One design as JAX traces it: the values of its nodes, and whether anything went wrong."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.chain.outline import Passage
from jaxrel.core.errors import ConfigError
from jaxrel.core.symbolic import Number
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.catalogue import NEEDS_DISCOUNT, PRESENT_VALUE
from jaxrel.evaluate.measures.calendar import period_of, reverse_mode
from jaxrel.evaluate.measures.differences import traced_values
from jaxrel.evaluate.measures.means import MeansQuery, by_complements, plain_means, snapped, solve_means
from jaxrel.evaluate.measures.readout import Readout
from jaxrel.evaluate.measures.solver_cache import SolverCache
from jaxrel.linalg.solver import NEGLIGIBLE, Solver
from jaxrel.solve.by_time import slope_of, with_slope
from jaxrel.solve.calendar.period import Period
from jaxrel.solve.long_run import LongRun
from jaxrel.solve.loops import TRACED, OuterEngine
from jaxrel.solve.modes import FEWEST_REVERSED, Adjoint, through_jacobian
from jaxrel.solve.primitive import solve
from jaxrel.solve.transient.adjoint import pull_back
from jaxrel.solve.transient.evolution import Evolution, evolve


class Design:
    """`inputs` has a flat vector for each of the shapes of `bound`, which is a `BoundStructure`.

    The methods that take a solver need it to be a `SolverCache`. The eager engine serves for the long run alone.
    """

    def __init__(self, bound: Any, backend: str, inputs: Sequence[jax.Array], engine: OuterEngine = TRACED) -> None:
        self.bound, self.backend, self.inputs, self.engine, self.xp = bound, backend, inputs, engine, engine.xp
        self.faults = bound.faults(self.xp, engine.frozen(inputs))
        self.unsolved = self.xp.array(False)

    def values(self, nodes: np.ndarray) -> jax.Array:
        return (traced_values if self.engine.traces else evaluate)(self.bound.tape, nodes, self.inputs)

    def numbers(self, numbers: Sequence[Number]) -> jax.Array:
        terms = np.reshape([operand(number) for number in numbers], (-1, 2))
        return terms[:, 0] * self.values(terms[:, 1].astype(int))

    def discount(self) -> jax.Array:
        """The rate at which money is discounted."""
        if self.bound.outline.discount is None:
            raise ConfigError(f"{PRESENT_VALUE}: {NEEDS_DISCOUNT}")
        return self.numbers([self.bound.outline.discount])[0]

    def weights(self, solver: Solver) -> jax.Array:
        """NaN for an invalid design, on which no solver then spends time."""
        return self.xp.where(self.faults[1].any(), np.nan, self.values(solver.subchain.nodes))

    def solved(self, sums: jax.Array) -> jax.Array:
        """Take note of whether a solver gave up."""
        self.unsolved |= self.xp.isnan(sums).any()
        return sums

    def means(
        self, solver: Solver, readout: Readout, groups: list[int | np.ndarray], start: jax.Array | None = None
    ) -> list[jax.Array]:
        """Long-run means or, in an open subchain, totals until the end; from the subchain's own start by default.

        Each of `groups` picks one measure, or a vector of them. Only the groups that are in use are differentiated.
        """
        if self.bound.timetable:
            adjoint = reverse_mode(self.bound, self.backend, solver, readout, in_time=False)
            sums = self.forward(lambda design, _: design.period(solver, readout).long_run()[0], np.zeros(0), **adjoint)
            if solver.subchain.closed:
                sums = by_complements(sums, len(readout.nodes), readout.sets, 1.0)
            measures = readout.combine(self.xp, sums, self.values(readout.nodes))
            return [measures[group] for group in groups]
        operator, given = (None, ()) if start is None else (self.bound.states(solver).operator, (start,))
        query = MeansQuery(solver, readout, operator, groups, self.backend)
        solved = solve_means if self.engine.traces else partial(plain_means, self.engine)
        found, total = solved(query, self.values(readout.nodes), self.weights(solver), *given)
        self.solved(total)
        return found

    def period(self, solver: Solver, readout: Readout) -> Period:
        """For a chain with a calendar."""
        assert self.bound.timetable
        length = self.numbers([self.bound.timetable.period])[0]
        return period_of(self.engine, self.bound, self.backend, solver, readout, self.weights(solver), length)

    def sojourn(self, solver: Solver, readout: Readout) -> jax.Array:
        """Long-run means as one vector, however long, whose derivatives are accurate in absolute terms."""
        sums = self.solved(solve(LongRun.sojourn(solver, readout.operator), self.backend, self.weights(solver)))
        return readout.combine(jnp, snapped(sums, abs(sums) < NEGLIGIBLE, 0.0), self.values(readout.nodes))

    def start_of(self, passage: Passage) -> tuple[jax.Array | None, Any]:
        """Where a run begins, if not at the chain's start, and whether it ever does."""
        if not passage.after:
            return None, True
        shares, defined = self.arrivals(passage)
        return shares[:-1], defined

    def arrivals(self, passage: Passage) -> tuple[jax.Array, Any]:
        """The shares of the runs after an event that begin in each state, last those over at once; and if any does."""
        assert passage.after
        arrivals = self.bound.arrivals(passage.after, self.bound.solver(passage))
        entered = np.unique(arrivals.measure)
        (rates,) = self.means(self.bound.solver(), arrivals, [entered])
        flow = jnp.zeros(len(arrivals.starts) - 1).at[entered].set(rates)
        return flow / jnp.where(flow.sum() > 0, flow.sum(), 1.0), flow.sum() > 0

    def forward(
        self,
        function: Callable[..., Any],
        times: Any,
        *others: Any,
        of_costs: bool = False,
        backward: Callable[..., Any] | None = None,
        fewest: int = FEWEST_REVERSED,
        may_fail: bool = False,
        time_axis: int = -1,
    ) -> jax.Array:
        """`function(design, times, *others)`, which may evolve the chain. Unless it is `of_costs`, none may enter.

        `backward(design, result, cotangent, times, *others)` and the rest make its `Adjoint`. That need not heed the
        times, which lie along the result's `time_axis`. The function must have a derivative as they all grow together.
        """
        if not self.engine.traces:
            return self.solved(function(self, times, *others))
        bound, backend, count = self.bound, self.backend, len(others) + 1
        costs = [name in bound.cost_only and not of_costs for name, _ in bound.shapes]
        inputs = [jax.lax.stop_gradient(x) if cost else x for x, cost in zip(self.inputs, costs, strict=True)]

        def of_inputs(*given: jax.Array) -> jax.Array:
            # JAX needs a value to be batched wherever its tangent is, even by an input that it does not use.
            moving = [jax.lax.stop_gradient(x) for x, cost in zip(given[count:], costs, strict=True) if not cost]
            return function(Design(bound, backend, given[count:]), *given[:count]) + sum(0 * x.sum() for x in moving)

        def in_time(held: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
            return with_slope(held, slope_of(plain), time_axis) if len(times) else held

        def scalar(result: jax.Array, cotangent: jax.Array, *given: jax.Array) -> jax.Array:
            assert backward
            frozen = jax.lax.stop_gradient(given)
            later = in_time(lambda *_: jnp.zeros_like(result))(given[0], *frozen[1:])  # 0, but for its slope
            design = Design(bound, backend, given[count:])
            return backward(design, result, cotangent, frozen[0], *given[1:count]) + (cotangent * later).sum()

        # A derivative calls it several times, and these graphs are too large to trace more than once.
        plain = jax.jit(of_inputs) if bound.outline.occasions or not isinstance(bound, SolverCache) else of_inputs
        wrapped = through_jacobian(in_time(plain), adjoint=Adjoint(scalar, fewest, may_fail) if backward else None)
        return self.solved(wrapped(times, *others, *inputs))

    def evolve(
        self,
        task: Evolution,
        readout: Readout,
        times: jax.Array,
        stretch: jax.Array | None = None,
        start: jax.Array | None = None,
    ) -> jax.Array:
        """By feature, value or total, and time: at the ascending times multiplied by `stretch`, and up to them."""

        def sums(design: Design, times: jax.Array, scale: jax.Array, *given: jax.Array) -> jax.Array:
            if design.bound.timetable:
                period = design.period(task.solver, readout)
                return period.evolve(period.start, times)
            weights = design.weights(task.solver)
            return evolve(task, design.backend, scale * weights, times, list(given or [weights]), [])[:, :, 0]

        def backward(design: Design, _: jax.Array, cotangent: jax.Array, *arguments: jax.Array) -> jax.Array:
            (times, scale, *given), weights = arguments, design.weights(task.solver)
            operands = scale * weights, given[0] if given else weights
            fixed_weights, fixed_start, fixed_times = jax.lax.stop_gradient((*operands, times))
            slopes = pull_back(task, design.backend, fixed_weights, fixed_times, fixed_start, cotangent)
            return slopes[0] @ operands[0] + slopes[1] @ operands[1]

        scale = jnp.ones(1) if stretch is None else jnp.reshape(stretch, 1)
        adjoint: dict[str, Any] = {"backward": backward, "may_fail": True}
        if self.bound.timetable:
            adjoint = reverse_mode(self.bound, self.backend, task.solver, readout, in_time=True)
        others = scale, *(() if start is None else (start,))
        found = jnp.moveaxis(self.forward(sums, times, *others, time_axis=1, **adjoint), 2, 0)
        return found * jnp.append(1.0, scale)[:, None]

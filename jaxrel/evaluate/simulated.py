"""The evaluator that simulates, and the wrapper that simulates only what an exact evaluator cannot give.

JAX sees one callback for each design, with a rule for its first derivatives. All arithmetic is on the host.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxrel.config.fields.section import parse
from jaxrel.config.fields.values import Scope
from jaxrel.core.errors import ConfigError, Status
from jaxrel.core.expressions.measure import ERROR, Measure, parse_spread
from jaxrel.core.symbolic.differentiate import differentiate
from jaxrel.core.symbolic.tape import operand
from jaxrel.evaluate.bound import BoundStructure
from jaxrel.evaluate.catalogue import DOWN
from jaxrel.evaluate.evaluator import Arrays, Cost, Evaluator, Question, Stacked, Wrapper, shapes_in
from jaxrel.evaluate.rows import Rows
from jaxrel.evaluate.structure import Inputs, Shapes, SimulatedStructure, inputs_beside, shapes_of
from jaxrel.models.components.plant import SimulationKeys
from jaxrel.simulate.estimates import BATCHES, Estimate
from jaxrel.simulate.formulas import Given
from jaxrel.simulate.layout import Scale
from jaxrel.simulate.simulation import Ending, Outcome, Settings, Simulation
from jaxrel.solve.program import tracing

NO_OUTAGE = "no outage was seen, so the measures of outages are only bounds; raise simulation.events"
OUT_OF_EVENTS = "the events ran out before simulation.precision was reached; the intervals say how far it got"
_AT_AN_END = "has no simulated derivative here, as it sets a rate or a chance that is at an end of its range"
_WORK = 1e9  # what a design is taken to cost, in multiply-adds, so that a batch has one for each thread
_REMEMBERED = 8  # designs, so that asking for the errors of one just found does not simulate it again


class Simulated(NamedTuple):
    """One design. Measures are named as columns are, such as `availability` and `profit@365`.

    Args:
        values, errors: each measure, and half of its 95% interval.
        slopes, slope_errors: likewise its derivatives, by measure and then by input.
        deviations: how far each of 64 independent batches lies from the value. Designs with one seed share their
            random numbers batch by batch, so the differences of these give the interval of a difference.
        status: a `Status`, and `reason` its cause in words.
        events: how many were simulated.
        notes: what was done, and what could not be.
    """

    values: dict[str, float]
    errors: dict[str, float]
    slopes: dict[str, dict[str, float]]
    slope_errors: dict[str, dict[str, float]]
    deviations: dict[str, np.ndarray]
    status: Status
    reason: str
    events: int
    notes: tuple[str, ...]


class BoundSimulation(BoundStructure):
    """A plant's layout and formulas, for designs that vary the inputs in `shapes`."""

    inaccurate = OUT_OF_EVENTS

    def __init__(self, structure: SimulatedStructure, shapes: Shapes) -> None:
        _, tape, self.layout, self.formulas = structure.describe(shapes)
        super().__init__(structure, shapes, tape, self.formulas.outline)
        self.reasons = (*self.reasons[:-1], NO_OUTAGE, OUT_OF_EVENTS)
        plant = self.layout.plant
        self.settings = Settings(plant.simulation.precision, plant.simulation.seed, plant.simulation.events)
        numbers = [*(one.value for one in self.layout.parameters), *self.formulas.prices, *plant.target.values()]
        self._factors, self._nodes = map(np.array, zip(*map(operand, numbers), strict=True))
        self.run = lru_cache(_REMEMBERED)(self._run)

    def require_slopes(self, names: Sequence[str], question: Question) -> None:
        """Refuse the inputs by which these measures have no derivative that simulation can find."""
        missed = any((parse_spread(name.removeprefix(ERROR)) or ("", 0))[1] is None for name in question.transient)
        dates = [one.value for one in self.layout.parameters if one.scale is Scale.INTERVAL and question.transient]
        causes = (
            (dates, "it moves the calendar, and measures at a given time jump as it does"),
            (self.layout.plant.target.values() if missed else (), "it sets a target"),
        )
        for numbers, cause in causes:
            free = inputs_beside(self.shapes, self.tape, [operand(number)[1] for number in numbers])
            if refused := [name for name in names if name not in free]:
                raise ConfigError(f"{refused[0]}: simulation has no derivative by it, as {cause}")

    @np.errstate(all="ignore")
    def _run(
        self,
        inputs: tuple[float, ...],
        measures: tuple[Measure, ...],
        required: frozenset[Measure],
        live: tuple[int, ...],
        settings: Settings,
    ) -> tuple[Outcome, int, int]:
        """The outcome, with its status and reason. `live` are the places of the inputs to differentiate by."""
        vector = np.array(inputs, float)
        cuts = np.cumsum([int(np.prod(shape)) for _, shape in self.shapes])[:-1]
        faults = self.faults(np, np.split(vector, cuts) if self.shapes else [])
        status, reason = map(int, self.verdict(np, faults, np.array(False)))
        if status or not np.isfinite([time or 0.0 for _, time in measures]).all():
            nothing = Estimate.exact(np.zeros(len(measures))) * np.nan
            return Outcome(nothing, [nothing] * len(live), Ending.PRECISE, 0, ()), int(Status.INVALID), reason
        seeds = np.equal.outer(np.arange(len(vector)), live)[:, None]
        values, slopes = differentiate(self.tape, self._nodes, vector[:, None], seeds)
        first, second = np.cumsum([len(self.layout.parameters), len(self.formulas.prices)])
        parameters, prices, targets = np.split(self._factors * values[:, 0], [first, second])
        named = dict(zip(self.layout.plant.target, targets.tolist(), strict=True))
        simulation = Simulation(self.layout, self.formulas, parameters, prices, named, settings)
        outcome = simulation.run(measures, required, (self._factors * slopes[:, 0].T)[:, :second])
        if outcome.ending is Ending.PRECISE:
            return outcome, int(Status.OK), 0
        return outcome, int(Status.NOT_CONVERGED), len(self.reasons) - 1 - (outcome.ending is Ending.NO_OUTAGE)


class SimulationEvaluator(Evaluator):
    structure: SimulatedStructure

    def __init__(self, structure: SimulatedStructure, backend: str) -> None:
        self.structure, self.backend = structure, backend
        self._bound: dict[Shapes, BoundSimulation] = {}

    def bound(self, inputs: Inputs = ()) -> BoundSimulation:
        if (shapes := shapes_of(inputs)) not in self._bound:
            self._bound[shapes] = BoundSimulation(self.structure, shapes)
        return self._bound[shapes]

    def cost(self, inputs: Inputs) -> Cost:
        return Cost(_WORK)

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        return 16 * BATCHES * (1 + gradients) * (len(question.stationary) + len(question.transient) * times + 1)

    def _asked(self, question: Question, times: Sequence[float]) -> tuple[tuple[Measure, ...], frozenset[Measure]]:
        """The measures to simulate, and those that must be precise. Whoever asks for all has named none."""
        catalogue = self.structure.measures
        stationary, transient = (sorted({name.removeprefix(ERROR) for name in names}) for names in question[:2])
        timed = [Measure(name, time) for name in transient for time in sorted(set(times))]
        named = [DOWN, "lost_output"] if set(stationary) >= set(catalogue.default) else stationary
        named = [*named, *(name for name in stationary if name not in catalogue.stationary)]
        usual = catalogue.transient if set(transient) >= set(catalogue.transient) else ()
        required = [*map(Measure, named), *(one for one in timed if one.name not in usual)]
        return (*map(Measure, stationary), *timed), frozenset(required)

    def simulate(
        self, arrays: Arrays, question: Question, times: Any, by: Sequence[str], changes: Mapping[str, Any]
    ) -> Simulated:
        bound = self.bound(shapes_in(arrays))
        bound.require_slopes(by, question)
        firsts = dict(zip(dict(bound.shapes), _firsts(bound.shapes), strict=False))
        inputs = tuple(np.concatenate([np.zeros(0), *(np.ravel(arrays[name]) for name in firsts)]).tolist())
        measures, required = self._asked(question, [] if times is None else np.asarray(times).tolist())
        live, settings = tuple(firsts[name] for name in by), _changed(bound.settings, changes)
        outcome, status, reason = bound.run(inputs, measures, required, live, settings)
        names, found = list(map(str, measures)), outcome.measures

        at_an_end = [
            name for name, slope in zip(by, outcome.slopes, strict=True) if not status and np.isnan(slope.value).all()
        ]

        def by_input(part: Callable[[Estimate], np.ndarray]) -> dict[str, dict[str, float]]:
            rows = np.reshape([part(slope) for slope in outcome.slopes], (len(by), len(names))).T.tolist()
            return {name: dict(zip(by, row, strict=True)) for name, row in zip(names, rows, strict=True) if by}

        return Simulated(
            dict(zip(names, found.value.tolist(), strict=True)),
            dict(zip(names, found.error.tolist(), strict=True)),
            by_input(lambda slope: slope.value),
            by_input(lambda slope: slope.error),
            dict(zip(names, found.deviations.T, strict=True)),
            Status(status),
            bound.reasons[reason],
            outcome.events,
            (*outcome.notes, *(f"{name}: {_AT_AN_END}" for name in at_an_end)),
        )

    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        bound = self.bound(shapes_in(arrays))
        times = np.zeros(0) if times is None else times
        inputs = [arrays[name].ravel() for name, _ in bound.shapes]
        if tracing():
            known = [1.0] if isinstance(times, jax.core.Tracer) else times.tolist()
            for measure in self._asked(question, known)[0]:  # an error in the callback would lose its class
                bound.formulas.of(measure, Given(dict.fromkeys(bound.layout.plant.target, 0.0), 1.0))
            flat: Any = self._traced(bound, question, times, inputs)
        else:
            flat = self._on_host(bound, question, (), times, *inputs)[0]
        count = len(question.stationary)
        stationary, transient = flat[:count], flat[count:-2].reshape(len(question.transient), len(times))
        rows = Rows({question.stationary: stationary}), Rows({question.transient: transient})
        found = Stacked(*rows, flat[-2].astype(int), flat[-1].astype(int))
        return found if tracing() else jax.device_put(found)

    def _on_host(
        self, bound: BoundSimulation, question: Question, live: tuple[int, ...], times: Any, *inputs: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The measures, the status and the reason as one vector; and its Jacobian."""
        times = np.asarray(times).tolist()
        measures, required = self._asked(question, times)
        vector = tuple(np.concatenate([np.zeros(0), *map(np.asarray, inputs)]).tolist())
        outcome, *verdict = bound.run(vector, measures, required, live, bound.settings)
        asked = [*((name, None) for name in question.stationary), *((n, t) for n in question.transient for t in times)]
        place = {measure: at for at, measure in enumerate(measures)}
        rows = np.array([place.get(Measure(name.removeprefix(ERROR), time), 0) for name, time in asked], int)
        errors = np.array([name.startswith(ERROR) for name, _ in asked], bool)
        values = np.where(errors, outcome.measures.error[rows], outcome.measures.value[rows])
        jacobian = np.zeros((len(asked) + 2, len(live)))
        for column, slope in enumerate(outcome.slopes):
            jacobian[:-2, column] = np.where(errors, 0.0, slope.value[rows])
        return np.append(values, verdict), jacobian

    def _traced(self, bound: BoundSimulation, question: Question, times: Any, inputs: Sequence[Any]) -> jax.Array:
        size = len(question.stationary) + len(question.transient) * len(times) + 2

        def call(live: tuple[int, ...], *operands: Any) -> tuple[jax.Array, jax.Array]:
            shapes = jax.ShapeDtypeStruct((size,), float), jax.ShapeDtypeStruct((size, len(live)), float)
            on_host = partial(self._on_host, bound, question, live)
            return jax.pure_callback(on_host, shapes, *operands, vmap_method="sequential")

        measures, with_jacobian = jax.custom_jvp(lambda *given: call((), *given)[0]), jax.custom_jvp(call, (0,))

        @with_jacobian.defjvp
        def refuse(*_: Any) -> Any:
            raise ConfigError("measures: a simulated measure has no second derivative")

        @partial(measures.defjvp, symbolic_zeros=True)
        def tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
            if len(times) and not isinstance(tangents[0], SymbolicZero):
                raise ConfigError("times: a simulated measure cannot be differentiated by time")
            moving = [at for at, change in enumerate(tangents[1:]) if not isinstance(change, SymbolicZero)]
            bound.require_slopes([bound.shapes[at][0] for at in moving], question)
            firsts = _firsts(bound.shapes)
            live = tuple(place for at in moving for place in range(firsts[at], firsts[at + 1]))
            found, jacobian = with_jacobian(live, *primals)
            return found, jacobian @ jnp.concatenate([jnp.zeros(0), *(tangents[1 + at] for at in moving)])

        return measures(jnp.asarray(times), *map(jnp.asarray, inputs))


class PartlySimulated(Wrapper):
    """An exact evaluator of a plant, with simulation for the measures that the catalogue marks as simulated."""

    @cached_property
    def simulator(self) -> SimulationEvaluator:
        return SimulationEvaluator(SimulatedStructure(self.structure.config), self.backend)

    def with_backend(self, backend: str) -> "PartlySimulated":
        return PartlySimulated(self.inner.with_backend(backend))

    def reasons(self, inputs: Inputs) -> tuple[str, ...]:
        reasons = self.inner.reasons(inputs)
        return *reasons, NO_OUTAGE, OUT_OF_EVENTS, reasons[-1]

    def evaluate(self, arrays: Arrays, question: Question, times: Any) -> Stacked:
        exact, simulated = question.split(self.structure.measures.is_simulated)
        found = self.inner.evaluate(arrays, exact, times if exact.transient else None)
        if not (simulated.stationary or simulated.transient):
            return found
        more = self.simulator.evaluate(arrays, simulated, times if simulated.transient else None)
        found.stationary.update(more.stationary)
        found.transient.update(more.transient)
        xp, shapes = jnp if tracing() else np, shapes_in(arrays)
        # Both find the same faults, so only the simulator's last two reasons are news.
        shift = len(self.inner.reasons(shapes)) - (len(self.simulator.reasons(shapes)) - 2)
        short = (xp.asarray(found.status) == 0) & (xp.asarray(more.status) == int(Status.NOT_CONVERGED))
        status, reason = xp.where(short, more.status, found.status), xp.where(short, more.reason + shift, found.reason)
        return Stacked(found.stationary, found.transient, *jax.device_put((status, reason)))

    def simulate(self, *arguments: Any) -> Simulated:
        return self.simulator.simulate(*arguments)

    def bytes_per_design(self, inputs: Inputs, question: Question, times: int, gradients: int) -> int:
        exact, simulated = question.split(self.structure.measures.is_simulated)
        own = self.simulator.bytes_per_design(inputs, simulated, times, gradients) if any(simulated) else 0
        return own + self.inner.bytes_per_design(inputs, exact, times, gradients)


def _changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Changes are checked as the keys of `[simulation]` are."""
    keys = parse(SimulationKeys, {**settings._asdict(), **changes}, Scope(), ("simulation",))
    keys.check("simulation")
    return Settings(keys.precision, keys.seed, keys.events)


def _firsts(shapes: Shapes) -> list[int]:
    """Where each input begins among the tape's, and then how many those are."""
    return np.cumsum([0, *(int(np.prod(shape)) for _, shape in shapes)]).tolist()

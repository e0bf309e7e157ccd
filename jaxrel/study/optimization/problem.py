"""What an optimisation asks for: its objective, its constraints, and the measures and inputs that they name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.config import Config, OptimizeSpec
from jaxrel.config.document.inputs import fetch
from jaxrel.config.fields.values import NUMERIC
from jaxrel.core.errors import ConfigError
from jaxrel.core.expressions.complements import NEAR_ONE, Shifted, shifted, through_complements
from jaxrel.core.expressions.evaluation import Expression, parse_expression
from jaxrel.core.expressions.measure import Measure, parse_measure
from jaxrel.evaluate.catalogue import Catalogue
from jaxrel.store import Key

Objective = Callable[[Mapping[str, Any]], Any]

OBJECTIVE, MARGIN, PATH, REMAINDER = (("optimize", name) for name in ("objective", "margin", "path", "remainder"))


def column_key(measure: Measure) -> Key:
    """A measure's place in the result file. The time need not be one of the file's, so it goes into the name."""
    return "stationary" if measure.time is None else "optimize", str(measure)


class UnknownName(ConfigError, KeyError):
    """A KeyError too, so that an objective can use `get` and `in` for a measure that some designs lack."""

    __str__ = ConfigError.__str__


class Quantities(Mapping[str, Any]):
    """The measures and inputs of one design, by name. It lists the default measures, and gives any when asked."""

    def __init__(
        self,
        config: Config,
        catalogue: Catalogue,
        values: Mapping[str, Any],
        measured: Callable[[Measure], Any],
        xp: Any = np,
    ) -> None:
        self._config, self.catalogue, self._measured, self.xp = config, catalogue, measured, xp
        self._values = {config.locate(name).path: value for name, value in values.items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self.catalogue.default)

    def __len__(self) -> int:
        return len(self.catalogue.default)

    def __getitem__(self, text: str) -> Any:
        measure, catalogue = parse_measure(text), self.catalogue
        name, timed = measure.name, measure.time is not None
        if timed and catalogue.has_transient(name):
            return self._measured(measure.checked(self._config.stated.discrete_time, text))
        if timed and catalogue.has_stationary(name):
            raise UnknownName(f"{name} does not depend on time; leave out {text[text.index('@') :]}")
        if timed:
            raise UnknownName(f"{name} is not a measure of this model{catalogue.suggestion(name)}")
        if catalogue.has_stationary(name):
            return self._measured(measure)
        try:
            self._config.locate(name)
        except ConfigError:
            if catalogue.has_transient(name):
                raise UnknownName(f"{name} is a transient measure, so it needs a time, as in {name}@1000") from None
            raise UnknownName(f"{name} is no measure or input of this model{catalogue.suggestion(name)}") from None
        return self._input(name)

    def _input(self, name: str) -> Any:
        """An input's value in this design, also where it follows from those that vary."""
        target = self._config.locate(name)
        for path in (target.path, target.key):
            if path in self._values:
                return self._values[path]
        given = fetch(self._config.document, target.path)
        if given is None and isinstance(whole := fetch(self._config.document, target.key), str):
            given = whole  # one cost for all phases
        if isinstance(given, str) and target.form in NUMERIC:
            formula = parse_expression(given, name)
            return formula.evaluate({source: self._input(f"variables.{source}") for source in formula.names}, self.xp)
        value = self._config.value(name)
        if value.ndim:
            raise ConfigError(f"{name} is a list; name one entry of it")
        return value[()]


class Problem:
    """`[optimize]`, and what Python adds to it: a function in place of its objective, and how to search."""

    def __init__(
        self, spec: OptimizeSpec, function: Objective | None, optimizer: Any, steps: int, polish: bool
    ) -> None:
        self.spec, self.function, self.optimizer, self.steps, self.polish = spec, function, optimizer, steps, polish
        self.longest_path = 2 + steps * (2 if optimizer is not None and polish else 1)  # with the first feasible point
        self.sense = "maximize" if spec.maximize else "minimize"
        self.sign = -1.0 if spec.maximize else 1.0  # turns the objective into what is minimised
        self.formula = None if function else parse_expression(spec.objective, f"optimize.{self.sense}")
        self.margins = [margin for condition in spec.subject_to for margin in condition.margins()]
        if self.formula and not self.formula.names:
            raise ConfigError(f"optimize.{self.sense}: {spec.objective} is a constant; name a measure")
        self._rewritten: dict[tuple, tuple[Shifted | None, list[Expression]]] = {}

    @property
    def label(self) -> str:
        return self.formula.text if self.formula else f"{getattr(self.function, '__name__', 'objective')}(measures)"

    @property
    def doubt_keys(self) -> list[Key]:
        """The columns that say how sure a simulated optimum is: of the objective, each input and each constraint."""
        ranges = [f"{end}.{name}" for name in self.spec.over for end in ("low", "high")]
        count = len(self.spec.subject_to)
        margins = [f"{kind}_{number}" for number in range(1, count + 1) for kind in ("margin", "margin_error")]
        return [("error", "objective"), *(("optimize", name) for name in ("gap", *ranges, *margins))]

    def shift(self, catalogue: Catalogue) -> Shifted | None:
        """Return how the objective is searched through complements, if it is."""
        objective, _ = self._formulas(catalogue)
        return objective if objective and objective.measures else None

    def _formulas(self, catalogue: Catalogue) -> tuple[Shifted | None, list[Expression]]:
        """Return the objective and the margins, written with the complements that this structure has."""
        key = tuple(catalogue.complements.items())
        if key not in self._rewritten:
            objective = shifted(self.formula, _complements(self.formula, catalogue)) if self.formula else None
            margins = [through_complements(margin, _complements(margin, catalogue)) for margin in self.margins]
            self._rewritten[key] = objective, margins
        return self._rewritten[key]

    def terms(self, quantities: Quantities, near_one: Any = 1.0) -> list[Any]:
        """Return the objective, then the margins, which are at least 0 where the constraints hold.

        Where `near_one` is 1 and not 0, the objective lacks the offset of its `shift`.
        """
        objective, formulas = self._formulas(quantities.catalogue)
        margins = [_evaluate(margin, quantities) for margin in formulas]
        if objective:
            return [_evaluate(objective.formula, quantities, near_one), *margins]
        assert self.function
        try:
            return [self.function(quantities), *margins]
        except ConfigError as error:
            raise ConfigError(f"objective: {error}") from None

    def measures(self, config: Config, catalogue: Catalogue, inputs: Sequence[str]) -> list[Measure]:
        """Return the measures that the terms need for one structure, or raise `ConfigError` if it lacks one."""
        needed: dict[Measure, Any] = {}

        def rehearse(stand_in: Any, xp: Any = np) -> Any:
            values = dict.fromkeys(inputs, stand_in)
            quantities = Quantities(config, catalogue, values, lambda wanted: needed.setdefault(wanted, stand_in), xp)
            return self.terms(quantities)[0]

        if self.function:
            from jaxrel.study.optimization.functions import require_scalar

            require_scalar(rehearse)
        else:
            rehearse(np.float64(1))
        drawn = [name for name, _ in needed if catalogue.statistic(name)]
        if drawn and (noisy := [name for name, _ in needed if catalogue.is_simulated(name)]):
            raise ConfigError(
                f"optimize: {noisy[0]} is simulated, and such a search cannot take a statistic of uncertain inputs, "
                f"as {drawn[0]} is; name plain measures"
            )
        return list(needed)


def _complements(formula: Expression, catalogue: Catalogue) -> dict[str, str]:
    """Return the complement of each name in a formula that has one, at the same time."""
    found = {}
    for text in formula.names:
        name, time = parse_measure(text)
        known = catalogue.has_stationary if time is None else catalogue.has_transient
        if known(name) and known(complement := catalogue.complements.get(name, "")):
            found[text] = text.replace(name, complement, 1)
    return found


def _evaluate(formula: Expression, quantities: Quantities, near_one: Any = 1.0) -> Any:
    try:
        found = {name: near_one if name == NEAR_ONE else quantities[name] for name in formula.names}
    except ConfigError as error:
        raise ConfigError(f"{formula.place}: {error}") from None
    return formula.evaluate(found, quantities.xp)

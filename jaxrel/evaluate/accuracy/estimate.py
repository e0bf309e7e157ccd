"""An error estimate as it is returned, printed and stored. Reading one needs neither JAX nor the model."""

import json
import math
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from typing import Any

TOLERANCE = 0.01  # a larger relative error gets a warning

LOGGER = "jaxrel.evaluate.accuracy"  # where a study sends that warning


@dataclass(frozen=True)
class ErrorEstimate:
    """How far the measures of one design may be from those of the exact model, which the config only approximates.

    Measures are named as columns are: `availability`, `profit@365`. One that is undefined has no entry.

    Args:
        absolute: the error of each measure, in its own unit.
        relative: that as a share of the measure or, for those in `of_complement`, of what the measure lacks of 1.
        of_complement: the probabilities that are nearer to 1 than to 0.
        advice: what to change for a closer approximation.
        missing: why there is no estimate, or what it leaves out; empty if it is whole.
        design: in a study, the row that the estimate is for.
        simulated: the measures whose error is half of a 95% interval. `simulation.precision` rules those, so they get
            no warning here.

    Examples:
        >>> estimate = ErrorEstimate({"profit": 6.0}, {"profit": 0.03}, advice=("raise wear.phases above 4",))
        >>> estimate.worst, estimate.warnings
        ('profit', ['approximation may put profit off by 3%; raise wear.phases above 4'])
    """

    absolute: dict[str, float] = field(default_factory=dict)
    relative: dict[str, float] = field(default_factory=dict)
    of_complement: tuple[str, ...] = ()
    advice: tuple[str, ...] = ()
    missing: str = ""
    design: int | None = None
    simulated: tuple[str, ...] = ()

    @classmethod
    def of_intervals(
        cls, values: Mapping[str, float], errors: dict[str, float], probabilities: Container[str]
    ) -> "ErrorEstimate":
        """That of simulated measures. Of the `probabilities`, those near 1 are judged by their complements."""
        near_one = tuple(name for name in errors if name.partition("@")[0] in probabilities and values[name] > 0.5)
        sizes = {name: abs(1 - values[name] if name in near_one else values[name]) for name in errors}
        relative = {
            name: error and (error / sizes[name] if sizes[name] else math.inf) for name, error in errors.items()
        }
        return cls(errors, relative, near_one, simulated=tuple(errors))

    @property
    def worst(self) -> str | None:
        """The measure with the largest relative error from an approximation."""
        return max(
            (name for name in self.relative if name not in self.simulated), key=self.relative.__getitem__, default=None
        )

    @property
    def warnings(self) -> list[str]:
        """What a user must be told: that an error is above 1%, or that an estimate is missing."""
        where, warnings = "" if self.design is None else f"design {self.design}: ", []
        if (worst := self.worst) and self.relative[worst] > TOLERANCE:
            name = f"1 - {worst}" if worst in self.of_complement else worst
            text = f"approximation may put {name} off by {percent(self.relative[worst])}"
            if others := sum(x > TOLERANCE and name not in self.simulated for name, x in self.relative.items()) - 1:
                text += f", and {others:,} other value{'s' * (others > 1)} by more than {TOLERANCE:.0%}"
            warnings.append("; ".join([where + text, *self.advice]))
        if self.missing:
            lack = "the error estimate is incomplete" if self.relative else "there is no error estimate"
            warnings.append(f"{where}{lack}: {self.missing}")
        return warnings

    def to_json(self) -> str:
        """JSON has no infinity, so that is written as the text "inf"."""
        document: dict[str, Any] = dict(vars(self))
        if not self.simulated:
            del document["simulated"]
        for key in ("absolute", "relative"):
            document[key] = {name: error if error < math.inf else "inf" for name, error in document[key].items()}
        return json.dumps(document, allow_nan=False)

    @classmethod
    def from_json(cls, text: str) -> "ErrorEstimate":
        found = json.loads(text)
        absolute, relative = ({name: float(x) for name, x in found[key].items()} for key in ("absolute", "relative"))
        texts = tuple(found["of_complement"]), tuple(found["advice"])
        return cls(absolute, relative, *texts, found["missing"], found["design"], tuple(found.get("simulated", ())))


def percent(share: float) -> str:
    """Write a relative error with the two digits that an estimate deserves."""
    if not share:
        return "0"
    if share < 1e-6:
        return "<0.0001%"
    return f"{float(f'{100 * share:.2g}'):g}%" if share < 100 else ">10000%"

"""The values that the uncertain inputs take. They depend on the config alone, so all designs share them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxrel.config import Config
from jaxrel.config.document.inputs import KeyPath, fetch, with_sources
from jaxrel.config.document.variables import in_order
from jaxrel.config.fields.section import spell
from jaxrel.config.uncertain.overlaps import shapes_reached
from jaxrel.core.expressions.evaluation import parse_expression
from jaxrel.evaluate.uncertainty.points import sobol_points

FIRST, SECOND = "<first>", "<second>"  # the two samples that Sobol indices mix; other statistics use the first


class Sample:
    """The draws of a config that has `[uncertain]`."""

    def __init__(self, config: Config) -> None:
        assert config.uncertain
        self.config, self.spec = config, config.uncertain
        self._definitions = config.document.get("variables", {})
        self._drawn: dict[str, dict[str, np.ndarray]] = {}

    def _points(self, which: str) -> dict[str, np.ndarray]:
        ends = np.cumsum([0, *(one.dimensions for one in self.spec.inputs.values())])
        points = sobol_points(2 * max(int(ends[-1]), 1), self.spec.samples, self.spec.seed)
        starts = ends + ends[-1] * (which == SECOND)
        return {name: points[:, starts[at] : starts[at + 1]] for at, name in enumerate(self.spec.inputs)}

    def _one(self, which: str, design: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        """One of the two samples. Laws that name a variable of the design follow it."""
        points = self._points(which)
        if which not in self._drawn:
            drawn = (one.draw(points[name]) for name, one in self.spec.inputs.items())
            self._drawn[which] = {key: column for columns in drawn for key, column in columns.items()}
        found, changed = dict(self._drawn[which]), self._variables_among(design)
        for name, one in self.spec.inputs.items():
            if one.law and with_sources(one.law.variables(), self._definitions) & set(changed):
                found[name] = one.law.quantiles(points[name][:, 0], self._variables(changed, xp), xp)
        return found

    def columns(self, variants: Sequence[str], design: Mapping[str, Any], xp: Any = np) -> dict[str, Any]:
        """Each drawn key by draw and variant. The variant of an input is the first sample with it from the second."""
        first = self._one(FIRST, design, xp)
        second = self._one(SECOND, design, xp) if len(variants) > 1 else first
        return {
            key: xp.stack([(second if variant in (SECOND, name) else first)[key] for variant in variants], axis=1)
            for name, one in self.spec.inputs.items()
            for key in one.keys
        }

    def shapes(self, count: int | None = None) -> dict[KeyPath, np.ndarray]:
        """The values of each uncertain shape of a matched time, in the first `count` draws of both samples."""
        targets = [self.config.locate(key) for key in self.spec.keys]
        if not (paths := {path for target in targets for path in shapes_reached(self.config, target)}):
            return {}
        drawn = {key: column[:count].ravel() for key, column in self.columns((FIRST, SECOND), {}).items()}
        direct = {target.path: drawn[key] for key, target in zip(self.spec.keys, targets, strict=True)}
        variables = self._variables(self._variables_among(drawn), np)
        return {
            path: direct[path]
            if path in direct
            else parse_expression(fetch(self.config.document, path)).evaluate(variables)
            for path in sorted(paths, key=spell)
        }

    def _variables_among(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {variable: value for name, value in values.items() if (variable := self.config.locate(name).variable)}

    def _variables(self, changed: Mapping[str, Any], xp: Any) -> dict[str, Any]:
        """All variables, once these are changed."""
        found = {**self.config.variables, **changed}
        for name in in_order(self._definitions):
            if name not in changed and isinstance(text := self._definitions[name], str):
                found[name] = parse_expression(text).evaluate(found, xp)
        return found

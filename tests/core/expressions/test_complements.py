"""Sums written through complements, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest

from jaxrel.core.expressions.complements import NEAR_ONE, shifted, through_complements
from jaxrel.core.expressions.evaluation import parse_expression

COMPLEMENTS = {"up": "down", "alive": "dead"}


def value(text, down, **others):
    known = {"up": float(1 - Fraction(down)), "down": float(Fraction(down)), **others}
    return through_complements(parse_expression(text), COMPLEMENTS).evaluate(known)


@pytest.mark.parametrize(
    ("text", "down", "expected"),
    [
        ("up - 0.999999999", "4e-10", 6e-10),
        ("0.9999999999999999999999999 - up", "3e-25", 2e-25),
        ("up - (1 - 1e-40)", "3e-40", -2e-40),
        ("100 * up - 99.9999999999", "0", 1e-10),
        ("-(up - 1) / 10 - 1e-30", "3e-29", 2e-30),
        ("log(1 - up)", "1e-30", np.log(1e-30)),
        ("2 / (1 - up) ** 2", "1e-20", 2e40),
        ("up - 1e-30", f"0.{'9' * 29}7", 2e-30),
        ("up * up - 1 / 4 + 3 / up", "0.5", 6),
        ("up - 1e-99999999999999999999999", "0.25", 0.75),
    ],
)
def test_a_sum_keeps_its_digits(text, down, expected):
    assert value(text, down) == pytest.approx(expected, rel=1e-14, abs=0)


def test_two_measures_and_a_named_target():
    assert value("up - alive", "1e-20", alive=1.0, dead=3e-20) == pytest.approx(2e-20, rel=1e-14, abs=0)
    targets = np.array([0.999999999999, 1 - 2.0**-53, 1e-3, 7, np.inf])
    expected = [1e-12, 2.0**-53, 0.999, -6, -np.inf]
    np.testing.assert_allclose(value("up - target", "0", target=targets), expected, rtol=1e-14)


def test_an_objective_sheds_its_constant():
    formula, offset, measures = shifted(parse_expression("5 * up - cost + 2"), COMPLEMENTS)
    assert (offset, measures) == (7, ("up",))
    known = {"up": 1.0, "down": 1e-30, "cost": 2e-30}
    assert formula.evaluate(known | {NEAR_ONE: 1.0}) == pytest.approx(-7e-30, rel=1e-14, abs=0)
    assert formula.evaluate(known | {NEAR_ONE: 0.0}) == 7
    assert shifted(parse_expression("cost + 2"), COMPLEMENTS)[1:] == (0, ())

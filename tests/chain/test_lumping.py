"""Lumped steps against every ordered list of units."""

import doctest
import math
from collections import Counter
from itertools import combinations_with_replacement, product

import numpy as np
import pytest

from jaxrel.chain import lumping
from jaxrel.chain.lumping import LumpedStep, Multisets
from jaxrel.core.symbolic import Sparse


def numbered(conditions, size):
    """The multisets in order of their highest member, then of the rest."""
    members = sorted(combinations_with_replacement(range(conditions), size), key=lambda each: each[::-1])
    return {multiset: number for number, multiset in enumerate(members)}


def test_the_example_in_the_docstring():
    assert doctest.testmod(lumping) == (0, 3)


@pytest.mark.parametrize(("conditions", "size"), [(1, 5), (2, 4), (3, 3), (4, 2), (3, 0)])
def test_a_step_equals_that_of_units_in_order(conditions, size):
    one = np.random.default_rng(conditions).dirichlet(np.ones(conditions + 2), conditions)
    step = LumpedStep(Multisets(conditions), Sparse.of(one[:, :-2]), [one[:, -2], one[:, -1]])
    expected = Counter()
    for before, row in numbered(conditions, size).items():
        for after in product(range(conditions + 2), repeat=size):
            left = tuple(sorted(fate for fate in after if fate < conditions))
            gone = (after.count(conditions), after.count(conditions + 1))
            expected[gone, row, numbered(conditions, len(left))[left]] += math.prod(map(one.item, before, after))
    found = {(gone, *at): p for gone, move in step.of(size).items() for at, p in np.ndenumerate(move.dense())}
    assert found == pytest.approx(dict(expected), rel=1e-12)
    for most in range(size + 2):
        assert step.count(size, most) == sum(last <= most for _, last in step.of(size))


@pytest.mark.parametrize("law", [[0.5, 0.3, 0.2], [0.0, 1.0, 0.0]])
def test_new_units_have_the_multinomial_law(law):
    expected = np.zeros(math.comb(6, 4))
    for units in product(range(3), repeat=4):
        expected[numbered(3, 4)[tuple(sorted(units))]] += math.prod(law[unit] for unit in units)
    assert Multisets(3).drawn(4, law).dense().ravel() == pytest.approx(expected)


def test_totals_add_up_the_members():
    values = np.array([1.0, 10.0, 100.0])
    assert Multisets(3).total(3, values).tolist() == [values[list(members)].sum() for members in numbered(3, 3)]

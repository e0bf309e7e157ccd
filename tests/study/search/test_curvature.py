"""optax's L-BFGS, as it is driven here, against the BFGS formula written out."""

from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest

from jaxrel.study.search.curvature import Curvature

HESSIAN = np.array([[2.0, 0.3, 0.0], [0.3, 1.0, 0.2], [0.0, 0.2, 1.5]])


def at(position):
    return SimpleNamespace(position=position, lagrangian_gradient=lambda multipliers: HESSIAN @ position)


@pytest.mark.quick
def test_the_inverse_hessian_is_that_of_bfgs():
    positions, curvature = np.random.default_rng(0).uniform(0.1, 0.9, (4, 3)), Curvature(np.eye(3))
    for before, after in pairwise(positions):
        curvature.learn(at(before), at(after), np.zeros(0))
    moves = np.diff(positions, axis=0)
    changes = moves @ HESSIAN
    expected = np.eye(3) * (moves[-1] @ changes[-1]) / (changes[-1] @ changes[-1])
    for move, change in zip(moves, changes, strict=True):
        left = np.eye(3) - np.outer(move, change) / (move @ change)
        expected = left @ expected @ left.T + np.outer(move, move) / (move @ change)
    np.testing.assert_allclose(curvature.root @ curvature.root.T, expected, rtol=1e-10)

"""The Sobol points against SciPy's sequence, and against what makes a net."""

import numpy as np
from scipy.stats import qmc

from jaxrel.evaluate.uncertainty.points import (
    SCRAMBLINGS,
    direction_numbers,
    directions_from_engine,
    directions_from_file,
    sobol_points,
)


def test_scipys_private_file_of_direction_numbers_is_still_there_and_agrees_with_its_public_engine():
    """If this fails, the draws are still right, but every run with uncertain inputs waits for `scipy.stats`."""
    np.testing.assert_array_equal(directions_from_file(12), directions_from_engine(12))


def test_the_direction_numbers_are_the_same_without_that_file(monkeypatch, tmp_path):
    expected = directions_from_file(12)
    monkeypatch.setattr("importlib.resources.files", lambda _: tmp_path)
    np.testing.assert_array_equal(direction_numbers.__wrapped__(12), expected)


def test_each_scrambling_has_one_point_in_every_cell():
    points = sobol_points(6, 64 * SCRAMBLINGS, seed=3).reshape(64, SCRAMBLINGS, 6)
    assert (np.sort((64 * points).astype(int), axis=0) == np.arange(64)[:, None, None]).all()
    assert (np.sort((8 * points[..., :2]).astype(int) @ [8, 1], axis=0) == np.arange(64)[:, None]).all()
    assert qmc.discrepancy(points[:, 0]) < 1.5 * qmc.discrepancy(qmc.Sobol(6, rng=0).random(64))


def test_fewer_draws_are_the_first_of_more_and_the_seed_chooses_them():
    np.testing.assert_array_equal(sobol_points(4, 21, 0), sobol_points(4, 1000, 0)[:21])
    assert len(np.unique([sobol_points(4, 100, seed) for seed in (0, 1)])) == 800

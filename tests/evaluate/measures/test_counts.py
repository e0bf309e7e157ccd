"""Second moments of event counts, against closed forms and dense generating functions."""

import jax
import numpy as np
import pytest
import scipy.linalg
from small_chains import generator, ladder, long_run, random_table, slope, table


def tilted(keys, first, second, time, discrete):
    """E[exp(first * N_first + second * N_renewal); the state at `time`], by the state at the start."""
    matrix = generator(keys["rates"]) + keys["rates"] * np.expm1(first * keys["first"] + second * keys["second"])
    return np.linalg.matrix_power(np.eye(len(matrix)) + matrix, time) if discrete else scipy.linalg.expm(matrix * time)


def mixed_derivative(generating, radius=2e-3):
    """That of its logarithm at 0, by Cauchy's formula on two small circles."""
    circle = radius * np.exp(2j * np.pi * np.arange(6) / 6)
    return np.mean([[np.log(generating(u, v)) / (u * v) for u in circle] for v in circle]).real


@pytest.mark.parametrize("discrete", [False, True])
def test_moments_match_the_generating_function(discrete):
    keys, times = random_table(5, discrete, size=5), [1, 6, 400]
    names = ["variance.first", "covariance.first.renewal", "correlation.renewal.first", "steady_variance.renewal"]
    found = table(discrete=discrete, **keys).transient(
        times=times, measures=[*names, "interval_covariance.first.renewal"]
    )
    for place, time in enumerate(times):

        def moment(start, tilt, time=time):
            return mixed_derivative(lambda u, v: (start @ tilted(keys, *tilt(u, v), time, discrete)).sum())

        def across(u, v, time=time):
            return (keys["start"] @ tilted(keys, u, 0, time, discrete) @ tilted(keys, 0, v, time, discrete)).sum()

        tilts = (lambda u, v: (u + v, 0)), (lambda u, v: (u, v)), (lambda u, v: (0, u + v))
        first, both, second = (moment(keys["start"], tilt) for tilt in tilts)
        steady = moment(long_run(keys["rates"]), tilts[2])
        expected = [first, both, both / np.sqrt(first * second), steady, mixed_derivative(across)]
        np.testing.assert_allclose([value[place] for value in found.values()], expected, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize(("backend", "discrete"), [("cpu", False), ("cpu", True), ("xla", False)])
def test_poisson_and_binomial_counts_at_a_far_horizon(backend, discrete):
    times, system = np.array([0, 1, 1e9]), table([[0.3]], first=[[2]], discrete=discrete, backend=backend)
    found = system.transient(times=times, measures=["variance.first"])["variance.first"]
    np.testing.assert_allclose(found, 4 * 0.3 * (1 - 0.3 * discrete) * times, rtol=1e-9)


def test_the_variance_of_an_erlang_renewal_count_grows_as_theory_says():
    found = ladder(states=4, birth=2.0, wrap=2.0).transient(times=[1e8], measures=["variance.renewal"])
    assert found["variance.renewal"][0] == pytest.approx(1e8 * 2 / 16, rel=1e-7)


def test_correlation_is_undefined_where_a_count_is_certain():
    system, name = ladder(states=3, birth=0.3, wrap=0.7, discrete=True), "correlation.renewal.renewal"
    np.testing.assert_allclose(system.transient(times=[0, 1, 2, 3], measures=[name])[name], [np.nan] * 3 + [1])


@pytest.mark.parametrize("name", ["steady_variance.renewal", "interval_covariance.renewal.renewal"])
def test_gradients_match_finite_differences(name):
    system = ladder(states=3, birth=0.4, death=0.1, wrap=0.6, discrete=True)

    def moment(birth):
        return system.transient({"birth": birth}, [5, 900], [name])[name]

    np.testing.assert_allclose(jax.jacrev(moment)(0.4), slope(moment, 0.4, 1e-3), rtol=1e-6)

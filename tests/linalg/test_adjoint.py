"""Elasticities of chains with several basins, where an adjoint solve alone has no digits left."""

from decimal import Decimal, localcontext
from functools import cache

import jax
import numpy as np
import pytest
from small_chains import BACKENDS, Table, describe_table, table

import jaxrel

BASINS, WIDTH = 3, 12
SIZE = BASINS * WIDTH + 1  # the last state is down
INPUTS = ("a", "b", "c")
POINTS = np.array([[1.0, 1.0, 1.0], [1e-6, 1e3, 1e-9], [1e4, 1e-7, 0.1]])
MEASURES = ("mean_time_to_failure", "unavailability", "availability", "in0", "again")


@jaxrel.model("basins", Table)
def describe_basins(config):
    chain = describe_table(config)
    chain.until("again", failure=True, after="renewal")
    return chain


@cache
def layout():
    """Each rate's coefficient, and which input scales it. Basins are full, and are left at 1e-14 of their rates."""
    random, basin = np.random.default_rng(0), np.arange(SIZE) // WIDTH
    apart = abs(basin[:, None] - basin)
    rates = random.uniform(0.5, 2, (SIZE, SIZE)) * np.select([apart == 0, apart == 1], [1.0, 1e-14])
    rates[-1] = np.arange(SIZE) % 17 == 0
    return rates * (1 - np.eye(SIZE)), random.integers(0, 3, (SIZE, SIZE))


def load(backend):
    rates, which = layout()
    renewing = np.outer(np.arange(SIZE) == SIZE - 1, np.ones(SIZE))
    keys = {
        "rates": [[f"{rates[i, j]:.17g} * {INPUTS[which[i, j]]}" for j in range(SIZE)] for i in range(SIZE)],
        "start": ["a / (1 + a)", *[0] * (SIZE - 3), "1 / (1 + a)", 0],
        "up": [1] * (SIZE - 1) + [0],
        "reward": [0] * SIZE,
        "first": (0 * renewing).tolist(),
        "second": renewing.tolist(),
    }
    return jaxrel.load({"model": "basins", "variables": dict.fromkeys(INPUTS, 1), **keys}, backend=backend)


def solved_for_ones(matrix):
    """Gauss-Jordan elimination with row pivoting, in decimals."""
    rows = np.column_stack([matrix, np.ones(len(matrix), object)])
    for step in range(len(rows)):
        best = step + abs(rows[step:, step]).argmax()
        rows[[step, best]] = rows[[best, step]]
        pivot = rows[step] / rows[step, step]
        rows -= np.outer(rows[:, step], pivot)
        rows[step] = pivot
    return rows[:, -1]


def precise(point):
    rates, which = layout()
    moves = np.frompyfunc(Decimal, 1, 1)(rates) * point[which]
    generator = moves - np.diag(moves.sum(axis=1))
    times, law = solved_for_ones(-generator[:-1, :-1]), solved_for_ones(generator.T + 1)
    again = sum(moves[SIZE - 1, j] * times[j] for j in range(SIZE - 1)) / -generator[SIZE - 1, SIZE - 1]
    first = (point[0] * times[0] + times[SIZE - 2]) / (1 + point[0])
    return np.array([first, law[SIZE - 1], 1 - law[SIZE - 1], law[0], again])


@cache
def expected():
    """By design, measure and input. That of the availability is relative to its complement."""
    found = np.zeros((len(POINTS), len(MEASURES), len(INPUTS)))
    with localcontext(prec=130):
        step = Decimal(10) ** -30
        for design, point in enumerate(POINTS):
            point = np.array([Decimal(x) for x in point])
            here = precise(point)
            for axis, unit in enumerate(np.eye(3, dtype=object)):
                found[design, :, axis] = (precise(point * (1 + unit * step)) - here) / step / here[[0, 1, 1, 3, 4]]
    return found


def elasticities(values, jacobian, names):
    scales = [values["unavailability" if name == "availability" else name] for name in names]
    rows = [[jacobian[name][key] / scale for key in INPUTS] for name, scale in zip(names, scales, strict=True)]
    return np.moveaxis(np.array(rows), 2, 0) * POINTS[:, None]


@pytest.mark.parametrize(
    ("backend", "mode", "side"),
    [("cpu", jax.jacrev, 1), ("cpu", jax.jacfwd, 1), ("xla", jax.jacrev, 1), ("xla", jax.jacrev, 4)],
)
def test_elasticities_hold_for_every_design_of_a_batch(backend, mode, side, monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.direct.device.tile_side", lambda plan: side)
    system = load(backend)

    def measures(values):
        return (system.stationary(values, MEASURES),) * 2

    jacobian, values = jax.jit(jax.vmap(mode(measures, has_aux=True)))(dict(zip(INPUTS, POINTS.T, strict=True)))
    np.testing.assert_allclose(elasticities(values, jacobian, MEASURES), expected(), rtol=0, atol=1e-10)


def test_elasticities_hold_on_the_host():
    means = load("cpu").on_host(dict(zip(INPUTS, POINTS.T, strict=True)), MEASURES[:4], INPUTS)
    np.testing.assert_allclose(elasticities(*means[:2], MEASURES[:4]), expected()[:, :4], rtol=0, atol=1e-10)


@pytest.mark.parametrize("name", ["mean_time_to_failure", "unavailability", "again"])
@pytest.mark.parametrize("constants", [("_NEVER_A_PROGRAM", "_ALWAYS_A_PROGRAM"), ("_WORTH_TILING", "_LONG_SUM")])
def test_elasticities_hold_on_factors_from_panels_and_from_tiles(name, constants, monkeypatch):
    for constant in constants:
        monkeypatch.setattr(f"jaxrel.linalg.direct.cpu.{constant}", 0)
    monkeypatch.setattr("jaxrel.linalg.direct.cpu.prefers_panels", lambda *_: True)
    system, points = load("cpu"), dict(zip(INPUTS, POINTS.T, strict=True))
    values, slopes = jax.vmap(jax.value_and_grad(lambda point: system.stationary(point, [name])[name]))(points)
    found = elasticities({name: values}, {name: slopes}, [name])
    np.testing.assert_allclose(found[:, 0], expected()[:, MEASURES.index(name)], rtol=0, atol=1e-10)


def test_ordinary_and_rare_chains_with_one_basin_take_no_reverse_pass(monkeypatch):
    monkeypatch.setattr("jaxrel.linalg.direct.cpu.reverse_program", None)
    system = jaxrel.load("configs/pumps.toml", {"life": 1e4})
    names, lives = ["mean_time_to_failure", "unavailability"], np.array([90.0, 1e4, 1e5])
    slopes = jax.vmap(jax.jacrev(lambda life: system.stationary({"life": life}, names)))(lives)
    assert (slopes[names[0]] > 0).all() and (slopes[names[1]] < 0).all()


@pytest.mark.parametrize("backend", BACKENDS)
def test_slopes_by_rates_at_and_near_zero_with_several_closed_classes(backend):
    """From the start, the chain goes to one unit that fails at 0.1 and is mended at b, or to one with 0.3 and c."""
    rates = np.zeros((5, 5), object)
    rates[0, 1], rates[1, 2], rates[2, 1], rates[0, 3], rates[3, 4], rates[4, 3] = 1, 0.1, "b", "a", 0.3, "c"
    rates[2, 3] = "bridge"
    variables = {"a": 1, "b": 1, "c": 1, "bridge": 0}
    system = table(rates, up=[1, 1, 0, 1, 0], variables=variables, backend=backend)

    def found(point):
        return system.stationary(dict(zip(variables, point, strict=True)), ["availability"])["availability"]

    def exact(point):
        a, b, c, _ = point
        return (b / (0.1 + b) + a * c / (0.3 + c)) / (1 + a)

    near_zero = [0, 1e-30, 1e-17, 1e-12, 1e-6, 0.7]
    points = np.array([[a, b, c, 0] for a in near_zero for b in near_zero for c in (0, 1e-15, 0.2)])
    slopes, expected = (np.asarray(jax.jit(jax.vmap(jax.grad(f)))(points)) for f in (found, exact))
    np.testing.assert_allclose(slopes[:, :3], expected[:, :3], rtol=1e-8, atol=1e-14)
    assert slopes[-1, 3] < -1e200  # any bridge at all empties the first class, so the long run jumps

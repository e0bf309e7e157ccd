"""Elimination in plain JAX operations, number by number and in tiles, against the CPU kernel's."""

import jax
import numpy as np
import pytest
from small_chains import table

from jaxrel.linalg.cpu.lanes import LANES
from jaxrel.linalg.direct import device as planning
from jaxrel.linalg.direct import schedule
from jaxrel.linalg.xla import XlaEngine

SIZE = 23


def solver_of(kind):
    """A sparse chain whose rates span 12 orders. The reducible one has two closed classes, and a way into each."""
    random = np.random.default_rng(1)
    linked = (random.random((SIZE, SIZE)) < 0.12) | np.roll(np.eye(SIZE, dtype=bool), 1, axis=1)
    if kind == "reducible":
        linked[9:16, :9] = linked[9:16, 16:] = linked[16:, :16] = False
        linked[15, 9] = linked[-1, 16] = True
    rates = linked * 10 ** random.uniform(-12, 0, (SIZE, SIZE)) * (1 - np.eye(SIZE))
    system = table(rates, up=1 - np.eye(SIZE)[-1], start=random.dirichlet(np.ones(SIZE)))
    prepared = system.prepare([f"rates[{i + 1},{j + 1}]" for i, j in np.argwhere(rates)[::3]])
    return prepared.solver(prepared.catalogue.passages["mean_time_to_failure"] if kind == "open" else None).direct()


def solves(solver, kind, engine, weights, vector):
    if kind == "shifted":
        factors = solver.factorise(engine, weights, vector[:, :1])
        return [*factors.solve([vector, vector**2], True), *factors.solve([vector], False)]
    if kind == "sojourn":
        return [solver.factorise(engine, weights, sojourn_only=True).sojourn()]
    factors = solver.factorise(engine, weights)
    times = factors.sojourn()
    if kind == "reducible":
        return [times, factors.several_classes(), factors.limit(vector, False)]
    reward = vector - engine.dot(times, vector) if kind == "closed" else vector
    slopes, _ = factors.differentiated(reward, times, None)
    return [times, 1 + (slopes * weights / engine.dot(times, vector))[:, 1:]]  # elasticities hold in absolute terms


@pytest.mark.parametrize("side", [1, 4])
@pytest.mark.parametrize("kind", ["sojourn", "closed", "open", "reducible", "shifted"])
def test_solves_and_reverse_passs_match_the_kernel(kind, side, monkeypatch):
    monkeypatch.setattr(planning, "tile_side", lambda plan: side)
    monkeypatch.setattr(schedule, "_STAGE_TERMS", 1 if kind == "sojourn" else 10**6)  # several stages, or one
    solver, random = solver_of(kind), np.random.default_rng(2)
    weights = 10 ** random.uniform(-9, 2, (1, len(solver.subchain.nodes), LANES))
    weights[:, 0] = 1
    vector = random.uniform(0.1, 1, (1, solver.subchain.size, LANES))
    expected = solves(solver, kind, solver.host_engine(False), weights, vector)
    found = jax.jit(lambda *given: solves(solver, kind, XlaEngine(on_cpu=kind in ("sojourn", "closed")), *given))(
        weights, vector
    )
    for one, other in zip(found, expected, strict=True):
        assert np.isfinite(other).all()
        np.testing.assert_allclose(one, other, rtol=1e-12, atol=1e-250)

"""The XLA engine: its products, and how often a transient waits for the host."""

import pkgutil

import jax
import numpy as np
import pytest
from small_chains import ladder

import jaxrel
from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.xla import XlaEngine


def equations(jaxpr, around=()):
    """Each equation's name, with the loops and branches around it: a `scan` as its length, the others by name."""
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        yield name, around
        step = (equation.params["length"],) if name == "scan" else (name,) * (name in ("while", "cond"))
        for inner in jax.tree.leaves(list(equation.params.values())):
            if hasattr(inner, "eqns"):
                yield from equations(inner, around + step)


def test_the_terms_of_a_transient_and_its_derivative_run_in_blocks_with_no_test(monkeypatch):
    system = jaxrel.load(ladder(states=5, birth=1.0, death=1.0).config, backend="xla")
    programs, run = [], jaxrel.solve.transient.evolution.march

    def traced(chain, *others):
        programs.append(jax.make_jaxpr(lambda: run(chain, *others))())
        raise StopIteration

    def marked(function):
        return lambda *given: jax.tree.map(jax.numpy.cbrt, function(*given))

    monkeypatch.setattr("jaxrel.solve.transient.evolution.march", traced)
    for name in ("linalg.engine.JumpMatrix.apply", "solve.transient.augmented.AugmentedGenerator.solve"):
        monkeypatch.setattr(f"jaxrel.{name}", marked(pkgutil.resolve_name(f"jaxrel.{name}")))
    with pytest.raises(StopIteration):
        jax.jit(lambda x: jax.jvp(lambda x: system.transient({"birth": x}, [1e3], ["top"]), (x,), (x,))[1]).lower(1.0)
    found = list(equations(programs[0]))
    # Only a rational step's first solve is in no loop but that of the steps.
    terms = {around for name, around in found if name == "cbrt" and around.count("while") > 1}
    assert {around[-1] for around in terms} == {16, XlaEngine.solves_per_test}
    for block in terms:
        assert not [name for name, around in found if around[: len(block)] == block and name in ("while", "cond")]


@pytest.mark.parametrize("on_cpu", [False, True])
def test_products_with_long_and_empty_runs(on_cpu):
    random, count = np.random.default_rng(0), 900
    rows, columns, weights = (
        random.integers(0, 30, count),
        random.geometric(0.3, count) % 30,
        random.integers(0, 4, count),
    )
    terms = Sparse((30, 31), rows, columns, random.integers(1, 4, count) / 2, weights)
    dense, x, w = np.zeros((30, 31, 4)), random.random((1, 30, 2)), random.random((1, 4, 2))
    np.add.at(dense, (rows, columns, weights), terms.coefficients)
    found = jax.jit(lambda x, w: XlaEngine(on_cpu).contract(Operator(terms, np.arange(4)), Product.LEFT, x, w))(x, w)
    np.testing.assert_allclose(found, np.einsum("ijk,gil,gkl->gjl", dense, x, w), rtol=1e-13)

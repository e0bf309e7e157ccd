"""The public builder and the symbols that models compute with."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_chains import generator, table

import jaxrel
from jaxrel import FRESH, Chain, ConfigError, Status
from jaxrel.chain import matrices
from jaxrel.config import ModelConfig, Real
from jaxrel.core.symbolic import Sparse, Tape, remainder, sojourn_times
from jaxrel.core.symbolic.evaluate import evaluate


class Keys(ModelConfig):
    rate: Real = 1.0


def loaded(describe):
    jaxrel.model("sketch", Keys)(describe)
    return jaxrel.load({"model": "sketch"})


def test_each_kind_of_factor_gives_the_kronecker_product_it_should():
    random = np.random.default_rng(0)
    laws = {name: random.dirichlet(np.ones(size)) for name, size in zip("abc", (2, 3, 2), strict=True)}
    matrix, exits, ones = random.random((3, 3)), random.random(2), np.ones((3, 1))
    cases = [
        ("ab", {"b": matrix}, np.kron(np.eye(2), matrix)),
        ("ab", {"a": exits, "b": FRESH}, np.kron(np.outer(exits, laws["a"]), ones * laws["b"])),
        ("ac", {}, np.kron(np.kron(np.eye(2), ones), laws["c"])),
        ("c", {"a": exits, "b": Sparse.of(matrix)}, np.kron(np.kron(exits[:, None], matrix @ ones), laws["c"])),
    ]
    for target, factors, expected in cases:
        chain = Chain(lambda macro: {name: laws[name] for name in macro.strip("'")})
        chain.start("ab")
        chain.move("ab", target + "'", 2.0, **factors)
        np.testing.assert_allclose(matrices.moves(chain).dense()[:6, 6:], 2 * expected, rtol=1e-14)


def test_listed_states_hold_when_a_rate_is_0():
    def describe(config):
        chain = Chain(lambda macro: {})
        chain.start("up")
        chain.move("up", "down", 1.0)
        chain.move("up", "worn", 0.0)
        chain.move("down", "up", 3.0)
        chain.move("worn", "down", 2.0)
        for macro in ("up", "worn"):
            chain.gauge("availability", macro)
        return chain

    found = loaded(describe).stationary()
    assert (found["availability"], found["mean_time_to_failure"]) == pytest.approx((0.75, 1))


def test_runs_after_an_event_and_derived_measures():
    def describe(config):
        chain = Chain(lambda macro: {}, events=["failure", "repair"])
        chain.start("new")
        chain.move("new", "down", 0.01, events=["failure"])
        chain.move("down", "used", 5.0, events=["repair"])
        chain.move("used", "down", config.rate, events=["failure"])
        for macro in ("new", "used"):
            chain.gauge("availability", macro)
        chain.until("mean_up_time", failure=True, after="repair", survival="up_time_survival")
        chain.derive(
            "failures_per_up_time", lambda count, time: count / time, "mean_up_time:failure_rate", "mean_up_time"
        )
        return chain

    system = loaded(describe)
    found = system.stationary({"rate": 0.25})
    assert [found[name] for name in ("mean_time_to_failure", "mean_up_time", "failures_per_up_time")] == pytest.approx(
        [100, 4, 0.25]
    )
    lasting = jax.value_and_grad(lambda rate: system.transient({"rate": rate}, [2])["up_time_survival"][0])
    assert lasting(0.25) == pytest.approx((np.exp(-0.5), -2 * np.exp(-0.5)), rel=1e-10)
    assert "failures_per_up_time" not in system.measures.default


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda chain: chain.move("up", "down", -1.0), "macro-state 'up': a move from it is negative"),
        (lambda chain: chain.move("up", "down", events=["failur"]), "did you mean 'failure'"),
        (lambda chain: chain.move("up", "down", wear=[1, 2, 3]), "the factor of 'wear' has shape"),
        (lambda chain: chain.move("up", "down", age=[1, 2]), "'age' is not one of its phases"),
        (lambda chain: chain.move("down", "up"), "macro-state 'down' has not been reached"),
        (lambda chain: chain.start("down", 0.5), "do not sum to 1"),
        (lambda chain: chain.derive("twice", abs, "failure_rat"), "did you mean 'failure_rate'"),
        (lambda chain: chain.gauge("failure_rate", "up"), "defines it twice"),
        (lambda chain: chain.until("life", failure=True), "needs the gauge 'availability'"),
    ],
)
def test_a_mistake_in_a_model_is_named(mistake, message):
    def describe(config):
        chain = Chain(lambda macro: {"wear": [1, 0]}, events=["failure"])
        chain.start("up")
        mistake(chain)
        return chain

    with pytest.raises(ConfigError, match=message):
        loaded(describe).stationary()


def test_a_model_that_checks_nothing_still_flags_bad_designs():
    system = table([[0, "p", "p"], [1, 0, 0], [1, 0, 0]], discrete=True, variables={"p": 0.1})
    found = jax.vmap(lambda p: system.evaluate({"p": p}, ["in0"]))(np.array([0.5, 0.6, -0.1]))
    assert found.status.tolist() == [Status.OK, Status.INVALID, Status.INVALID]
    assert ["sum past 1" in system.reasons(["p"])[reason] for reason in found.reason] == [False, True, False]


def test_a_model_cannot_branch_on_an_input():
    with pytest.raises(TypeError, match="depends on a continuous input"):
        max(Tape().input(), 0.0)


@pytest.mark.parametrize("seed", range(10))
def test_symbols_compute_what_floats_do(seed):
    def formula(values, random):
        for _ in range(25):
            x, y = (values[index] for index in random.integers(len(values), size=2))
            values.append(
                [x + 2 * y, x * y / (1 + y), np.exp(-x), np.log(1 + x) + 1, (1 + x) ** -y, np.sqrt(x)][
                    random.integers(6)
                ]
            )
        return sum(values) - values[0]

    tape, point = Tape(), np.array([0.3, 1.7, 0.9])
    result = formula([tape.input() for _ in point], np.random.default_rng(seed))
    for xp in (np, jnp) if seed == 0 else (np,):
        found = result.coefficient * evaluate(tape, [result.node], [xp.asarray(point)], xp)[0]
        assert found == pytest.approx(formula(list(point), np.random.default_rng(seed)), rel=1e-12)


def test_what_cancels_or_is_rounding_stays_out_of_the_pattern():
    tape = Tape()
    a, b, c = (tape.input() for _ in range(3))
    assert remainder(0, [-a, a]) == 0 and remainder(0, [-0.3, 0.1, 0.2]) == 0
    rest = remainder(0, [a, b, c])

    def value(point):
        return evaluate(tape, [rest.node], [point], jnp, jax.lax.stop_gradient)[0]

    assert value(jnp.array([-0.3, 0.1, 0.2])) == 0
    assert jax.grad(value)(jnp.array([-0.3, 0.1, 0.2])).tolist() == [-1, -1, -1]


def test_sojourn_times_match_a_dense_solve():
    random = np.random.default_rng(0)
    moves, exits, start = random.random((5, 5)), random.random(5), random.dirichlet(np.ones(5))
    expected = np.linalg.solve((np.diag(exits) - generator(moves)).T, start)
    np.testing.assert_allclose(sojourn_times(start, moves, exits), expected, rtol=1e-13)

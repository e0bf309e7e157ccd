import jax
import jax.numpy as jnp
import numpy as np

from jaxrel.core.symbolic import Tape, remainder
from jaxrel.core.symbolic.algebra import maximum, minimum
from jaxrel.core.symbolic.differentiate import differentiate
from jaxrel.core.symbolic.evaluate import evaluate
from jaxrel.core.symbolic.tape import Call, Operation


class Reversed(Call):
    def values(self, operands):
        return 3 * operands[::-1]

    duals = values


def test_every_operation_agrees_with_jax():
    tape = Tape()
    x, y = tape.input(), tape.input()
    for symbol in (3 * x * y + 2, 1 / (x + y), np.exp(-2 * x), np.log(x + 1), x**y, 2**x, remainder(1.0, [x, y])):
        symbol * y
    minimum(2 * x, y) * maximum(x, 0.3)  # the first design is at a tie
    tape.call(Reversed(), [2 * x, x * y], 2)
    assert set(tape.kinds) == set(Operation)
    nodes, inputs = np.arange(len(tape.kinds)), np.array([[0.3, 0.05, 40.0], [0.7, 2.5, 1e-3]])
    values, slopes = differentiate(tape, nodes, inputs, np.eye(2)[:, None])
    jacobian = jax.jacfwd(lambda point: evaluate(tape, nodes, [point], jnp, jax.lax.stop_gradient))
    np.testing.assert_array_equal(values, evaluate(tape, nodes, [inputs]))
    np.testing.assert_allclose(slopes, jax.jit(jax.vmap(jacobian, 1, 1))(inputs), rtol=1e-12)


def test_an_operand_that_stands_still_adds_nothing():
    tape = Tape()
    x, y = tape.input(), tape.input()
    nodes = [(np.sqrt(x) + y).node, (x**y).node, ((-y) ** -2).node]
    _, slopes = differentiate(tape, nodes, np.array([[0.0], [2.0]]), np.array([[[0.0]], [[1.0]]]))
    assert slopes.ravel().tolist() == [1.0, 0.0, -0.25]

"""Reverse mode for the integrals of a composed system, whose adaptive loops have no transpose.

An integral is a sum over the turns of its loop, and a turn hands the next nothing that needs a derivative. So the loop
is run again, and each turn adds its own gradient: back through the decision diagram, and then through each part by the
Jacobian by that part's few inputs. Nothing is kept from turn to turn, and the panels are those of the value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxrel.chain.independent.templates import VARIED
from jaxrel.evaluate.measures.design import Design
from jaxrel.linalg.engine import Carry
from jaxrel.solve.loops import while_loop


class Integrals(NamedTuple):
    """With no cotangent, the `values` differentiate in forward mode.

    With one, they are constants. `pulled` is then their product with it, and has one derivative, in reverse mode.
    """

    values: jax.Array
    pulled: Any = 0.0


def in_both_modes(
    design: Design, function: Callable[[Design, jax.Array, Any], Integrals], times: Any, of_costs: bool = False
) -> jax.Array:
    """The values of `function(design, times, cotangent)`."""

    def values(design: Design, times: jax.Array) -> jax.Array:
        return function(design, times, None).values

    def backward(design: Design, _: jax.Array, cotangent: jax.Array, times: jax.Array) -> jax.Array:
        return function(design, times, cotangent).pulled

    return design.forward(values, times, of_costs=of_costs, backward=backward)


def summed_slopes(
    going: Callable[[Carry], Any], turn: Callable[[Carry], tuple[Carry, jax.Array]], state: Carry
) -> tuple[Carry, jax.Array]:
    """Run a loop whose turns each give a scalar too. Returns its last state, a constant, and a 0.

    That 0 has the gradient of the scalars' sum, by whatever `turn` closes over.
    """

    def step(state: Carry) -> tuple[jax.Array, Carry, jax.Array]:
        state, scalar = turn(state)
        return scalar, state, going(state)

    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), state)
    traced, (first, tree) = jax.make_jaxpr(step)(state), jax.tree.flatten((state, going(state)))

    def run(live: list[int], first: list[jax.Array], constants: list[jax.Array]) -> tuple[list, list]:
        def scalar_of(moved: list[jax.Array], state: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
            given = list((dict(enumerate(constants)) | dict(zip(live, moved, strict=True))).values())
            scalar, *after = jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, given))(*state)
            return scalar, after

        def body(carried: tuple[list, list]) -> tuple[list, list]:
            slopes, after = jax.grad(scalar_of, has_aux=True)([constants[place] for place in live], carried[0][:-1])
            return after, jax.tree.map(jnp.add, carried[1], slopes)

        return while_loop(lambda carried: carried[0][-1], body, (first, [jnp.zeros_like(constants[i]) for i in live]))

    @jax.custom_jvp
    def loop(first: list[jax.Array], constants: list[jax.Array]) -> tuple[list, jax.Array]:
        return run([], first, constants)[0], jnp.zeros(())

    def tangent(primals: Any, tangents: Any) -> tuple[Any, Any]:
        live = [place for place, change in enumerate(tangents[1]) if not isinstance(change, SymbolicZero)]
        last, slopes = run(live, *primals)
        change = sum(((slope * tangents[1][i]).sum() for i, slope in zip(live, slopes, strict=True)), jnp.zeros(()))
        return (last, jnp.zeros(())), ([SymbolicZero(jax.typeof(x).to_tangent_aval()) for x in last], change)

    loop.defjvp(tangent, symbolic_zeros=True)
    last, zero = loop(first, list(traced.consts))
    return jax.tree.unflatten(tree, last)[0], zero


class Linearised(NamedTuple):
    """What a part gives, and the Jacobian of that by the part's varied inputs. Both are constants."""

    values: Any
    slopes: Any

    @staticmethod
    def of(function: Callable[..., Any], part: Design, *scalars: jax.Array) -> "Linearised":
        """`function(part, *scalars)`, which needs only forward mode. No cost may enter it."""
        inputs, place = jax.lax.stop_gradient(list(part.inputs)), _varied(part)

        def of_joined(joined: jax.Array) -> tuple[Any, Any]:
            own = [joined[len(scalars) :] if at == place else x for at, x in enumerate(inputs)]
            values = function(Design(part.bound, part.backend, own), *joined[: len(scalars)])
            return values, values

        slopes, values = jax.jacfwd(of_joined, has_aux=True)(jax.lax.stop_gradient(_joined(part, scalars)))
        return Linearised(values, slopes)

    def at(self, part: Design, *scalars: jax.Array) -> Any:
        """The values, with a first derivative in either mode."""
        joined = _joined(part, scalars)
        change = joined - jax.lax.stop_gradient(joined)
        return jax.tree.map(lambda value, slopes: value + (slopes * change).sum(axis=-1), self.values, self.slopes)


def by_own_jacobian(function: Callable[..., Any], part: Design, *scalars: jax.Array) -> Any:
    """`function(part, *scalars)`, for reverse mode."""
    return Linearised.of(function, part, *scalars).at(part, *scalars)


def _varied(part: Design) -> int | None:
    return next((at for at, (kind, _) in enumerate(part.bound.shapes) if kind == VARIED), None)


def _joined(part: Design, scalars: tuple[jax.Array, ...]) -> jax.Array:
    place = _varied(part)
    return jnp.append(jnp.array(scalars, float), jnp.zeros(0) if place is None else part.inputs[place])

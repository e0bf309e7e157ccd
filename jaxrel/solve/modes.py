"""Both modes of differentiation, to any order, for a function of vectors that JAX can differentiate only forwards.

Loops of unknown length and marches have no transpose. With few inputs, the function's Jacobian is formed column by
column, and serves either mode. With many, its derivative is one primitive, `jaxrel_linearised`. Evaluating that takes
the function forwards along one direction, and transposing it runs the adjoint that the caller supplies. Derivatives of
the primitive itself come from the Jacobian again.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxrel.solve.primitive import stacked
from jaxrel.solve.program import EXPANSIONS
from jaxrel.solve.sharding import aligned

Function = Callable[..., jax.Array]

FEWEST_REVERSED = 12  # scalars; the columns of a narrower Jacobian share the lanes of a kernel, and cost less


class Adjoint(NamedTuple):
    """`scalar(result, cotangent, *arguments)` has the cotangent times the Jacobian as its gradient by the arguments.

    That gradient costs about as much as the `fewest` columns of the Jacobian. If it `may_fail`, it is NaN where it
    cannot be vouched for, and those designs are done again in forward mode.
    """

    scalar: Function
    fewest: int = FEWEST_REVERSED
    may_fail: bool = False


def through_jacobian(
    function: Function, around: Callable[[Function], Function] = lambda same: same, adjoint: Adjoint | None = None
) -> Function:
    """The function, for both modes. `around` wraps it and each of its Jacobians, and is itself never differentiated."""
    wrapped = jax.custom_jvp(around(function))

    def tangent(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        live = tuple(place for place, change in enumerate(tangents) if not isinstance(change, SymbolicZero))
        derivative, result = _Derivative(function, live, around, adjoint), wrapped(*primals)
        direction = jnp.concatenate([tangents[place] for place in live])
        if adjoint is None or len(direction) < adjoint.fewest:
            return result, _times(derivative.jacobian(*primals), direction, False)
        return result, _bind(derivative, False, direction, result, *primals)

    wrapped.defjvp(tangent, symbolic_zeros=True)
    return wrapped


@dataclass(frozen=True, eq=False)
class _Derivative:
    """Of one design's function, by the `live` arguments end to end."""

    function: Function
    live: tuple[int, ...]
    around: Callable[[Function], Function]
    adjoint: Adjoint | None

    def jacobian(self, *arguments: jax.Array) -> jax.Array:
        def columns(*arguments: jax.Array) -> jax.Array:
            return jax.jacfwd(self._of_live(self.function, arguments))(self._joined(arguments))

        return through_jacobian(columns, self.around)(*arguments)

    def pushed_forward(self, direction: jax.Array, _: jax.Array, *arguments: jax.Array) -> jax.Array:
        return jax.jvp(self._of_live(self.function, arguments), (self._joined(arguments),), (direction,))[1]

    def pulled_back(self, cotangent: jax.Array, result: jax.Array, *arguments: jax.Array) -> jax.Array:
        assert self.adjoint
        scalar = partial(self.adjoint.scalar, result, cotangent)
        gradient = jax.grad(self._of_live(scalar, arguments))(self._joined(arguments))
        return jnp.where(jnp.isnan(result).any(), np.nan, gradient)  # as the Jacobian of an invalid design is

    def mended(self, gradient: jax.Array, cotangent: jax.Array, result: jax.Array, *arguments: jax.Array) -> jax.Array:
        """The gradient or, where the adjoint gave up on a design that has a result, that of forward mode."""
        failed = jnp.isnan(gradient).any() & jnp.isfinite(result).all() & jnp.isfinite(cotangent).all()
        return lax.cond(failed, lambda: _times(self.jacobian(*arguments), cotangent, True), lambda: gradient)

    def width(self, arguments: Sequence[Any]) -> int:
        return sum(arguments[place].shape[-1] for place in self.live)

    def _joined(self, arguments: Sequence[jax.Array]) -> jax.Array:
        return jnp.concatenate([arguments[place] for place in self.live])

    def _of_live(self, function: Function, arguments: Sequence[jax.Array]) -> Function:
        cuts = np.cumsum([len(arguments[place]) for place in self.live])[:-1]

        def of_live(joined: jax.Array) -> jax.Array:
            changed = dict(zip(self.live, jnp.split(joined, cuts), strict=True))
            return function(*(dict(enumerate(arguments)) | changed).values())

        return of_live


def _times(jacobian: jax.Array, vector: jax.Array, transposed: bool) -> jax.Array:
    if transposed:
        return (jacobian * vector[..., None]).sum(axis=tuple(range(vector.ndim)))
    return (jacobian * vector).sum(axis=-1)


# The operands are a direction (or, if transposed, a cotangent), the function's result, and its arguments. They may
# share leading axes, for a batch. The primitive is linear in the first.
_linearised = Primitive("jaxrel_linearised")


def _bind(derivative: _Derivative, transposed: bool, *operands: jax.Array) -> jax.Array:
    return _linearised.bind(*aligned(operands), derivative=derivative, transposed=transposed)


def _for_each_design(function: Function, operands: Sequence[jax.Array]) -> jax.Array:
    for _ in operands[-1].shape[1:]:
        function = jax.vmap(function)
    return function(*operands)


@_linearised.def_abstract_eval
def _result_type(vector: Any, result: Any, *arguments: Any, derivative: _Derivative, transposed: bool) -> Any:
    if not transposed:
        return result
    return arguments[-1].update(shape=(*arguments[-1].shape[:-1], derivative.width(arguments)), weak_type=False)


@_linearised.def_impl
def _evaluate(*operands: jax.Array, derivative: _Derivative, transposed: bool) -> jax.Array:
    if not transposed:
        return _for_each_design(derivative.pushed_forward, operands)
    gradient = _for_each_design(derivative.pulled_back, operands)
    assert derivative.adjoint
    if not derivative.adjoint.may_fail or not (isinstance(gradient, jax.core.Tracer) or jnp.isnan(gradient).any()):
        return gradient
    # One design at a time, since a choice under `vmap` would make all of them pay for it.
    rows = [lax.collapse(each[None], 0, gradient.ndim) for each in (gradient, *operands)]
    return lax.map(lambda design: derivative.mended(*design), rows).reshape(gradient.shape)


def _transpose(cotangent: Any, _: Any, *others: jax.Array, derivative: _Derivative, transposed: bool) -> list[Any]:
    pulled = None if isinstance(cotangent, ad.Zero) else _bind(derivative, not transposed, cotangent, *others)
    return [pulled, *[None] * len(others)]


def _tangent(operands: Any, tangents: Any, *, derivative: _Derivative, transposed: bool) -> tuple[Any, Any]:
    (vector, result, *arguments), (vector_change, _, *changes) = operands, tangents
    found, slopes = _bind(derivative, transposed, *operands), []
    if not isinstance(vector_change, ad.Zero):
        slopes.append(_bind(derivative, transposed, vector_change, result, *arguments))
    if moved := {place: change for place, change in enumerate(changes) if not isinstance(change, ad.Zero)}:

        def product(*given: jax.Array) -> jax.Array:
            at = dict(enumerate(arguments)) | dict(zip(moved, given, strict=True))
            return _for_each_design(
                lambda v, *x: _times(derivative.jacobian(*x), v, transposed), [vector, *at.values()]
            )

        slopes.append(jax.jvp(product, [arguments[place] for place in moved], list(moved.values()))[1])
    return found, sum(slopes[1:], slopes[0]) if slopes else jnp.zeros_like(found)


def _batch(operands: Any, axes: Any, *, derivative: _Derivative, transposed: bool) -> tuple[jax.Array, int]:
    """Many vectors for the same designs, as `jacrev` of many results has, may cost more than the whole Jacobian."""
    (vectors, _, *arguments), (axis, *others) = operands, axes
    assert derivative.adjoint
    columns_each = derivative.adjoint.fewest if transposed else 1
    if all(each is None for each in others) and vectors.shape[axis] * columns_each >= derivative.width(arguments):
        jacobians, product = _for_each_design(derivative.jacobian, arguments), partial(_times, transposed=transposed)
        for _ in arguments[-1].shape[1:]:
            product = jax.vmap(product)
        return jax.vmap(product, (None, axis))(jacobians, vectors), 0
    return _bind(derivative, transposed, *stacked(operands, axes)), 0


ad.primitive_jvps[_linearised] = _tangent
ad.primitive_transposes[_linearised] = _transpose
batching.primitive_batchers[_linearised] = _batch
mlir.register_lowering(_linearised, mlir.lower_fun(_evaluate, multiple_results=False))
EXPANSIONS[_linearised] = lambda _, *operands, **settings: _evaluate(*operands, **settings)

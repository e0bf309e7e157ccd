"""Prove which entries of a JAX function's result are the same for all arguments, and so which are always 0.

This is constant propagation, entry by entry, over the function's jaxpr. What an operation without a rule returns is
taken to vary, so the pattern may be wider than it need be, but never narrower. A product with 0 counts as 0; where it
is in fact NaN, the checks of the design find that.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

_ELEMENTWISE = frozenset(
    "abs add add_any and atan2 ceil clamp convert_element_type cos cosh div eq erf erfc exp exp2 expm1 floor ge gt "  # noqa: SIM905
    "integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow rem round rsqrt sign sin sinh "
    "sqrt square stop_gradient sub tan tanh".split()
)
# Operations that copy, add up or pick among entries, with the operands that hold those. Any others are indices.
_MOVING = {
    **dict.fromkeys(("broadcast_in_dim", "concatenate", "copy", "cumsum", "pad", "reduce_max"), slice(None)),
    **dict.fromkeys(("reduce_sum", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile"), slice(None)),
    **dict.fromkeys(("transpose", "unstack"), slice(None)),
    **dict.fromkeys(("dynamic_slice", "gather"), slice(1)),
    **dict.fromkeys(("scatter", "scatter-add"), slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
}
_CALLS = {"jit": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Partial(NamedTuple):
    """An array of which some entries are known. `values` means nothing where `varies` is set."""

    values: Any
    varies: np.ndarray

    @staticmethod
    def known(values: Any) -> "Partial":
        return Partial(values, np.zeros(np.shape(values), bool))

    @staticmethod
    def unknown(shape: tuple[int, ...], dtype: Any) -> "Partial":
        return Partial(np.zeros(shape, dtype), np.ones(shape, bool))

    @property
    def nonzero(self) -> np.ndarray:
        """Where it may be other than 0."""
        return self.varies | (np.asarray(self.values) != 0)


def propagate(function: ClosedJaxpr, arguments: Sequence[Partial]) -> list[Partial]:
    """What is known of the results, from what is known of the arguments. Call it outside any JAX trace."""
    jaxpr = function.jaxpr
    given = [*map(Partial.known, function.consts), *arguments]
    found = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))
    reads = [(step, atom) for step, equation in enumerate(jaxpr.eqns) for atom in equation.invars]
    last_read = {id(atom): step for step, atom in (*reads, *((-1, atom) for atom in jaxpr.outvars))}

    def read(atom: Any) -> Partial:
        kind = atom.aval
        return Partial.known(np.asarray(atom.val, kind.dtype)) if isinstance(atom, Literal) else found[atom]

    for step, equation in enumerate(jaxpr.eqns):
        found.update(zip(equation.outvars, _results(equation, [read(atom) for atom in equation.invars]), strict=True))
        for atom in equation.invars:  # each `.at[].set` makes another whole matrix
            if last_read[id(atom)] == step and not isinstance(atom, Literal):
                found.pop(atom, None)
    return [read(atom) for atom in jaxpr.outvars]


def used_arguments(function: ClosedJaxpr) -> list[bool]:
    """For each argument, whether the results may depend on it."""
    needed = set(map(id, function.jaxpr.outvars))
    for equation in reversed(function.jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return [id(argument) in needed for argument in function.jaxpr.invars]


def _results(equation: JaxprEqn, operands: list[Partial]) -> list[Partial]:
    name, parameters = equation.primitive.name, equation.params

    def run(arrays: Sequence[Any]) -> list[Any]:
        results = equation.primitive.bind(*arrays, **parameters)
        return results if equation.primitive.multiple_results else [results]

    if name in _CALLS:
        return propagate(parameters[_CALLS[name]], operands)
    if name == "remat2":
        return propagate(ClosedJaxpr(parameters["jaxpr"], ()), operands)
    values = [operand.values for operand in operands]
    if not any(operand.varies.any() for operand in operands):
        return [Partial.known(result) for result in run(values)]
    if name == "scan":
        return _scan(equation, operands)
    if name == "cond":
        branches = [propagate(branch, operands[1:]) for branch in parameters["branches"]]
        return [_select(operands[0], cases) for cases in zip(*branches, strict=True)]
    if name == "select_n":
        return [_select(operands[0], operands[1:])]
    if (masks := _varying(name, operands, run)) is None:
        return [Partial.unknown(result.aval.shape, result.aval.dtype) for result in equation.outvars]  # type: ignore[attr-defined]
    results = [np.asarray(result) for result in run(values)]
    if name == "div":  # of 0 by what only stands in for a number
        results = [np.where(operands[1].varies, np.zeros_like(results[0]), results[0])]
    return [_cleared(result, mask) for result, mask in zip(results, masks, strict=True)]


def _varying(name: str, operands: list[Partial], run: Callable[[Sequence[Any]], list[Any]]) -> list[Any] | None:
    """Where each result varies, or None if no rule tells."""

    def like(operand: Partial, mask: np.ndarray) -> np.ndarray:
        return mask.astype(operand.values.dtype)

    if name in _ELEMENTWISE:
        varies = reduce(np.logical_or, (operand.varies for operand in operands))
        absorbing = {"mul": operands, "and": operands, "div": operands[:1]}.get(name, [])
        return [reduce(np.logical_and, (operand.nonzero for operand in absorbing), varies)]
    if name == "dot_general":
        left, right = operands
        (first,) = run([like(left, left.varies), like(right, right.nonzero)])
        (second,) = run([like(left, left.nonzero), like(right, right.varies)])
        return [(np.asarray(first) != 0) | (np.asarray(second) != 0)]
    if name in _MOVING:
        moved = range(len(operands))[_MOVING[name]]
        if not any(operand.varies.any() for place, operand in enumerate(operands) if place not in moved):
            marks = [like(one, one.varies) if place in moved else one.values for place, one in enumerate(operands)]
            return [np.asarray(result) != 0 for result in run(marks)]
    return None


def _cleared(values: np.ndarray, varies: np.ndarray) -> Partial:
    """With 0 for what varies, so that no stray NaN reaches a known entry by way of a product with 0."""
    varies = np.broadcast_to(varies, values.shape)
    return Partial(np.where(varies, np.zeros((), values.dtype), values), varies)


def _select(which: Partial, cases: Sequence[Partial]) -> Partial:
    index, values = np.asarray(which.values).astype(int), [np.asarray(case.values) for case in cases]
    differ = reduce(np.logical_or, (case.varies | (own != values[0]) for case, own in zip(cases, values, strict=True)))
    chosen = [index == place for place in range(len(cases))]
    varies = np.where(which.varies, differ, np.select(chosen, [case.varies for case in cases], True))
    return _cleared(np.select(chosen, values, values[0]), varies)


def _scan(equation: Any, operands: list[Partial]) -> list[Partial]:
    parameters, body = equation.params, equation.params["jaxpr"]
    # Only what is scanned over or stacked has one more axis outside the body. JAX's own counts change with its version.
    carried = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.outvars, body.out_avals, strict=True))
    whole = sum(outer.aval.ndim == inner.ndim for outer, inner in zip(equation.invars, body.in_avals, strict=True))
    fixed = whole - carried
    carry, order = operands[fixed : fixed + carried], slice(None, None, -1 if parameters["reverse"] else 1)
    rows = []
    for step in range(parameters["length"])[order]:
        sliced = [Partial(np.asarray(values)[step], varies[step]) for values, varies in operands[fixed + carried :]]
        results = propagate(body, [*operands[:fixed], *carry, *sliced])
        carry = results[:carried]
        rows.append(results[carried:])
    if not rows:
        return [*carry, *(Partial.unknown((0, *kind.shape), kind.dtype) for kind in body.out_avals[carried:])]
    return [*carry, *jax.tree.map(lambda *parts: np.stack(parts), *rows[order])]

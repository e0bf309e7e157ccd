"""Reach the records of a history's block from compiled code.

A kernel passes one pointer, `state`, where a dozen arrays would cost more to pass than an event takes to run.
`group_at(state, 3)` is then the fourth group's record. No index is checked. The compiler is told that the offsets never
change, so even a block that will be copied over must hold a plant to begin with.
"""

from typing import Any

from llvmlite import ir
from numba import extending, from_dtype, types
from numba.core import cgutils

from jaxrel.simulate.records import HEADER, SECTIONS

intrinsic: Any = extending.intrinsic  # whose first argument, a context for typing, callers leave out

_BYTE, _WORD = ir.IntType(8), ir.IntType(64)
_STATE = from_dtype(HEADER)


@intrinsic
def state_at(_: Any, address: Any) -> Any:
    """The history whose block begins at this address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(_STATE))

    return _STATE(types.int64), generate


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        target, source = (builder.bitcast(pointer, _BYTE.as_pointer()) for pointer in arguments[:2])
        cgutils.raw_memcpy(builder, target, source, arguments[2], 1)

    return types.void(_STATE, _STATE, types.uint64), generate


@intrinsic
def select(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """A choice of two whole numbers with no branch, for a condition that the processor could not predict."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = builder.select(*arguments)
        result.set_metadata("unpredictable", builder.module.add_metadata([]))
        return result

    return types.int64(types.boolean, types.int64, types.int64), generate


def _accessor(name: str) -> Any:
    record, size, field = from_dtype(SECTIONS[name]), SECTIONS[name].itemsize, HEADER.fields[f"{name}_offset"][1]  # type: ignore[index]

    def typed(_: Any, state: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            base = builder.bitcast(arguments[0], _BYTE.as_pointer())
            offset = builder.load(builder.bitcast(builder.gep(base, [_WORD(field)]), _WORD.as_pointer()))
            offset.set_metadata("invariant.load", builder.module.add_metadata([]))
            place = builder.gep(base, [builder.add(offset, builder.mul(arguments[1], _WORD(size)))])
            return builder.bitcast(place, context.get_value_type(record))

        return record(_STATE, types.int64), generate

    typed.__name__ = typed.__qualname__ = f"{name}_at"
    return intrinsic(typed)


tournament_at, clock_at, bank_at, group_at = map(_accessor, ("tournament", "clock", "bank", "group"))
stage_at, mode_at, job_at, crew_at, store_at = map(_accessor, ("stage", "mode", "job", "crew", "store"))
node_at, block_at, occasion_at, module_at = map(_accessor, ("node", "block", "occasion", "module"))
tally_at, law_at, shock_at, cause_at, term_at = map(_accessor, ("tally", "law", "shock", "cause", "term"))
real_at, index_at, pending_at, stack_at = map(_accessor, ("real", "index", "pending", "stack"))

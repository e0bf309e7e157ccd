"""Send each measure of a composed system to its parts or to its joint chain."""

from collections.abc import Collection, Sequence

import jax

from jaxrel.evaluate.measures.calendar import prefers_dense
from jaxrel.evaluate.measures.composed.batches import Composed
from jaxrel.evaluate.measures.composed.long_run import composed_means
from jaxrel.evaluate.measures.composed.transient import composed_transient
from jaxrel.evaluate.measures.design import Design
from jaxrel.evaluate.measures.solver_cache import Prepared
from jaxrel.evaluate.measures.stationary import stationary_measures
from jaxrel.evaluate.measures.transient import transient_measures
from jaxrel.evaluate.rows import Rows


def needs_no_program(prepared: Prepared, stationary: Sequence[str]) -> bool:
    """Whether one design's long run is better found in NumPy: dense calendars compile far more slowly than they run."""
    pieces = [piece for piece, *_ in prepared.pieces(stationary) if piece.timetable]
    # A run until a failure has fewer states than its whole chain.
    return bool(pieces) and all(prefers_dense(piece, piece.solver()) for piece in pieces)


def all_measures(
    design: Design, stationary: Sequence[str], transient: Sequence[str], times: jax.Array, apart: Collection[str]
) -> tuple[Rows, Rows]:
    """Those of any system, composed or not. The stationary ones that are `apart` are each an array of their own."""
    prepared = design.prepared
    if not isinstance(prepared, Composed):
        long_run, timed = stationary_measures(design, stationary, apart), transient_measures(design, transient, times)
        return long_run.only(stationary, apart, design.xp), timed
    long_run, timed = Rows(), Rows()
    asked = [[name for name in names if prepared.catalogue.needs_joint(name)] for names in (stationary, transient)]
    if any(asked):
        joint = Design(prepared.joint([*asked[0], *asked[1]]), design.backend, design.inputs, design.engine)
        long_run, timed = all_measures(joint, asked[0], asked[1], times, apart)
        design.unsolved |= joint.unsolved
    rest = [name for name in stationary if name not in long_run]
    long_run.update(stationary_measures(design, rest, apart, lambda one, names: composed_means(one, prepared, names)))
    timed.update(composed_transient(design, prepared, [name for name in transient if name not in timed], times))
    return long_run.only(stationary, apart, design.xp), timed

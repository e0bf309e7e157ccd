"""How many numbers one design holds while it is solved."""

from collections.abc import Sequence

from jaxrel.evaluate.catalogue import BREAK_EVEN
from jaxrel.evaluate.measures.calendar import calendar_numbers
from jaxrel.evaluate.measures.solver_cache import SolverCache
from jaxrel.solve.gradients import GRADIENT_VECTORS
from jaxrel.solve.long_run import PATH_VECTORS
from jaxrel.solve.transient.evolution import MARCH_VECTORS


def numbers_of_chain(
    bound: SolverCache, stationary: Sequence[str], transient: Sequence[str], times: int, gradients: int, on_device: bool
) -> int:
    """An upper estimate."""
    solver, outputs = bound.solver(), len(stationary) + 2 * len(transient) * times
    means = [name for name in stationary if name in bound.catalogue.means]
    # Beside these, a measure has at most one feature for each node.
    others = len(stationary) - len(means) + len(transient)
    features = (
        (len(bound.readout(solver, means).nodes) if means else 0) + min(others, 8) * len(bound.tape.kinds) + others
    )
    numbers = 4 * (len(bound.tape.kinds) + outputs + features * (1 + 2 * times * bool(transient)))
    numbers += sum(call.scratch for call in bound.tape.calls.values()) + calendar_numbers(bound, times)
    moments = sum(name in bound.catalogue.moments for name in transient)
    numbers += 8 * solver.subchain.size * times * bool(moments) + 400 * features * (BREAK_EVEN in stationary)
    numbers *= 1 + gradients
    if not (on_device and (chosen := solver.for_device())):
        return numbers
    memory, size = chosen.memory, solver.subchain.size
    if transient or bound.timetable or BREAK_EVEN in stationary:
        # Each direction of a derivative is a march of its own, with twice the copies of the chain.
        copy = MARCH_VECTORS * size + 100 * features + 400 * (times + 1)
        return numbers + (1 + gradients) * memory.per_design + (1 + 2 * gradients) * (1 + 3 * moments) * copy
    if gradients:  # they share one factorisation, and are found in turn
        return numbers + memory.on_device(gradient=True) + GRADIENT_VECTORS * size
    return numbers + memory.on_device(sojourn_only=not others) + PATH_VECTORS * size

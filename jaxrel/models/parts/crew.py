"""Several jobs in service at once, in discrete time. One phase holds the phases of them all, in queue order."""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache, reduce

import numpy as np

from jaxrel.chain.legend import Columns, numbered
from jaxrel.core import limits
from jaxrel.core.errors import LimitError
from jaxrel.core.symbolic import Array, Sparse, as_array
from jaxrel.models.parts.workshop import Job, Queue

_ENOUGH_TO_FORECAST = 20_000  # entries; from here on each further job multiplies them by about the same number
_WITH_SMALLER_CREWS = 4  # all the factors together, as a multiple of those of the full crew


class Service:
    """The factors of that phase. Each method takes the kinds of the jobs in service, and remembers its answers."""

    def __init__(self, jobs: Mapping[str, Job]) -> None:
        self._jobs = jobs
        self.initial, self.cost = cache(self._initial), cache(self._cost)
        self.progress, self.move = cache(self._progress), cache(self._move)

    def require_room(self, crew: int, place: str) -> None:
        """Refuse a crew whose jobs could move together in more ways than a model may store."""
        for kind in self._jobs:
            served, before, entries = 0, 1, 1
            while served < crew and entries < _ENOUGH_TO_FORECAST:
                served += 1
                before, entries = entries, sum(map(len, self.progress((kind,) * served).values()))
            if _WITH_SMALLER_CREWS * entries * (entries / before) ** (crew - served) > limits.MAX_FACTOR_ENTRIES:
                raise LimitError(
                    f"{place}: the moves of {crew} jobs in service at once would take more than "
                    f"{limits.MAX_FACTOR_ENTRIES:,} entries, which is the limit; use a smaller crew or fewer phases"
                )

    def columns(self, served: Queue) -> Columns:
        """The phase of each job in service, by its place in the queue."""
        return numbered({f"job_{place}": self._jobs[kind].time.order for place, kind in enumerate(served, 1)})

    def _initial(self, served: Queue) -> Array:
        laws = (self._jobs[kind].time.initial for kind in served)
        return as_array(reduce(np.multiply.outer, laws, np.ones(1)).ravel())

    def _cost(self, served: Queue) -> Array:
        return as_array(reduce(np.add.outer, (self._jobs[kind].cost for kind in served), np.zeros(1)).ravel())

    def _progress(self, served: Queue) -> dict[Queue, Sparse]:
        """Each job moves or ends. This is the move for each list of jobs that can be left unfinished."""
        if not served:
            return {(): Sparse.identity(1)}
        last = self._jobs[served[-1]].time
        ways = defaultdict(list)
        for unfinished, earlier in self.progress(served[:-1]).items():
            ways[*unfinished, served[-1]].append(earlier.kron(Sparse.of(last.moves)))
            ways[unfinished].append(earlier.kron(Sparse.of(last.exits[:, None])))
        moves = {unfinished: Sparse.join(parts[0].shape, parts).merged() for unfinished, parts in ways.items()}
        return {unfinished: move for unfinished, move in moves.items() if len(move)}

    def _move(self, served: Queue, unfinished: Queue, served_next: Queue) -> Sparse:
        """`progress`, after which jobs that lose their repairperson forget their phase, and new ones draw theirs."""
        kept, set_aside = unfinished[: len(served_next)], unfinished[len(served_next) :]
        started = served_next[len(unfinished) :]
        if not set_aside and not started:
            return self.progress(served)[unfinished]
        handover = Sparse.of(np.outer(np.ones(len(self.initial(set_aside))), self.initial(started)))
        return self.progress(served)[unfinished] @ Sparse.identity(len(self.initial(kept))).kron(handover)

"""Keep the workers supplied with the batches that no earlier run has saved, and pass on their rows as they come."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from jaxrel.evaluate.accuracy.estimate import ErrorEstimate
from jaxrel.evaluate.accuracy.second_match import failed
from jaxrel.store.layout import STATUS
from jaxrel.store.parts import Part, Rows
from jaxrel.study.designs.bitset import Bits
from jaxrel.study.designs.listing import DesignGroup, Designs
from jaxrel.study.runner.best import EstimateTask, FinalTask, T
from jaxrel.study.runner.tasks import BatchShape, StructureTask, Workers

INPUTS = "inputs"  # the name of the parts that hold them; a part with results has its group's number


class Saved:
    def __init__(self, parts: Sequence[Part], designs: int) -> None:
        self.input_blocks = {part.first for part in parts if part.name == INPUTS}
        self._rows = Bits(designs)
        self._by_group: Counter[str] = Counter()
        for part in parts:
            if part.has(STATUS.key):
                numbers = np.asarray(part.numbers())
                self._by_group[part.name] += int(np.count_nonzero(~self._rows.holds(numbers)))  # parts may overlap
                self._rows.add(numbers)
        self.count = self._by_group.total()

    def lacks(self, group: DesignGroup) -> bool:
        return self._by_group[str(group.number)] < group.designs

    def holds_all(self, rows: np.ndarray) -> bool:
        return self.count > 0 and bool(self._rows.holds(rows).all())

    def without(self, rows: Rows) -> Rows:
        """Drop the rows already saved. A batch has some only if the run began with another batch size."""
        if not self.count or (fresh := ~self._rows.holds(rows.numbers)).all():
            return rows
        columns = {key: column[fresh] for key, column in rows.columns.items()}
        return rows._replace(numbers=rows.numbers[fresh], columns=columns)


_QUEUED = 2  # batches for each worker: one under way, and the next
_POLL_SECONDS = 1.0


class Dispatcher:
    def __init__(self, workers: Workers, designs: Designs, saved: Saved) -> None:
        self._workers, self._designs, self._saved = workers, designs, saved
        self._running: dict[Future[Rows], DesignGroup] = {}

    def evaluate(self, tasks: Iterable[tuple[DesignGroup, StructureTask]]) -> Iterator[tuple[DesignGroup, Rows]]:
        """Yield rows in any order. Batches are cut as in an unbroken run, and those already saved are left out."""
        for group, task, shape in self._shaped(tasks):
            while not shape.done():
                yield from self._collect(shape)
            for batch in self._designs.batches(group, *shape.result()):
                if not self._saved.holds_all(batch.rows):
                    self._running[self._workers.evaluate(task, batch)] = group
                while len(self._running) >= _QUEUED * self._capacity():
                    yield from self._collect()
        while self._running:
            yield from self._collect()

    def _shaped(
        self, tasks: Iterable[tuple[DesignGroup, StructureTask]]
    ) -> Iterator[tuple[DesignGroup, StructureTask, Future[BatchShape]]]:
        """Ask ahead how tasks are to be cut, so that several workers can each begin on a structure."""
        ahead: deque[tuple[DesignGroup, StructureTask, Future[BatchShape]]] = deque()
        for group, task in tasks:
            ahead.append((group, task, _single() if group.designs == 1 else self._workers.shape(task)))
            while len(ahead) >= self._capacity():
                yield ahead.popleft()
        yield from ahead

    def _collect(self, *also: Future) -> Iterator[tuple[DesignGroup, Rows]]:
        self._capacity()
        for future in wait([*self._running, *also], _POLL_SECONDS, FIRST_COMPLETED).done:
            if future in self._running:
                yield self._running.pop(future), future.result()

    def _capacity(self) -> int:
        return max(self._workers.count(), 1)


def examined(workers: Workers, task: FinalTask[T]) -> T:
    future = workers.examine(task)
    while not wait([future], _POLL_SECONDS).done:
        workers.count()  # which notices a cluster in trouble
    return future.result()


def estimated(workers: Workers, task: EstimateTask) -> ErrorEstimate | None:
    """Return a design's error estimate. Whatever goes wrong with it, the run's results must still be written."""
    try:
        return examined(workers, task)
    except Exception as error:
        return failed(task.config, error)


def _single() -> Future[BatchShape]:
    shape: Future[BatchShape] = Future()
    shape.set_result(BatchShape(1))
    return shape

"""The CPU back end: an `Engine` on the lane kernels."""

import math
import threading
from collections.abc import Callable, Hashable, Sequence

import numpy as np

from jaxrel.core.symbolic.segments import spans
from jaxrel.linalg.arrays import Scalars, Vectors
from jaxrel.linalg.cpu import kernels, reversal, uniformisation
from jaxrel.linalg.cpu.lanes import LANES, aligned
from jaxrel.linalg.cpu.uniformisation import jump_layout
from jaxrel.linalg.engine import HostControl, JumpBlock, JumpMatrix, PartialSum, jump_by_jump
from jaxrel.linalg.operators import Contraction, Linear, Operator, Product

_KEPT = 8 << 20  # numbers; each thread keeps a store up to this size, since fresh pages cost as much as a solve
_HUGE_PAGE = 2 << 20  # bytes; the factors are read at random, so small pages would overrun the TLB
_MOST_LAID_OUT = 10_000_000  # entries in all the copies of a chain; laying out more takes too much memory
_thread, _lock = threading.local(), threading.Lock()


class CpuEngine(HostControl):
    """For one thread, during one call. `repeated` says that many more calls will follow."""

    def __init__(self, repeated: bool) -> None:
        self.repeated = repeated
        self._held: Hashable = None

    def contract(self, operator: Linear, product: Product, one: Vectors, two: Vectors) -> Vectors:
        table = _table(operator, product)
        out = aligned((len(one), len(table.starts) - 1, LANES))
        if product is Product.LEFT:  # a transient repeats these, so they repay a table of their own
            assert isinstance(operator, Operator)
            values = _by_value(operator, product)
            kernels.contract_by_value(_whole(one), _whole(two), out, aligned((len(values[0]), LANES)), *values)
        else:
            kernels.contract(_whole(one), _whole(two), out, *table)
        return out

    def axpby(self, one: Scalars | float, x: Vectors, two: Scalars | float, y: Vectors) -> Vectors:
        out = aligned(x.shape)
        kernels.axpby(_each(one, len(x)), _whole(x), _each(two, len(x)), _whole(y), out)
        return out

    def dot(self, x: Vectors, y: Vectors, absolute: bool = False) -> Vectors:
        out = np.empty((len(x), 1, LANES))
        kernels.dot(_whole(x), _whole(y), absolute, out)
        return out

    def recur(self, scales: Sequence[Scalars | float], vectors: Sequence[Vectors]) -> tuple[Vectors, Vectors, Vectors]:
        (term, total), numbers = aligned((2, *vectors[0].shape)), np.empty((5, len(vectors[0]), 1, LANES))
        numbers[0], numbers[1], numbers[2], numbers[3] = scales
        kernels.recur(numbers, *map(_whole, vectors), term, total)
        return term, total, numbers[4]

    def excess(self, scales: Sequence[Scalars | float], vectors: Sequence[Vectors]) -> Scalars:
        numbers = np.zeros((7, len(vectors[0]), 1, LANES))
        for place, scale in enumerate(scales):
            numbers[place] = scale
        kernels.excess(numbers, *map(_whole, vectors), *[_whole(vectors[0])] * (6 - len(vectors)))
        return numbers[6]

    def uniformise(self, matrix: JumpMatrix, chances: np.ndarray, due: Scalars, before: PartialSum) -> PartialSum:
        entries = [len(part.operator.matrix) for part in matrix.parts if isinstance(part.operator, Operator)]
        if len(entries) < len(matrix.parts) or sum(entries) > _MOST_LAID_OUT:
            return jump_by_jump(self, matrix, chances, due, before)
        layouts, key = matrix.readout.derived, tuple(part[:3] for part in matrix.parts)
        with _lock:
            if key not in layouts:
                layouts[key] = jump_layout(matrix, len(before.term))
        return uniformisation.uniformise(layouts[key], matrix, chances, due, before)

    def jump(self, block: JumpBlock, law: Vectors) -> Vectors:
        return self._laws(block, law, block.length + 1)[-1].copy()

    def jump_back(
        self, block: JumpBlock, law: Vectors, rewards: Vectors, values: Vectors, gradient: Vectors
    ) -> tuple[Vectors, Vectors]:
        values, gradient, laws = values.copy(), gradient.copy(), self._laws(block, law, block.length)
        products = Product.RIGHT, Product.WEIGHTS, Product.RIGHT
        tables = tuple(map(_table, (block.flows, block.generator, block.readout), products))
        scratch = _each(1.0, len(law)), aligned(values.shape), aligned(gradient.shape)
        chances, stay = _whole(block.chances), _whole(block.stay)
        reversal.jump_back(laws, chances, stay, _whole(rewards), tables, values, gradient, scratch)
        return values, gradient

    def _laws(self, block: JumpBlock, law: Vectors, count: int) -> Vectors:
        laws = aligned((count, *law.shape))
        laws[0] = law
        reversal.jump(laws, _whole(block.chances), _whole(block.stay), _table(block.flows, Product.LEFT))
        return laws

    def workspace(self, purpose: Hashable, shape: tuple[int, ...], fill: Callable[[Vectors], None]) -> Vectors:
        """The thread's one large array. It is filled anew only when its purpose or its shape changes."""
        if self._held != (purpose, shape):
            count, spare = math.prod(shape), getattr(_thread, "spare", ())
            if len(spare) < count:
                spare = aligned((count,), _HUGE_PAGE)
                _thread.spare = spare if count <= _KEPT else ()
            self._held, self._values = (purpose, shape), np.reshape(spare[:count], shape)
            fill(self._values)
        return self._values


_whole = np.ascontiguousarray


def _table(operator: Linear, product: Product) -> Contraction:
    assert isinstance(operator, Operator)
    return operator.table(product)


def _each(number: Scalars | float, groups: int) -> Vectors:
    return _whole(number) if getattr(number, "ndim", 0) else np.full((groups, 1, LANES), number)


def _by_value(operator: Operator, product: Product) -> tuple:
    """A table as `kernels.contract_by_value` takes it."""
    with _lock:
        if product not in operator.layouts:
            starts, coefficients, first, second = operator.table(product)
            values, which = np.unique(coefficients + 1j * second, return_inverse=True)
            counts = np.diff(starts).astype(int)
            rows, new_starts = np.argsort(counts, kind="stable"), np.append(0, np.cumsum(np.sort(counts)))
            terms = spans(starts[rows], counts[rows])
            weights, pairs = values.imag.astype(np.uint32), kernels.packed(which[terms].astype(np.uint32), first[terms])
            table = values.real.copy(), weights, new_starts.astype(np.uint32), pairs, rows.astype(np.uint32)
            operator.layouts[product] = table
    return operator.layouts[product]

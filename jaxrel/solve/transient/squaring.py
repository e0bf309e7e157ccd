"""exp(tQ) and its integral for one design of a small chain, by scaling and squaring a dense matrix.

Uniformisation gives the exponential E over a time with at most one jump on average, and its integral S. Each doubling
of the time then takes (E, S) to (E², S + E S), so the cost grows only with log t, and a periodic chain is no harder
than another. The distribution is made of sums and products of positive numbers, so each probability keeps its digits.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.core.symbolic import Sparse
from jaxrel.core.symbolic.segments import segment_sums
from jaxrel.linalg.operators import Linear, Operator, runs
from jaxrel.linalg.subchains.subchain import Subchain
from jaxrel.solve.transient.augmented import Coupling
from jaxrel.solve.transient.uniformisation import STAY_ROUNDING

BLOCK = 7  # the powers that the Paterson-Stockmeyer scheme keeps
TERMS = BLOCK**2  # of uniformisation over a time with at most one jump on average, for a tail below 1e-60
CHANCES = np.exp(-1) / np.cumprod(np.maximum(np.arange(TERMS + 1.0), 1))  # of each count of jumps, if the mean is 1
LATER = np.cumsum(CHANCES[:0:-1])[::-1]  # of more jumps than that


class Series(NamedTuple):
    powers: list[Any]  # of the matrix of one jump, from 0 to BLOCK
    sums: list[Any]  # of Horner's rule in the highest power, from the last to the first; E and S side by side


class Squaring:
    """Each copy has one more state than the subchain, for a run that has ended.

    Of the `copies`, those that are `originals` apart are one of the first and its derivatives.
    """

    def __init__(
        self,
        engine: Any,
        subchain: Subchain,
        couplings: Sequence[Coupling],
        readout: Operator,
        copies: int,
        originals: int,
    ) -> None:
        self.engine, self.xp, self.subchain, self.couplings = engine, engine.xp, subchain, couplings
        self.copies, self.size = copies, subchain.size + 1
        self.related = np.equal.outer(np.arange(copies) % originals, np.arange(copies) % originals)
        features, terms = np.zeros((self.size, len(readout.nodes))), readout.matrix
        np.add.at(features, (terms.rows, terms.nodes), terms.coefficients)
        self.readout = np.kron(np.eye(copies), features)

    def __call__(self, weights: Any, times: Any, *others: Any) -> Any:
        """The values and then the totals, from each copy's start and each coupling's weights."""
        xp, own = self.xp, self.dense(self.subchain.generator, weights)
        start = xp.concatenate([xp.append(block, 0.0) for block in others[: self.copies]])
        generator = xp.kron(np.eye(self.copies), own)
        for (source, target, operator), coupled in zip(self.couplings, others[self.copies :], strict=True):
            generator += xp.kron(np.outer(*np.eye(self.copies)[[source, target]]), self.dense(operator, coupled))
        laws, totals = self.advance(generator, xp.tile(start, (len(times), 1)), times)
        return xp.stack([laws @ self.readout, totals]).ravel()

    def advance(self, generator: Any, laws: Any, times: Any) -> tuple[Any, Any]:
        """Each row of `laws` after its own time, and the readout's totals until then."""
        xp, identity = self.xp, self.xp.eye(len(generator))
        own = generator[: self.size, : self.size]
        if self.subchain.chain.discrete:
            step = identity + generator
            step = xp.where((identity > 0) & (abs(step) < STAY_ROUNDING), 0.0, step)
            return self.powers(
                times, step, xp.asarray(self.readout), laws, xp.zeros((len(laws), self.readout.shape[1]))
            )
        # With a unit of time that is a power of 2, the times divide exactly.
        unit = xp.ldexp(1.0, -xp.frexp(xp.maximum(abs(own).max(), 1 / (times.max() + 1)))[1])
        jump, whole = identity + unit * generator, xp.floor(times / unit)
        step, summed = self.one_jump(self.series(jump))
        laws, totals = self._uniformised(laws, jump, (times / unit - whole)[:, None])
        return self.powers(whole, step, unit * summed, laws, unit * totals @ self.readout)

    def exponential(self, generator: Any, length: Any) -> tuple[Any, Any]:
        """From each state, the distribution after this length of time and the readout's totals until then."""
        xp, halvings = self.xp, self.halvings(generator, length)
        unit = length * xp.ldexp(1.0, -halvings)
        step, summed = self.one_jump(self.series(xp.eye(len(generator)) + unit * generator))

        def square(state: tuple) -> tuple:
            return state[0] - 1, *self.doubled(*state[1:])

        return self.engine.loop(lambda state: state[0] > 0, square, (halvings, step, unit * summed))[1:]

    def halvings(self, generator: Any, length: Any) -> Any:
        """Of a length of time, that leave at most one jump on average."""
        return self.xp.maximum(self.xp.frexp(abs(generator).max() * length)[1], 0)

    def terms(self, operator: Linear) -> Sparse:
        """With the moves that end a run."""
        assert isinstance(operator, Operator)
        if self.subchain.closed:
            return operator.matrix
        shape, ending = (self.size, self.size), self.subchain.ending  # here every coupling is a generator
        return Sparse.join(shape, [operator.matrix, ending.moved(shape, ending.rows, self.size - 1)])

    def dense(self, operator: Linear, weights: Any) -> Any:
        xp, size, matrix = self.xp, self.size, self.terms(operator)
        places, entries = np.unique(matrix.rows * size + matrix.columns, return_inverse=True)
        order, starts = runs(entries, len(places) + 1)  # with an empty run for the places that hold 0
        values = xp.append((matrix.coefficients * weights[operator.nodes.searchsorted(matrix.nodes)])[order], 0.0)
        index = np.full(size * size, len(places), np.int32)
        index[places] = np.arange(len(places))
        return segment_sums(xp, starts.astype(int), lambda terms: values[terms])[index].reshape(size, size)

    def series(self, jump: Any) -> Series:
        """Uniformisation over the mean time between jumps. Paterson and Stockmeyer's scheme takes 12 products."""
        xp, powers = self.xp, [self.xp.eye(len(jump)), jump]
        while len(powers) <= BLOCK:
            powers.append(powers[-1] @ jump)
        highest, lower = powers[-1], xp.stack(powers[:-1])
        laws = xp.tensordot(CHANCES[:-1].reshape(BLOCK, BLOCK), lower, 1)
        totals = xp.tensordot(LATER.reshape(BLOCK, BLOCK), lower @ self.readout, 1)
        blocks = (xp.concatenate([laws[block], totals[block]], axis=1) for block in reversed(range(BLOCK)))
        sums = [next(blocks)]
        for block in blocks:
            sums.insert(0, block + highest @ sums[0])
        return Series(powers, sums)

    def one_jump(self, series: Series) -> tuple[Any, Any]:
        """As `exponential`, over the mean time between jumps."""
        both = series.sums[0]
        return both[:, : len(both)], both[:, len(both) :]

    def poisson(self, means: Any) -> tuple[Any, Any]:
        """For a column of means, the chance of each count of jumps, and of more than that."""
        xp, counts = self.xp, np.arange(TERMS + 1)[:, None, None]
        chances = xp.cumprod(xp.where(counts == 0, xp.exp(-means), means / np.maximum(counts, 1)), axis=0)
        return chances[:-1], xp.cumsum(chances[:0:-1], axis=0)[::-1]

    def _uniformised(self, rows: Any, jump: Any, means: Any) -> tuple[Any, Any]:
        """The rows after a Poisson number of jumps, and their totals until then."""
        chances, later = self.poisson(means)

        def add(state: tuple) -> tuple:
            count, term, value, total = state
            return count + 1, term @ jump, value + chances[count] * term, total + later[count] * term

        return self.engine.repeat(TERMS, add, (0, rows, 0 * rows, 0 * rows))[2:]

    def powers(self, steps: Any, step: Any, summed: Any, laws: Any, totals: Any) -> tuple[Any, Any]:
        """Each row after its own number of `steps`. One of them adds `summed` to the totals."""
        *_, laws, totals = self.engine.loop(
            lambda state: (state[0] > 0).any(), self.next_digit, (steps, step, summed, laws, totals)
        )
        return laws, totals

    def next_digit(self, state: tuple) -> tuple:
        """One turn of `powers`, which takes the lowest binary digit of the steps that are left."""
        xp, (left, power, summed, laws, totals) = self.xp, state
        odd = left[:, None] % 2 == 1
        laws, totals = xp.where(odd, laws @ power, laws), xp.where(odd, totals + laws @ summed, totals)
        return xp.floor(left / 2), *self.doubled(power, summed), laws, totals

    def doubled(self, power: Any, summed: Any) -> tuple[Any, Any]:
        return self._conserving(power @ power), summed + power @ summed

    def _conserving(self, power: Any) -> Any:
        """Squaring doubles any error in the row sums. Divide it out to first order, and its derivatives likewise."""
        if self.copies == 1:
            return power - (power.sum(axis=1, keepdims=True) - 1) * power
        blocks = power.reshape(self.copies, self.size, self.copies, self.size)
        related = blocks * self.related[:, None, :, None]
        surplus = related.sum(axis=3) - np.eye(self.copies)[:, None]
        return (blocks - self.xp.einsum("aib,bicj->aicj", surplus, related)).reshape(power.shape)

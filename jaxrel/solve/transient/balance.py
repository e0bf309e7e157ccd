"""The net flow into each state, summed so that no probability is made or lost.

A derivative is fed by flows in and out of each state that nearly cancel. Rounding a flow is as harmless as
rounding a rate. Rounding their sum makes probability from nothing at every jump, and that adds up over a long step.
The sums here are exact to twice the usual digits, by the extraction of Rump, Ogita and Oishi, "Accurate floating-point
summation part I", SIAM Journal on Scientific Computing 31 (2008).
"""

from collections.abc import Sequence

import numpy as np

from jaxrel.core.symbolic import Sparse
from jaxrel.linalg.arrays import Vectors
from jaxrel.linalg.engine import Engine, ones
from jaxrel.linalg.operators import Operator, Product
from jaxrel.linalg.subchains.subchain import Subchain


class Balance:
    """For a subchain that is written out."""

    def __init__(self, subchain: Subchain) -> None:
        assert isinstance(subchain.flows, Operator)
        inner, ending = subchain.flows.matrix, subchain.ending
        self._sources, self._inner = np.append(inner.rows, ending.rows), len(inner)
        self._coefficients = np.append(inner.coefficients, ending.coefficients)[:, None]
        self._weights = subchain.nodes.searchsorted(np.append(inner.nodes, ending.nodes))
        self._states = np.append(inner.columns, self._sources)  # each flow arrives, and then each leaves
        count = len(self._states)
        self._sum = Operator(Sparse.constant((count, subchain.size), np.arange(count), self._states))

    def net(self, engine: Engine, products: Sequence[tuple[Vectors, Vectors]]) -> Vectors:
        """The sum of row vectors times generators, each given as the vector and the generator's weights."""
        xp, one = engine.xp, ones(engine, products[0][0])

        def by_state(terms: Vectors) -> Vectors:
            return engine.contract(self._sum, Product.LEFT, terms, one)

        flows = self._coefficients * sum(
            vector[:, self._sources] * weights[:, self._weights] for vector, weights in products
        )
        terms = xp.concatenate([flows[:, : self._inner], -flows], axis=1)
        # Adding and taking away a larger number leaves the leading digits, whose sum is exact.
        larger = 4 * by_state(abs(terms))[:, self._states]
        leading = (larger + terms) - larger
        return by_state(leading) + by_state(terms - leading)

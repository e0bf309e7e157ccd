"""Discounting, as a run that is ended at the rate of the discount.

The run lasts beyond t with the chance exp(-discount t), so the money that it adds up is a present value. What ends it
is an event that changes no state, and so no other measure.
"""

from jaxrel.chain.builder import Chain, Term
from jaxrel.chain.outline import Passage
from jaxrel.core.symbolic import Number, Sparse

_EVENT = "_discounted"
DISCOUNTED = Passage(False, (_EVENT,), None)


def add_discount(chain: Chain, discount: Number | None) -> None:
    """Give a chain, once it is checked, the event that ends the run `DISCOUNTED`."""
    if discount is not None:
        chain.discount = discount
        chain.events += (_EVENT,)
        chain.moves.append(Term(0, 0, (Sparse.of([[discount]]), Sparse.identity(chain.size)), ((_EVENT, 1),)))
